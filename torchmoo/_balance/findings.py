"""Signs of trouble in a run, each as a sentence with a remedy. A healthy run has none."""

import math
import statistics
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchmoo._balance.multiplier import Multiplier
from torchmoo._basics.losses import Task
from torchmoo._report import Point

_LEAST_POINTS = 8  # That is two for each quarter of the run.
_STILL = 0.05  # A smaller relative fall, from the run's second quarter to its last, is none.
_LEARNT = 0.2  # A goal that has lost this share of its peak may well have reached its floor.
_RISE = 2.0  # Noise in a running mean does not explain this factor over its lowest.
_DROWNED = 0.01  # A loss has no say with less than this share of the weighted sum.
_SOLVED = 0.01  # At this share of its first mean, a loss needs no say.
# A loss has not moved while it is between these multiples of its first mean.
_UNMOVED_LOW = 0.5  # Below, it is being learnt.
_UNMOVED_HIGH = 1.3  # Above, it may be a regulariser.

WINDOW = 200  # So many last values of a limited loss are searched for a swing.
_BLOCK = 5  # The median of so many is one point of a swing.
_RECENT = 50  # So many give its present level.
# By these shares of a limit's size, that level and a swing may exceed the limit.
_LEVEL_TOLERANCE = 0.03
_SWING_TOLERANCE = 0.08
_STANDARD_ERRORS = 3.0  # Noise seldom moves a mean by more.


class Trend(NamedTuple):
    """A loss's first mean, and the median of its means in each quarter of the run."""

    levels: Sequence[float]

    @staticmethod
    def of(first: float | None, curve: Sequence[Point]) -> "Trend | None":
        means = [point.mean for point in curve]
        count = len(means)
        if count < _LEAST_POINTS:
            return None
        levels = [means[0] if first is None else first]
        for quarter in range(4):
            start = count * quarter // 4
            end = count * (quarter + 1) // 4
            levels.append(statistics.median(means[start:end]))
        return Trend(levels)

    @property
    def first(self) -> float:
        return self.levels[0]

    @property
    def last(self) -> float:
        return self.levels[-1]

    @property
    def has_stalled(self) -> bool:
        return self.last > self.levels[2] - _STILL * abs(self.levels[2])

    @property
    def was_learnt(self) -> bool:
        return self.last < max(self.levels) - _LEARNT * abs(max(self.levels))

    @property
    def has_risen(self) -> bool:
        return self.last - min(self.levels) > (_RISE - 1) * abs(min(self.levels))


def of_losses(
    trends: Mapping[Task, Trend], goals: Container[Task], shares: Mapping[Task, float]
) -> Iterator[str]:
    """Where no loss has fallen, the model was trained already, or the weights are not the cause."""
    if not any(trend.was_learnt for trend in trends.values()):
        return
    yield from _of_goals({task: trends[task] for task in trends if task in goals})
    yield from _of_kept_weights(
        {task: trends[task] for task in trends if task not in goals}, shares
    )


def _of_goals(trends: Mapping[Task, Trend]) -> Iterator[str]:
    def share_left(task: Task) -> float:
        return trends[task].last / (abs(trends[task].first) or 1)

    learnt = [task for task, trend in trends.items() if trend.was_learnt]
    for task, trend in trends.items():
        if not trend.has_stalled:
            continue
        rivals = [other for other in learnt if other != task]
        if trend.has_risen and rivals:
            rival = min(rivals, key=share_left)
            yield (
                f"The goals {task!r} and {rival!r} look like a trade-off: {task!r} has risen from "
                f"{min(trend.levels):.3g} to {trend.last:.3g} while {rival!r} fell. Balancing "
                f"picks no particular point of it. Give {task!r} a limit, or take it out of the "
                "goals and write its weight."
            )
        elif not trend.was_learnt:
            yield (
                f"The goal {task!r} has stopped falling at {trend.last:.3g}, hardly below "
                "where it was. Check its targets, and standardise them if they are far from 1. If "
                "it cannot be learnt, take it out of the goals, since it only adds noise."
            )


