"""A problem as the search for a front sees it: batches of points in NumPy, with learnt units."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchmoo._basics.tensors import TINY, Array
from torchmoo._solve.function import like, on_host
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.region import FEASIBLE, steepest_step
from torchmoo._solve.units import HUGE, Units

CUT = 4  # the factor by which a move is shortened if it has missed the equalities
_TOLERANCE_WORTH = 1e-4  # of the front's extent, at most


class Points(NamedTuple):
    x: Array
    values: Array  # objectives, then constraints
    size: Array  # (points, 1): a step size that worked there

    def take(self, rows: ArrayLike) -> "Points":
        return Points(*(column[np.asarray(rows)] for column in self))


def join(*several: Points) -> Points:
    return Points(*map(np.concatenate, zip(*several, strict=True)))


class HostProblem:
    def __init__(self, problem: SmoothProblem) -> None:
        self.problem, self.m = problem, problem.m
        self.lower, self.upper = map(on_host, problem.box)
        self.units = Units(problem)
        # A constraint in tiny units would hold everywhere to within an absolute tolerance.
        sizes = abs(np.nan_to_num(on_host(problem.start_values[:, self.m :]))).mean(0)
        self.tolerances: Array = FEASIBLE * sizes.clip(max=1)
        self.equalities_from = self.m + len(sizes) - problem.equalities  # a column
        if problem.equalities:  # a feasible start shows nothing of an equality's units
            self.tolerances[-problem.equalities :] = FEASIBLE

    def evaluate(self, x: Array, size: Array | None = None, newton_steps: int = 8) -> Points:
        """The points are first moved into the box, and by Newton's method onto the equalities."""
        x, size = self.representable(x), np.ones((len(x), 1)) if size is None else size
        points = Points(x, on_host(self.problem.values(like(x, self.problem.box.lower))), size)
        is_projected = self.problem.equalities and newton_steps
        return self._projected(points, newton_steps) if is_projected else points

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

    def representable(self, x: Array) -> Array:
        """The nearest points that f can be given."""
        return on_host(like(x.clip(self.lower, self.upper), self.problem.box.lower))

    def move_bounds(self, x: Array, scale: Array) -> tuple[Array, Array]:
        return (self.lower - x) / scale, (self.upper - x) / scale

    def is_feasible(self, points: Points) -> NDArray[np.bool_]:
        holds = (self.problem.excess(points.values) <= self.tolerances).all(1)
        return np.asarray(holds & (abs(points.values) < HUGE).all(1))

    def violations(self, points: Points) -> Array:
        """Of each constraint, in units of its tolerance."""
        return np.asarray(self.problem.excess(points.values).clip(min=0) / (self.tolerances + TINY))

    def equality_violation(self, values: Array) -> Array:
        return np.asarray(abs(values[:, self.equalities_from :]).max(1, initial=0))

    def gain_from_tolerance(self, points: Points) -> Array:
        """What each objective may owe to a constraint that is met only to within its tolerance."""
        used = self.violations(points).max(1, initial=0)
        return _TOLERANCE_WORTH * np.outer(used, self.units.objectives)

    def _projected(self, points: Points, steps: int) -> Points:
        """Newton's method, with the shortest moves inside the box. One that fails is cut."""
        x, values, share = points.x.copy(), points.values.copy(), np.ones((len(points.x), 1))
        scale, count = self.units.variables(np.zeros((1, self.m))), self.problem.equalities
        # Far inside the tolerance in float64, and in float32 at half of it.
        enough = FEASIBLE * min(0.5, 1e-3 + 1e7 * self.problem.eps)
        for _ in range(steps):
            before = self.equality_violation(values)
            if not len(rows := np.flatnonzero((enough < before) & (before < HUGE))):
                break
            normals = self.values_and_jacobian(x[rows])[1][:, -count:]
            low, high = self.move_bounds(x[rows], scale)
            level, one = values[rows, -count:], np.ones((len(rows), 1))
            with np.errstate(all="ignore"):
                normals = np.nan_to_num(normals, posinf=0, neginf=0).clip(-HUGE, HUGE) * scale
                move = steepest_step(0 * normals[:, :1], one, low, high, normals, level, count)
            trial = self.evaluate(x[rows] + share[rows] * np.nan_to_num(move) * scale, one, 0)
            is_nearer = self.equality_violation(trial.values) < before[rows]
            x[rows[is_nearer]], values[rows[is_nearer]], _ = trial.take(is_nearer)
            share[rows, 0] = (share[rows, 0] * np.where(is_nearer, 2, 1 / CUT)).clip(max=1)
        return Points(x, values, points.size)
