"""How a batch is laid out: Q is (groups, m, m), and p is (groups, rows, m).

The rows of a group share their Q, so a Q that is broadcast stays one matrix, as does its gradient.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from torchmoo._basics.tensors import Array
from torchmoo._qp.scaling import symmetric

_PIECE = 1 << 20  # entries of Q that are worked on at a time; a solver holds some ten such arrays


def grouped(Q: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """Q and p in that layout, and the way back for θ. ``p`` has the shape of the whole batch."""
    shape, tasks = p.shape, p.shape[-1]
    own = (1,) * (p.ndim + 1 - Q.ndim) + Q.shape[:-2]
    Q = Q.reshape(-1, tasks, tasks)
    if math.prod(own) in (1, p.numel() // tasks):
        return Q, p.reshape(len(Q), -1, tasks), lambda theta: theta.reshape(shape)
    order = [*sorted(range(len(own)), key=lambda dim: own[dim] == 1), len(own)]
    moved, back = p.permute(order), np.argsort(order).tolist()
    return Q, moved.reshape(len(Q), -1, tasks), lambda t: t.reshape(moved.shape).permute(back)


def without_repeats(Q: Tensor) -> Tensor:
    """Undo an `expand`, which any conversion would turn into copies."""
    return Q[tuple(slice(None if stride else 1) for stride in Q.stride()[:-2])]


def pieces(Q: Array, rows: int) -> Iterator[tuple[slice, Array]]:
    """Runs of consecutive problems, each with a symmetric matrix for every problem in it."""
    count, size = len(Q) * rows, max(1, _PIECE // Q[0].size)
    for start in range(0, count, size):
        groups = np.arange(start, min(start + size, count)) // rows
        matrices = symmetric(Q[groups[0] : groups[-1] + 1])
        if len(matrices) == 1 < len(groups):
            matrices = np.broadcast_to(matrices, (len(groups), *Q.shape[1:]))
        elif len(matrices) < len(groups):
            matrices = matrices[groups - groups[0]]
        yield slice(start, start + size), matrices
