"""`pareto_front`'s descent, our heuristic: AccG toward a target in objective space, for a batch.

Each point lowers the largest of its rows, mix·f − target, so it ends where the diagonal through
its target meets the front, whether that is convex or not. That is the Pascoletti–Serafini
scalarization. Constraints are further rows, as in the method of feasible directions: a point first
becomes feasible, and then stays so. Equalities hold for each move to first order, and Newton's
method does the rest. Unlike the paper's methods, it keeps only better points, and its steps may
grow.
"""

from typing import Any, NamedTuple

import numpy as np

from torchmoo._basics.tensors import ROUNDINGS, Array, Indices, Mask
from torchmoo._optim.accg import momentum_factor
from torchmoo._qp import BoxProblem, solve_in_box
from torchmoo._solve.constraints import FEASIBLE, constraint_rows
from torchmoo._solve.host_problem import SHORTENING, HostProblem, Points
from torchmoo._solve.units import HUGE

# A constraint's row is so much longer than the objectives'. With more, a point nears the boundary
# in fewer steps, but its steps are shorter.
CONSTRAINT_LENGTH = 3.0
NEWTON_STEPS = 3  # Few are needed, since a trial leaves the equalities only by their curvature.
# The step size is 1 for the learnt curvature. It changes gradually, since one trial can mislead.
_GROWTH = 1.5
_SHRINKAGE = 100
_SMALLEST_STEP_SIZE = 1e-30
_LARGEST_STEP_SIZE = 1e15
_SAFETY = 0.9  # The share of the step size 1/L that is taken, for the last trial's curvature L.
_CRITICAL = 1e-9  # A move this short, over its step size, is rounding.
# Few rounds are enough for a QP, since each starts from the last one's θ.
_QP_ROUNDS = 2
_QP_ROUNDS_WITH_EQUALITIES = 8


class Proposal(NamedTuple):
    """Points, and for each the rows mix·f − target whose largest it is to lower."""

    points: Points
    mix: Array  # (points, m, m)
    targets: Array  # (points, m)


class _Runs(NamedTuple):
    """The points that are still descending."""

    rows: Indices  # Their positions in the proposal.
    x: Array
    values: Array
    step_size: Array
    mix: Array
    targets: Array
    scale: Array  # The variables' units.
    y: Array
    step_count: Array  # Since the momentum last restarted.
    theta: Array

    def take(self, is_kept: Mask) -> "_Runs":
        columns: list[Any] = [column[is_kept] for column in self]
        return _Runs(*columns)


def descend(host: HostProblem, proposal: Proposal, steps: int) -> Points:
    points = proposal.points
    theta = np.zeros_like(points.values)
    theta[:, : host.m] = 1 / host.m
    runs = _Runs(
        rows=np.arange(len(points.x)),
        x=points.x,
        values=points.values,
        step_size=points.step_size,
        mix=proposal.mix,
        targets=proposal.targets,
        scale=host.units.variables(proposal.mix.mean(1)),
        y=points.x,
        step_count=np.zeros_like(points.step_size),
        theta=theta,
    )
    best = Points(points.x.copy(), points.values.copy(), points.step_size.copy())
    is_finite = (abs(points.values) < HUGE).all(1)
    goes_on = is_finite & (host.equality_violation(points.values) <= FEASIBLE)
    for _ in range(steps):
        if not goes_on.any():
            break
        if not goes_on.all():
            runs = runs.take(goes_on)
        runs, goes_on = _step(host, runs)
        best.x[runs.rows] = runs.x
        best.values[runs.rows] = runs.values
        best.step_size[runs.rows] = runs.step_size
    return best


@np.errstate(all="ignore")
def _step(host: HostProblem, runs: _Runs) -> tuple[_Runs, Mask]:
    """One trial for each point, which only a better point survives. Also say which go on."""
    m = host.m
    end = host.first_equality
    values, jacobian = host.linearised(runs.y, runs.scale, runs.values)
    G = runs.mix @ jacobian[:, :m]
    normals = jacobian[:, m:end]
    factors, offsets = constraint_rows(G, normals, values[:, m:end], CONSTRAINT_LENGTH)
    G = np.concatenate([G, factors[:, :, None] * normals], axis=1)

    def heights(at: Array) -> Array:
        """The values of the rows: the mixed objectives, and then the inequalities."""
        mixed = (runs.mix @ at[:, :m, None])[:, :, 0] - runs.targets
        return np.concatenate([mixed, factors * at[:, m:end] + offsets], axis=1)

    # Objectives count from where x stands, and may rise as far as x is infeasible.
    at_x = heights(runs.values)
    excess = at_x[:, m:].max(1, keepdims=True, initial=0)
    base = np.zeros_like(values[:, :end])
    base[:, :m] = at_x[:, :m].max(1, keepdims=True) + excess

    low, high = host.move_bounds(runs.y, runs.scale)
    model = BoxProblem(G, heights(values) - base, np.zeros_like(low), runs.step_size, low, high)
    subproblem = model.with_equalities(jacobian[:, end:], values[:, end:])
    rounds = _QP_ROUNDS_WITH_EQUALITIES if subproblem.equalities else _QP_ROUNDS
    theta, move = solve_in_box(subproblem, runs.theta, rounds=rounds)

    trial = host.evaluate(np.nan_to_num(runs.y + move * runs.scale), runs.step_size, NEWTON_STEPS)
    highest = np.nan_to_num(heights(trial.values) - base, nan=np.inf).max(1, keepdims=True)
    meets_equalities = (host.equality_violation(trial.values) <= FEASIBLE)[:, None]
    is_finite = (abs(trial.values) < HUGE).all(1, keepdims=True)
    is_better = (highest < excess) & is_finite & meets_equalities

    square = np.square(move).sum(1, keepdims=True)
    rounding = ROUNDINGS * host.problem.eps * (abs(runs.mix) @ abs(values[:, :m, None])).max(1)
    model_error = highest - model.levels(move).max(1, keepdims=True) - rounding
    step_size = _next_step_size(runs.step_size, square, model_error, meets_equalities)
    # A move of no length has shown nothing about the step size.
    is_flat = square < (_CRITICAL * runs.step_size) ** 2
    is_exhausted = is_flat | (runs.step_size < _SMALLEST_STEP_SIZE)
    is_stuck = (runs.step_count == 0) & ~is_better & is_exhausted

    x = np.where(is_better, trial.x, runs.x)
    step_count = (runs.step_count + 1) * is_better
    moved = runs._replace(
        x=x,
        values=np.where(is_better, trial.values, runs.values),
        step_size=np.where(is_flat, runs.step_size, step_size),
        y=host.representable(x + momentum_factor(step_count) * (x - runs.x)),
        step_count=step_count,
        theta=theta,
    )
    return moved, ~is_stuck[:, 0]


def _next_step_size(last: Array, square: Array, model_error: Array, meets: Mask) -> Array:
    """It follows from how far a move of this squared length has ended above the linear model."""
    fitting = np.where(model_error > 0, _SAFETY / 2 * square / model_error, np.inf)
    fitting = np.where(meets, fitting, np.minimum(fitting, last / SHORTENING))
    largest = np.minimum(_GROWTH * last, _LARGEST_STEP_SIZE)
    return np.asarray(fitting.clip(last / _SHRINKAGE, largest))
