"""The last polish of a front: a proximal bundle method, which can follow a kink.

One gradient says nothing of a kink's other side, so plain descent stalls there. Here each trial
leaves its tangent plane, a cut, in the subproblem of the next ones. The function that is lowered
is that of `descend`.
"""

import numpy as np
from numpy.typing import NDArray

from torchmoo._basics.tensors import Array
from torchmoo._qp import BoxProblem, solve_in_box
from torchmoo._solve.host_problem import HostProblem, Points
from torchmoo._solve.region import FEASIBLE, constraint_rows
from torchmoo._solve.target_descent import CONSTRAINT_LENGTH, NEWTON_STEPS, Proposal

_SETTLED = 1e-5  # of the front's extent: a step that promises less is not worth its cost
_GROWTH, _SHRINKAGE = 1.5, 0.9  # of the step size; a failed trial teaches mainly by its cut
_MOST_CUTS = 100  # for memory's sake; twice the variables are enough
_NO_CUT = -1e6  # a level that no move reaches


@np.errstate(all="ignore")
def bundle_descent(host: HostProblem, proposal: Proposal, steps: int) -> tuple[Points, Array]:
    """Return the points, which must be feasible, and the gain that each last step promised."""
    points, mix, targets = proposal
    m, end, (batch, n) = host.m, host.equalities_from, points.x.shape
    x, scale, count = points.x.copy(), host.units.variables(mix.mean(1)), min(2 * n, _MOST_CUTS)
    values, jacobian = host.linearised(x, scale, points.values)
    G, normals = mix @ jacobian[:, :m], jacobian[:, m:end]
    factors, _ = constraint_rows(G, normals, values[:, m:end], CONSTRAINT_LENGTH)
    factors = np.where(factors > 0, factors, 1 / FEASIBLE)  # flat here, as a hinge is

    def rows_of(runs: NDArray[np.intp], at: Array, rows: Array) -> tuple[Array, Array]:
        mixed = (mix[runs] @ at[:, :m, None])[:, :, 0] - targets[runs]
        gradients = mix[runs] @ rows[:, :m], factors[runs, :, None] * rows[:, m:end]
        return np.hstack([mixed, factors[runs] * at[:, m:end]]), np.hstack(gradients)

    runs, size, promised, theta = np.arange(batch), np.ones((batch, 1)), np.zeros(batch), None
    cuts, cut_levels = np.zeros((batch, count, n)), np.full((batch, count), _NO_CUT)
    is_objective = np.tile(np.arange(count + end) - count < m, (batch, 1))
    for _ in range(steps):
        levels, G = rows_of(runs, values[runs], jacobian[runs])
        base = levels[:, :m].max(1, keepdims=True) * is_objective[runs]
        # A cut of a function that is not convex may pass above it, and is mirrored below.
        b = -abs(np.hstack([cut_levels[runs], levels]) - base)
        low, high = host.move_bounds(x[runs], scale[runs])
        model = BoxProblem(np.hstack([cuts[runs], G]), b, np.zeros_like(low), size[runs], low, high)
        subproblem = model.with_equalities(jacobian[runs, end:], values[runs, end:])
        theta, move = solve_in_box(subproblem, theta)
        before, promised[runs] = promised[runs], -model.levels(move).max(1)
        trial = host.evaluate(x[runs] + np.nan_to_num(move) * scale[runs], size[runs], NEWTON_STEPS)
        at, tangents = host.linearised(trial.x, scale[runs], values[runs])
        levels, G = rows_of(runs, at, tangents)
        heights, move = levels - base[:, count:], (trial.x - x[runs]) / scale[runs]
        is_better = (heights.max(1) < 0) & host.is_feasible(trial)

        # The highest row's plane takes the place of the least useful cut.
        slot = np.where(theta[:, :count] > 0, theta[:, :count], b[:, :count]).argmin(1)
        top = np.arange(len(runs)), heights.argmax(1)
        cuts[runs, slot], is_objective[runs, slot] = G[top], top[1] < m
        cut_levels[runs, slot] = levels[top] - (G[top] * move).sum(1)
        size[runs, 0] *= np.where(is_better, _GROWTH, _SHRINKAGE)
        moved = runs[is_better]
        cut_levels[moved] += (cuts[moved] @ move[is_better, :, None])[:, :, 0]
        x[moved], values[moved], jacobian[moved] = (a[is_better] for a in (trial.x, at, tangents))

        is_repeat = ~is_better & np.isclose(promised[runs], before, atol=0)  # rounding blocks it
        if not (is_open := (promised[runs] > _SETTLED) & ~is_repeat).any():
            break
        runs, theta = runs[is_open], theta[is_open]
    return Points(x, values, points.size), promised
