"""The few numbers that the rule keeps for each task."""

import math
from dataclasses import dataclass
from typing import TypeVar

from torchmoo._autodiff.losses import Task
from torchmoo._autodiff.vectors import Array

Number = TypeVar("Number", float, Array)

MEMORY = 0.9  # of the running means, from one step to the next
LOSS_TRUST = 16.0  # how far a loss may move, and still tell how its gradient has moved
START = 3  # steps, whose mean is where a loss started
_STALE = 128  # steps
_LEAST_MEMORY = 0.7  # from one measurement to the next, however far apart they are


def running_mean(mean: Number, value: Number, count: int, memory: float = MEMORY) -> Number:
    """Take in a value after ``count`` others. The first few have equal shares."""
    return mean + (value - mean) * max(1 - memory, 1 / (count + 1))


def memory_across(steps: int) -> float:
    return max(MEMORY**steps, _LEAST_MEMORY)


def followed(square: float, loss: float, loss_then: float) -> float:
    """Near a minimum of zero, a gradient's squared norm is proportional to its loss."""
    if loss <= 0 or loss_then <= 0:
        return square
    return square * min(max(loss / loss_then, 1 / LOSS_TRUST), LOSS_TRUST)


@dataclass(slots=True)
class Trace:
    age: int = 0  # steps since it first came
    seen: int = 0  # steps with a loss
    presence: float = 1.0  # the share of recent steps with a loss
    signed: bool = False  # it has been negative, so ratios of it mean nothing

    # The loss's running mean: now, and at some earlier times.
    loss: float = 0.0
    start: float = 0.0
    peak: float = 0.0
    height: float = 0.0  # when the newest task came
    best: float = 0.0  # when the sum was least
    marks: tuple[float, float] = (math.inf, math.inf)  # when `seen` last doubled, and before

    square: float = 0.0  # a running mean of the gradient's squared norm
    readings: int = 0
    read_at: int = -1
    loss_then: float = 0.0
    curvature: float = 0.0  # square over loss at the first reading; it tells the loss's units

    since: int = 0  # the step at which its balancing began, or it was tied
    leader: Task | None = None  # the task whose coefficient it shares
    bar: float | None = None  # for a proven conflict, the pair's sum that would disprove it
    cleared: bool = False  # of doubt

    @property
    def square_now(self) -> float:
        return self.square if self.signed else followed(self.square, self.loss, self.loss_then)

    @property
    def is_regular(self) -> bool:
        return self.presence > 0.9

    def take_loss(self, value: float | None) -> None:
        self.presence = running_mean(self.presence, float(value is not None), self.age, 0.99)
        self.age += 1
        if value is None:
            return
        self.loss = loss = running_mean(self.loss, value, self.seen)
        self.seen = seen = self.seen + 1
        if value < 0:
            self.signed = True
        if loss > self.peak:
            self.peak = loss
        if seen <= START:
            self.start = self.height = self.best = loss
        elif seen >= 16 and seen.bit_count() == 1:
            self.marks = loss, self.marks[0]

    def take_norm(self, norm: float, step: int) -> None:
        """A norm of zero is no reading: the batch had no labels, or a head starts at zero."""
        if norm:
            memory = memory_across(step - self.read_at)
            self.square = running_mean(self.square_now, norm * norm, self.readings, memory)
            self.readings, self.loss_then = self.readings + 1, self.loss
            if not self.curvature and self.loss > 0:
                self.curvature = self.square / self.loss
        self.read_at = step

    def drop_stale_readings(self, step: int) -> None:
        """Tied tasks may have gone unread for long. Then the next reading replaces the mean."""
        if step - self.read_at > _STALE:
            self.readings, self.read_at = 0, -1
