"""Find feasible points: by descent, and if that fails from every start, by a random search."""

import numpy as np

from torchmoo._autodiff.vectors import Array
from torchmoo._solve.region import no_feasible_point
from torchmoo._solve.target_descent import Points, TargetDescent, join

_STEPS = 100  # of descent on the constraints, before the random search takes over
# The random search, large enough to find the small feasible region of the test problem MW1.
_ROUNDS, _GENERATIONS, _PARENTS, _MUTANTS = 6, 15, 20, 300


def restored(descent: TargetDescent, points: Points, steps: int = _STEPS) -> Points:
    """Lower the constraints alone, until the points are feasible."""

    def lowered(x: Array) -> Points:
        blank = np.zeros((len(x), descent.m, descent.m))
        return descent(descent.points(x, np.ones((len(x), 1)), steps), blank, blank[:, 0], steps)

    moved = lowered(points.x)
    if (stuck := (moved.x == points.x).all(1)).any():  # on a peak of a constraint, perhaps
        shifts = 1e-3 * descent.scales.plain * np.random.default_rng(0).normal(size=points.x.shape)
        moved.x[stuck], moved.values[stuck], _ = lowered((points.x + shifts)[stuck])
    return moved._replace(size=points.size)


def feasible_starts(
    descent: TargetDescent, starts: Points, random: np.random.Generator, effort: float
) -> Points:
    is_inside = descent.is_feasible(starts)
    if not is_inside.all():
        starts = join(starts.take(is_inside), restored(descent, starts.take(~is_inside)))
    for _ in range(max(1, round(effort * _ROUNDS))):
        if descent.is_feasible(starts).any():
            break
        for _ in range(_GENERATIONS):
            parents = _least_infeasible(descent, starts)
            x, others = parents.x[random.integers(len(parents.x), size=(2, _MUTANTS))]
            mutants = descent.points(mutated(descent, x, others, random), np.ones((len(x), 1)))
            starts = join(parents, mutants)
        starts = restored(descent, _least_infeasible(descent, starts), _STEPS // 4)
    if not (is_inside := descent.is_feasible(starts)).any():
        excess = descent.problem.excess(starts.values).max(1, initial=0)
        raise no_feasible_point(np.nan_to_num(excess, nan=np.inf).min())
    return starts.take(is_inside)


def mutated(descent: TargetDescent, x: Array, others: Array, random: np.random.Generator) -> Array:
    """Points with a few variables drawn afresh, far or near, or taken from another point."""
    widths = descent.upper - descent.lower
    # A little beyond the box, so that its faces are drawn too.
    within = descent.lower + descent.scales.plain * random.uniform(-0.1, 1.1, x.shape)
    fresh = np.where(widths < np.inf, within, x + (1 + abs(x)) * random.normal(size=x.shape))
    kind = random.random((len(x), 1))
    near = x + (fresh - x) * 10 ** random.uniform(-1.5, -0.5, kind.shape)
    fresh = np.where(kind < 0.25, others, np.where(kind < 0.55, near, fresh))
    lots, rate = random.random(x.shape), random.choice([0, 0, 1 / x.shape[1], 0.5], (len(x), 1))
    return np.where(lots <= np.maximum(rate, lots.min(1, keepdims=True)), fresh, x)


def _least_infeasible(descent: TargetDescent, points: Points) -> Points:
    excess = descent.problem.excess(points.values).clip(min=0) / (descent.slack + 1e-300)
    total = np.where(np.isfinite(points.values).all(1), excess.sum(1), np.inf)
    return points.take(np.unique(total, return_index=True)[1][:_PARENTS])
