"""Each variable's unit, learnt from how the objectives' gradients change. It is our heuristic.

A variable's unit is about the move that changes a weighted sum of the objectives by 1, through
its curvature or its slope. So the search does not depend on the units that the user chose.
"""

import numpy as np

from torchmoo._autodiff.vectors import Array
from torchmoo._solve.function import like, on_host
from torchmoo._solve.problem import SmoothProblem

_PROBES = 4  # random directions, whose mean square is a fair curvature
_REFINEMENTS = 6  # each may raise a unit 30-fold, so they span about nine decades
_REACH = 0.03  # of a probe, in units
_ALIKE = 3.0  # units that are this near the usual are taken to be it


class Scales:
    def __init__(self, problem: SmoothProblem) -> None:
        self._problem = problem
        self._lower, self._upper = map(on_host, problem.box)
        widths = self._upper - self._lower
        is_bounded = np.isfinite(widths) & (widths > 0)
        self.plain: Array = np.where(is_bounded, widths, 1.0)
        self._least = is_bounded / self.plain**2  # no unit is wider than the box
        # For each objective and variable.
        self._curvatures = np.zeros((problem.m, len(widths)))
        self._gradient_sizes = np.zeros_like(self._curvatures)
        self._shifts = np.tile(_REACH * self.plain / np.sqrt(len(widths)), (problem.m, 1))
        self.unit = np.ones(problem.m)  # of each objective

    def of_sums(self, weights: Array) -> Array:
        """The variables' units for each row of weights. A row of zeros stands for equal ones."""
        weights = np.where(weights.any(1, keepdims=True), weights, 1 / self.unit)
        stiffness = (weights @ self._stiffness() + self._least) * self.plain**2
        is_known = ((stiffness > 0) & (stiffness < np.inf)).all(0)
        if not is_known.any():
            return np.tile(self.plain, (len(weights), 1))
        logs = -np.log(stiffness[:, is_known]) / 2
        usual = np.median(logs, axis=1, keepdims=True)
        log_units = np.tile(usual, len(self.plain))
        log_units[:, is_known] = logs - (logs - usual).clip(-np.log(_ALIKE), np.log(_ALIKE))
        units: Array = self.plain * np.exp(log_units)
        return units

    def learn(self, x: Array, random: np.random.Generator) -> None:
        """Probe around a few points. Each round of probes is in the units of the last."""
        m, n = self._curvatures.shape
        here = self._gradients(x)
        self._gradient_sizes = np.median(abs(here), axis=0)
        own = np.arange(m)
        for _ in range(_REFINEMENTS):
            shifts = self._shifts[:, None, None] * random.choice([-1, 1], (m, _PROBES, len(x), n))
            is_inside = (self._lower <= x + shifts) & (x + shifts <= self._upper)
            moved = np.where(is_inside, x + shifts, x - shifts)
            there = self._gradients(moved.reshape(-1, n)).reshape(m, _PROBES, len(x), m, n)
            changes = there[own, :, :, own] - here.swapaxes(0, 1)[:, None]
            self._curvatures = np.median(np.sqrt(np.square(changes).mean(1)), axis=1) / self._shifts
            stiffness, before = self._stiffness() / self.unit[:, None] + self._least, self._shifts
            wanted = _REACH / np.sqrt(n * stiffness.clip(min=1e-300))
            self._shifts = np.where(stiffness > 0, wanted.clip(before / 100, before * 30), before)
            if (abs(np.log(self._shifts / before)) < np.log(3)).all():
                break

    def _stiffness(self) -> Array:
        stiffness: Array = self._curvatures + self._gradient_sizes**2 / self.unit[:, None]
        return stiffness

    def _gradients(self, x: Array) -> Array:
        box = self._problem.box
        jacobian = on_host(self._problem.values_and_jacobian(box.clamp(like(x, box.lower)))[1])
        return np.nan_to_num(jacobian[:, : self._problem.m], posinf=0, neginf=0).clip(-1e60, 1e60)
