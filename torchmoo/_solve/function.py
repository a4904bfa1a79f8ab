"""The user's function, evaluated on a batch of points."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmoo._basics.tensors import Array
from torchmoo._errors import NotFiniteError

Function: TypeAlias = Callable[[Tensor], Tensor | Sequence[Tensor] | Mapping[str, Tensor]]

_TALL = 4  # values for each variable, beyond which differentiating twice is the cheaper way
_FEW_PASSES = 3  # which a loop makes faster than vmap does
_AGREEMENT = 1e-5  # relative, of a Jacobian by double backward; float32 can reach it


class NotATensorError(TypeError, ValueError):
    pass


class BatchFunction:
    """Maps points (batch, n) to values (batch, m). ``label`` is the argument that it came in."""

    def __init__(self, f: Function, vectorized: bool, label: str = "f") -> None:
        if not callable(f):
            raise TypeError(f"{label} must be one function that returns all values, not {f!r}.")
        self.label = label
        self.names: tuple[str, ...] | None = None
        self._f = f
        self._vectorized = vectorized
        self._can_vmap = self._can_batch_backward = self._can_transpose = True
        self._is_tried = False  # with vmap; from then on, one point goes faster without it
        self._dtype: torch.dtype | None = None  # that f insists on

    def __call__(self, x: Tensor) -> Tensor:
        values = self._at_all(x if self._dtype is None else x.to(self._dtype))
        if values.ndim == 1 and self.label != "f":
            values = values[:, None]
        if values.ndim != 2 or len(values) != len(x) or values.shape[1] == 0:
            expected, shape = ("(batch, m)", values.shape)
            if not self._vectorized:
                expected, shape = ("(m,)", values.shape[1:])
            raise ValueError(
                f"{self.label} must return values of shape {expected}, not {tuple(shape)}."
            )
        return values.to(x.device).to(x.dtype)  # f may have moved x to its model's device

    @property
    def is_looped(self) -> bool:
        """Whether it has to be called once for each point."""
        return not (self._vectorized or self._can_vmap)

    def first_call(self, x: Tensor) -> Tensor:
        """Find out what f needs, and say so where that cannot be given."""
        try:
            return self(x)
        except (RuntimeError, TypeError, AttributeError) as error:
            words = "dtype", "scalar type", "should be the same"
            is_of_type = isinstance(error, RuntimeError) and any(w in str(error) for w in words)
            if is_of_type or "float64 dtype" in str(error):  # a device may have none
                self._dtype = torch.float32 if x.dtype == torch.float64 else torch.float64
                self._can_vmap = True
                return self(x)
            if "numpy" in str(error).lower() or self._takes_arrays(x):
                raise TypeError(
                    f"{self.label} goes through NumPy, which gives no gradients. Write it with "
                    "torch operations, such as torch.sin for np.sin, or wrap it in a "
                    "torch.autograd.Function that supplies its derivative."
                ) from error
            raise

    def with_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The points are independent, so one pass for each column serves them all."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self(x)
            if self._can_transpose and values.shape[1] > _TALL * x.shape[1]:
                with suppress(RuntimeError):
                    # Jᵀu is linear in u, so its own Jacobian takes one pass for each variable.
                    u = like(np.random.default_rng(0).uniform(1, 2, values.shape[1]), x)
                    u = u.expand_as(values).requires_grad_()
                    (product,) = torch.autograd.grad(values, x, u, True, create_graph=True)
                    jacobian = self._jacobian(product, u).mT
                    # A hand-written backward may have no derivative of its own.
                    terms = u.detach()[:, :, None] * jacobian
                    if not ((terms.sum(1) - product).abs() > _AGREEMENT * terms.abs().sum(1)).any():
                        return values.detach(), jacobian
                self._can_transpose = False
        return values.detach(), self._jacobian(values, x)

    def _jacobian(self, outputs: Tensor, x: Tensor) -> Tensor:
        if not outputs.requires_grad:
            return x.new_zeros(*outputs.shape, x.shape[1])
        seeds = torch.eye(outputs.shape[1], dtype=x.dtype, device=x.device)[:, None, :]
        seeds = seeds.expand(-1, *outputs.shape)
        if len(seeds) > _FEW_PASSES and self._can_batch_backward:
            with suppress(RuntimeError):  # it cannot be vmapped; a real fault will recur
                (rows,) = torch.autograd.grad(outputs, x, seeds, True, is_grads_batched=True)
                return rows.transpose(0, 1)
            self._can_batch_backward = False
        each = [torch.autograd.grad(outputs, x, s, True, materialize_grads=True) for s in seeds]
        return torch.stack([row for (row,) in each], dim=1)

    def name_of(self, column: int) -> str:
        kind = {"f": "objective", "constraints": "constraint", "equalities": "equality"}[self.label]
        return f"{kind} {column if self.names is None else self.names[column]!r}"

    def _takes_arrays(self, x: Tensor) -> bool:
        array: Any = on_host(x if self._vectorized else x[0]).copy()
        try:
            values: Any = self._f(array)
            entries = list(values.values()) if isinstance(values, Mapping) else values
            return any(isinstance(entry, np.generic | np.ndarray) for entry in entries)
        except Exception:
            return False

    def _at_all(self, x: Tensor) -> Tensor:
        if self._vectorized:
            return self._at(x)
        if self._can_vmap and (len(x) > 1 or not self._is_tried):
            try:
                batch: Tensor = torch.vmap(self._at)(x)
                self._is_tried = True
                return batch
            except RuntimeError:  # branches, item() or in-place writes; a real fault will recur
                self._can_vmap = False
        return torch.stack([self._at(point) for point in x.unbind()])

    def _at(self, x: Tensor) -> Tensor:
        values = self._f(x)
        entries = values.values() if isinstance(values, Mapping) else values
        for entry in entries if isinstance(values, Mapping | Sequence) else [values]:
            if isinstance(entry, Tensor) and entry.dtype == torch.bool:
                raise ValueError(
                    f"{self.label} must return numbers, not comparisons: for a <= b or a == b, "
                    "return a - b."
                )
        if isinstance(values, Tensor):
            return values
        if isinstance(values, Mapping):
            self.names = self.names or tuple(sorted(values))
            if set(values) != set(self.names):
                raise ValueError(f"{self.label} returned {self.names}, and then {tuple(values)}.")
            values = [values[name] for name in self.names]
        advice = f"{self.label} must return a tensor, or a dict or sequence of tensors, from torch"
        if not isinstance(values, Sequence) or not values:
            raise TypeError(f"{advice}, not {type(values).__module__}.{type(values).__name__}.")
        for column, value in enumerate(values):
            if not isinstance(value, Tensor):
                raise NotATensorError(
                    f"{advice}, but {self.name_of(column)} is {type(value).__name__}."
                )
        if len({value.shape for value in values}) == 1 and values[0].ndim <= self._vectorized:
            return torch.stack(list(values), dim=-1)
        columns = [v.reshape(len(x), -1) if self._vectorized else v.reshape(-1) for v in values]
        for column, value in enumerate(columns):
            if value.shape[-1] != 1 and (self.label == "f" or self.names):
                raise ValueError(
                    f"{self.name_of(column)} must be one number for a point, but has shape "
                    f"{tuple(values[column].shape)}."
                )
        return torch.cat(columns, dim=-1)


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
    return (rows if rows.is_floating_point() else rows.double()).reshape(-1, rows.shape[-1])


def as_numbers(given: Any) -> Any:
    """Nested lists for NumPy, which cannot read a tensor on a device."""
    if isinstance(given, Tensor):
        return given.numpy(force=True)
    return list(map(as_numbers, given)) if isinstance(given, list | tuple) else given


def on_host(tensor: Tensor) -> Array:
    return tensor.numpy(force=True).astype(np.float64, copy=False)


def like(array: ArrayLike, tensor: Tensor) -> Tensor:
    return torch.as_tensor(array, dtype=tensor.dtype, device=tensor.device)


def position_of(argument: str, key: object, names: tuple[str, ...] | None, count: int) -> int:
    """The column of an objective that the user gives by name or by position."""
    if names is not None and key in names:
        return names.index(str(key))
    if isinstance(key, Integral) and not isinstance(key, bool) and -count <= int(key) < count:
        return int(key) % count
    known = f"the positions 0 to {count - 1}" if names is None else str(list(names))
    raise ValueError(f"{argument} has {key!r}, but the objectives are {known}.")
