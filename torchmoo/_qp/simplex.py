"""``simplex_qp``: check the input, choose a solver, restore the shape.

Two tasks have a closed form, and so has a diagonal Q. Otherwise a single problem tries SciPy's NNLS
first, and a batch tries block principal pivoting. What those cannot verify goes to the active-set
method in exact.py.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmoo._autodiff import internals
from torchmoo._autodiff.vectors import Array
from torchmoo._errors import NotFiniteError, warn
from torchmoo._qp import layout, with_qpth
from torchmoo._qp.derivative import Solution
from torchmoo._qp.diagonal import inverse_diagonal, solve_diagonal
from torchmoo._qp.exact import semidefinite, solve_exact
from torchmoo._qp.quick import solve_by_pivoting, solve_pairs, solve_quickly
from torchmoo._qp.scaling import NO_WEIGHT, ScaledQP, rescale, symmetric

SOLVERS = ("auto", "qpth")
_ROUNDING = 1e-3  # that Q may have, since a Gram matrix is often summed in float32 and then widened
_HOST = torch.device("cpu")


def simplex_qp(
    Q: Tensor, p: Tensor | None = None, solver: Literal["auto", "qpth"] = "auto"
) -> Tensor:
    """Minimise ½ θᵀQθ + pᵀθ over θ ≥ 0 with Σθ = 1.

    Args:
        Q: positive semidefinite matrices of shape ``(..., m, m)``. They may be singular.
            Only the symmetric part counts.
        p: vectors of shape ``(..., m)``; zero by default. Leading dimensions broadcast.
            An entry of ``+inf`` is barred: its weight and its gradient are 0.
        solver: ``"auto"`` is an exact active-set method, with derivatives of every order, in
            reverse and forward mode and under `torch.func`. ``"qpth"`` is qpth's interior-point
            method, with first derivatives in reverse mode.

    Returns:
        θ of shape ``(..., m)``, on the device of ``Q``. It is computed in float64 and
        returned in the type of the input. Where several θ are optimal, it is one of them.
        Its derivative keeps the zeros of θ at zero, and does not move θ among equal optima.

    Examples:
        >>> gradients = torch.tensor([[1.0, 0.0], [0.0, 2.0]])
        >>> simplex_qp(gradients @ gradients.T)
        tensor([0.8000, 0.2000])
    """
    if solver not in SOLVERS:
        raise ValueError(f"solver must be one of {SOLVERS}, not {solver!r}.")
    Q, p = _broadcast(Q, p)
    dtype = Q.dtype if Q.dtype == p.dtype else torch.promote_types(Q.dtype, p.dtype)
    if not dtype.is_floating_point:
        dtype = torch.get_default_dtype()
    if p.numel() == 0:
        return (Q.sum(-1) + p).to(dtype)  # empty, and still in the graph

    device, rounding = (
        Q.device,
        torch.finfo(Q.dtype).eps if Q.dtype == torch.bfloat16 else _ROUNDING,
    )
    is_differentiated = _may_be_differentiated(Q)
    Q, p, ungrouped = layout.grouped(Q if is_differentiated else layout.without_repeats(Q), p)
    Q, p = Q.cpu().double(), p.cpu().double()  # not every device has float64
    if solver == "qpth":
        theta = _by_qpth(Q, p, rounding, device if _has_float64(device) else _HOST)
    elif is_differentiated or _may_be_differentiated(p):
        theta = Solution.apply(Q, p, partial(_solve, rounding=rounding))
    else:
        theta = torch.from_numpy(_solve(Q.numpy(force=True), p.numpy(force=True), rounding))
    return ungrouped(theta).to(dtype).to(device)


def solve_gram(
    Q: Array,
    p: Array,
    solver: str = "auto",
    start: Array | None = None,
    tell: Callable[[str], None] = warn,
) -> Array:
    """The same for a Gram matrix of our own, whose negative eigenvalues can only be rounding."""
    if solver != "qpth":
        return _exactly(Q, p, math.inf, start)
    tasks = p.shape[-1]
    Q, vectors = Q.reshape(-1, tasks, tasks), p.reshape(-1, 1, tasks)
    return _solve_with_qpth(Q, vectors, math.inf, _HOST, tell).reshape(p.shape)


def _solve(Q: Array, p: Array, rounding: float) -> Array:
    p = _with_bars_as_costs(Q, p)
    if (inverse := inverse_diagonal(Q)) is not None:
        return solve_diagonal(inverse, p)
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


def _by_qpth(Q: Tensor, p: Tensor, rounding: float, device: torch.device) -> Tensor:
    if internals.under_torch_func():
        with_qpth.refuse("does not run under torch.func")
    matrices = Q.numpy(force=True)
    costs = _with_bars_as_costs(matrices, p.numpy(force=True))
    theta = _solve_with_qpth(matrices, costs, rounding, device, warn)
    return with_qpth.with_qpths_gradient(
        Q, p, theta, lambda some: _scaled(some, np.zeros(some.shape[:2]), rounding), device
    )


def _solve_with_qpth(
    Q: Array, p: Array, rounding: float, device: torch.device, tell: Callable[[str], None]
) -> Array:
    vectors, parts, has_missed = p.reshape(-1, p.shape[2]), [], False
    for rows, matrices in layout.pieces(Q, p.shape[1]):
        problem = _scaled(matrices, vectors[rows], rounding)
        z, missed = with_qpth.solve_with_qpth(problem, device)
        parts.append(problem.a * z)
        has_missed |= bool(missed.any())
    if has_missed:
        tell(with_qpth.MISSED)
    return np.concatenate(parts).reshape(p.shape)


def _with_bars_as_costs(Q: Array, p: Array) -> Array:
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
        theta = solve_pairs(Q, p, rounding)
    elif p.size == p.shape[-1]:
        theta = solve_quickly(Q.reshape(p.size, p.size), p.reshape(-1))
    if theta is None:
        problem = _scaled(Q, p, rounding)
        theta = problem.a * solve_exact(problem, None if start is None else start / problem.a)
    return theta.reshape(p.shape)


def _scaled(Q: Array, p: Array, rounding: float) -> ScaledQP:
    for name, array in (("Q", Q), ("p", p)):
        if not np.isfinite(array).all():
            raise NotFiniteError(f"{name} must be finite, but it holds NaN or infinity.")
    problem = rescale(symmetric(Q), p.reshape(-1, p.shape[-1]))
    return problem._replace(H=semidefinite(problem.H, rounding))


def _broadcast(Q: Tensor, p: Tensor | None) -> tuple[Tensor, Tensor]:
    """Q as it is, and p in the shape of the whole batch."""
    if not isinstance(Q, Tensor) or not isinstance(p, Tensor | None):
        raise TypeError("Q and p must be tensors; convert them with torch.as_tensor.")
    if Q.ndim < 2 or Q.shape[-1] != Q.shape[-2] or Q.shape[-1] == 0:
        raise ValueError(f"Q must have shape (..., m, m) with m ≥ 1, not {tuple(Q.shape)}.")
    if p is None:
        p = Q.new_zeros(Q.shape[:-1])
    if Q.is_complex() or p.is_complex():
        raise TypeError("Q and p must be real.")
    if p.shape == Q.shape[:-1]:
        return Q, p
    shapes = f"Q has shape {tuple(Q.shape)} and p has shape {tuple(p.shape)}"
    if p.shape[-1:] != Q.shape[-1:]:
        raise ValueError(f"p needs one entry for each row of Q, but {shapes}.")
    try:
        batch = torch.broadcast_shapes(Q.shape[:-2], p.shape[:-1])
    except RuntimeError:
        raise ValueError(f"The leading dimensions do not broadcast: {shapes}.") from None
    return Q, p.expand(*batch, -1)


def _may_be_differentiated(tensor: Tensor) -> bool:
    return (
        (tensor.requires_grad and torch.is_grad_enabled())
        or internals.under_torch_func()
        or forward_ad.unpack_dual(tensor).tangent is not None
    )


def _has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):  # as on Apple's MPS
        return False
    return True
