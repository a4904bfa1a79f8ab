"""Find feasible points: by descent, and if that fails from every start, by a random search."""

import numpy as np

from torchmoo._basics.tensors import Array
from torchmoo._solve.constraints import no_feasible_point
from torchmoo._solve.host_problem import HostProblem, Points, join
from torchmoo._solve.problem import NUDGE
from torchmoo._solve.target_descent import Proposal, descend

_STEPS = 100  # Of descent on the constraints, before the random search takes over.
# The random search is large enough to find the small feasible region of the test problem MW1.
_ROUNDS = 6
_GENERATIONS = 15
_PARENTS = 20
_MUTANTS = 300
_BEYOND = 0.1  # A draw may miss the box by this share of it, so that its faces are drawn too.
# These are shares of the mutants, chosen so that each kind is common.
_CROSSED = 0.25
_CROSSED_OR_NEAR = 0.55
_NEAR_DECADES = (-1.5, -0.5)  # Of the way to a fresh draw. They suit basins of many widths.


def restore_feasibility(host: HostProblem, starts: Array, steps: int = _STEPS) -> Points:
    """Lower the constraints alone, until the points are feasible."""

    def lowered(x: Array) -> Points:
        points = host.evaluate(x, newton_steps=steps)
        no_objectives = np.zeros((len(x), host.m, host.m))
        return descend(host, Proposal(points, no_objectives, np.zeros((len(x), host.m))), steps)

    moved = lowered(starts)
    is_stuck = (moved.x == starts).all(1)
    if is_stuck.any():  # Such a start may lie on a peak of a constraint.
        shifts = NUDGE * host.units.box * np.random.default_rng(0).normal(size=starts.shape)
        nudged = lowered((starts + shifts)[is_stuck])
        moved.x[is_stuck] = nudged.x
        moved.values[is_stuck] = nudged.values
    return moved._replace(step_size=np.ones_like(moved.step_size))


def feasible_starts(
    host: HostProblem, starts: Points, random: np.random.Generator, effort: float
) -> Points:
    is_feasible = host.is_feasible(starts)
    if not is_feasible.all():
        restored = restore_feasibility(host, starts.x[~is_feasible])
        starts = join(starts.take(is_feasible), restored)
    for _ in range(max(1, round(effort * _ROUNDS))):
        if host.is_feasible(starts).any():
            break
        for _ in range(_GENERATIONS):
            parents = _least_infeasible(host, starts)
            x, others = parents.x[random.integers(len(parents.x), size=(2, _MUTANTS))]
            starts = join(parents, host.evaluate(mutated(host, x, others, random)))
        starts = restore_feasibility(host, _least_infeasible(host, starts).x, _STEPS // 4)

    is_feasible = host.is_feasible(starts)
    if not is_feasible.any():
        excess = host.problem.excess(starts.values).max(1, initial=0)
        raise no_feasible_point(np.nan_to_num(excess, nan=np.inf).min())
    return starts.take(is_feasible)


def mutated(host: HostProblem, x: Array, others: Array, random: np.random.Generator) -> Array:
    """Points with a few variables drawn afresh, far or near, or taken from another point."""
    count, n = x.shape
    in_box = host.lower + host.units.box * random.uniform(-_BEYOND, 1 + _BEYOND, x.shape)
    around = x + (1 + abs(x)) * random.normal(size=x.shape)
    far = np.where(host.upper - host.lower < np.inf, in_box, around)
    kind = random.random((count, 1))
    near = x + (far - x) * 10 ** random.uniform(*_NEAR_DECADES, kind.shape)
    replacements = np.select([kind < _CROSSED, kind < _CROSSED_OR_NEAR], [others, near], far)

    # One variable always changes. In half of the mutants, a few or many more do.
    draws = random.random(x.shape)
    probability = random.choice([0, 0, 1 / n, 0.5], (count, 1))
    is_replaced = draws <= np.maximum(probability, draws.min(1, keepdims=True))
    return np.where(is_replaced, replacements, x)


def _least_infeasible(host: HostProblem, points: Points) -> Points:
    is_finite = np.isfinite(points.values).all(1)
    totals = np.where(is_finite, host.violations(points).sum(1), np.inf)
    _, order = np.unique(totals, return_index=True)
    return points.take(order[:_PARENTS])
