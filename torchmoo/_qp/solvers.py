"""Choose a solver for QPs that are NumPy arrays.

Two tasks have a closed form, and so has a diagonal Q. Otherwise a single problem tries SciPy's NNLS
first, and a batch tries block principal pivoting. What those cannot verify goes to the active-set
method in exact.py.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from torchmoo._basics.tensors import Array, Mask, inverse
from torchmoo._errors import NotFiniteError, warn
from torchmoo._qp import layout, with_qpth
from torchmoo._qp.diagonal import inverse_diagonal, solve_diagonal
from torchmoo._qp.exact import semidefinite, solve_exact
from torchmoo._qp.quick import solve_by_nnls, solve_by_pivoting, solve_pairs
from torchmoo._qp.scaling import NO_WEIGHT, ScaledQP, rescale, symmetric

SOLVERS = ("auto", "qpth")
HOST = torch.device("cpu")


def solve_gram(
    Q: Array,
    p: Array,
    solver: str = "auto",
    start: Array | None = None,
    *,
    masked: Mask | None = None,
    tell: Callable[[str], None] = warn,
) -> Array:
    """θ for a Gram matrix of our own, whose negative eigenvalues can only be rounding."""
    tasks = p.shape[-1]
    if masked is not None:
        masked = masked & ~masked.all(-1, keepdims=True)  # If all are masked, any θ will do.
        costs = np.where(masked, math.inf, p).reshape(-1, 1, tasks)
        p = with_finite_costs(Q.reshape(-1, tasks, tasks), costs).reshape(p.shape)
    if solver != "qpth":
        return _solve_exactly(Q, p, math.inf, start)
    matrices = Q.reshape(-1, tasks, tasks)
    return solve_by_qpth(matrices, p.reshape(-1, 1, tasks), math.inf, HOST, tell).reshape(p.shape)


def least_norm(gram: Array) -> float:
    """The least norm in the convex hull of vectors that have these inner products.

    It goes through rows that are each accurate next to their own length, as θᵀQθ would not be.
    """
    lengths = np.sqrt(gram.diagonal())
    cosines = gram * inverse(lengths)[:, None] * inverse(lengths)
    eigenvalues, vectors = np.linalg.eigh(cosines)
    rows = lengths[:, None] * vectors * np.sqrt(eigenvalues.clip(min=0))
    theta = solve_gram(gram, np.zeros(len(gram)))
    return float(np.linalg.norm(theta @ rows))


def solve_batch(Q: Array, p: Array, rounding: float) -> Array:
    """For arrays as in layout.py. ``rounding`` is how far Q may be from semidefinite."""
    p = with_finite_costs(Q, p)
    inverses = inverse_diagonal(Q)
    if inverses is not None:
        return solve_diagonal(inverses, p)

    vectors = p.reshape(-1, p.shape[2])
    parts = []
    for rows, matrices in layout.pieces(Q, p.shape[1]):
        parts.append(_solve_piece(matrices, vectors[rows], rounding))
    return np.concatenate(parts).reshape(p.shape)


def solve_by_qpth(
    Q: Array, p: Array, rounding: float, device: torch.device, tell: Callable[[str], None]
) -> Array:
    """For arrays as in layout.py. ``tell`` gets the warning if qpth misses a solution."""
    vectors = p.reshape(-1, p.shape[2])
    parts = []
    has_missed = False
    for rows, matrices in layout.pieces(Q, p.shape[1]):
        problem = checked_and_scaled(matrices, vectors[rows], rounding)
        z, is_missed = with_qpth.solve_with_qpth(problem, device)
        parts.append(problem.a * z)
        has_missed |= bool(is_missed.any())
    if has_missed:
        tell(with_qpth.MISSED)
    return np.concatenate(parts).reshape(p.shape)


def with_finite_costs(Q: Array, p: Array) -> Array:
    """Each +inf, which masks an entry, becomes a cost at which that entry gets no weight."""
    if np.isfinite(p).all():
        return p
    if not (p > -math.inf).all():
        raise NotFiniteError("p must be finite, or +inf to mask an entry, but it has NaN or -inf.")
    is_masked = p == math.inf
    is_empty = is_masked.all(2)
    if is_empty.any():
        raise NotFiniteError(
            f"Every entry of p is +inf, and so masked, in {is_empty.sum()} of {is_empty.size} "
            "rows. θ must sum to 1: leave an entry of each row open, and mask its result instead."
        )
    p = np.where(is_masked, 0.0, p - p.min(2, keepdims=True))
    largest = np.nan_to_num(Q.diagonal(0, 1, 2), posinf=0).max(1)[:, None, None]
    cost = np.maximum(NO_WEIGHT * largest, p.max(2, keepdims=True))
    cost = np.where(cost > 0, cost, 1.0)
    return np.where(is_masked, cost, p)


def checked_and_scaled(Q: Array, p: Array, rounding: float) -> ScaledQP:
    for name, array in (("Q", Q), ("p", p)):
        if not np.isfinite(array).all():
            raise NotFiniteError(f"{name} must be finite, but it holds NaN or infinity.")
    problem = rescale(symmetric(Q), p.reshape(-1, p.shape[-1]))
    return problem._replace(H=semidefinite(problem.H, rounding))


def _solve_piece(Q: Array, p: Array, rounding: float) -> Array:
    batch, tasks = p.shape
    if batch == 1 or tasks <= 2:
        return _solve_exactly(Q, p, rounding)
    theta = solve_by_pivoting(Q, p)
    is_unsolved = np.isnan(theta).any(1)
    if is_unsolved.any():
        theta[is_unsolved] = _solve_exactly(Q[is_unsolved], p[is_unsolved], rounding)
    return theta


def _solve_exactly(Q: Array, p: Array, rounding: float, start: Array | None = None) -> Array:
    tasks = p.shape[-1]
    theta = None
    if tasks == 2:
        theta = solve_pairs(Q, p, rounding)
    elif p.size == tasks:
        theta = solve_by_nnls(Q.reshape(tasks, tasks), p.reshape(tasks))
    if theta is None:
        problem = checked_and_scaled(Q, p, rounding)
        if start is not None:
            start = start / problem.a
        theta = problem.a * solve_exact(problem, start)
    return theta.reshape(p.shape)
