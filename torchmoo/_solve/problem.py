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
from torchmoo._solve.function import BatchFunction, Function, like, on_host, position_of
from torchmoo._solve.region import INDISTINCT, NUDGE, Box, steepest_step

_SMALL = 1e-2  # the size to which a smaller equality is raised
_SAMPLES, _FEWEST_SAMPLES = 24, 8  # two constraints could be opposite at fewer by chance
_NUDGES = 4  # of which two must change a value; one alone may have crossed a step


class SmoothProblem:
    """Values have columns for ``m`` objectives to lower, inequalities, and last ``equalities``.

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
        self.box, self.objective = box, BatchFunction(f, vectorized)
        given = {"constraints": constraints, "equalities": equalities}
        others = [BatchFunction(g, vectorized, name) for name, g in given.items() if g is not None]
        self._functions = [self.objective, *others]
        self.is_free = box.has_no_bounds and not others

        with torch.enable_grad():
            x = box.clamp(starts).requires_grad_()
            outputs = [function.first_call(x) for function in self._functions]
        if not outputs[0].requires_grad:
            raise _no_gradient("f's values do")
        self.m = outputs[0].shape[1]
        self.eps = max(precision_behind(outputs), torch.finfo(x.dtype).eps)  # of the values
        self.maximized = sorted(
            {position_of("maximize", key, self.objective.names, self.m) for key in maximize}
        )

        pairs = zip(self._functions, outputs, strict=True)
        names = [g.name_of(column) for g, values in pairs for column in range(values.shape[1])]
        self.equalities = 0 if equalities is None else outputs[-1].shape[1]
        kept, dropped = ([], []) if constraints is None else self._opposite_pairs(others[0], x)
        self.equalities += len(kept)
        self._order = [c for c in range(len(names)) if c not in kept + dropped] + kept
        self._names, self._is_reordered = [names[c] for c in self._order], bool(kept)
        self._equality_scales: Tensor | None = None
        if self.equalities:  # one in tiny units would hold everywhere, to within the tolerance
            sizes = self.values(self._around(x)).detach().abs().nanmedian(0).values
            self._equality_scales = torch.where((sizes > 0) & (sizes < _SMALL), _SMALL / sizes, 1)
            self._equality_scales[: -self.equalities] = 1
        self.start_values = self._arranged(outputs).detach()

    def name_of(self, column: int) -> str:
        return self._names[column]

    def values(self, x: Tensor) -> Tensor:
        return self._arranged([function(x) for function in self._functions])

    def signed(self, values: Tensor) -> Tensor:
        """From the user's signs to ours, or back."""
        if not self.maximized:
            return values
        columns = range(values.shape[-1])
        return values * values.new_tensor([-1 if c in self.maximized else 1 for c in columns])

    def excess(self, values: Array) -> Array:
        """For each inequality and equality, a number that is at most 0 where it holds."""
        end = values.shape[1] - self.equalities
        return np.concatenate([values[:, self.m : end], abs(values[:, end:])], axis=1)

    def violation(self, values: Tensor, as_given: bool = False) -> Tensor:
        """The largest excess, or zero; ``as_given``, in the user's units."""
        if as_given and self._equality_scales is not None:
            values = values / self._equality_scales
        return like(self.excess(on_host(values)).max(1, initial=0), values)

    def warn_if_looped(self, caller: str) -> None:
        if looped := [function.label for function in self._functions if function.is_looped]:
            warn(
                f"{caller}: {' and '.join(looped)} cannot be vmapped, so every point takes a call "
                "of its own, and the run will be slow. Avoid branches on values, item() and "
                "writes in place, or take a batch (points, n) and pass vectorized=True."
            )

    def values_and_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values (batch, columns) and their Jacobian (batch, columns, n)."""
        values, jacobian = self._differentiate(x)
        if self.is_free or jacobian.sum().isfinite():
            return values, jacobian
        # A slope may be infinite on the boundary, as a square root's is. Take it from just inside.
        lower, upper = self.box
        steep = ~jacobian.isfinite().flatten(1).all(1) & ((x == lower) | (x == upper)).any(1)
        if steep.any():
            width = upper - lower
            margin = self.eps**0.5 * x[steep].abs().maximum(width.clamp(max=1))
            margin = margin.minimum(width / 2)
            jacobian[steep] = self._differentiate(x[steep].clamp(lower + margin, upper - margin))[1]
        return values, jacobian

    def no_finite_start(self, values: Tensor, jacobian: Tensor) -> NotFiniteError:
        """Blame a value first: its NaN spreads to the gradients of the function's other values."""
        bad_values = (~values.isfinite()).sum(0)
        bad_gradients = (~jacobian.isfinite()).any(2).sum(0)
        name = self.name_of(int((bad_values * (len(values) + 1) + bad_gradients).argmax()))
        return NotFiniteError(f"The {name} or its gradient is NaN or infinite at every start.")

    def refuse_hidden_dependence(self, x: Tensor, values: Tensor, jacobian: Tensor) -> None:
        """Name a column that changes with x, but has no gradient."""
        is_flat = (jacobian == 0).all(2).all(0)
        if not is_flat.any():
            return
        moved, rows = self.values_and_jacobian(self._around(x, _NUDGES, NUDGE))
        has_changed = ((moved - values[:1]).abs() > 0).sum(0) > 1
        is_hidden = is_flat & (rows == 0).all(2).all(0) & has_changed
        for column in is_hidden.nonzero()[:1, 0].tolist():
            raise _no_gradient(f"The {self.name_of(column)} changes with x, but it does")

    def criticality(self, x: Tensor, values: Tensor, jacobian: Tensor) -> Tensor:
        """The length of steepest descent's step of size 1. It is zero at a critical point."""
        G, normals = np.split(on_host(jacobian), [self.m], axis=1)
        if self.is_free:
            weights = solve_gram(G @ G.swapaxes(1, 2), np.zeros(G.shape[:2]))
            return like(np.linalg.norm((weights[:, None, :] @ G)[:, 0], axis=1), x)
        low, high = (on_host(side - x) for side in self.box)
        size, levels = np.ones((len(x), 1)), on_host(values[:, self.m :])
        move = steepest_step(G, size, low, high, normals, levels, self.equalities)
        return like(np.linalg.norm(move, axis=1), x)

    def _arranged(self, outputs: Sequence[Tensor]) -> Tensor:
        values = self.signed(outputs[0] if len(outputs) == 1 else torch.cat(list(outputs), dim=-1))
        values = values[..., self._order] if self._is_reordered else values
        return values if self._equality_scales is None else values * self._equality_scales

    def _around(self, x: Tensor, count: int = _SAMPLES, reach: float = 1.0) -> Tensor:
        """Some random points near the first."""
        shifts = like(np.random.default_rng(0).normal(size=(count, x.shape[1])), x)
        return self.box.clamp(x[:1] + reach * (1 + x[:1].abs()) * shifts).detach()

    @torch.no_grad()
    def _opposite_pairs(self, constraints: BatchFunction, x: Tensor) -> tuple[list[int], list[int]]:
        """The columns of pairs h ≤ 0 and −h ≤ 0. They mean an equality, and would stall."""
        values = on_host(constraints(self._around(x)))
        values = values[np.isfinite(values).all(1)]
        sizes = abs(values).max(0, initial=0)
        shapes = values / np.where(sizes > 0, sizes, 1)
        kept: list[int] = []
        dropped: list[int] = []
        if len(values) < _FEWEST_SAMPLES:
            return kept, dropped
        matches = KDTree(shapes.T).query_ball_point(-shapes.T, INDISTINCT * self.eps, p=np.inf)
        for column in np.argsort(-sizes, kind="stable").tolist():
            if matches[column] and np.ptp(shapes[:, column]) and self.m + column not in dropped:
                kept.append(self.m + column)
                dropped += [self.m + match for match in matches[column]]
        return kept, dropped

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [function.with_jacobian(x) for function in self._functions]
        values, rows = zip(*pairs, strict=True)
        if len(rows) == 1 and not self.maximized:  # the usual case has nothing to arrange
            return values[0], rows[0].contiguous()
        jacobian = self._arranged([part.mT for part in rows]).mT
        return self._arranged(values), jacobian.contiguous()


def _no_gradient(subject: str) -> ValueError:
    return ValueError(
        f"{subject} not depend on x through torch operations. Join values with torch.stack, not "
        "torch.tensor, and avoid item(), detach() and NumPy. For a module's weights, use "
        "torch.func.functional_call in place of vector_to_parameters, as in the recipe "
        '"A module\'s weights" in docs/guides/fronts.md.'
    )
