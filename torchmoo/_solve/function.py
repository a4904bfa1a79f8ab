"""The user's function, evaluated on a batch of points."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmoo._solve.arrays import like, on_host

Function: TypeAlias = Callable[[Tensor], Tensor | Sequence[Tensor] | Mapping[str, Tensor]]

_TALL = 4  # With more values than this for each variable, differentiating twice is cheaper.
_FEW_PASSES = 3  # A loop makes so many backward passes faster than vmap does.
_AGREEMENT = 1e-5  # The relative error of a Jacobian by double backward that float32 can reach.
_KINDS = {"f": "objective", "constraints": "constraint", "equalities": "equality"}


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
        self._can_vmap = True
        self._has_vmapped = False
        self._can_batch_backward = True
        self._can_differentiate_twice = True
        self._required_dtype: torch.dtype | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if self._required_dtype is None:
            values = self._at_batch(x)
        else:
            values = self._at_batch(x.to(self._required_dtype))
        if values.ndim == 1 and self.label != "f":
            values = values[:, None]
        if values.ndim != 2 or len(values) != len(x) or values.shape[1] == 0:
            if self._vectorized:
                shapes = f"(batch, m), not {tuple(values.shape)}"
            else:
                shapes = f"(m,), not {tuple(values.shape[1:])}"
            raise ValueError(f"{self.label} must return values of shape {shapes}.")
        # The function may have moved x to its model's device.
        return values.to(x.device).to(x.dtype)

    @property
    def is_looped(self) -> bool:
        """Whether it has to be called once for each point."""
        return not (self._vectorized or self._can_vmap)

    def name_of(self, column: int) -> str:
        name = column if self.names is None else self.names[column]
        return f"{_KINDS[self.label]} {name!r}"

    def first_call(self, x: Tensor) -> Tensor:
        """Find out what f needs, and say so where that cannot be given."""
        try:
            return self(x)
        except (RuntimeError, TypeError, AttributeError) as error:
            if _is_about_dtypes(error):
                self._required_dtype = torch.float32 if x.dtype == torch.float64 else torch.float64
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
            if self._can_differentiate_twice and values.shape[1] > _TALL * x.shape[1]:
                jacobian = self._jacobian_by_double_backward(values, x)
                if jacobian is not None:
                    return values.detach(), jacobian
                self._can_differentiate_twice = False
        return values.detach(), self._jacobian(values, x)

    def _jacobian_by_double_backward(self, values: Tensor, x: Tensor) -> Tensor | None:
        """Jᵀu is linear in u, so its own Jacobian takes one pass for each variable."""
        u = like(np.random.default_rng(0).uniform(1, 2, values.shape[1]), x)
        u = u.expand_as(values).requires_grad_()
        try:
            (product,) = torch.autograd.grad(values, x, u, retain_graph=True, create_graph=True)
            jacobian = self._jacobian(product, u).mT
        except RuntimeError:
            return None
        # A hand-written backward may have no derivative of its own, and then the two disagree.
        terms = u.detach()[:, :, None] * jacobian
        errors = (terms.sum(1) - product).abs()
        if (errors > _AGREEMENT * terms.abs().sum(1)).any():
            return None
        return jacobian

    def _jacobian(self, outputs: Tensor, x: Tensor) -> Tensor:
        if not outputs.requires_grad:
            return x.new_zeros(*outputs.shape, x.shape[1])
        seeds = torch.eye(outputs.shape[1], dtype=x.dtype, device=x.device)[:, None, :]
        seeds = seeds.expand(-1, *outputs.shape)
        if len(seeds) > _FEW_PASSES and self._can_batch_backward:
            # Not every graph can be vmapped. A real fault will recur in the loop below.
            with suppress(RuntimeError):
                (batched,) = torch.autograd.grad(
                    outputs, x, seeds, retain_graph=True, is_grads_batched=True
                )
                return batched.transpose(0, 1)
            self._can_batch_backward = False
        rows: list[Tensor] = []
        for seed in seeds:
            rows += torch.autograd.grad(outputs, x, seed, retain_graph=True, materialize_grads=True)
        return torch.stack(rows, dim=1)

    def _takes_arrays(self, x: Tensor) -> bool:
        array: Any = on_host(x if self._vectorized else x[0]).copy()
        try:
            values: Any = self._f(array)
            entries = values.values() if isinstance(values, Mapping) else values
            return any(isinstance(entry, np.generic | np.ndarray) for entry in entries)
        except Exception:
            return False

    def _at_batch(self, x: Tensor) -> Tensor:
        if self._vectorized:
            return self._at(x)
        # One point goes faster without vmap, but the first call has to show whether vmap works.
        if self._can_vmap and (len(x) > 1 or not self._has_vmapped):
            try:
                batch: Tensor = torch.vmap(self._at)(x)
                self._has_vmapped = True
                return batch
            except RuntimeError:
                # Branches, item() and writes in place do this. A real fault will recur below.
                self._can_vmap = False
        return torch.stack([self._at(point) for point in x.unbind()])

    def _at(self, x: Tensor) -> Tensor:
        """Call f, and join whatever it returns into one tensor."""
        values = self._f(x)
        self._refuse_comparisons(values)
        if isinstance(values, Tensor):
            return values
        entries = self._entries(values)
        if len({entry.shape for entry in entries}) == 1 and entries[0].ndim <= self._vectorized:
            return torch.stack(entries, dim=-1)

        shape = (len(x), -1) if self._vectorized else (-1,)
        columns = [entry.reshape(shape) for entry in entries]
        for column, entry in enumerate(columns):
            if entry.shape[-1] != 1 and (self.label == "f" or self.names):
                raise ValueError(
                    f"{self.name_of(column)} must be one number for a point, but has shape "
                    f"{tuple(entries[column].shape)}."
                )
        return torch.cat(columns, dim=-1)

    def _refuse_comparisons(self, values: object) -> None:
        if isinstance(values, Mapping):
            entries = list(values.values())
        elif isinstance(values, Sequence):
            entries = list(values)
        else:
            entries = [values]
        if any(isinstance(entry, Tensor) and entry.dtype == torch.bool for entry in entries):
            raise ValueError(
                f"{self.label} must return numbers, not comparisons: for a <= b or a == b, "
                "return a - b."
            )

    def _entries(self, values: Sequence[Tensor] | Mapping[str, Tensor]) -> list[Tensor]:
        """The tensors of a sequence, or those of a dict in the order of their names."""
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
        return list(values)


def _is_about_dtypes(error: Exception) -> bool:
    message = str(error)
    if "float64 dtype" in message:  # The device has no float64.
        return True
    phrases = ("dtype", "scalar type", "should be the same")
    return isinstance(error, RuntimeError) and any(phrase in message for phrase in phrases)


def position_of(argument: str, key: object, names: tuple[str, ...] | None, count: int) -> int:
    """The column of an objective that the user gives by name or by position."""
    if names is not None and key in names:
        return names.index(str(key))
    if isinstance(key, Integral) and not isinstance(key, bool) and -count <= int(key) < count:
        return int(key) % count
    known = f"the positions 0 to {count - 1}" if names is None else str(list(names))
    raise ValueError(f"{argument} has {key!r}, but the objectives are {known}.")
