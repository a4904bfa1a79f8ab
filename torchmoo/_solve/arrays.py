"""Read the user's points, and move numbers between torch and NumPy."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmoo._basics.tensors import Array
from torchmoo._errors import NotFiniteError


def as_rows(name: str, points: Tensor | ArrayLike) -> Tensor:
    """A finite (rows, n) copy. Lists and integers become float64."""
    try:
        if isinstance(points, Tensor):
            rows = points.detach().clone()
        else:
            rows = torch.from_numpy(np.array(as_numbers(points), order="C"))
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
        raise NotFiniteError(f"{name} must be finite, but it holds NaN or infinity.")
    if not rows.is_floating_point():
        rows = rows.double()
    return rows.reshape(-1, rows.shape[-1])


def as_numbers(given: Any) -> Any:
    """Nested lists for NumPy, which cannot read a tensor on a device."""
    if isinstance(given, Tensor):
        return given.numpy(force=True)
    if isinstance(given, list | tuple):
        return [as_numbers(entry) for entry in given]
    return given


def on_host(tensor: Tensor) -> Array:
    return tensor.numpy(force=True).astype(np.float64, copy=False)


def like(array: ArrayLike, tensor: Tensor) -> Tensor:
    """The array with the tensor's type, on its device."""
    return torch.as_tensor(array, dtype=tensor.dtype, device=tensor.device)
