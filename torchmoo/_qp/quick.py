"""A short cut for one well-behaved problem, where the exact solver's calls cost the most."""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf

from torchmoo._qp.exact import least_norm_point
from torchmoo._qp.scaling import Array

_WIDEST_RANGE = 1e8  # of the diagonal
_TOLERANCE = 1e-13


def solve_quickly(Q: Array, p: Array) -> Array | None:
    """The minimiser, or None if the input is doubtful or the answer cannot be verified."""
    if len(p) == 2:
        return _solve_pair(*Q.ravel().tolist(), *p.tolist())
    diagonal, costs = Q.diagonal(), p.tolist()
    entries = diagonal.tolist()
    unit, least = min(entries), min(costs)
    if not (max(entries) < _WIDEST_RANGE * unit and math.isfinite(sum(entries) + sum(costs))):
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


def _solve_pair(a: float, b: float, c: float, d: float, p: float, q: float) -> Array | None:
    cross = (b + c) / 2
    first, second = d - cross + (q - p), a - cross - (q - p)  # they sum to the curvature
    is_semidefinite = a >= 0 and d >= 0 and abs(cross) <= math.sqrt(a) * math.sqrt(d)
    if not (is_semidefinite and 0 < first + second < math.inf):
        return None
    first, second = max(first, 0.0), max(second, 0.0)
    return np.array([first / (first + second), second / (first + second)])
