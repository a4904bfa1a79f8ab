"""Follow each end of a front until it settles, and tell when there is none. It is our heuristic.

An end is the minimum of one objective plus the others with a tiny weight, the augmentation. It may
lie far away along a flat valley, so a quasi-Newton method leads. If it moves on each time that this
weight shrinks, it does not exist: the front is "open". If the objective still falls steadily out
there, it is "unbounded".
"""

from typing import Literal, TypeAlias

import numpy as np
import torch

from torchmoo._basics.tensors import ROUNDINGS, Array
from torchmoo._solve.host_problem import HostProblem, Points, join
from torchmoo._solve.scalarized import STEPS, scalarized
from torchmoo._solve.subset import ends_of
from torchmoo._solve.units import HUGE

AUGMENTATION = 1e-6  # It keeps an end off the weakly optimal points beside it.
NEGLIGIBLE = 1e-3  # A share of the front's extent.
_SHRINKAGES = 1e-3 ** np.arange(3)  # Of the augmentation. float64 could not resolve a fourth.
_RESOLVED = 1e4  # The first augmentation is at least so many times the values' rounding.
_MOVED = 0.02  # A real end moves by less of the front's extent as the augmentation shrinks.
_JUMP = 0.8  # An end that stops after such a move is "far", since rounding may have stopped it.
_OUTWARD = 0.01  # A step of this share of the way from the starts cannot reach another basin.

Verdict: TypeAlias = Literal["settled", "far", "open", "unbounded", "moving"]


def settled_ends(host: HostProblem, front: Points, budget: int) -> tuple[Points, list[Verdict]]:
    """Each end may take ``budget`` steps."""
    ends = []
    verdicts = []
    known = front.values[:, : host.m]
    for column, row in enumerate(ends_of(known)):
        end, verdict = _follow(host, front.take([row]), column, known, budget)
        if verdict == "settled":
            end = _best_in_the_others(host, end, column)
            known = np.concatenate([known, end.values[:, : host.m]])
        ends.append(end)
        verdicts.append(verdict)
    return join(*ends), verdicts


def still_falls(host: HostProblem, start: Points, end: Points, column: int) -> bool:
    """Whether a longer way from the start would gain in proportion, or could only overflow."""
    largest = min(HUGE, torch.finfo(host.problem.box.lower.dtype).max)
    if max(abs(end.values).max(), abs(end.x).max()) > NEGLIGIBLE * largest:
        return True
    beyond = host.evaluate(end.x + _OUTWARD * (end.x - start.x), end.step_size)
    fall = start.values[0, column] - end.values[0, column]
    gain = end.values[0, column] - beyond.values[0, column]

    # Far out, rounding alone breaks a constraint, and must not pass for a wall.
    _, jacobian = host.values_and_jacobian(beyond.x)
    rounding = ROUNDINGS * host.problem.eps * abs(jacobian[:, host.m :]) @ abs(beyond.x[0])
    beyond.values[:, host.m :] -= beyond.values[:, host.m :].clip(-rounding, rounding)
    return bool(host.is_feasible(beyond)[0] and gain > NEGLIGIBLE * _OUTWARD * fall)


def _follow(
    host: HostProblem, end: Points, column: int, known: Array, budget: int
) -> tuple[Points, Verdict]:
    m = host.m
    is_bounded = host.problem.box.is_bounded

    def extent() -> Array:
        ranges = np.ptp(np.concatenate([known, end.values[:, :m]]), axis=0)
        return np.where(ranges > 0, ranges, host.units.objectives)

    def distance_from(earlier: Points) -> float:
        return float((abs(end.values - earlier.values)[0, :m] / extent()).max())

    steps = STEPS
    has_jumped = False
    no_caps = np.full(m, np.inf)
    largest = max(AUGMENTATION, _RESOLVED * host.problem.eps)
    for augmentation in largest * _SHRINKAGES:
        weights = (augmentation + np.eye(m)[column]) / extent()
        first = end
        while True:
            if budget <= 0:
                return end, "moving"
            before = end
            end, used = scalarized(host, end, weights, no_caps, min(steps, budget), augmentation)
            budget -= used
            if distance_from(before) < NEGLIGIBLE:
                break
            if used >= steps:
                steps *= 2
        has_shrunk = augmentation < largest
        if distance_from(first) < _MOVED and (is_bounded or has_shrunk):
            return end, "far" if has_jumped else "settled"
        has_jumped = has_shrunk and distance_from(first) > _JUMP and not is_bounded
    return end, "settled" if is_bounded else "open"


def _best_in_the_others(host: HostProblem, end: Points, column: int) -> Points:
    """SLSQP cannot resolve the augmentation, so this objective is capped instead."""
    has_constraints = end.values.shape[1] > host.m
    if not has_constraints:
        return end
    unit = host.units.objectives
    is_own = np.arange(host.m) == column
    slack = AUGMENTATION**2 * unit + host.gain_from_tolerance(end)[0]
    caps = np.where(is_own, end.values[0, column] + slack, np.inf)
    best, _ = scalarized(host, end, ~is_own / unit, caps)
    return best
