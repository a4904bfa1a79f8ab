"""Find feasible points: by descent, and if that fails from every start, by a random search."""

import numpy as np

from torchmoo._basics.tensors import Array
from torchmoo._solve.host_problem import HostProblem, Points, join
from torchmoo._solve.region import NUDGE, no_feasible_point
from torchmoo._solve.target_descent import Proposal, descend

_STEPS = 100  # of descent on the constraints, before the random search takes over
# The random search, large enough to find the small feasible region of the test problem MW1.
_ROUNDS, _GENERATIONS, _PARENTS, _MUTANTS = 6, 15, 20, 300
_BEYOND = 0.1  # of the box, by which a draw may miss it, so that its faces are drawn too
_CROSSED, _CROSSED_OR_NEAR = 0.25, 0.55  # shares of the mutants, so that each kind is common
_NEAR_DECADES = -1.5, -0.5  # of the way to a fresh draw, which suits basins of many widths


def restore_feasibility(host: HostProblem, starts: Array, steps: int = _STEPS) -> Points:
    """Lower the constraints alone, until the points are feasible."""

    def lowered(x: Array) -> Points:
        blank = np.zeros((len(x), host.m, host.m))
        return descend(host, Proposal(host.evaluate(x, None, steps), blank, blank[:, 0]), steps)

    moved = lowered(starts)
    if (stuck := (moved.x == starts).all(1)).any():  # on a peak of a constraint, perhaps
        shifts = NUDGE * host.units.box * np.random.default_rng(0).normal(size=starts.shape)
        moved.x[stuck], moved.values[stuck], _ = lowered((starts + shifts)[stuck])
    return moved._replace(size=np.ones_like(moved.size))


def feasible_starts(
    host: HostProblem, starts: Points, random: np.random.Generator, effort: float
) -> Points:
    is_inside = host.is_feasible(starts)
    if not is_inside.all():
        starts = join(starts.take(is_inside), restore_feasibility(host, starts.x[~is_inside]))
    for _ in range(max(1, round(effort * _ROUNDS))):
        if host.is_feasible(starts).any():
            break
        for _ in range(_GENERATIONS):
            parents = _least_infeasible(host, starts)
            x, others = parents.x[random.integers(len(parents.x), size=(2, _MUTANTS))]
            starts = join(parents, host.evaluate(mutated(host, x, others, random)))
        starts = restore_feasibility(host, _least_infeasible(host, starts).x, _STEPS // 4)
    if not (is_inside := host.is_feasible(starts)).any():
        excess = host.problem.excess(starts.values).max(1, initial=0)
        raise no_feasible_point(np.nan_to_num(excess, nan=np.inf).min())
    return starts.take(is_inside)


def mutated(host: HostProblem, x: Array, others: Array, random: np.random.Generator) -> Array:
    """Points with a few variables drawn afresh, far or near, or taken from another point."""
    widths = host.upper - host.lower
    within = host.lower + host.units.box * random.uniform(-_BEYOND, 1 + _BEYOND, x.shape)
    fresh = np.where(widths < np.inf, within, x + (1 + abs(x)) * random.normal(size=x.shape))
    kind = random.random((len(x), 1))
    near = x + (fresh - x) * 10 ** random.uniform(*_NEAR_DECADES, kind.shape)
    fresh = np.where(kind < _CROSSED, others, np.where(kind < _CROSSED_OR_NEAR, near, fresh))
    lots, rate = random.random(x.shape), random.choice([0, 0, 1 / x.shape[1], 0.5], (len(x), 1))
    return np.where(lots <= np.maximum(rate, lots.min(1, keepdims=True)), fresh, x)


def _least_infeasible(host: HostProblem, points: Points) -> Points:
    total = np.where(np.isfinite(points.values).all(1), host.violations(points).sum(1), np.inf)
    return points.take(np.unique(total, return_index=True)[1][:_PARENTS])
