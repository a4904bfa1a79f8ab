"""A smooth problem: objectives, a box and constraints, with their values and gradients."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchmoo._basics.precision import precision_behind
from torchmoo._basics.tensors import Array
from torchmoo._errors import NotFiniteError, warn
from torchmoo._qp import solve_gram
from torchmoo._solve.arrays import like, on_host
from torchmoo._solve.bounds import Box
from torchmoo._solve.constraints import steepest_step
from torchmoo._solve.function import BatchFunction, Function, position_of

INDISTINCT = 100  # Values that are closer than so many epsilons may differ by rounding alone.
NUDGE = 1e-3  # A move of this share of a variable's size shows a slope, and stays near.
_NUDGES = 4  # Two of them must change a value, since one alone may have crossed a step.
_SMALLEST_EQUALITY = 1e-2  # An equality whose values are smaller is scaled up to this size.
_SAMPLES = 24  # Random points, at which the constraints show their sizes and their shapes.
_FEWEST_SAMPLES = 8  # At fewer points, two constraints could be opposite by chance.


class SmoothProblem:
    """Its values have columns for ``m`` objectives to lower, then inequalities, then equalities.

    Nothing is called outside the box. The ``starts`` show the functions' sizes and faults.
    """

    def __init__(
        self,
        f: Function,
        box: Box,
        starts: Tensor,
        constraints: Function | None,
        equalities: Function | None,
        vectorized: bool,
        maximize: Sequence[str | int] = (),
    ) -> None:
        self.box = box
        self.objective = BatchFunction(f, vectorized)
        self._functions = [self.objective]
        if constraints is not None:
            self._functions.append(BatchFunction(constraints, vectorized, "constraints"))
        if equalities is not None:
            self._functions.append(BatchFunction(equalities, vectorized, "equalities"))
        self.is_unconstrained = box.has_no_bounds and len(self._functions) == 1

        with torch.enable_grad():
            x = box.clamp(starts).requires_grad_()
            outputs = [function.first_call(x) for function in self._functions]
        if not outputs[0].requires_grad:
            raise _no_gradient("f's values do")
        self.m = outputs[0].shape[1]
        self.eps = max(precision_behind(outputs), torch.finfo(x.dtype).eps)
        self.maximized = sorted(
            {position_of("maximize", key, self.objective.names, self.m) for key in maximize}
        )

        names = []
        for function, output in zip(self._functions, outputs, strict=True):
            names += [function.name_of(column) for column in range(output.shape[1])]
        self.equalities = 0 if equalities is None else outputs[-1].shape[1]
        self._order: list[int] | None = None
        if constraints is not None:
            kept, dropped = self._opposite_pairs(self._functions[1], x)
            if kept:
                others = [column for column in range(len(names)) if column not in kept + dropped]
                self._order = others + kept
                self.equalities += len(kept)
                names = [names[column] for column in self._order]
        self._names = names

        self._equality_scales: Tensor | None = None
        if self.equalities:
            self._equality_scales = self._scales_for_equalities(x)
        self.start_values = self._arranged(outputs).detach()

    def name_of(self, column: int) -> str:
        return self._names[column]

    def values(self, x: Tensor) -> Tensor:
        return self._arranged([function(x) for function in self._functions])

    def values_and_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values (batch, columns) and their Jacobian (batch, columns, n)."""
        values, jacobian = self._differentiate(x)
        if self.is_unconstrained or jacobian.sum().isfinite():
            return values, jacobian
        # A slope may be infinite on the boundary, as a square root's is. Take it from just inside.
        lower, upper = self.box
        is_on_boundary = ((x == lower) | (x == upper)).any(1)
        is_steep = is_on_boundary & ~jacobian.isfinite().flatten(1).all(1)
        if is_steep.any():
            width = upper - lower
            margin = self.eps**0.5 * x[is_steep].abs().maximum(width.clamp(max=1))
            margin = margin.minimum(width / 2)
            inside = x[is_steep].clamp(lower + margin, upper - margin)
            _, jacobian[is_steep] = self._differentiate(inside)
        return values, jacobian

    def signed(self, values: Tensor) -> Tensor:
        """From the user's signs to ours, or back."""
        if not self.maximized:
            return values
        signs = [-1 if column in self.maximized else 1 for column in range(values.shape[-1])]
        return values * values.new_tensor(signs)

    def excess(self, values: Array) -> Array:
        """For each inequality and equality, a number that is at most 0 where it holds."""
        end = values.shape[1] - self.equalities
        return np.concatenate([values[:, self.m : end], abs(values[:, end:])], axis=1)

    def violation(self, values: Tensor, in_users_units: bool = False) -> Tensor:
        """The largest excess, or zero."""
        if in_users_units and self._equality_scales is not None:
            values = values / self._equality_scales
        return like(self.excess(on_host(values)).max(1, initial=0), values)

    def criticality(self, x: Tensor, values: Tensor, jacobian: Tensor) -> Tensor:
        """The length of steepest descent's step of size 1. It is zero at a critical point."""
        G, normals = np.split(on_host(jacobian), [self.m], axis=1)
        if self.is_unconstrained:
            theta = solve_gram(G @ G.swapaxes(1, 2), np.zeros(G.shape[:2]))
            move = (theta[:, None, :] @ G)[:, 0]
        else:
            low = on_host(self.box.lower - x)
            high = on_host(self.box.upper - x)
            levels = on_host(values[:, self.m :])
            move = steepest_step(G, low, high, normals, levels, self.equalities)
        return like(np.linalg.norm(move, axis=1), x)

    def warn_if_looped(self, caller: str) -> None:
        looped = [function.label for function in self._functions if function.is_looped]
        if looped:
            warn(
                f"{caller}: {' and '.join(looped)} cannot be vmapped, so every point takes a call "
                "of its own, and the run will be slow. Avoid branches on values, item() and "
                "writes in place, or take a batch (points, n) and pass vectorized=True."
            )

    def no_finite_start(self, values: Tensor, jacobian: Tensor) -> NotFiniteError:
        """Blame a value first: its NaN spreads to the gradients of the function's other values."""
        bad_values = (~values.isfinite()).sum(0)
        bad_gradients = (~jacobian.isfinite()).any(2).sum(0)
        blame = bad_values * (len(values) + 1) + bad_gradients
        name = self.name_of(int(blame.argmax()))
        return NotFiniteError(f"The {name} or its gradient is NaN or infinite at every start.")

    def refuse_hidden_dependence(self, x: Tensor, values: Tensor, jacobian: Tensor) -> None:
        """Name a column that changes with x, but has no gradient."""
        is_flat = (jacobian == 0).all(2).all(0)
        if not is_flat.any():
            return
        near_values, near_jacobian = self.values_and_jacobian(self._around(x, _NUDGES, NUDGE))
        is_flat_nearby = (near_jacobian == 0).all(2).all(0)
        has_changed = ((near_values - values[:1]).abs() > 0).sum(0) > 1
        hidden = (is_flat & is_flat_nearby & has_changed).nonzero()[:, 0].tolist()
        if hidden:
            raise _no_gradient(f"The {self.name_of(hidden[0])} changes with x, but it does")

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [function.with_jacobian(x) for function in self._functions]
        values, jacobians = zip(*pairs, strict=True)
        if len(pairs) == 1 and not self.maximized:  # The usual case has nothing to arrange.
            return values[0], jacobians[0].contiguous()
        jacobian = self._arranged([part.mT for part in jacobians]).mT
        return self._arranged(values), jacobian.contiguous()

    def _arranged(self, outputs: Sequence[Tensor]) -> Tensor:
        """The functions' outputs in our order of columns, with our signs and scales."""
        values = outputs[0] if len(outputs) == 1 else torch.cat(list(outputs), dim=-1)
        values = self.signed(values)
        if self._order is not None:
            values = values[..., self._order]
        if self._equality_scales is not None:
            values = values * self._equality_scales
        return values

    def _around(self, x: Tensor, count: int = _SAMPLES, radius: float = 1.0) -> Tensor:
        """Some random points near the first."""
        shifts = like(np.random.default_rng(0).normal(size=(count, x.shape[1])), x)
        return self.box.clamp(x[:1] + radius * (1 + x[:1].abs()) * shifts).detach()

    def _scales_for_equalities(self, x: Tensor) -> Tensor:
        """An equality in tiny units would hold everywhere, to within the tolerance."""
        sizes = self.values(self._around(x)).detach().abs().nanmedian(0).values
        is_tiny = (sizes > 0) & (sizes < _SMALLEST_EQUALITY)
        scales = torch.where(is_tiny, _SMALLEST_EQUALITY / sizes, 1)
        scales[: -self.equalities] = 1
        return scales

    @torch.no_grad()
    def _opposite_pairs(self, constraints: BatchFunction, x: Tensor) -> tuple[list[int], list[int]]:
        """A pair h ≤ 0 and −h ≤ 0 would stall, and means an equality.

        Return the columns to keep as equalities, and their opposites.
        """
        values = on_host(constraints(self._around(x)))
        values = values[np.isfinite(values).all(1)]
        kept: list[int] = []
        dropped: list[int] = []
        if len(values) < _FEWEST_SAMPLES:
            return kept, dropped
        sizes = abs(values).max(0)
        shapes = (values / np.where(sizes > 0, sizes, 1)).T
        opposites = KDTree(shapes).query_ball_point(-shapes, INDISTINCT * self.eps, p=np.inf)
        for column in np.argsort(-sizes, kind="stable").tolist():
            is_constant = np.ptp(shapes[column]) == 0
            if opposites[column] and not is_constant and self.m + column not in dropped:
                kept.append(self.m + column)
                dropped += [self.m + opposite for opposite in opposites[column]]
        return kept, dropped


def _no_gradient(subject: str) -> ValueError:
    return ValueError(
        f"{subject} not depend on x through torch operations. Join values with torch.stack, not "
        "torch.tensor, and avoid item(), detach() and NumPy. For a module's weights, use "
        "torch.func.functional_call in place of vector_to_parameters, as in the recipe "
        '"A module\'s weights" in docs/guides/fronts.md.'
    )
