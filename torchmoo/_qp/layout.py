"""How a batch is laid out: Q is (groups, m, m), and p is (groups, rows, m).

The rows of a group share their Q, so a Q that is broadcast stays one matrix, as does its gradient.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from torchmoo._basics.tensors import Array
from torchmoo._qp.scaling import symmetric

_PIECE = 1 << 20  # The entries of Q that are solved at a time. A solver holds ten such arrays.


def grouped(Q: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """Q and p in that layout, and a function that undoes it for θ.

    ``p`` has the shape of the whole batch.
    """
    shape = p.shape
    tasks = shape[-1]
    batch_of_q = (1,) * (p.ndim + 1 - Q.ndim) + Q.shape[:-2]
    Q = Q.reshape(-1, tasks, tasks)
    if len(Q) in (1, math.prod(shape[:-1])):
        return Q, p.reshape(len(Q), -1, tasks), lambda theta: theta.reshape(shape)

    # The dimensions along which Q varies come first.
    order = sorted(range(len(batch_of_q)), key=lambda dim: batch_of_q[dim] == 1)
    order.append(len(order))
    moved = p.permute(order)

    def ungrouped(theta: Tensor) -> Tensor:
        return theta.reshape(moved.shape).permute(np.argsort(order).tolist())

    return Q, moved.reshape(len(Q), -1, tasks), ungrouped


def without_repeats(Q: Tensor) -> Tensor:
    """Undo an `expand`, which any conversion would turn into copies."""
    return Q[tuple(slice(None if stride else 1) for stride in Q.stride()[:-2])]


def pieces(Q: Array, rows: int) -> Iterator[tuple[slice, Array]]:
    """Runs of consecutive problems, each with a symmetric matrix for every problem in it."""
    count = len(Q) * rows
    size = max(1, _PIECE // Q[0].size)
    for start in range(0, count, size):
        groups = np.arange(start, min(start + size, count)) // rows
        matrices = symmetric(Q[groups[0] : groups[-1] + 1])
        if len(matrices) == 1 and len(groups) > 1:
            matrices = np.broadcast_to(matrices, (len(groups), *Q.shape[1:]))
        elif len(matrices) < len(groups):
            matrices = matrices[groups - groups[0]]
        yield slice(start, start + size), matrices
