"""Scalarization: lower a weighted sum of the objectives from one start, with caps on some.

Caps make it the ε-constraint method. SciPy does the work: L-BFGS-B, or SLSQP with constraints.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from torchmoo._basics.tensors import Array, Mask
from torchmoo._solve.host_problem import HostProblem, Points
from torchmoo._solve.target_descent import CONSTRAINT_LENGTH, Proposal, descend
from torchmoo._solve.units import HUGE

STEPS = 100  # Calls of f. SciPy allows SLSQP as many iterations by default.
MOST_FOR_SLSQP = 200  # Variables. A step of SLSQP costs their cube.
_STEEPNESS = 100.0  # It multiplies the sum, since SLSQP's first steps are as long as the gradient.
_STALLED = 1e-10  # A relative move. At an optimum, SLSQP can search the rounding for long.
_ACCURACY = 1e-5  # SLSQP's accuracy, over the smallest weight that is to count.
_MARGIN = 4  # We keep clear of a quantity's error by this factor.
_LBFGS_OPTIONS = {"ftol": 1e-12, "gtol": 0, "maxcor": 50}  # They follow a flat valley to its end.


class _StopError(Exception):
    """It ends SciPy's run from inside f."""


def scalarized(
    host: HostProblem,
    start: Points,
    weights: Array,
    caps: Array,
    budget: int = STEPS,
    tolerance: float = 1e-3,
) -> tuple[Points, int]:
    """The best point that is feasible and under the caps, or else the start; and the calls of f."""
    solver = _Solver(host, start, weights, caps, budget)
    if solver.is_constrained and start.x.shape[1] > MOST_FOR_SLSQP:
        return descend(host, _as_proposal(host, start, weights, caps), budget), budget
    with np.errstate(all="ignore"), warnings.catch_warnings(), suppress(_StopError):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        solver.run(tolerance)
    return solver.best, solver.calls


def _as_proposal(host: HostProblem, start: Points, weights: Array, caps: Array) -> Proposal:
    """The same problem for `descend`. A capped objective has a row as long as a constraint's."""
    is_capped = np.isfinite(caps)
    lengths = CONSTRAINT_LENGTH / host.units.objectives
    mix = np.where(is_capped[:, None], np.diag(lengths), weights)
    targets = np.where(is_capped, lengths * caps, start.values[0, : host.m] @ weights)
    return Proposal(start, mix[None], targets[None])


class _Solver:
    """Works on z, the move from the start in the variables' learnt units."""

    def __init__(
        self, host: HostProblem, start: Points, weights: Array, caps: Array, budget: int
    ) -> None:
        self._host = host
        self._start = start
        self._weights = weights
        self._caps = caps
        self._budget = budget
        self._scale = host.units.variables(weights[None])[0]
        self.is_constrained = start.values.shape[1] > host.m or np.isfinite(caps).any()
        self.calls = 0
        self.best = start
        self._best_score = self._score(start)
        self._last_x = start.x
        # SciPy asks for the sum and for each constraint at the same z, one after the other.
        self._cached: tuple[bytes, Array, Array] | None = None

    def run(self, tolerance: float) -> None:
        host = self._host
        if self.is_constrained:
            accuracy = max(_ACCURACY * tolerance, _MARGIN * host.problem.eps)
            weights = self._weights * _STEEPNESS
            settings = {
                "method": "SLSQP",
                "options": {"ftol": accuracy, "maxiter": self._budget},
                "constraints": self._constraints(accuracy),
            }
        else:
            weights = self._weights * (1 / tolerance)
            settings = {"method": "L-BFGS-B", "options": _LBFGS_OPTIONS}

        def weighted_sum(z: Array) -> tuple[float, Array]:
            values, jacobian = self._at(z)
            changes = values - self._start.values[0]
            return changes[: host.m] @ weights, weights @ jacobian[: host.m]

        bounds = optimize.Bounds(*host.move_bounds(self._start.x[0], self._scale))
        origin = np.zeros_like(self._scale)
        optimize.minimize(weighted_sum, origin, jac=True, bounds=bounds, **settings)

    def _score(self, point: Points) -> float:
        host = self._host
        objectives = point.values[0, : host.m]
        if not host.is_feasible(point)[0] or (objectives > self._caps).any():
            return np.inf
        change = objectives - self._start.values[0, : host.m]
        return float((change + host.gain_from_tolerance(point)[0]) @ self._weights)

    def _constraints(self, accuracy: float) -> list[dict[str, Any]]:
        """Each has a gradient of length 1. The caps are aimed at from just inside."""
        values, jacobian = self._at(np.zeros_like(self._scale))
        lengths = np.linalg.norm(jacobian, axis=1)
        factors = -1 / np.where(lengths > 0, lengths, 1)  # SciPy's must be at least 0.
        limits: Array = np.zeros_like(values)
        limits[: len(self._caps)] = self._caps - _MARGIN * accuracy * abs(self._caps)

        def constraint(kind: str, rows: Mask) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda z: (factors * (self._at(z)[0] - limits))[rows],
                "jac": lambda z: (factors[:, None] * self._at(z)[1])[rows],
            }

        is_equality = np.arange(len(values)) >= self._host.first_equality
        kinds = {"eq": is_equality, "ineq": np.isfinite(limits) & ~is_equality}
        return [constraint(kind, rows) for kind, rows in kinds.items() if rows.any()]

    def _at(self, z: Array) -> tuple[Array, Array]:
        if self._cached is None or self._cached[0] != z.tobytes():
            self._cached = (z.tobytes(), *self._evaluate(z))
        return self._cached[1:]

    def _evaluate(self, z: Array) -> tuple[Array, Array]:
        """The values and the Jacobian with respect to z. The best point so far is kept."""
        x = self._host.representable(self._start.x + self._scale * np.nan_to_num(z))
        is_stalled = self.is_constrained and np.allclose(x, self._last_x, rtol=_STALLED, atol=0)
        if self.calls > self._budget or (self.calls and is_stalled):
            raise _StopError
        values, jacobian = self._host.values_and_jacobian(x)
        self.calls += 1
        if (abs(values) < HUGE).all() and (abs(jacobian) < HUGE).all():
            self._last_x = x
            point = Points(x, values, self._start.step_size)
            score = self._score(point)
            if score < self._best_score:
                self.best = point
                self._best_score = score
        else:
            # This is outside f's domain, which the line search should take for a wall.
            values = self._start.values.copy()
            values[0, self._weights.argmax()] += 1 / self._weights.max()
            jacobian = np.zeros_like(jacobian)
        return values[0], jacobian[0] * self._scale
