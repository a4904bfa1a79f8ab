"""Short cuts for two tasks, and for one well-behaved problem, where calls cost the most."""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf

from torchmoo._qp.exact import least_norm_point
from torchmoo._qp.scaling import Array

_WIDEST_RANGE = 1e8  # of the diagonal
_TOLERANCE = 1e-13


def solve_quickly(Q: Array, p: Array) -> Array | None:
    """The minimiser, or None if the input is doubtful or the answer cannot be verified."""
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


def solve_pairs(Q: Array, p: Array, rounding: float) -> Array | None:
    """The closed form for two tasks, or None if the input is doubtful."""
    diagonal, cross = Q.diagonal(0, -2, -1), (Q[..., 0, 1:] + Q[..., 1, :1]) / 2
    with np.errstate(all="ignore"):
        # These sum to the curvature. Where there is none, and p is even, any θ is as good.
        shares = np.maximum(diagonal[..., ::-1] - cross + (p[..., ::-1] - p), 1e-300)
        total, roots = shares[..., :1] + shares[..., 1:], np.sqrt(diagonal)
        is_sound = abs(cross) <= roots[..., :1] * roots[..., 1:] * (1 + min(rounding, 1))
    theta: Array | None = shares / total if (is_sound & np.isfinite(total)).all() else None
    return theta
