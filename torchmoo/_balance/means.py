"""Running means, and the course of one loss over the steps in which the losses are sampled."""

from dataclasses import dataclass

from torchmoo._autodiff.vectors import Number

MEMORY = 0.9  # of the running means, from one step to the next
START = 3  # samples, whose mean is where a loss started
OUTLIER = 10.0  # a loss counts as at most this many times its running mean
_SAMPLE_MEMORY = 0.5  # from sample to sample; for samples 13 steps apart, that is 0.95 a step
REGULAR = 0.9  # of the recent samples


def running_mean(mean: Number, value: Number, count: int, memory: float = MEMORY) -> Number:
    """Take in a value after ``count`` others. The first few have equal shares."""
    return mean + (value - mean) * max(1 - memory, 1 / (count + 1))


@dataclass(slots=True)
class History:
    size: float = 0.0  # a running mean of its absolute value
    start: float = 0.0
    peak: float = 0.0  # of that mean
    samples: int = 0
    presence: float = 1.0  # the share of recent samples that had it
    signed: bool = False  # it has been negative, so ratios of it mean nothing

    @property
    def is_regular(self) -> bool:
        return self.presence > REGULAR

    def take(self, loss: float | None) -> None:
        self.presence += (1 - _SAMPLE_MEMORY) * ((loss is not None) - self.presence)
        if loss is None:
            return
        self.signed = self.signed or loss < 0
        if self.samples < START:
            self.size = self.start = self.peak = running_mean(self.size, abs(loss), self.samples)
        else:
            self.size += (1 - _SAMPLE_MEMORY) * (min(abs(loss), OUTLIER * self.size) - self.size)
            self.peak = max(self.peak, self.size)
        self.samples += 1
