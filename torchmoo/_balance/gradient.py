"""The norm of a gradient, however it is spread over the ranks."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchmoo._autodiff.vectors import Vectors, is_sharded, lengths


def norms_by_copies(params: Sequence[Tensor], gradient: Vectors, ranks: int) -> list[Tensor]:
    """Norms, still on the device, whose squares add up over the ranks to the gradient's."""
    parts = {i: part.abs() if part.is_complex() else part for i, part in gradient.items()}
    if ranks == 1:
        return lengths(parts.values())
    alike: dict[float, list[Tensor]] = {}
    for index, part in parts.items():
        alike.setdefault(_copies(params[index], ranks), []).append(part)
    return [norm / math.sqrt(count) for count, some in alike.items() for norm in lengths(some)]


def _copies(param: Tensor, ranks: int) -> float:
    """How many of the ranks hold each of a parameter's coordinates.

    FSDP1's shards pass for copies. That scales all norms alike, which changes no weight.
    """
    if not is_sharded(param):
        return ranks
    spread: Any = param
    sizes = zip(spread.device_mesh.shape, spread.placements, strict=True)
    return float(ranks / math.prod(size for size, how in sizes if not how.is_replicate()))
