"""Each variable's unit, learnt from how the objectives' gradients change. It is our heuristic.

A variable's unit is about the move that changes a weighted sum of the objectives by 1, through
its curvature or its slope. So the search does not depend on the units that the user chose.
"""

import numpy as np

from torchmoo._basics.tensors import TINY, Array
from torchmoo._solve.function import like, on_host
from torchmoo._solve.problem import SmoothProblem

HUGE = 1e60  # counts as infinite, so that products of a few values stay finite
_PROBES = 4  # random directions, whose mean square is a fair curvature
_REFINEMENTS, _GROWTH, _SHRINKAGE = 6, 30, 100  # of a probe's length: about nine decades in all
_REACH = 0.03  # of a probe, in units
_ALIKE = 3.0  # units that are this near the usual are taken to be it


class Units:
    def __init__(self, problem: SmoothProblem) -> None:
        self._problem = problem
        self._lower, self._upper = map(on_host, problem.box)
        widths = self._upper - self._lower
        is_bounded = np.isfinite(widths) & (widths > 0)
        self.box: Array = np.where(is_bounded, widths, 1.0)  # the units before any are learnt
        self._least = is_bounded / self.box**2  # no unit is wider than the box
        # For each objective and variable.
        self._curvatures = np.zeros((problem.m, len(widths)))
        self._gradient_sizes = np.zeros_like(self._curvatures)
        self._shifts = np.tile(_REACH * self.box / np.sqrt(len(widths)), (problem.m, 1))
        self.objectives = np.ones(problem.m)

    def variables(self, weights: Array) -> Array:
        """The variables' units for each row of weights. A row of zeros stands for equal ones."""
        weights = np.where(weights.any(1, keepdims=True), weights, 1 / self.objectives)
        stiffness = (weights @ self._stiffness() + self._least) * self.box**2
        is_known = ((stiffness > 0) & (stiffness < np.inf)).all(0)
        if not is_known.any():
            return np.tile(self.box, (len(weights), 1))
        logs = -np.log(stiffness[:, is_known]) / 2
        usual = np.median(logs, axis=1, keepdims=True)
        log_units = np.tile(usual, len(self.box))
        log_units[:, is_known] = logs - (logs - usual).clip(-np.log(_ALIKE), np.log(_ALIKE))
        units: Array = self.box * np.exp(log_units)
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
            before = self._shifts
            stiffness = self._stiffness() / self.objectives[:, None] + self._least
            wanted = _REACH / np.sqrt(n * stiffness.clip(min=TINY))
            wanted = wanted.clip(before / _SHRINKAGE, before * _GROWTH)
            self._shifts = np.where(stiffness > 0, wanted, before)
            if (abs(np.log(self._shifts / before)) < np.log(_ALIKE)).all():
                break

    def _stiffness(self) -> Array:
        """The curvature, plus what stands in for it where an objective is linear."""
        return np.asarray(self._curvatures + self._gradient_sizes**2 / self.objectives[:, None])

    def _gradients(self, x: Array) -> Array:
        box = self._problem.box
        jacobian = on_host(self._problem.values_and_jacobian(box.clamp(like(x, box.lower)))[1])
        return np.nan_to_num(jacobian[:, : self._problem.m], posinf=0, neginf=0).clip(-HUGE, HUGE)
