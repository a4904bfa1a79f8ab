"""Our heuristic: AccG toward a target in objective space, for a batch of points.

Each point lowers the largest of its rows, mix·f − target, so it ends where the diagonal through
its target meets the front, whether that is convex or not. Constraints are further rows, as in
the method of feasible directions: a point first becomes feasible, and then stays so.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchmoo._autodiff.vectors import Array
from torchmoo._method.move import Nesterov
from torchmoo._qp import BoxProblem, solve_in_box
from torchmoo._solve.objective import like, on_host
from torchmoo._solve.program import Program
from torchmoo._solve.region import constraint_rows

_MOMENTUM = {"alpha": 3, "max_momentum": 1.0, "momentum": 1.0}
_FIRMNESS = 3.0  # of a constraint's row: firmer ones near the boundary faster, in shorter steps
_GROWTH, _LARGEST_SIZE = 1.5, 1e15
_CRITICAL, _HUGE = 1e-9, 1e60
_RESTORING_STEPS = 100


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
    y: Array
    age: Array
    theta: Array


class Pursuit:
    """Works on the host, with each variable in units of the box's width, if that is finite."""

    def __init__(self, program: Program) -> None:
        self.program, self.m = program, program.m
        self.lower, self.upper = map(on_host, program.box)
        widths = self.upper - self.lower
        self.widths = np.where((widths > 0) & program.box.is_closed, widths, 1.0)

    def representable(self, x: Array) -> Array:
        """The nearest points that f can be given."""
        return on_host(like(x.clip(self.lower, self.upper), self.program.box.lower))

    def points(self, x: Array, size: Array) -> Points:
        x = self.representable(x)
        return Points(x, on_host(self.program.values(like(x, self.program.box.lower))), size)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        values, jacobian = self.program.slopes(like(x, self.program.box.lower))
        return on_host(values), on_host(jacobian) * self.widths

    def restore(self, points: Points) -> Points:
        """Lower the constraints alone, until the points are feasible."""
        blank = np.zeros((len(points.x), self.m, self.m))
        found = self(points, blank, blank[:, 0], _RESTORING_STEPS)
        if (stuck := (found.x == points.x).all(1)).any():  # on a peak of a constraint, perhaps
            shifts = 1e-3 * self.widths * np.random.default_rng(0).normal(size=points.x.shape)
            nudged = self.points(points.x + shifts, points.size).take(stuck)
            again = self(nudged, blank[stuck], blank[stuck, 0], _RESTORING_STEPS)
            found.x[stuck], found.values[stuck] = again.x, again.values
        return found

    def __call__(self, points: Points, mix: Array, targets: Array, steps: int) -> Points:
        """``mix`` is (points, m, m), and ``targets`` (points, m)."""
        found = Points(*(column.copy() for column in points))
        even = np.zeros_like(points.values)
        even[:, : self.m] = 1 / self.m
        rows = np.arange(len(points.x))
        runs = _Runs(rows, *points, mix, targets, points.x, np.zeros_like(points.size), even)
        is_open = (abs(points.values) < _HUGE).all(1)
        for _ in range(steps):
            if not is_open.any():
                break
            if not is_open.all():
                columns: list[Any] = [column[is_open] for column in runs]
                runs = _Runs(*columns)
            with np.errstate(all="ignore"):
                runs, is_open = self._step(runs)
            found.x[runs.rows], found.values[runs.rows] = runs.x, runs.values
            found.size[runs.rows] = runs.size
        return found

    def _step(self, runs: _Runs) -> tuple[_Runs, NDArray[np.bool_]]:
        """One trial for each point, which only a better point survives. Also say which go on."""
        m, (values, jacobian) = self.m, self.slopes(runs.y)
        is_sound = abs(values).sum(1) + abs(jacobian).sum((1, 2)) < _HUGE
        values = np.where(is_sound[:, None], values, runs.values)
        jacobian[~is_sound] = 0
        G = runs.mix @ jacobian[:, :m]
        factors, offsets = constraint_rows(G, jacobian[:, m:], values[:, m:], _FIRMNESS)
        G = np.concatenate([G, factors[:, :, None] * jacobian[:, m:]], axis=1)

        def heights(at: Array) -> Array:
            mixed = (runs.mix @ at[:, :m, None])[:, :, 0] - runs.targets
            return np.concatenate([mixed, factors * at[:, m:] + offsets], axis=1)

        # Objectives count from where x stands, and may rise as far as x is infeasible.
        at_x, base = heights(runs.values), np.zeros_like(values)
        excess = at_x[:, m:].max(1, keepdims=True, initial=0)
        base[:, :m] = at_x[:, :m].max(1, keepdims=True) + excess
        low, high = (self.lower - runs.y) / self.widths, (self.upper - runs.y) / self.widths
        problem = BoxProblem(G, heights(values) - base, np.zeros_like(low), runs.size, low, high)
        theta, move = solve_in_box(problem, runs.theta, rounds=2)

        trial = self.points(np.nan_to_num(runs.y + move * self.widths), runs.size)
        reached = np.nan_to_num(heights(trial.values) - base, nan=np.inf).max(1, keepdims=True)
        is_better = (reached < excess) & (abs(trial.values) < _HUGE).all(1, keepdims=True)
        square = np.square(move).sum(1, keepdims=True)
        rounding = 8 * self.program.eps * (abs(runs.mix) @ abs(values[:, :m, None])).max(1)
        bend = reached - problem.levels(move).max(1, keepdims=True) - rounding
        fitting = np.where(bend > 0, 0.45 * square / bend, np.inf)  # a little below 1/L
        size = fitting.clip(runs.size / 100, np.minimum(_GROWTH * runs.size, _LARGEST_SIZE))

        x = np.where(is_better, trial.x, runs.x)
        age = (runs.age + 1) * is_better
        y = self.representable(x + Nesterov.beta(_MOMENTUM, age) * (x - runs.x))
        is_flat = square < (_CRITICAL * runs.size) ** 2
        is_stuck = (runs.age == 0) & ~is_better & (is_flat | (runs.size < 1e-30))
        values = np.where(is_better, trial.values, runs.values)
        size = np.where(is_flat, runs.size, size)  # such a step has shown nothing
        moved = runs._replace(x=x, values=values, size=size, y=y, age=age, theta=theta)
        return moved, ~is_stuck[:, 0]
