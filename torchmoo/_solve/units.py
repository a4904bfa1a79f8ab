"""Each variable's unit, learnt from how the objectives' gradients change. It is our heuristic.

A variable's unit is about the move that changes a weighted sum of the objectives by 1, through
its curvature or its slope. So the search does not depend on the units that the user chose.
"""

import numpy as np

from torchmoo._basics.tensors import TINY, Array
from torchmoo._solve.arrays import like, on_host
from torchmoo._solve.problem import SmoothProblem

HUGE = 1e60  # It counts as infinite, so that products of a few values stay finite.
_DIRECTIONS = 4  # The mean square along so many random directions is a fair curvature.
_SHIFT = 0.03  # The length of a finite difference, in units.
# That length is refined in rounds, which together cover about nine decades either way.
_REFINEMENTS = 6
_GROWTH = 30
_SHRINKAGE = 100
_ALIKE = 3.0  # A unit within this factor of the median is taken to be the median.


class Units:
    def __init__(self, problem: SmoothProblem) -> None:
        self._problem = problem
        self._lower = on_host(problem.box.lower)
        self._upper = on_host(problem.box.upper)
        widths = self._upper - self._lower
        is_bounded = np.isfinite(widths) & (widths > 0)
        # These are the variables' units before any are learnt.
        self.box: Array = np.where(is_bounded, widths, 1.0)
        self.objectives = np.ones(problem.m)
        # No unit is wider than the box.
        self._least_stiffness = is_bounded / self.box**2
        # The rest has an entry for each objective and variable.
        self._curvatures = np.zeros((problem.m, len(widths)))
        self._slopes = np.zeros_like(self._curvatures)
        self._shifts = np.tile(_SHIFT * self.box / np.sqrt(len(widths)), (problem.m, 1))

    def variables(self, weights: Array) -> Array:
        """The variables' units for each row of weights. A row of zeros stands for equal ones."""
        weights = np.where(weights.any(1, keepdims=True), weights, 1 / self.objectives)
        stiffness = (weights @ self._stiffness() + self._least_stiffness) * self.box**2
        is_known = ((stiffness > 0) & (stiffness < np.inf)).all(0)
        if not is_known.any():
            return np.tile(self.box, (len(weights), 1))
        logs = -np.log(stiffness[:, is_known]) / 2
        median = np.median(logs, axis=1, keepdims=True)
        log_units = np.tile(median, len(self.box))
        log_units[:, is_known] = logs - (logs - median).clip(-np.log(_ALIKE), np.log(_ALIKE))
        units: Array = self.box * np.exp(log_units)
        return units

    def learn(self, x: Array, random: np.random.Generator) -> None:
        """Take differences around a few points. Each round of them is in the last one's units."""
        gradients = self._gradients(x)
        self._slopes = np.median(abs(gradients), axis=0)
        for _ in range(_REFINEMENTS):
            self._curvatures = self._measure_curvatures(x, gradients, random)
            before = self._shifts
            stiffness = self._stiffness() / self.objectives[:, None] + self._least_stiffness
            wanted = _SHIFT / np.sqrt(x.shape[1] * stiffness.clip(min=TINY))
            wanted = wanted.clip(before / _SHRINKAGE, before * _GROWTH)
            self._shifts = np.where(stiffness > 0, wanted, before)
            if (abs(np.log(self._shifts / before)) < np.log(_ALIKE)).all():
                break

    def _measure_curvatures(self, x: Array, gradients: Array, random: np.random.Generator) -> Array:
        """Each objective has shifts of its own, and only its own gradient is compared there."""
        m, n = self._curvatures.shape
        signs = random.choice([-1, 1], (m, _DIRECTIONS, len(x), n))
        shifts = self._shifts[:, None, None] * signs
        is_inside = (self._lower <= x + shifts) & (x + shifts <= self._upper)
        moved = np.where(is_inside, x + shifts, x - shifts)
        there = self._gradients(moved.reshape(-1, n)).reshape(m, _DIRECTIONS, len(x), m, n)
        own = np.arange(m)
        changes = there[own, :, :, own] - gradients.swapaxes(0, 1)[:, None]
        sizes = np.sqrt(np.square(changes).mean(1))
        return np.asarray(np.median(sizes, axis=1) / self._shifts)

    def _stiffness(self) -> Array:
        """The curvature, plus what stands in for it where an objective is linear."""
        return np.asarray(self._curvatures + self._slopes**2 / self.objectives[:, None])

    def _gradients(self, x: Array) -> Array:
        box = self._problem.box
        _, jacobian = self._problem.values_and_jacobian(box.clamp(like(x, box.lower)))
        G = on_host(jacobian)[:, : self._problem.m]
        return np.nan_to_num(G, posinf=0, neginf=0).clip(-HUGE, HUGE)
