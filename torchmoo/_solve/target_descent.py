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
from numpy.typing import ArrayLike, NDArray

from torchmoo._autodiff.vectors import Array
from torchmoo._optim.accg import momentum_factor
from torchmoo._qp import BoxProblem, solve_in_box
from torchmoo._solve.function import like, on_host
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.region import FEASIBLE, constraint_rows, steepest_step
from torchmoo._solve.scales import Scales

HUGE = 1e60  # counts as infinite, so that products of a few values stay finite
FIRMNESS = 3.0  # of a constraint's row: firmer ones near the boundary faster, in shorter steps
_GROWTH, _LARGEST_SIZE = 1.5, 1e15  # of the step size, which is 1 for the learnt curvature
_CRITICAL = 1e-9  # a move this short, over its step size, is rounding
_TOLERANCE_WORTH = 1e-4  # of the front's extent, at most


class Points(NamedTuple):
    x: Array
    values: Array  # objectives, then constraints
    size: Array  # (points, 1): a step size that worked there

    def take(self, rows: ArrayLike) -> "Points":
        return Points(*(column[np.asarray(rows)] for column in self))


def join(*several: Points) -> Points:
    return Points(*map(np.concatenate, zip(*several, strict=True)))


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


class TargetDescent:
    """Works on the host, with each variable in the units that `scales` gives it."""

    def __init__(self, problem: SmoothProblem) -> None:
        self.problem, self.m = problem, problem.m
        self.lower, self.upper = map(on_host, problem.box)
        self.scales = Scales(problem)
        # A constraint in tiny units would hold everywhere to within an absolute tolerance.
        sizes = abs(np.nan_to_num(on_host(problem.start_values[:, self.m :]))).mean(0)
        self.slack: Array = FEASIBLE * sizes.clip(max=1)
        self.equalities_from = self.m + len(sizes) - problem.equalities  # a column
        if problem.equalities:  # a feasible start shows nothing of an equality's units
            self.slack[-problem.equalities :] = FEASIBLE

    def is_feasible(self, points: Points) -> NDArray[np.bool_]:
        holds = (self.problem.excess(points.values) <= self.slack).all(1)
        return np.asarray(holds & (abs(points.values) < HUGE).all(1))

    def unearned(self, points: Points) -> Array:
        """What each objective may owe to the tolerance on the constraints."""
        used = (self.problem.excess(points.values) / (self.slack + 1e-300)).max(1, initial=0)
        return _TOLERANCE_WORTH * np.outer(used, self.scales.unit)

    def representable(self, x: Array) -> Array:
        """The nearest points that f can be given."""
        return on_host(like(x.clip(self.lower, self.upper), self.problem.box.lower))

    def points(self, x: Array, size: Array, attempts: int = 8) -> Points:
        """They are moved onto the equalities, in so many ``attempts`` at most."""
        x = self.representable(x)
        points = Points(x, on_host(self.problem.values(like(x, self.problem.box.lower))), size)
        return self._projected(points, attempts) if self.problem.equalities and attempts else points

    def values_and_jacobian(self, x: Array) -> tuple[Array, Array]:
        values, jacobian = self.problem.values_and_jacobian(like(x, self.problem.box.lower))
        return on_host(values), on_host(jacobian)

    def linearised(self, x: Array, scale: Array, otherwise: Array) -> tuple[Array, Array]:
        """In units of ``scale``. Where f is not defined, it is flat and has the other values."""
        values, jacobian = self.values_and_jacobian(x)
        jacobian = jacobian * scale[:, None, :]
        is_sound = abs(values).sum(1) + abs(jacobian).sum((1, 2)) < HUGE
        jacobian[~is_sound] = 0
        return np.where(is_sound[:, None], values, otherwise), jacobian

    def room(self, x: Array, scale: Array) -> tuple[Array, Array]:
        """The bounds on a move from x."""
        return (self.lower - x) / scale, (self.upper - x) / scale

    def __call__(self, points: Points, mix: Array, targets: Array, steps: int) -> Points:
        """``mix`` is (points, m, m), and ``targets`` (points, m)."""
        best = Points(*(column.copy() for column in points))
        even = np.zeros_like(points.values)
        even[:, : self.m] = 1 / self.m
        rows, scale = np.arange(len(points.x)), self.scales.of_sums(mix.mean(1))
        runs = _Runs(rows, *points, mix, targets, scale, points.x, np.zeros_like(points.size), even)
        is_open = (abs(points.values) < HUGE).all(1) & (self._off(points.values) <= FEASIBLE)
        for _ in range(steps):
            if not is_open.any():
                break
            if not is_open.all():
                columns: list[Any] = [column[is_open] for column in runs]
                runs = _Runs(*columns)
            with np.errstate(all="ignore"):
                runs, is_open = self._step(runs)
            best.x[runs.rows], best.values[runs.rows] = runs.x, runs.values
            best.size[runs.rows] = runs.size
        return best

    def _off(self, values: Array) -> Array:
        distance: Array = abs(values[:, self.equalities_from :]).max(1, initial=0)
        return distance

    def _projected(self, points: Points, attempts: int) -> Points:
        """Newton's method, with the shortest moves inside the box. One that fails is cut."""
        x, values, share = points.x.copy(), points.values.copy(), np.ones((len(points.x), 1))
        scale, count = self.scales.of_sums(np.zeros((1, self.m))), self.problem.equalities
        enough = FEASIBLE * min(0.5, 1e-3 + 1e7 * self.problem.eps)
        for _ in range(attempts):
            off = self._off(values)
            if not len(rows := np.flatnonzero((enough < off) & (off < HUGE))):
                break
            normals = np.nan_to_num(
                self.values_and_jacobian(x[rows])[1][:, -count:], posinf=0, neginf=0
            )
            low, high = self.room(x[rows], scale)
            level, one = values[rows, -count:], np.ones((len(rows), 1))
            with np.errstate(all="ignore"):
                normals = normals.clip(-HUGE, HUGE) * scale
                move = steepest_step(0 * normals[:, :1], one, low, high, normals, level, count)
            trial = self.points(x[rows] + share[rows] * np.nan_to_num(move) * scale, one, 0)
            is_nearer = self._off(trial.values) < off[rows]
            x[rows[is_nearer]], values[rows[is_nearer]], _ = trial.take(is_nearer)
            share[rows, 0] = np.where(is_nearer, 2 * share[rows, 0], share[rows, 0] / 4).clip(max=1)
        return Points(x, values, points.size)

    def _step(self, runs: _Runs) -> tuple[_Runs, NDArray[np.bool_]]:
        """One trial for each point, which only a better point survives. Also say which go on."""
        m, end = self.m, self.equalities_from
        values, jacobian = self.linearised(runs.y, runs.scale, runs.values)
        G, normals = runs.mix @ jacobian[:, :m], jacobian[:, m:end]
        factors, offsets = constraint_rows(G, normals, values[:, m:end], FIRMNESS)
        G = np.concatenate([G, factors[:, :, None] * normals], axis=1)

        def heights(at: Array) -> Array:
            mixed = (runs.mix @ at[:, :m, None])[:, :, 0] - runs.targets
            return np.concatenate([mixed, factors * at[:, m:end] + offsets], axis=1)

        # Objectives count from where x stands, and may rise as far as x is infeasible.
        at_x, base = heights(runs.values), np.zeros_like(values[:, :end])
        excess = at_x[:, m:].max(1, keepdims=True, initial=0)
        base[:, :m] = at_x[:, :m].max(1, keepdims=True) + excess
        low, high = self.room(runs.y, runs.scale)
        model = BoxProblem(G, heights(values) - base, np.zeros_like(low), runs.size, low, high)
        subproblem = model.with_equalities(jacobian[:, end:], values[:, end:])
        theta, move = solve_in_box(
            subproblem, runs.theta, rounds=2 + 6 * bool(subproblem.equalities)
        )

        trial = self.points(np.nan_to_num(runs.y + move * runs.scale), runs.size, attempts=3)
        reached = np.nan_to_num(heights(trial.values) - base, nan=np.inf).max(1, keepdims=True)
        is_off = ~(self._off(trial.values) <= FEASIBLE)[:, None]
        is_better = (reached < excess) & (abs(trial.values) < HUGE).all(1, keepdims=True) & ~is_off
        square = np.square(move).sum(1, keepdims=True)
        rounding = 8 * self.problem.eps * (abs(runs.mix) @ abs(values[:, :m, None])).max(1)
        bend = reached - model.levels(move).max(1, keepdims=True) - rounding
        fitting = np.where(bend > 0, 0.45 * square / bend, np.inf)  # a little below 1/L
        fitting = np.where(is_off, np.minimum(fitting, runs.size / 4), fitting)
        size = fitting.clip(runs.size / 100, np.minimum(_GROWTH * runs.size, _LARGEST_SIZE))

        x = np.where(is_better, trial.x, runs.x)
        age = (runs.age + 1) * is_better
        y = self.representable(x + momentum_factor(age) * (x - runs.x))
        is_flat = square < (_CRITICAL * runs.size) ** 2
        is_stuck = (runs.age == 0) & ~is_better & (is_flat | (runs.size < 1e-30))
        values = np.where(is_better, trial.values, runs.values)
        size = np.where(is_flat, runs.size, size)  # such a step has shown nothing
        moved = runs._replace(x=x, values=values, size=size, y=y, age=age, theta=theta)
        return moved, ~is_stuck[:, 0]
