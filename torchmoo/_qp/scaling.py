"""Rescale a batch of simplex QPs so that rounding treats every task alike."""

from typing import NamedTuple

import numpy as np

from torchmoo._basics.tensors import Array, Mask

# A gradient that is smaller still, next to the largest, is scaled as if it had this size.
_SMALLEST_RATIO = 1e-8
# A task that costs so many times Q's largest entry more than the best one gets no weight.
NO_WEIGHT = 4


class ScaledQP(NamedTuple):
    """Minimise ½ zᵀHz + qᵀz over z ≥ 0 with aᵀz = 1. Then θ = a·z.

    H has a unit diagonal, and z is measured in units of the smallest gradient.
    """

    H: Array
    q: Array
    a: Array
    unit: Array  # The objective was divided by this.

    def take(self, rows: Mask) -> "ScaledQP":
        if rows.all():
            return self
        return ScaledQP(*(part[rows] for part in self))


def symmetric(Q: Array) -> Array:
    """The symmetric part, with one dimension for the batch."""
    halves = 0.5 * Q.reshape(-1, *Q.shape[-2:])
    return halves + halves.swapaxes(1, 2)


def rescale(Q: Array, p: Array) -> ScaledQP:
    """Scale symmetric ``Q`` of shape (batch, m, m) and ``p`` of shape (batch, m)."""
    diagonal = Q.diagonal(axis1=1, axis2=2)
    best_task = (0.5 * diagonal + p).argmin(1)
    # A constant added to p changes nothing on the simplex, but a large one costs digits.
    p = p - p[np.arange(len(p)), best_task, None]

    largest = np.abs(Q).max((1, 2))[:, None]  # It is on the diagonal if Q is semidefinite.
    if not (largest > 0).all():  # A linear program takes its scale from p.
        spread = p.max(1, keepdims=True)
        spread = np.where(spread > 0, spread, 1.0)
        largest = np.where(largest > 0, largest, spread)
    smallest = np.where(diagonal > 0, diagonal, largest).min(1, keepdims=True)
    unit = np.maximum(smallest, largest * _SMALLEST_RATIO**2)
    a = np.sqrt(unit / np.maximum(diagonal, unit))

    p = np.minimum(p, NO_WEIGHT * largest)
    H = Q / unit[:, :, None] * (a[:, :, None] * a[:, None, :])
    return ScaledQP(H, p / unit * a, a, unit)
