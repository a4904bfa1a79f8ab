"""Signs of trouble in a run, each as a sentence with a remedy. A healthy run has none."""

import statistics
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

from torchmoo._autodiff.losses import Task
from torchmoo._balance.limits import Limits

_LEAST_ENTRIES = 8  # two for each quarter of the run
_STILL = 0.05  # of a loss; a smaller fall from the run's second quarter to its last is none
_LEARNT = 0.2  # of its peak; a goal that has fallen so far may well have reached its floor
_RISE = 2.0  # over its lowest, which noise in a running mean does not explain
_DROWNED = 0.01  # of the weighted sum
_UNMOVED = 0.5, 1.3  # of its first mean: below, it is being learnt; above, it may be a regulariser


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


def of_limits(limits: Limits) -> Iterator[str]:
    for task, multiplier in limits.multipliers.items():
        if not multiplier.is_unmet(limit := limits.levels[task]):
            continue
        if multiplier.is_out_of_reach(limit):
            remedy = "It seems out of reach, and holds the other losses back. Loosen it."
        elif multiplier.allowance:
            remedy = (
                "It is still being approached. Train for longer, or let the learning rate decay."
            )
        else:
            remedy = "Train for longer with a decaying learning rate, or loosen it."
        mean = multiplier.mean
        yield f"The limit of {limit:.4g} on {task!r} is not met: its mean is {mean:.4g}. {remedy}"
