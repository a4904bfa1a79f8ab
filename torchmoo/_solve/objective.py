"""A smooth vector function, evaluated and differentiated on a batch of points."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmoo._autodiff.vectors import Array
from torchmoo._qp import solve_gram

Function: TypeAlias = Callable[[Tensor], Tensor | Sequence[Tensor]]


class BatchFunction(Protocol):
    def __call__(self, x: Tensor, rows: Tensor) -> Tensor:
        """Values (batch, m) at the points x (batch, n) of the starts numbered ``rows``."""


class Objective:
    """The user's function as a `BatchFunction`."""

    def __init__(self, f: Function, vectorized: bool) -> None:
        self._f = f
        self._vectorized = vectorized
        self._can_vmap = True

    def __call__(self, x: Tensor, rows: Tensor | None = None) -> Tensor:
        values = self._at(x) if self._vectorized else self._at_each(x)
        if values.ndim != 2 or len(values) != len(x) or values.shape[1] == 0:
            expected, shape = ("(batch, m)", values.shape)
            if not self._vectorized:
                expected, shape = ("(m,)", values.shape[1:])
            raise ValueError(f"f must return values of shape {expected}, not {tuple(shape)}.")
        return values.to(x.dtype)

    def _at_each(self, x: Tensor) -> Tensor:
        if self._can_vmap:
            try:
                batch: Tensor = torch.vmap(self._at)(x)
                return batch
            except RuntimeError:  # branches, item() or in-place writes; a real fault will recur
                self._can_vmap = False
        return torch.stack([self._at(point) for point in x.unbind()])

    def _at(self, x: Tensor) -> Tensor:
        values = self._f(x)
        if isinstance(values, Tensor):
            return values
        if not isinstance(values, Sequence) or not all(isinstance(v, Tensor) for v in values):
            raise TypeError("f must return a tensor, or a sequence of tensors, computed by torch.")
        return torch.stack(list(values), dim=-1)


def values_and_jacobian(f: BatchFunction, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Shapes (batch, m) and (batch, m, n). The points are independent, so m passes serve all."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        values = f(x, rows)
        gradients: list[Tensor] = []
        if values.requires_grad:
            for seed in torch.eye(values.shape[1], dtype=x.dtype, device=x.device):
                gradients += torch.autograd.grad(
                    values, x, seed.expand_as(values), retain_graph=True, allow_unused=True
                )
    if not gradients or gradients[0] is None:
        raise ValueError(
            "f's values do not depend on x through torch operations. Join them with "
            "torch.stack, not torch.tensor, and avoid item(), detach() and NumPy."
        )
    return values.detach(), torch.stack(gradients, dim=1)


def least_norm(jacobian: Tensor) -> Tensor:
    """The least norm in the hull of the rows."""
    gram = on_host(jacobian @ jacobian.mT)
    weights = jacobian.new_tensor(solve_gram(gram, np.zeros(gram.shape[:-1])))
    least: Tensor = torch.linalg.vector_norm(weights[..., None, :] @ jacobian, dim=(-2, -1))
    return least


def as_rows(name: str, points: Tensor | ArrayLike) -> Tensor:
    """A finite (rows, n) copy. Lists and integers become float64."""
    try:
        rows = points.detach().clone() if isinstance(points, Tensor) else _from_array(points)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if rows.is_complex() or rows.dtype in (torch.float16, torch.bfloat16):
        raise TypeError(f"{name} must be float32 or float64, not {rows.dtype}.")
    if rows.ndim not in (1, 2) or rows.numel() == 0:
        raise ValueError(
            f"{name} must be one row or a matrix of rows, and not empty, but has shape "
            f"{tuple(rows.shape)}."
        )
    if not rows.isfinite().all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity.")
    return (rows if rows.is_floating_point() else rows.double()).reshape(-1, rows.shape[-1])


def _from_array(points: ArrayLike) -> Tensor:
    return torch.from_numpy(np.array(points, order="C"))


def on_host(tensor: Tensor) -> Array:
    return tensor.numpy(force=True).astype(np.float64, copy=False)
