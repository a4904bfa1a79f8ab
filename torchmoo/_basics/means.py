"""The running mean that all of torchmoo uses."""

from torchmoo._basics.tensors import Number

DECAY = 0.9  # A mean over about ten steps hides a batch's noise, and hardly lags.


def running_mean(mean: Number, value: Number, count: int, decay: float = DECAY) -> Number:
    """Take in a value after ``count`` others. The first few have equal weights."""
    return mean + (value - mean) * max(1 - decay, 1 / (count + 1))
