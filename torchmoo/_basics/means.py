"""The running mean that all of torchmoo uses, and bounds for numbers that it keeps."""

from torchmoo._basics.tensors import Number

DECAY = 0.9  # A mean over about ten steps hides a batch's noise, and hardly lags.
_RANGE = 1e30  # Ratios are kept within it, so that they fit in float32.


def running_mean(mean: Number, value: Number, count: int, decay: float = DECAY) -> Number:
    """Take in a value after ``count`` others. The first few have equal weights."""
    return mean + (value - mean) * max(1 - decay, 1 / (count + 1))


def clipped(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


def bounded(ratio: float) -> float:
    """A positive ratio, kept away from zero and infinity."""
    return clipped(ratio, 1 / _RANGE, _RANGE)
