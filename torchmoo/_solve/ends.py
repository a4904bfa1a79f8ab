"""Follow each end of a front until it settles, and tell when there is none. It is our heuristic.

An end is the minimum of a lopsided sum: one objective, and a trace of the others. It may lie far
away along a flat valley, so one of SciPy's quasi-Newton methods leads. If it moves on each time
that the trace is made fainter, it does not exist: the front is "open". One that leaps away and then
stops is "far", and may have been stopped by rounding alone.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from torchmoo._autodiff.vectors import Array
from torchmoo._solve.quasi_newton import WeightedSum
from torchmoo._solve.target_descent import Points, TargetDescent, join

TRACE = 1e-6  # keeps an end off the weakly optimal points beside it
_FAINTER = 1e-3
_STILL, _MOVED, _LEAP = 1e-3, 0.02, 0.8  # of the front's extent
_FIRST_STEPS = 100
_MOST_FOR_SLSQP = 200  # variables; its steps cost their cube

Verdict: TypeAlias = Literal["settled", "far", "open", "bottomless", "moving"]


class Ends(NamedTuple):
    points: Points
    verdicts: list[Verdict]


def settled_ends(descent: TargetDescent, ends: Points, others: Array, budget: int) -> Ends:
    """``others`` are further values on the front, and each end may take ``budget`` steps."""
    rows, verdicts = [], []
    for column in range(descent.m):
        end, verdict = _follow(descent, ends.take([column]), column, others, budget)
        if verdict == "settled":
            others = np.concatenate([others, end.values[:, : descent.m]])
        rows.append(end)
        verdicts.append(verdict)
    return Ends(join(*rows), verdicts)


def _follow(
    descent: TargetDescent, end: Points, column: int, known: Array, budget: int
) -> tuple[Points, Verdict]:
    m, is_closed = descent.m, descent.problem.box.is_closed

    def extent() -> Array:
        found = np.ptp(np.concatenate([known, end.values[:, :m]]), axis=0)
        return np.where(found > 0, found, descent.scales.unit)

    def motion(since: Points) -> float:
        return float((abs(end.values - since.values)[0, :m] / extent()).max())

    steps, leapt = _FIRST_STEPS, False
    first_trace = max(TRACE, 1e4 * descent.problem.eps)
    for trace in first_trace * _FAINTER ** np.arange(3):
        weights, first = (trace + np.eye(m)[column]) / extent(), end
        while True:
            if budget <= 0:
                return end, "moving"
            before = end
            end, used = _advance(descent, end, weights, trace, min(steps, budget))
            budget -= used
            if motion(before) < _STILL:
                break
            steps *= 1 + (used >= steps)
        if motion(first) < _MOVED and (is_closed or trace < first_trace):
            return end, "far" if leapt else "settled"
        leapt = trace < first_trace and motion(first) > _LEAP and not is_closed
    return end, "settled" if is_closed else "open"


def _advance(
    descent: TargetDescent, end: Points, weights: Array, trace: float, steps: int
) -> tuple[Points, int]:
    """Also return the steps that it took."""
    mix, targets = np.tile(weights, (1, descent.m, 1)), np.zeros((1, descent.m))
    is_constrained = end.values.shape[1] > descent.m
    if is_constrained and end.x.shape[1] > _MOST_FOR_SLSQP:
        return descent(end, mix, targets, steps), steps
    led = WeightedSum(descent, end, weights, steps)
    with np.errstate(all="ignore"):
        (led.by_slsqp if is_constrained else led.by_lbfgs)(trace)
    # Their line searches give up at a kink or the edge of f's domain, where ours does not.
    own = 12 if is_constrained else 4
    return descent(led.best, mix, targets, own), led.calls + own
