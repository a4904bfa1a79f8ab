"""A smooth problem: objectives, a box and constraints, with their values and gradients."""

import numpy as np
import torch
from torch import Tensor

from torchmoo._autodiff.graph import precision_behind
from torchmoo._qp import solve_gram
from torchmoo._solve.objective import Function, Objective, like, on_host
from torchmoo._solve.region import Box, steepest_step


class Program:
    """Values have a column for each of the ``m`` objectives, and then for each constraint.

    Nothing is called outside the box. The ``starts`` show the functions' sizes and faults.
    """

    def __init__(
        self, f: Function, constraints: Function | None, box: Box, starts: Tensor, vectorized: bool
    ) -> None:
        self.box, self.objective = box, Objective(f, vectorized)
        self._functions = [self.objective]
        if constraints is not None:
            self._functions.append(Objective(constraints, vectorized, "constraints"))
        self.is_free = box.is_open and constraints is None
        self._in_one_pass = True

        with torch.enable_grad():
            x = box.clamp(starts).requires_grad_()
            found = [function.first_call(x) for function in self._functions]
        if not found[0].requires_grad:
            raise _no_gradient("f's values do")
        self.m = found[0].shape[1]
        self.start_values = torch.cat(found, dim=1).detach()
        self.eps = max(precision_behind(found), torch.finfo(x.dtype).eps)  # of the values

    def name_of(self, column: int) -> str:
        if column < self.m:
            return self.objective.name_of(column)
        return self._functions[1].name_of(column - self.m)

    def values(self, x: Tensor) -> Tensor:
        found = [function(x) for function in self._functions]
        return found[0] if len(found) == 1 else torch.cat(found, dim=1)

    def violation(self, values: Tensor) -> Tensor:
        """The largest constraint, or zero."""
        return torch.nn.functional.pad(values[:, self.m :], (0, 1)).amax(1)

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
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

    def refuse_hidden_dependence(self, x: Tensor, values: Tensor, jacobian: Tensor) -> None:
        """Name a column that changes with x, but has no gradient."""
        is_flat = (jacobian == 0).all(2).all(0)
        if not is_flat.any():
            return
        shifts = like(np.random.default_rng(0).normal(size=(4, *x[:1].shape[1:])), x)
        moved, slopes = self.slopes(self.box.clamp(x[:1] + 1e-3 * (1 + x[:1].abs()) * shifts))
        has_changed = ((moved - values[:1]).abs() > 0).sum(0) > 1
        is_hidden = is_flat & (slopes == 0).all(2).all(0) & has_changed
        for column in is_hidden.nonzero()[:1, 0].tolist():
            raise _no_gradient(f"The {self.name_of(column)} changes with x, but it does")

    def criticality(self, x: Tensor, values: Tensor, jacobian: Tensor) -> Tensor:
        """The length of steepest descent's step of size 1. It is zero at a critical point."""
        G, normals = np.split(on_host(jacobian), [self.m], axis=1)
        if self.is_free:
            weights = solve_gram(G @ G.swapaxes(1, 2), np.zeros(G.shape[:2]))
            return like(np.linalg.norm((weights[:, None, :] @ G)[:, 0], axis=1), x)
        low, high = (on_host(side - x) for side in self.box)
        move = steepest_step(
            G, np.ones((len(x), 1)), low, high, normals, on_host(values[:, self.m :])
        )
        return like(np.linalg.norm(move, axis=1), x)

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The points are independent, so one pass for each column serves them all."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self.values(x)
        seeds = torch.eye(values.shape[1], dtype=x.dtype, device=x.device)[:, None, :]
        seeds = seeds.expand(-1, *values.shape)
        if len(seeds) > 3 and self._in_one_pass:
            try:
                (rows,) = torch.autograd.grad(values, x, seeds, True, is_grads_batched=True)
                return values.detach(), rows.transpose(0, 1)
            except RuntimeError:  # some backward pass cannot be vmapped; a real fault will recur
                self._in_one_pass = False
        gradients = [torch.autograd.grad(values, x, s, True, allow_unused=True)[0] for s in seeds]
        if gradients[0] is None:
            raise _no_gradient("f's values do")
        return values.detach(), torch.stack(gradients, dim=1)


def _no_gradient(subject: str) -> ValueError:
    return ValueError(
        f"{subject} not depend on x through torch operations. Join values with torch.stack, not "
        "torch.tensor, and avoid item(), detach() and NumPy."
    )
