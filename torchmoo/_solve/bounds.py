"""Read the user's bounds and starts."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmoo._basics.tensors import Array
from torchmoo._solve.arrays import as_numbers, as_rows, like, on_host

Bounds: TypeAlias = tuple[Tensor | ArrayLike, Tensor | ArrayLike]


class Box(NamedTuple):
    lower: Tensor
    upper: Tensor

    @property
    def has_no_bounds(self) -> bool:
        return bool((self.lower.isinf() & self.upper.isinf()).all())

    @property
    def is_bounded(self) -> bool:
        return bool((self.lower.isfinite() & self.upper.isfinite()).all())

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)


def read_starts(
    name: str, x0: Tensor | ArrayLike | None, bounds: Bounds | None
) -> tuple[Tensor, Box]:
    """The starts as rows, and the box in their type. Without starts, the box's middle is one."""
    try:
        given = (-np.inf, np.inf) if bounds is None else tuple(bounds)
        given_lower, given_upper = given
        lower, upper = np.broadcast_arrays(_side(given_lower, -np.inf), _side(given_upper, np.inf))
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a pair (lower, upper). Each side is a number, or has one number for "
            f"each variable. These are not: {bounds!r}."
        ) from None
    has_room = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not has_room.all():
        at = np.argmin(has_room)
        raise ValueError(
            f"bounds leave no room for variable {at}: its lower bound is {lower.flat[at]} and its "
            f"upper bound {upper.flat[at]}. They are (lower, upper), not a pair for each variable."
        )

    if x0 is not None:
        starts = as_rows(name, x0)
    elif lower.ndim == 1 and len(lower):
        starts = _middle(lower, upper, given)
    else:
        raise ValueError(f"Give {name}, or bounds with one number for each variable.")
    if lower.shape not in ((), starts.shape[1:]):
        raise ValueError(
            f"bounds have shape {lower.shape}, but {name} has {starts.shape[1]} variables."
        )
    box = Box(
        lower=_rounded_inward(lower, upper, starts, sign=1),
        upper=_rounded_inward(upper, lower, starts, sign=-1),
    )
    return starts, box


def _side(side: Any, infinity: float) -> Array:
    """One side of the bounds, with ``infinity`` for each None."""
    if isinstance(side, Tensor):
        return on_host(side)
    entries = np.array(as_numbers(side), object)
    is_none = np.equal(entries, np.array(None))
    return np.where(is_none, infinity, entries).astype(float)


def _middle(lower: Array, upper: Array, given: tuple[Any, ...]) -> Tensor:
    """It has the type and the device of bounds that were given as tensors."""
    is_finite = np.isfinite(lower) & np.isfinite(upper)
    middle = np.where(is_finite, lower, 0) / 2 + np.where(is_finite, upper, 0) / 2
    starts = torch.from_numpy(middle[None])
    for side in given:
        if isinstance(side, Tensor) and side.is_floating_point() and side.ndim:
            return as_rows("bounds", like(starts, side))
    return starts


def _rounded_inward(side: Array, opposite: Array, starts: Tensor, sign: int) -> Tensor:
    """Rounding to float32 must not widen the box."""
    rounded = like(side.copy(), starts)
    is_outside = torch.as_tensor(sign * on_host(rounded) < sign * side, device=starts.device)
    inward = rounded.nextafter(like(opposite.copy(), starts))
    return torch.where(is_outside, inward, rounded).expand(starts.shape[1])