def _of_kept_weights(trends: Mapping[Task, Trend], shares: Mapping[Task, float]) -> Iterator[str]:
    for task, trend in trends.items():
        low = _UNMOVED_LOW * trend.first
        high = _UNMOVED_HIGH * trend.first
        if 0 < shares[task] < _DROWNED and all(low < level < high for level in trend.levels):
            yield (
                f"The loss {task!r} is drowned: it is {shares[task]:.2g} of the weighted sum, and "
                "has hardly moved. Unless it is a regulariser, add it to the goals."
            )


class LimitedLoss(NamedTuple):
    """A limited loss as it was observed, in its own units."""

    task: Task
    limit: float
    excesses: Sequence[float]  # Its last values, less the limit.
    course: Sequence[float]  # Its running mean over the run.
    coefficient: float

    @property
    def size(self) -> float:
        """Of the limit. One of 0 takes a hundredth of the loss's usual distance from it."""
        if self.limit:
            return abs(self.limit)
        return _SOLVED * float(np.quantile(np.abs([0, *self.course]), 0.95))

    @property
    def noise(self) -> float:
        """The standard deviation of a batch. Second differences leave a smooth swing out.

        Nine in ten of them are within 4 deviations, if the noise is normal.
        """
        if len(self.excesses) <= 2:
            return 0.0
        return float(np.quantile(np.abs(np.diff(self.excesses, n=2)), 0.9)) / 4

    def tolerance(self, share: float, count: int) -> float:
        """By how much a mean of ``count`` values may exceed the limit."""
        return max(share * self.size, _STANDARD_ERRORS * self.noise / math.sqrt(count))

    @property
    def is_unmet(self) -> bool:
        recent = sorted(self.excesses[-_RECENT:])
        if len(recent) > 1:
            del recent[0]  # One wild batch must hide nothing.
        return statistics.fmean(recent) > self.tolerance(_LEVEL_TOLERANCE, len(recent))

    @property
    def swing(self) -> tuple[float, float] | None:
        """Its least and largest level, if it has lately risen well above the limit from below."""
        if len(self.excesses) < WINDOW:
            return None
        levels = np.median(np.reshape(self.excesses, (-1, _BLOCK)), axis=1)
        high = np.flatnonzero(levels > self.tolerance(_SWING_TOLERANCE, count=2))
        if not len(high):
            return None
        is_late = high[-1] >= len(levels) / 2
        was_below = levels[: high[-1] + 1].min() < 0
        if is_late and was_below:
            return self.limit + levels.min(), self.limit + levels.max()
        return None


def of_limit(
    loss: LimitedLoss, multiplier: Multiplier, others: Mapping[Task, Trend], others_size: float
) -> Iterator[str]:
    """The multiplier only chooses the remedy. ``others_size`` is their weighted sum."""
    subject = f"The limit of {loss.limit:.4g} on {loss.task!r}"
    size_without_offset = min(loss.size, float(np.ptp([loss.limit, *loss.course])))
    are_others_drowned = others_size < _DROWNED * loss.coefficient * size_without_offset
    unsolved = [task for task, trend in others.items() if trend.last > _SOLVED * trend.first > 0]
    swing = loss.swing
    if swing is not None:
        yield (
            f"{subject} holds only on average: the loss swings from {swing[0]:.3g} to "
            f"{swing[1]:.3g}. Let the learning rate decay, or lower it or the momentum."
        )
    elif loss.is_unmet:
        if multiplier.is_out_of_reach(loss.limit):
            remedy = "It seems out of reach, and holds the other losses back. Loosen it."
        elif multiplier.slack:
            remedy = "It is still being approached. Train for longer, or let the rate decay."
        else:
            remedy = "Train for longer with a decaying learning rate, or loosen it."
        mean = loss.limit + statistics.fmean(loss.excesses[-_RECENT:])
        yield f"{subject} is not met: its mean is {mean:.4g}. {remedy}"
    elif unsolved and are_others_drowned:
        yield (
            f"{subject} is met, but the other losses have lost their say: they are under "
            f"{_DROWNED:.0%} of the weighted sum. Loosening it a little may help {unsolved[0]!r}."
        )
