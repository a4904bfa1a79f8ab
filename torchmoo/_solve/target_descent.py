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
from numpy.typing import NDArray

from torchmoo._basics.tensors import ROUNDINGS, Array
from torchmoo._optim.accg import momentum_factor
from torchmoo._qp import BoxProblem, solve_in_box
from torchmoo._solve.host_problem import CUT, HostProblem, Points
from torchmoo._solve.region import FEASIBLE, constraint_rows
from torchmoo._solve.units import HUGE

# Of a constraint's row over the objectives'. With more, a point nears the boundary in fewer steps,
# but its steps are shorter.
CONSTRAINT_LENGTH = 3.0
NEWTON_STEPS = 3  # back onto the equalities, which a trial has left only by their curvature
# The step size is 1 for the learnt curvature. It changes gradually, since one trial can mislead.
_GROWTH, _SHRINKAGE, _SMALLEST_SIZE, _LARGEST_SIZE = 1.5, 100, 1e-30, 1e15
_SAFETY = 0.9  # of the step size 1/L, for the curvature L that the last trial met
_CRITICAL = 1e-9  # a move this short, over its step size, is rounding
_QP_ROUNDS, _QP_ROUNDS_WITH_EQUALITIES = 2, 8  # few, since each QP starts from the last one's θ


class Proposal(NamedTuple):
    """Points, and for each the rows mix·f − target whose largest it is to lower."""

    points: Points
    mix: Array  # (points, m, m)
    targets: Array  # (points, m)


class _Runs(NamedTuple):
    rows: NDArray[np.intp]
    x: Array
    values: Array
    size: Array
    mix: Array
    targets: Array
    scale: Array
    y: Array
    age: Array
    theta: Array


def descend(host: HostProblem, proposal: Proposal, steps: int) -> Points:
    points, mix, targets = proposal
    best, theta = Points(*(column.copy() for column in points)), np.zeros_like(points.values)
    theta[:, : host.m] = 1 / host.m
    rows, scale = np.arange(len(points.x)), host.units.variables(mix.mean(1))
    runs = _Runs(rows, *points, mix, targets, scale, points.x, np.zeros_like(points.size), theta)
    is_finite = (abs(points.values) < HUGE).all(1)
    goes_on = is_finite & (host.equality_violation(points.values) <= FEASIBLE)
    for _ in range(steps):
        if not goes_on.any():
            break
        if not goes_on.all():
            columns: list[Any] = [column[goes_on] for column in runs]
            runs = _Runs(*columns)
        runs, goes_on = _step(host, runs)
        best.x[runs.rows], best.values[runs.rows] = runs.x, runs.values
        best.size[runs.rows] = runs.size
    return best


@np.errstate(all="ignore")
def _step(host: HostProblem, runs: _Runs) -> tuple[_Runs, NDArray[np.bool_]]:
    """One trial for each point, which only a better point survives. Also say which go on."""
    m, end = host.m, host.equalities_from
    values, jacobian = host.linearised(runs.y, runs.scale, runs.values)
    G, normals = runs.mix @ jacobian[:, :m], jacobian[:, m:end]
    factors, offsets = constraint_rows(G, normals, values[:, m:end], CONSTRAINT_LENGTH)
    G = np.concatenate([G, factors[:, :, None] * normals], axis=1)

    def heights(at: Array) -> Array:
        mixed = (runs.mix @ at[:, :m, None])[:, :, 0] - runs.targets
        return np.concatenate([mixed, factors * at[:, m:end] + offsets], axis=1)

    # The move. Objectives count from where x stands, and may rise as far as x is infeasible.
    at_x, base = heights(runs.values), np.zeros_like(values[:, :end])
    excess = at_x[:, m:].max(1, keepdims=True, initial=0)
    base[:, :m] = at_x[:, :m].max(1, keepdims=True) + excess
    low, high = host.move_bounds(runs.y, runs.scale)
    model = BoxProblem(G, heights(values) - base, np.zeros_like(low), runs.size, low, high)
    subproblem = model.with_equalities(jacobian[:, end:], values[:, end:])
    rounds = _QP_ROUNDS_WITH_EQUALITIES if subproblem.equalities else _QP_ROUNDS
    theta, move = solve_in_box(subproblem, runs.theta, rounds=rounds)

    trial = host.evaluate(np.nan_to_num(runs.y + move * runs.scale), runs.size, NEWTON_STEPS)
    reached = np.nan_to_num(heights(trial.values) - base, nan=np.inf).max(1, keepdims=True)
    is_off = ~(host.equality_violation(trial.values) <= FEASIBLE)[:, None]
    is_better = (reached < excess) & (abs(trial.values) < HUGE).all(1, keepdims=True) & ~is_off

    # The next step size, from how far the trial has ended above the linear model.
    square = np.square(move).sum(1, keepdims=True)
    rounding = ROUNDINGS * host.problem.eps * (abs(runs.mix) @ abs(values[:, :m, None])).max(1)
    error = reached - model.levels(move).max(1, keepdims=True) - rounding
    fitting = np.where(error > 0, _SAFETY / 2 * square / error, np.inf)
    fitting = np.where(is_off, np.minimum(fitting, runs.size / CUT), fitting)
    size = fitting.clip(runs.size / _SHRINKAGE, np.minimum(_GROWTH * runs.size, _LARGEST_SIZE))

    x = np.where(is_better, trial.x, runs.x)
    age = (runs.age + 1) * is_better
    y = host.representable(x + momentum_factor(age) * (x - runs.x))
    is_flat = square < (_CRITICAL * runs.size) ** 2
    is_stuck = (runs.age == 0) & ~is_better & (is_flat | (runs.size < _SMALLEST_SIZE))
    values = np.where(is_better, trial.values, runs.values)
    size = np.where(is_flat, runs.size, size)  # such a step has shown nothing
    return runs._replace(x=x, values=values, size=size, y=y, age=age, theta=theta), ~is_stuck[:, 0]
