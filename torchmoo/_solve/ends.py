"""Follow each end of a front until it settles, and tell when there is none. It is our heuristic.

An end is the minimum of one objective plus a trace of the others. It may lie far away along a flat
valley, so a quasi-Newton method leads. If it moves on each time that the trace is made fainter, it
does not exist: the front is "open". If the objective still falls steadily out there, it is
"unbounded".
"""

from typing import Literal, TypeAlias

import numpy as np
import torch

from torchmoo._autodiff.vectors import Array
from torchmoo._solve.scalarized import STEPS, scalarized
from torchmoo._solve.subset import ends_of
from torchmoo._solve.target_descent import HUGE, Points, TargetDescent, join

TRACE = 1e-6  # keeps an end off the weakly optimal points beside it
NEGLIGIBLE = 1e-3  # of the front's extent
_FAINTER = 1e-3  # from one trace to the next; after three, float64 could not resolve it
_MOVED = 0.02  # of the front's extent; a real end moves less as the trace fades
_JUMP = 0.8  # of the extent. An end that stops after that is "far": rounding may have stopped it
_OUTWARD = 0.01  # of the way from the starts: too short a step to reach another basin

Verdict: TypeAlias = Literal["settled", "far", "open", "unbounded", "moving"]


def settled_ends(
    descent: TargetDescent, front: Points, budget: int
) -> tuple[Points, list[Verdict]]:
    """Each end may take ``budget`` steps."""
    ends, verdicts, known = [], [], front.values[:, : descent.m]
    for column, row in enumerate(ends_of(known)):
        end, verdict = _follow(descent, front.take([row]), column, known, budget)
        if verdict == "settled":
            end = _best_in_the_others(descent, end, column)
            known = np.concatenate([known, end.values[:, : descent.m]])
        ends.append(end)
        verdicts.append(verdict)
    return join(*ends), verdicts


def _best_in_the_others(descent: TargetDescent, end: Points, column: int) -> Points:
    """SLSQP cannot resolve a trace, so the others are lowered with this objective capped."""
    if end.values.shape[1] == descent.m:
        return end
    unit, is_own = descent.scales.unit, np.arange(descent.m) == column
    slack = TRACE**2 * unit + descent.unearned(end)[0]
    caps = np.where(is_own, end.values[0, column] + slack, np.inf)
    return scalarized(descent, end, ~is_own / unit, caps)[0]


def still_falls(descent: TargetDescent, start: Points, end: Points, column: int) -> bool:
    """Whether a longer way from the start would gain in proportion, or could only overflow."""
    largest = min(HUGE, torch.finfo(descent.problem.box.lower.dtype).max)
    if max(abs(end.values).max(), abs(end.x).max()) > NEGLIGIBLE * largest:
        return True
    beyond = descent.points(end.x + _OUTWARD * (end.x - start.x), end.size)
    fall, gain = -np.diff(join(start, end, beyond).values[:, column])
    return bool(descent.is_feasible(beyond)[0] and gain > NEGLIGIBLE * _OUTWARD * fall)


def _follow(
    descent: TargetDescent, end: Points, column: int, known: Array, budget: int
) -> tuple[Points, Verdict]:
    m, is_closed = descent.m, descent.problem.box.is_closed

    def extent() -> Array:
        ranges = np.ptp(np.concatenate([known, end.values[:, :m]]), axis=0)
        return np.where(ranges > 0, ranges, descent.scales.unit)

    def motion(since: Points) -> float:
        return float((abs(end.values - since.values)[0, :m] / extent()).max())

    steps, jumped, no_caps = STEPS, False, np.full(m, np.inf)
    first_trace = max(TRACE, 1e4 * descent.problem.eps)
    for trace in first_trace * _FAINTER ** np.arange(3):
        weights, first = (trace + np.eye(m)[column]) / extent(), end
        while True:
            if budget <= 0:
                return end, "moving"
            before = end
            end, used = scalarized(descent, end, weights, no_caps, min(steps, budget), trace)
            budget -= used
            if motion(before) < NEGLIGIBLE:
                break
            steps *= 1 + (used >= steps)
        if motion(first) < _MOVED and (is_closed or trace < first_trace):
            return end, "far" if jumped else "settled"
        jumped = trace < first_trace and motion(first) > _JUMP and not is_closed
    return end, "settled" if is_closed else "open"
