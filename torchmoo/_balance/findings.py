"""Signs of trouble in a run, each as a sentence with a remedy. A healthy run has none."""

import statistics
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchmoo._balance.multiplier import Multiplier
from torchmoo._basics.losses import Task

_LEAST_ENTRIES = 8  # two for each quarter of the run
_STILL = 0.05  # of a loss; a smaller fall from the run's second quarter to its last is none
_LEARNT = 0.2  # of its peak; a goal that has fallen so far may well have reached its floor
_RISE = 2.0  # over its lowest, which noise in a running mean does not explain
_DROWNED = 0.01  # of the weighted sum
_UNMOVED = 0.5, 1.3  # of its first mean: below, it is being learnt; above, it may be a regulariser

WATCHED = 200  # the last values of a limited loss, in which it may swing
_RECENT, _BLOCK = 50, 5  # of those: the ones that give its level; and a point of a swing
_NEAR, _SWING = 0.03, 0.08  # of a limit's size, by which that level and a swing may exceed it
_ERRORS = 3.0  # standard errors of a mean, which noise seldom exceeds
_SOLVED = 0.01  # of its first mean, at which a loss needs no say


class Trend(NamedTuple):
    """A loss's first mean, and the median of its means in each quarter of the run."""

    levels: Sequence[float]

    @staticmethod
    def of(first: float | None, curve: Sequence[tuple[int, float, float]]) -> "Trend | None":
        means = [mean for _, mean, _ in curve]
        if (count := len(means)) < _LEAST_ENTRIES:
            return None
        quarters = (means[count * k // 4 : count * (k + 1) // 4] for k in range(4))
        return Trend([means[0] if first is None else first, *map(statistics.median, quarters)])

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
    if any(trend.was_learnt for trend in trends.values()):
        yield from _of_goals({t: trend for t, trend in trends.items() if t in goals})
        yield from _of_kept_weights({t: c for t, c in trends.items() if t not in goals}, shares)


def _of_goals(trends: Mapping[Task, Trend]) -> Iterator[str]:
    learnt = [task for task, trend in trends.items() if trend.was_learnt]
    for task, trend in trends.items():
        if not trend.has_stalled:
            continue
        if trend.has_risen and (rivals := [other for other in learnt if other != task]):
            rival = min(rivals, key=lambda t: trends[t].last / (abs(trends[t].levels[0]) or 1))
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
        low, high = (share * trend.levels[0] for share in _UNMOVED)
        if 0 < shares[task] < _DROWNED and all(low < level < high for level in trend.levels):
            yield (
                f"The loss {task!r} is drowned: it is {shares[task]:.2g} of the weighted sum, and "
                "has hardly moved. Unless it is a regulariser, add it to the goals."
            )


class Watched(NamedTuple):
    """A limited loss as it was observed, in its own units."""

    task: Task
    limit: float
    excesses: Sequence[float]  # its last values, less the limit
    course: Sequence[float]  # its running mean over the run
    coefficient: float

    @property
    def size(self) -> float:
        """Of the limit. One of 0 takes a hundredth of the loss's usual distance from it."""
        return abs(self.limit) or _SOLVED * float(np.quantile(np.abs([0, *self.course]), 0.95))

    def is_beyond(self, excess: float, share: float, count: int) -> bool:
        """Whether a mean of ``count`` values is too high, by more than the batches' noise."""
        changes = np.abs(np.diff(self.excesses, n=2)) if len(self.excesses) > 2 else [0.0]
        noise = float(np.quantile(changes, 0.9)) / 4  # a deviation; a smooth swing adds little
        return excess > max(share * self.size, _ERRORS * noise / count**0.5)

    @property
    def is_unmet(self) -> bool:
        recent = sorted(self.excesses[-_RECENT:])
        recent = recent[1:] or recent  # one wild batch must hide nothing
        return self.is_beyond(statistics.fmean(recent), _NEAR, len(recent))

    @property
    def swing(self) -> tuple[float, float] | None:
        """Its least and largest level, if it has lately risen well above the limit from below."""
        if len(self.excesses) < WATCHED:
            return None
        levels = np.median(np.reshape(self.excesses, (-1, _BLOCK)), axis=1)
        high = np.flatnonzero([self.is_beyond(level, _SWING, 2) for level in levels.tolist()])
        if len(high) and high[-1] >= len(levels) / 2 and levels[: high[-1] + 1].min() < 0:
            return self.limit + levels.min(), self.limit + levels.max()
        return None


def of_limit(
    loss: Watched, multiplier: Multiplier, others: Mapping[Task, tuple[float, Trend]]
) -> Iterator[str]:
    """The multiplier only chooses the remedy. ``others`` have their weighted means and trends."""
    subject = f"The limit of {loss.limit:.4g} on {loss.task!r}"
    reach = min(loss.size, float(np.ptp([loss.limit, *loss.course])))  # without any offset
    unsolved = [t for t, (_, c) in others.items() if c.last > _SOLVED * c.levels[0] > 0]
    if swing := loss.swing:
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
    elif (
        unsolved and sum(size for size, _ in others.values()) < _DROWNED * loss.coefficient * reach
    ):
        yield (
            f"{subject} is met, but the other losses have lost their say: they are under "
            f"{_DROWNED:.0%} of the weighted sum. Loosening it a little may help {unsolved[0]!r}."
        )
