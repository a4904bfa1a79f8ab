"""Quick solvers for the usual problems. Each declines a problem that it cannot be sure of."""

import math

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf

from torchmoo._basics.tensors import Array, Indices, Mask
from torchmoo._qp.exact import least_norm_point
from torchmoo._qp.faces import face_of, minimiser_on

_WIDEST_RANGE = 1e8  # Of the diagonal. Beyond it, the rescaling in scaling.py is needed.
_TOLERANCE = 1e-13  # Of the optimality conditions: a few hundred roundings.
_MOST_PIVOTS = 10  # About four are usual. Block pivoting can cycle, and ties make it do so.


def solve_pairs(Q: Array, p: Array, rounding: float) -> Array | None:
    """The closed form for two tasks, or None if the input is unusual."""
    diagonal = Q.diagonal(0, -2, -1)
    cross = (Q[..., 0, 1:] + Q[..., 1, :1]) / 2
    with np.errstate(all="ignore"):
        # These sum to the curvature. Where there is none, and p is even, any θ is as good.
        shares = np.maximum(diagonal[..., ::-1] - cross + (p[..., ::-1] - p), 0.0)
        shares += ~shares.any(-1, keepdims=True)
        total = shares[..., :1] + shares[..., 1:]
        roots = np.sqrt(diagonal)
        is_semidefinite = abs(cross) <= roots[..., :1] * roots[..., 1:] * (1 + min(rounding, 1))
    if not (is_semidefinite & np.isfinite(total)).all():
        return None
    theta: Array = shares / total
    return theta


def solve_by_nnls(Q: Array, p: Array) -> Array | None:
    """One problem's minimiser, or None if the input is unusual or the answer is not verified."""
    diagonal = Q.diagonal()
    # For so few numbers, Python's own are faster than NumPy's.
    entries = diagonal.tolist()
    costs = p.tolist()
    unit = min(entries)
    least_cost = min(costs)
    if not math.isfinite(sum(entries) + sum(costs)) or max(entries) >= _WIDEST_RANGE * unit:
        return None
    if math.isinf((1 + max(costs) - least_cost) / unit):  # Q has all but underflowed.
        return None

    # This is the `ScaledQP` of scaling.py, without its guards.
    a = np.sqrt(unit / diagonal)
    factors = a / unit
    H = (Q + Q.T) * (0.5 * a[:, None] * factors)
    q = (p - least_cost) * factors
    root, has_failed = dpotrf(H)
    if has_failed:
        return None
    z = least_norm_point(root, q, a)
    if z is None:
        return None

    gradient = H.dot(z) + q
    slopes = gradient - z.dot(gradient) * a
    if min(slopes.tolist()) > -_TOLERANCE * (1 + z.dot(q)):
        theta: Array = a * z
        return theta
    return None


@np.errstate(all="ignore")
def solve_by_pivoting(Q: Array, p: Array) -> Array:
    """The minimisers of a symmetric batch, with rows of NaN for the problems that it cannot solve.

    It is block principal pivoting (Júdice and Pires, 1994): solve on a face, drop all tasks with
    negative weight, take in all that want weight, and repeat until the face stays.
    """
    solution = np.full_like(p, np.nan)
    if not math.isfinite(Q.sum() + p.sum()):
        return solution
    is_open = _is_positive_definite(Q)
    rows: Indices = np.arange(len(p))
    p = p - p.min(1, keepdims=True)
    free = _first_face(Q.diagonal(0, 1, 2), p)

    for _ in range(_MOST_PIVOTS):
        if not is_open.any():
            break
        if not is_open.all():
            rows = rows[is_open]
            Q = Q[is_open]
            p = p[is_open]
            free = free[is_open]
        face = face_of(Q, free)
        try:
            theta = minimiser_on(face, Q, p)
        except np.linalg.LinAlgError:
            break
        slope = (Q @ theta[:, :, None])[:, :, 0] + p
        wants_weight = slope < np.einsum("bi,bi->b", slope, face.vertex)[:, None]
        next_free = np.where(free, theta > 0, wants_weight)
        has_changed = (next_free != free).any(1)
        solution[rows] = np.where(has_changed[:, None], np.nan, theta)
        free = next_free
        is_open = has_changed & free.any(1)
    return solution


def _is_positive_definite(Q: Array) -> Mask:
    is_broadcast = Q.strides[0] == 0
    distinct = Q[:1].copy() if is_broadcast else Q
    errors = torch.linalg.cholesky_ex(torch.from_numpy(distinct).mT).info
    return np.resize(errors.numpy() == 0, len(Q))


def _first_face(diagonal: Array, p: Array) -> Mask:
    """A guess that ignores all of Q but its diagonal: two rounds of Michelot's projection."""
    weights = 1 / diagonal
    for _ in range(2):
        threshold = (1 + (weights * p).sum(1, keepdims=True)) / weights.sum(1, keepdims=True)
        free: Mask = p <= threshold
        weights = weights * free
    return free
