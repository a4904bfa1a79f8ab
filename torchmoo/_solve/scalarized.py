"""Scalarization: lower a weighted sum of the objectives from one start, with caps on some.

Caps make it the ε-constraint method. SciPy does the work: L-BFGS-B, or SLSQP with constraints.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from torchmoo._basics.tensors import Array
from torchmoo._solve.host_problem import HostProblem, Points
from torchmoo._solve.target_descent import CONSTRAINT_LENGTH, Proposal, descend
from torchmoo._solve.units import HUGE

STEPS = 100  # calls of f; SciPy allows SLSQP as many iterations by default
MOST_FOR_SLSQP = 200  # variables; its steps cost their cube
_STEEPNESS = 100.0  # of the sum for SLSQP, whose first steps are only as long as the gradient
_STALLED = 1e-10  # a relative move; at an optimum, SLSQP can search the rounding for long
_ACCURACY = 1e-5  # of SLSQP, over the smallest weight that is to count
_MARGIN = 4  # times a quantity's error, by which to keep clear of it
_LBFGS_OPTIONS = {"ftol": 1e-12, "gtol": 0, "maxcor": 50}  # to follow a flat valley to its end


class _StopError(Exception):
    pass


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
        is_capped, firm = np.isfinite(caps), CONSTRAINT_LENGTH / host.units.objectives
        mix = np.where(is_capped[:, None], np.diag(firm), weights)
        targets = np.where(is_capped, firm * caps, start.values[0, : host.m] @ weights)
        return descend(host, Proposal(start, mix[None], targets[None]), budget), budget
    with np.errstate(all="ignore"), warnings.catch_warnings(), suppress(_StopError):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        solver.run(tolerance)
    return solver.best, solver.calls


class _Solver:
    """Works on z, the move from the start in the variables' learnt units."""

    def __init__(
        self, host: HostProblem, start: Points, weights: Array, caps: Array, budget: int
    ) -> None:
        self._host, self._start, self._weights, self._caps = host, start, weights, caps
        self._scale, self._budget = host.units.variables(weights[None])[0], budget
        self._cached: tuple[bytes, Array, Array] | None = None
        self.is_constrained = start.values.shape[1] > host.m or np.isfinite(caps).any()
        self.best, self.last, self.calls = start, start, 0
        self._least = self._score(start)

    def run(self, tolerance: float) -> None:
        host, m, origin = self._host, self._host.m, 0 * self._scale
        weights = self._weights * (_STEEPNESS if self.is_constrained else 1 / tolerance)

        def weighted_sum(z: Array) -> tuple[float, Array]:
            values, jacobian = self._at(z)
            return (values - self._start.values[0])[:m] @ weights, weights @ jacobian[:m]

        method, options = "L-BFGS-B", _LBFGS_OPTIONS
        constraints: list[dict[str, Any]] = []
        if self.is_constrained:
            accuracy = max(_ACCURACY * tolerance, _MARGIN * host.problem.eps)
            method, options = "SLSQP", {"ftol": accuracy, "maxiter": self._budget}
            constraints = self._constraints(accuracy)
        bounds = optimize.Bounds(*host.move_bounds(self._start.x[0], self._scale))
        settings = {"bounds": bounds, "constraints": constraints}
        optimize.minimize(weighted_sum, origin, (), method, True, options=options, **settings)

    def _score(self, point: Points) -> float:
        host, objectives = self._host, point.values[0, : self._host.m]
        if not host.is_feasible(point)[0] or (objectives > self._caps).any():
            return np.inf
        change = objectives - self._start.values[0, : host.m]
        return float((change + host.gain_from_tolerance(point)[0]) @ self._weights)

    def _constraints(self, accuracy: float) -> list[dict[str, Any]]:
        """Each has a gradient of length 1. The caps are aimed at from just inside."""
        values, jacobian = self._at(0 * self._scale)
        lengths = np.linalg.norm(jacobian, axis=1)
        factors = -1 / np.where(lengths > 0, lengths, 1)
        tops: Array = np.zeros_like(values)
        tops[: len(self._caps)] = self._caps - _MARGIN * accuracy * abs(self._caps)
        is_equality = np.arange(len(values)) >= self._host.equalities_from
        return [
            {
                "type": kind,
                "fun": lambda z, rows=rows: (factors * (self._at(z)[0] - tops))[rows],
                "jac": lambda z, rows=rows: (factors[:, None] * self._at(z)[1])[rows],
            }
            for kind, rows in {"eq": is_equality, "ineq": np.isfinite(tops) & ~is_equality}.items()
            if rows.any()
        ]

    def _at(self, z: Array) -> tuple[Array, Array]:
        if self._cached is None or self._cached[0] != z.tobytes():
            x = self._host.representable(self._start.x + self._scale * np.nan_to_num(z))
            is_stalled = self.is_constrained and np.allclose(x, self.last.x, _STALLED, 0)
            if self.calls > self._budget or (self.calls and is_stalled):
                raise _StopError
            values, jacobian = self._host.values_and_jacobian(x)
            if (abs(values) < HUGE).all() and (abs(jacobian) < HUGE).all():
                self.last = Points(x, values, self._start.size)
                if (score := self._score(self.last)) < self._least:
                    self.best, self._least = self.last, score
            else:  # outside f's domain, which the line search should take for a wall
                values, jacobian = self._start.values.copy(), np.zeros_like(jacobian)
                values[0, self._weights.argmax()] += 1 / self._weights.max()
            self._cached = z.tobytes(), values[0], jacobian[0] * self._scale
            self.calls += 1
        return self._cached[1:]
