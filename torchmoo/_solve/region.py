"""Read bounds and starts, and write linearised constraints as rows of a step's subproblem."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmoo._basics.tensors import TINY, Array
from torchmoo._qp import BoxProblem, solve_in_box
from torchmoo._solve.function import as_numbers, as_rows, like, on_host

Bounds: TypeAlias = tuple[Tensor | ArrayLike, Tensor | ArrayLike]

FEASIBLE = 1e-6  # the most that a constraint may exceed zero
INDISTINCT = 100  # times their type's epsilon: values that are closer may differ by rounding alone
NUDGE = 1e-3  # of a variable's size: a move that shows a slope, and stays near
_FLAT = 1e-12  # a constraint's slope below this share of its value is none
_HARD = 1e4  # a constraint's row that is this much longer than the objectives' hardly yields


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
        lower, upper = (_side(s, end) for s, end in zip(given, (-np.inf, np.inf), strict=True))
        lower, upper = np.broadcast_arrays(lower, upper)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a pair (lower, upper). Each side is a number, or has one number for "
            f"each variable. These are not: {bounds!r}."
        ) from None
    is_sound = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not is_sound.all():
        at = np.argmin(is_sound)
        raise ValueError(
            f"bounds leave no room for variable {at}: its lower bound is {lower.flat[at]} and its "
            f"upper bound {upper.flat[at]}. They are (lower, upper), not a pair for each variable."
        )

    if x0 is not None:
        starts = as_rows(name, x0)
    elif lower.ndim == 1 and len(lower):
        is_finite = np.isfinite(lower) & np.isfinite(upper)
        middle = np.where(is_finite, lower, 0) / 2 + np.where(is_finite, upper, 0) / 2
        starts = torch.from_numpy(middle[None])
        tensors = [s for s in given if isinstance(s, Tensor) and s.is_floating_point() and s.ndim]
        starts = as_rows("bounds", like(starts, tensors[0])) if tensors else starts
    else:
        raise ValueError(f"Give {name}, or bounds with one number for each variable.")
    if lower.shape not in ((), starts.shape[1:]):
        raise ValueError(
            f"bounds have shape {lower.shape}, but {name} has {starts.shape[1]} variables."
        )

    sides = []
    for side, other, sign in ((lower, upper, 1), (upper, lower, -1)):
        rounded = like(side.copy(), starts)
        # Rounding to float32 must not widen the box.
        is_outside = torch.as_tensor(sign * on_host(rounded) < sign * side, device=starts.device)
        inward = rounded.nextafter(like(other.copy(), starts))
        sides.append(torch.where(is_outside, inward, rounded))
    return starts, Box(*(side.expand(starts.shape[1]) for side in sides))


def _side(side: Any, end: float) -> Array:
    if isinstance(side, Tensor):
        return on_host(side)
    entries = np.array(as_numbers(side), object)
    return np.where(np.equal(entries, np.array(None)), end, entries).astype(float)


def constraint_rows(
    objectives: Array, normals: Array, values: Array, length: float
) -> tuple[Array, Array]:
    """A factor and an offset for each constraint.

    The factor makes its gradient ``length`` times as long as the objectives' longest. The offset
    takes away one that is met and flat, such as a hinge, which would block every direction.
    """
    longest = np.linalg.norm(objectives, axis=2).max(1, keepdims=True)
    longest, sizes = np.where(longest > 0, longest, 1.0), np.linalg.norm(normals, axis=2)
    is_idle = (sizes == 0) & (values <= 0)
    factors = length * longest / np.maximum(sizes, _FLAT * abs(values) + TINY**0.5)
    return factors * ~is_idle, -longest / _FLAT * is_idle


def with_constraints(
    problem: BoxProblem, normals: Array, values: Array, equalities: int
) -> BoxProblem:
    """Add values + normals·v ≤ 0, which yield only if they cannot be met; for the last, = 0."""
    if end := values.shape[1] - equalities:
        factors, offsets = constraint_rows(problem.G, normals[:, :end], values[:, :end], _HARD)
        problem = problem._replace(
            G=np.concatenate([problem.G, factors[:, :, None] * normals[:, :end]], axis=1),
            b=np.concatenate([problem.b, factors * values[:, :end] + offsets], axis=1),
        )
    return problem.with_equalities(normals[:, end:], values[:, end:])


def steepest_step(
    G: Array, size: Array, low: Array, high: Array, normals: Array, values: Array, equalities: int
) -> Array:
    problem = BoxProblem(G, np.zeros(G.shape[:2]), np.zeros_like(low), size, low, high)
    return solve_in_box(with_constraints(problem, normals, values, equalities))[1]


def no_feasible_point(least: float) -> ValueError:
    return ValueError(
        f"No feasible point was found: at best, a constraint still fails by {least:.3g}. "
        "A point is feasible where all constraints are at most 0, and all equalities are 0. Check "
        "their signs and the bounds, or give a feasible start."
    )
