"""Short cuts for problems whose Q is positive definite."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf

from torchmoo._basics.tensors import Array
from torchmoo._qp.exact import least_norm_point
from torchmoo._qp.faces import face_of, minimiser_on

_WIDEST_RANGE = 1e8  # of the diagonal
_TOLERANCE = 1e-13  # of the optimality conditions: a few hundred roundings
_MOST_PIVOTS = 10  # about four are usual; block pivoting can cycle, and ties make it


def solve_quickly(Q: Array, p: Array) -> Array | None:
    """The minimiser, or None if the input is unusual or the answer cannot be verified."""
    diagonal, costs = Q.diagonal(), p.tolist()
    entries = diagonal.tolist()
    unit, least = min(entries), min(costs)
    if not (max(entries) < _WIDEST_RANGE * unit and math.isfinite(sum(entries) + sum(costs))):
        return None
    if math.isinf((1 + max(costs) - least) / unit):  # Q has all but underflowed
        return None
    a = np.sqrt(unit / diagonal)
    scaled = a / unit
    H = (Q + Q.T) * (0.5 * a[:, None] * scaled)
    q = (p - least) * scaled
    root, failed = dpotrf(H)
    if failed or (z := least_norm_point(root, q, a)) is None:
        return None
    gradient = H.dot(z) + q
    slope = (gradient - z.dot(gradient) * a).tolist()
    return a * z if min(slope) > -_TOLERANCE * (1 + z.dot(q)) else None


def solve_by_pivoting(Q: Array, p: Array) -> Array:
    """The minimisers of a symmetric batch, with rows of NaN for the problems that it cannot solve.

    It is block principal pivoting (Júdice and Pires, 1994): solve on a face, drop all tasks with
    negative weight, take in all that want weight, and repeat until the face stays.
    """
    solution = np.full_like(p, np.nan)
    with np.errstate(all="ignore"):
        if not math.isfinite(Q.sum() + p.sum()):
            return solution
        distinct = torch.from_numpy(Q if Q.strides[0] else Q[:1].copy())  # it may be broadcast
        is_open = np.resize(torch.linalg.cholesky_ex(distinct.mT).info.numpy() == 0, len(p))
        rows, p = np.arange(len(p)), p - p.min(1, keepdims=True)
        free = _first_face(Q.diagonal(0, 1, 2), p)
        for _ in range(_MOST_PIVOTS):
            if not is_open.all():
                if not is_open.any():
                    break
                rows, Q, p, free = rows[is_open], Q[is_open], p[is_open], free[is_open]
            try:
                theta = minimiser_on(face := face_of(Q, free), Q, p)
            except np.linalg.LinAlgError:
                break
            slope = (Q @ theta[:, :, None])[:, :, 0] + p
            wants_weight = slope < np.einsum("bi,bi->b", slope, face.vertex)[:, None]
            free, before = np.where(free, theta > 0, wants_weight), free
            is_open = (free != before).any(1)
            solution[rows] = np.where(is_open[:, None], np.nan, theta)
            is_open &= free.any(1)
    return solution


def _first_face(diagonal: Array, p: Array) -> NDArray[np.bool_]:
    """A guess that ignores all of Q but its diagonal: two rounds of Michelot's projection."""
    weights = 1 / diagonal
    for _ in range(2):
        threshold = (1 + (weights * p).sum(1, keepdims=True)) / weights.sum(1, keepdims=True)
        free: NDArray[np.bool_] = p <= threshold
        weights = weights * free
    return free
