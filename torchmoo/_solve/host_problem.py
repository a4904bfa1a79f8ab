"""A problem as the search for a front sees it: batches of points in NumPy, with learnt units."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchmoo._basics.tensors import TINY, Array, Mask
from torchmoo._solve.arrays import like, on_host
from torchmoo._solve.constraints import FEASIBLE, steepest_step
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.units import HUGE, Units

SHORTENING = 4  # A move that has missed the equalities is divided by this.
_TOLERANCE_WORTH = 1e-4  # The share of the front's extent that a constraint's tolerance may buy.


class Points(NamedTuple):
    x: Array
    values: Array  # The objectives, and then the constraints.
    step_size: Array  # One that has worked at each point, of shape (points, 1).

    def take(self, rows: ArrayLike) -> "Points":
        return Points(*(column[np.asarray(rows)] for column in self))


def join(*several: Points) -> Points:
    return Points(*map(np.concatenate, zip(*several, strict=True)))


class HostProblem:
    def __init__(self, problem: SmoothProblem) -> None:
        self.problem = problem
        self.m = problem.m
        self.lower = on_host(problem.box.lower)
        self.upper = on_host(problem.box.upper)
        self.units = Units(problem)
        self.first_equality = problem.start_values.shape[1] - problem.equalities

        # A constraint in tiny units would hold everywhere to within an absolute tolerance.
        sizes = abs(np.nan_to_num(on_host(problem.start_values[:, self.m :]))).mean(0)
        self.tolerances: Array = FEASIBLE * sizes.clip(max=1)
        if problem.equalities:  # A feasible start shows nothing of an equality's units.
            self.tolerances[-problem.equalities :] = FEASIBLE

    def evaluate(self, x: Array, step_size: Array | None = None, newton_steps: int = 8) -> Points:
        """The points are first moved into the box, and by Newton's method onto the equalities."""
        x = self.representable(x)
        if step_size is None:
            step_size = np.ones((len(x), 1))
        values = self.problem.values(like(x, self.problem.box.lower))
        points = Points(x, on_host(values), step_size)
        if self.problem.equalities and newton_steps:
            return self._projected(points, newton_steps)
        return points

    def values_and_jacobian(self, x: Array) -> tuple[Array, Array]:
        values, jacobian = self.problem.values_and_jacobian(like(x, self.problem.box.lower))
        return on_host(values), on_host(jacobian)

    def linearised(self, x: Array, scale: Array, otherwise: Array) -> tuple[Array, Array]:
        """In units of ``scale``. Where f is not defined, it is flat and has the other values."""
        values, jacobian = self.values_and_jacobian(x)
        jacobian = jacobian * scale[:, None, :]
        is_defined = abs(values).sum(1) + abs(jacobian).sum((1, 2)) < HUGE
        jacobian[~is_defined] = 0
        return np.where(is_defined[:, None], values, otherwise), jacobian

    def representable(self, x: Array) -> Array:
        """The nearest points that f can be given."""
        return on_host(like(x.clip(self.lower, self.upper), self.problem.box.lower))

    def move_bounds(self, x: Array, scale: Array) -> tuple[Array, Array]:
        return (self.lower - x) / scale, (self.upper - x) / scale

    def is_feasible(self, points: Points) -> Mask:
        holds = (self.problem.excess(points.values) <= self.tolerances).all(1)
        is_finite = (abs(points.values) < HUGE).all(1)
        return np.asarray(holds & is_finite)

    def violations(self, points: Points) -> Array:
        """Of each constraint, in units of its tolerance."""
        excess = self.problem.excess(points.values).clip(min=0)
        return np.asarray(excess / (self.tolerances + TINY))

    def equality_violation(self, values: Array) -> Array:
        return np.asarray(abs(values[:, self.first_equality :]).max(1, initial=0))

    def gain_from_tolerance(self, points: Points) -> Array:
        """What each objective may owe to a constraint that is met only to within its tolerance."""
        used = self.violations(points).max(1, initial=0)
        return _TOLERANCE_WORTH * np.outer(used, self.units.objectives)

    def _projected(self, points: Points, steps: int) -> Points:
        """Newton's method on the equalities. After a move that fails, the next is shorter."""
        x = points.x.copy()
        values = points.values.copy()
        damping = np.ones((len(x), 1))
        scale = self.units.variables(np.zeros((1, self.m)))
        # This is far inside the tolerance in float64, and half of it in float32.
        enough = FEASIBLE * min(0.5, 1e-3 + 1e7 * self.problem.eps)
        for _ in range(steps):
            before = self.equality_violation(values)
            rows = np.flatnonzero((enough < before) & (before < HUGE))
            if not len(rows):
                break
            move = self._newton_move(x[rows], values[rows], scale)
            trial = self.evaluate(x[rows] + damping[rows] * move * scale, newton_steps=0)
            is_nearer = self.equality_violation(trial.values) < before[rows]
            x[rows[is_nearer]] = trial.x[is_nearer]
            values[rows[is_nearer]] = trial.values[is_nearer]
            factors = np.where(is_nearer, 2, 1 / SHORTENING)
            damping[rows, 0] = (damping[rows, 0] * factors).clip(max=1)
        return Points(x, values, points.step_size)

    def _newton_move(self, x: Array, values: Array, scale: Array) -> Array:
        """The shortest move inside the box that meets the linearised equalities."""
        count = self.problem.equalities
        _, jacobian = self.values_and_jacobian(x)
        low, high = self.move_bounds(x, scale)
        with np.errstate(all="ignore"):
            normals = np.nan_to_num(jacobian[:, -count:], posinf=0, neginf=0)
            normals = normals.clip(-HUGE, HUGE) * scale
            no_objective = np.zeros_like(normals[:, :1])
            move = steepest_step(no_objective, low, high, normals, values[:, -count:], count)
        return np.asarray(np.nan_to_num(move))
