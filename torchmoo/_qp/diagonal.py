"""A diagonal Q, as in sparsemax: the QP and its derivative have closed forms, found by sorting."""

import numpy as np
import torch
from torch import Tensor

from torchmoo._basics.tensors import Array

_RANGE = 1e150  # For a diagonal within this range, the sums of its inverses are finite.


def inverse_diagonal(Q: Array) -> Array | None:
    """Its shape is (groups, 1, m). It is None unless every Q is diagonal and positive."""
    diagonal = Q.diagonal(0, 1, 2)
    if Q[0, 0, 1:].any() or np.count_nonzero(Q) != diagonal.size:  # The first test is quick.
        return None
    if not ((diagonal > 1 / _RANGE) & (diagonal < _RANGE)).all():
        return None
    return 1 / diagonal[:, None, :]


def solve_diagonal(inverse: Array, p: Array) -> Array:
    """θᵢ = max(0, level − pᵢ) / Qᵢᵢ, at the level where θ sums to 1.

    The level rises through the sorted costs. No term is negative, so no digits cancel.
    """
    order = p.argsort(-1)
    costs = np.take_along_axis(p, order, -1)
    widths = np.take_along_axis(inverse, order, -1).cumsum(-1)
    with np.errstate(over="ignore"):
        # The sum of θ when the level reaches each cost.
        sums = np.zeros_like(p)
        np.cumsum(np.diff(costs) * widths[..., :-1], -1, out=sums[..., 1:])
        last = (sums < 1).sum(-1, keepdims=True) - 1
        cost, total, width = (np.take_along_axis(part, last, -1) for part in (costs, sums, widths))
        theta: Array = np.where(p <= cost, (cost - p + (1 - total) / width) * inverse, 0.0)
    return theta


def times_face_inverse(inverse: Array, free: Tensor, vectors: Tensor) -> Tensor:
    """M v, for the M of derivative.py: the inverse diagonal times v less its weighted mean."""
    weights = torch.from_numpy(inverse) * free
    # v is measured from the entry that dominates the mean, whose difference would else be lost.
    largest = torch.zeros_like(weights).scatter_(-1, weights.argmax(-1, keepdim=True), 1.0)
    vectors = vectors - (vectors * largest).sum(-1, keepdim=True)
    mean = (weights * vectors).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    return weights * (vectors - mean)
