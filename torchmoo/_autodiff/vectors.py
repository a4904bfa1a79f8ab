"""Vectors in parameter space, held as one tensor for each parameter."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

# By the parameter's position in the optimizer. A missing one counts as zero.
Vectors: TypeAlias = dict[int, Tensor]


def working_dtype(param: Tensor) -> torch.dtype:
    """Sums over tasks and steps need more digits than a 16-bit parameter has."""
    return torch.float64 if param.dtype == torch.float64 else torch.float32


def to_floats(scalars: Sequence[Tensor]) -> list[float]:
    """Read scalars in one transfer from the device."""
    if not scalars:
        return []
    if len({scalar.device for scalar in scalars}) > 1:
        scalars = [scalar.to(scalars[0].device) for scalar in scalars]
    with torch.no_grad():
        return torch.stack(list(scalars)).tolist()


def inner(left: Vectors, right: Vectors) -> float:
    products = []
    for index in sorted(left.keys() & right.keys()):
        dtype = working_dtype(left[index])
        products.append(left[index].reshape(-1).to(dtype) @ right[index].reshape(-1).to(dtype))
    return sum(to_floats(products))


def lengths(vectors: Vectors) -> dict[int, float]:
    """The norm of each parameter's part."""
    by_type = defaultdict(list)
    for index, part in vectors.items():
        by_type[working_dtype(part)].append(index)
    found: dict[int, float] = {}
    for dtype, indices in by_type.items():
        norms = torch._foreach_norm([vectors[index] for index in indices], dtype=dtype)
        found.update(zip(indices, to_floats(norms), strict=True))
    return found


def norm(vectors: Vectors) -> float:
    return math.hypot(*lengths(vectors).values())
