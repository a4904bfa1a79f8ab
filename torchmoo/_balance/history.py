"""The course of one loss over the *samples*, which state.py defines."""

import statistics
from dataclasses import dataclass, field

FIRST_VALUES = 3  # Their median is where a loss started, so one wild batch does not count.
OUTLIER = 10.0  # A loss counts as at most this many times its running mean.
REGULAR = 0.9  # A task that is in this share of the recent samples is taken to be in every step.
_DECAY = 0.5  # From sample to sample. For samples 13 steps apart, that is 0.95 a step.


@dataclass(slots=True)
class History:
    first_values: list[float] = field(default_factory=list)
    size: float = 0.0  # A running mean of the loss's absolute value.
    peak: float = 0.0  # The largest size so far.
    presence: float = 1.0  # The share of the recent samples that had this loss.
    signed: bool = False  # It has been negative, so ratios of it mean nothing.

    @property
    def is_regular(self) -> bool:
        return self.presence > REGULAR

    def add(self, loss: float | None) -> None:
        is_present = loss is not None
        self.presence += (1 - _DECAY) * (is_present - self.presence)
        if loss is None:
            return
        if loss < 0:
            self.signed = True

        if len(self.first_values) == FIRST_VALUES:
            self.size += (1 - _DECAY) * (min(abs(loss), OUTLIER * self.size) - self.size)
            self.peak = max(self.peak, self.size)
            return
        self.first_values.append(abs(loss))
        if len(self.first_values) == FIRST_VALUES:
            self.size = statistics.median(self.first_values)
            self.peak = self.size
        else:  # The first value stands until there is a median.
            self.size = self.first_values[0]
            self.peak = max(self.first_values)
