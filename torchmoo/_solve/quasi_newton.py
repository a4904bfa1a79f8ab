"""Lower one weighted sum with SciPy: by L-BFGS-B, or with constraints by SLSQP."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from torchmoo._autodiff.vectors import Array
from torchmoo._solve.target_descent import HUGE, Points, TargetDescent


class _SpentError(Exception):
    pass


class WeightedSum:
    """In learnt units around a start. It keeps the best feasible point."""

    def __init__(self, descent: TargetDescent, start: Points, weights: Array, most: int) -> None:
        self._most = most  # calls of f
        self._descent, self._start, self._weights = descent, start, weights
        self._scale = descent.scales.of_sums(weights[None])[0]
        sides = ((side - start.x[0]) / self._scale for side in (descent.lower, descent.upper))
        self._bounds = optimize.Bounds(*sides)
        self._last: tuple[bytes, Array, Array] | None = None
        self.best, self.calls = start, 0

    def by_lbfgs(self, trace: float) -> None:
        self._run("L-BFGS-B", trace, options={"ftol": 1e-12, "gtol": 0, "maxcor": 50})

    def by_slsqp(self, trace: float) -> None:
        m, width = self._descent.m, self._start.values.shape[1]
        lengths = np.linalg.norm(self._at(0 * self._scale)[1], axis=1)
        factors = -1 / np.where(lengths > 0, lengths, 1)

        def of(kind: str, rows: slice) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda z: (factors * self._at(z)[0])[rows],
                "jac": lambda z: (factors[:, None] * self._at(z)[1])[rows],
            }

        end = width - self._descent.problem.equalities
        constraints = [of("ineq", slice(m, end))] * (m < end)
        constraints += [of("eq", slice(end, None))] * (end < width)
        options = {"maxiter": self._most, "ftol": max(1e-5 * trace, 4 * self._descent.problem.eps)}
        self._run("SLSQP", 1.0, options=options, constraints=constraints)

    def _run(self, method: str, unit: float, **settings: Any) -> None:
        m, weights = self._descent.m, self._weights / unit

        def height(z: Array) -> tuple[float, Array]:
            values, jacobian = self._at(z)
            return (values - self._start.values[0])[:m] @ weights, weights @ jacobian[:m]

        with warnings.catch_warnings(), suppress(_SpentError):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            start = 0 * self._scale
            optimize.minimize(
                height, start, method=method, jac=True, bounds=self._bounds, **settings
            )

    def _at(self, z: Array) -> tuple[Array, Array]:
        if self._last is None or self._last[0] != z.tobytes():
            if self.calls > self._most:
                raise _SpentError
            descent, m = self._descent, self._descent.m
            x = descent.representable(self._start.x + self._scale * np.nan_to_num(z))
            values, jacobian = descent.slopes(x)
            if not ((abs(values) < HUGE).all() and (abs(jacobian) < HUGE).all()):
                values, jacobian = self._start.values.copy(), np.zeros_like(jacobian)
                values[0, :m] += 1 / self._weights  # a wall
            holds = (descent.problem.excess(values) <= descent.slack / 10).all()
            if holds and (values - self.best.values)[0, :m] @ self._weights < 0:
                self.best = Points(x, values, self._start.size)
            self._last = z.tobytes(), values[0], jacobian[0] * self._scale
            self.calls += 1
        return self._last[1:]
