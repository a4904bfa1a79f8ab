"""The course of one loss over the steps in which the losses are sampled."""

import statistics
from dataclasses import dataclass

START = 3  # samples, whose median is where a loss started
OUTLIER = 10.0  # a loss counts as at most this many times its running mean
_SAMPLE_MEMORY = 0.5  # from sample to sample; for samples 13 steps apart, that is 0.95 a step
REGULAR = 0.9  # of the recent samples


def clipped(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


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
            # `start` and `peak` hold the least and the largest, until there is a median.
            low, *_, high = sorted([abs(loss), self.start or abs(loss), self.peak or abs(loss)])
            self.size = statistics.median([self.start or low, self.peak or high, abs(loss)])
            self.start, self.peak = (low, high) if self.samples < START - 1 else (self.size,) * 2
        else:
            self.size += (1 - _SAMPLE_MEMORY) * (min(abs(loss), OUTLIER * self.size) - self.size)
            self.peak = max(self.peak, self.size)
        self.samples += 1
