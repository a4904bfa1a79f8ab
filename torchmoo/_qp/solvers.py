"""Choose a solver for QPs that are NumPy arrays.

Two tasks have a closed form, and so has a diagonal Q. Otherwise a single problem tries SciPy's NNLS
first, and a batch tries block principal pivoting. What those cannot verify goes to the active-set
method in exact.py.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray

from torchmoo._basics.tensors import Array, inverse
from torchmoo._errors import NotFiniteError, warn
from torchmoo._qp import layout, with_qpth
from torchmoo._qp.diagonal import inverse_diagonal, solve_diagonal
from torchmoo._qp.exact import semidefinite, solve_exact
from torchmoo._qp.quick import solve_by_pivoting, solve_quickly
from torchmoo._qp.scaling import NO_WEIGHT, ScaledQP, rescale, symmetric

SOLVERS = ("auto", "qpth")
HOST = torch.device("cpu")


def solve_gram(
    Q: Array,
    p: Array,
    solver: str = "auto",
    start: Array | None = None,
    *,
    barred: NDArray[np.bool_] | None = None,
    tell: Callable[[str], None] = warn,
) -> Array:
    """θ for a Gram matrix of our own, whose negative eigenvalues can only be rounding."""
    matrices, rows = (-1, *Q.shape[-2:]), (-1, 1, p.shape[-1])
    if barred is not None:  # where all are, any θ will do
        costs = np.where(barred & ~barred.all(-1, keepdims=True), math.inf, p)
        p = with_bars_as_costs(Q.reshape(matrices), costs.reshape(rows)).reshape(p.shape)
    if solver != "qpth":
        return _exactly(Q, p, math.inf, start)
    theta = solve_by_qpth(Q.reshape(matrices), p.reshape(rows), math.inf, HOST, tell)
    return theta.reshape(p.shape)


def least_norm(gram: Array) -> float:
    """Of a vector in the convex hull of rows that have these inner products.

    It goes through rows that are each accurate next to their own length, as θᵀQθ would not be.
    """
    lengths = np.sqrt(gram.diagonal())
    eigenvalues, vectors = np.linalg.eigh(gram * inverse(lengths)[:, None] * inverse(lengths))
    rows = lengths[:, None] * vectors * np.sqrt(eigenvalues.clip(min=0))
    return float(np.linalg.norm(solve_gram(gram, np.zeros(len(gram))) @ rows))


def solve_batch(Q: Array, p: Array, rounding: float) -> Array:
    """For arrays as in layout.py. ``rounding`` is how far Q may be from semidefinite."""
    p = with_bars_as_costs(Q, p)
    if (inverses := inverse_diagonal(Q)) is not None:
        return solve_diagonal(inverses, p)
    vectors, pieces = p.reshape(-1, p.shape[2]), layout.pieces(Q, p.shape[1])
    parts = [_solve_piece(matrices, vectors[rows], rounding) for rows, matrices in pieces]
    return np.concatenate(parts).reshape(p.shape)


def _solve_piece(Q: Array, p: Array, rounding: float) -> Array:
    if len(p) == 1 or p.shape[1] <= 2:
        return _exactly(Q, p, rounding)
    theta = solve_by_pivoting(Q, p)
    if (is_left := np.isnan(theta).any(1)).any():
        theta[is_left] = _exactly(Q[is_left], p[is_left], rounding)
    return theta


def solve_by_qpth(
    Q: Array, p: Array, rounding: float, device: torch.device, tell: Callable[[str], None]
) -> Array:
    vectors, parts, has_missed = p.reshape(-1, p.shape[2]), [], False
    for rows, matrices in layout.pieces(Q, p.shape[1]):
        problem = scaled(matrices, vectors[rows], rounding)
        z, missed = with_qpth.solve_with_qpth(problem, device)
        parts.append(problem.a * z)
        has_missed |= bool(missed.any())
    if has_missed:
        tell(with_qpth.MISSED)
    return np.concatenate(parts).reshape(p.shape)


def with_bars_as_costs(Q: Array, p: Array) -> Array:
    """Each +inf becomes a cost at which that entry has no weight."""
    if np.isfinite(p).all():
        return p
    if not (p > -math.inf).all():
        raise NotFiniteError("p must be finite, or +inf to bar an entry, but it holds NaN or -inf.")
    if (is_empty := (is_barred := p == math.inf).all(2)).any():
        raise NotFiniteError(
            f"Every entry of p is +inf, and so barred, in {is_empty.sum()} of {is_empty.size} "
            "rows. θ must sum to 1: leave an entry of each row open, and mask its result instead."
        )
    p = np.where(is_barred, 0.0, p - p.min(2, keepdims=True))
    largest = np.nan_to_num(Q.diagonal(0, 1, 2), posinf=0).max(1)[:, None, None]
    cost = np.maximum(NO_WEIGHT * largest, p.max(2, keepdims=True))
    return np.where(is_barred, np.where(cost > 0, cost, 1.0), p)


def _exactly(Q: Array, p: Array, rounding: float, start: Array | None = None) -> Array:
    theta = None
    if p.shape[-1] == 2:
        theta = _solve_pairs(Q, p, rounding)
    elif p.size == p.shape[-1]:
        theta = solve_quickly(Q.reshape(p.size, p.size), p.reshape(-1))
    if theta is None:
        problem = scaled(Q, p, rounding)
        theta = problem.a * solve_exact(problem, None if start is None else start / problem.a)
    return theta.reshape(p.shape)


def scaled(Q: Array, p: Array, rounding: float) -> ScaledQP:
    for name, array in (("Q", Q), ("p", p)):
        if not np.isfinite(array).all():
            raise NotFiniteError(f"{name} must be finite, but it holds NaN or infinity.")
    problem = rescale(symmetric(Q), p.reshape(-1, p.shape[-1]))
    return problem._replace(H=semidefinite(problem.H, rounding))


def _solve_pairs(Q: Array, p: Array, rounding: float) -> Array | None:
    """The closed form for two tasks, or None if the input is unusual."""
    diagonal, cross = Q.diagonal(0, -2, -1), (Q[..., 0, 1:] + Q[..., 1, :1]) / 2
    with np.errstate(all="ignore"):
        # These sum to the curvature. Where there is none, and p is even, any θ is as good.
        shares = np.maximum(diagonal[..., ::-1] - cross + (p[..., ::-1] - p), 0.0)
        shares += ~shares.any(-1, keepdims=True)
        total, roots = shares[..., :1] + shares[..., 1:], np.sqrt(diagonal)
        is_sound = abs(cross) <= roots[..., :1] * roots[..., 1:] * (1 + min(rounding, 1))
    theta: Array | None = shares / total if (is_sound & np.isfinite(total)).all() else None
    return theta
