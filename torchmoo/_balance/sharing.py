"""How much of a goal's gradient lies in parameters that another goal depends on too.

Goals compete only there. A head's own parameters often hold most of the gradient, and under Adam a
coefficient does nothing to them. One `Linear(width, tasks)` is the commonest head, so this goes by
a parameter's rows, meaning its first dimension. Neighbouring rows form blocks.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from torchmoo._basics.tensors import Array, Vectors, copies, is_sharded, working_dtype

# So many blocks of a parameter tell a head's tasks apart, and keep a checkpoint small. And two
# batches touch the same blocks of a large embedding, though hardly ever the same rows.
_MOST_BLOCKS = 256

# A gradient on the host. For each parameter it has the parameter's position, a mask with a bit for
# each block that is not zero, and the squared norm.
Parts: TypeAlias = list[list[Any]]


class Blocks(NamedTuple):
    """This rank's part of one parameter's gradient."""

    position: int
    first: int  # The block at which this rank's rows begin.
    copies: float  # So many ranks hold these rows.
    norms: Tensor  # Those of the blocks, still on the device.


def blocks_of(params: Sequence[Tensor], gradient: Vectors, ranks: int) -> list[Blocks]:
    blocks = []
    for position, part in gradient.items():
        if not part.numel():
            continue
        param = params[position]
        norms = _row_norms(part)
        start = 0
        rows = len(norms)
        if is_sharded(param):
            start = _first_row(param)
            rows = len(param)
        size = math.ceil(rows / _MOST_BLOCKS)
        if size > 1:
            norms = pad(norms, (start % size, -(start + len(norms)) % size))
            norms = vector_norm(norms.view(-1, size), dim=1)
        blocks.append(Blocks(position, start // size, copies(param, ranks), norms))
    return blocks


def parts_of(blocks: Sequence[Blocks], norms: Array) -> Parts:
    """``norms`` begin with those of the blocks, end to end, on the host."""
    parts = []
    for block in blocks:
        own = norms[: len(block.norms)]
        norms = norms[len(block.norms) :]
        mask = int.from_bytes(np.packbits(own != 0, bitorder="little").tobytes(), "little")
        if mask:
            length = math.hypot(*own.tolist())
            parts.append([block.position, mask << block.first, length * length / block.copies])
    return parts


def joined(weighted: Iterable[tuple[float, Parts]]) -> Parts:
    """The union of the masks, and a weighted sum of the squares."""
    total: dict[int, list[Any]] = {}
    for weight, parts in weighted:
        for position, mask, square in parts:
            _, earlier_mask, earlier_square = total.get(position, (position, 0, 0.0))
            total[position] = [position, earlier_mask | mask, earlier_square + weight * square]
    return list(total.values())


def square_of(parts: Parts) -> float:
    return float(sum(square for _, _, square in parts))


def shared_blocks(gradients: Iterable[Parts]) -> dict[int, int]:
    """For each parameter's position, a mask of the blocks that two of the gradients have."""
    once: dict[int, int] = defaultdict(int)
    twice: dict[int, int] = defaultdict(int)
    for parts in gradients:
        for position, mask, _ in parts:
            twice[position] |= once[position] & mask
            once[position] |= mask
    return twice


def shared_square(parts: Parts, shared: Mapping[int, int]) -> float:
    """The squared norm in those blocks. Within a parameter, a gradient's blocks count alike."""
    total = 0.0
    for position, mask, square in parts:
        total += square * (mask & shared[position]).bit_count() / mask.bit_count()
    return total


def _row_norms(part: Tensor) -> Tensor:
    if part.is_sparse:
        part = part.coalesce()
        squares = _row_norms(part.values()).square()
        return squares.new_zeros(len(part)).index_add_(0, part.indices()[0], squares).sqrt_()
    if part.is_complex():
        part = torch.view_as_real(part)
    rows = part if part.ndim > 1 else part.reshape(-1, 1)
    norms: Tensor = vector_norm(rows, dim=tuple(range(1, rows.ndim)), dtype=working_dtype(part))
    return norms


def _first_row(param: Any) -> int:
    """Of this rank's shard, as `torch.chunk` cuts it."""
    start = 0
    rows = len(param)
    mesh = param.device_mesh
    dimensions = zip(mesh.shape, mesh.get_coordinate(), param.placements, strict=True)
    for ranks, rank, placement in dimensions:
        if getattr(placement, "dim", None) == 0:
            rows = math.ceil(rows / ranks)
            start += rank * rows
    return start
