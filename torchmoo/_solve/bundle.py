"""The last polish of a front: a proximal bundle method, which can follow a kink.

One gradient says nothing of a kink's other side, so plain descent stalls there. Here each trial
leaves its tangent plane, a cut, in the subproblem of the next ones. The function that is lowered
is that of `descend`.
"""

import numpy as np

from torchmoo._basics.tensors import Array, Indices, Mask
from torchmoo._qp import BoxProblem, solve_in_box
from torchmoo._solve.constraints import FEASIBLE, constraint_rows
from torchmoo._solve.host_problem import HostProblem, Points
from torchmoo._solve.target_descent import CONSTRAINT_LENGTH, NEWTON_STEPS, Proposal

_SETTLED = 1e-5  # A step that promises less of the front's extent is not worth its cost.
# These change the step size. A failed trial teaches mainly by its cut, so it shrinks little.
_GROWTH = 1.5
_SHRINKAGE = 0.9
_MOST_CUTS = 100  # For memory's sake. Otherwise there are twice as many as variables.
_NO_CUT = -1e6  # An empty place for a cut has this level, which no move reaches.


@np.errstate(all="ignore")
def bundle_descent(host: HostProblem, proposal: Proposal, steps: int) -> tuple[Points, Array]:
    """Return the points, which must be feasible, and the gain that each last step promised."""
    bundles = _Bundles(host, proposal)
    runs = np.arange(len(bundles.x))
    theta = None
    for _ in range(steps):
        before = bundles.promised[runs]
        theta, is_better = bundles.step(runs, theta)
        promised = bundles.promised[runs]
        # The same promise twice, with no gain between, means that rounding blocks the way.
        is_blocked = ~is_better & np.isclose(promised, before, atol=0)
        goes_on = (promised > _SETTLED) & ~is_blocked
        if not goes_on.any():
            break
        runs = runs[goes_on]
        theta = theta[goes_on]
    return Points(bundles.x, bundles.values, proposal.points.step_size), bundles.promised


class _Bundles:
    """A batch of points, each with its cuts. ``runs`` are the positions of those to work on."""

    def __init__(self, host: HostProblem, proposal: Proposal) -> None:
        m = host.m
        end = host.first_equality
        batch, n = proposal.points.x.shape
        self._host = host
        self._mix = proposal.mix
        self._targets = proposal.targets
        self._scale = host.units.variables(proposal.mix.mean(1))
        self._step_size = np.ones((batch, 1))
        self.x = proposal.points.x.copy()
        self.values, self._jacobian = host.linearised(self.x, self._scale, proposal.points.values)
        self.promised = np.zeros(batch)

        G = self._mix @ self._jacobian[:, :m]
        normals = self._jacobian[:, m:end]
        factors, _ = constraint_rows(G, normals, self.values[:, m:end], CONSTRAINT_LENGTH)
        # A constraint that is flat here, as a hinge is, must still count once it is violated.
        self._factors = np.where(factors > 0, factors, 1 / FEASIBLE)

        self._count = min(2 * n, _MOST_CUTS)
        self._cuts = np.zeros((batch, self._count, n))
        self._cut_levels = np.full((batch, self._count), _NO_CUT)
        # A subproblem's rows are the cuts, the objectives, and the inequalities.
        self._is_objective = np.tile(np.arange(self._count + end) < self._count + m, (batch, 1))

    def step(self, runs: Indices, theta: Array | None) -> tuple[Array, Mask]:
        """Make one trial for each run. Return its θ, and whether it has found a better point."""
        host = self._host
        end = host.first_equality
        x = self.x[runs]
        scale = self._scale[runs]
        step_size = self._step_size[runs]

        levels, G = self._rows(runs, self.values[runs], self._jacobian[runs])
        base = levels[:, : host.m].max(1, keepdims=True) * self._is_objective[runs]
        # A cut of a function that is not convex may pass above it, and is mirrored below.
        b = -abs(np.hstack([self._cut_levels[runs], levels]) - base)
        low, high = host.move_bounds(x, scale)
        rows = np.hstack([self._cuts[runs], G])
        model = BoxProblem(rows, b, np.zeros_like(low), step_size, low, high)
        subproblem = model.with_equalities(self._jacobian[runs, end:], self.values[runs, end:])
        theta, move = solve_in_box(subproblem, theta)
        self.promised[runs] = -model.levels(move).max(1)

        trial = host.evaluate(x + np.nan_to_num(move) * scale, step_size, NEWTON_STEPS)
        move = (trial.x - x) / scale
        values, jacobian = host.linearised(trial.x, scale, self.values[runs])
        levels, G = self._rows(runs, values, jacobian)
        heights = levels - base[:, self._count :]
        is_better = (heights.max(1) < 0) & host.is_feasible(trial)
        self._step_size[runs, 0] *= np.where(is_better, _GROWTH, _SHRINKAGE)

        # The highest row's plane takes the place of the least useful cut.
        cut_weights = theta[:, : self._count]
        place = np.where(cut_weights > 0, cut_weights, b[:, : self._count]).argmin(1)
        each = np.arange(len(runs))
        highest = heights.argmax(1)
        self._cuts[runs, place] = G[each, highest]
        self._cut_levels[runs, place] = levels[each, highest] - (G[each, highest] * move).sum(1)
        self._is_objective[runs, place] = highest < host.m

        # A cut's level is its value at x, so it changes when x moves.
        moved = runs[is_better]
        self._cut_levels[moved] += (self._cuts[moved] @ move[is_better, :, None])[:, :, 0]
        self.x[moved] = trial.x[is_better]
        self.values[moved] = values[is_better]
        self._jacobian[moved] = jacobian[is_better]
        return theta, is_better

    def _rows(self, runs: Indices, values: Array, jacobian: Array) -> tuple[Array, Array]:
        """The levels and the gradients of the mixed objectives and of the inequalities."""
        m = self._host.m
        end = self._host.first_equality
        mix = self._mix[runs]
        factors = self._factors[runs]
        mixed = (mix @ values[:, :m, None])[:, :, 0] - self._targets[runs]
        levels = np.hstack([mixed, factors * values[:, m:end]])
        G = np.hstack([mix @ jacobian[:, :m], factors[:, :, None] * jacobian[:, m:end]])
        return levels, G
