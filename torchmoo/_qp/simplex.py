"""``simplex_qp``: check the input, choose a solver, restore the shape.

Two tasks have a closed form. Otherwise a single problem tries SciPy's NNLS first, and a batch tries
block principal pivoting. What those cannot verify goes to the active-set method in exact.py.
"""

import math
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmoo._autodiff import internals
from torchmoo._autodiff.vectors import Array
from torchmoo._errors import NotFiniteError
from torchmoo._qp.derivative import Solution
from torchmoo._qp.exact import semidefinite, solve_exact
from torchmoo._qp.quick import solve_by_pivoting, solve_pairs, solve_quickly
from torchmoo._qp.scaling import ScaledQP, rescale, symmetric
from torchmoo._qp.with_qpth import solve_with_qpth

SOLVERS = ("auto", "qpth")
_ROUNDING = 1e-3  # that Q may have, since a Gram matrix is often summed in float32 and then widened


def simplex_qp(
    Q: Tensor, p: Tensor | None = None, solver: Literal["auto", "qpth"] = "auto"
) -> Tensor:
    """Minimise ½ θᵀQθ + pᵀθ over θ ≥ 0 with Σθ = 1.

    Args:
        Q: positive semidefinite matrices of shape ``(..., m, m)``. They may be singular.
            Only the symmetric part counts.
        p: vectors of shape ``(..., m)``; zero by default. Leading dimensions broadcast.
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

    rounding = torch.finfo(Q.dtype).eps if Q.dtype == torch.bfloat16 else _ROUNDING
    device, Q, p = Q.device, Q.cpu().double(), p.cpu().double()  # not every device has float64
    if solver == "qpth":
        theta = solve_with_qpth(Q, p, partial(_scaled, rounding=rounding))
    elif _may_be_differentiated(Q) or _may_be_differentiated(p):
        theta, _ = Solution.apply(Q, p, partial(_solve_batch, rounding=rounding))
    else:
        matrices = symmetric(Q.numpy(force=True))
        vectors = p.numpy(force=True).reshape(matrices.shape[:2])
        theta = torch.from_numpy(_solve_batch(matrices, vectors, rounding).reshape(p.shape))
    return theta.to(dtype).to(device)


def solve_gram(Q: Array, p: Array, solver: str = "auto", start: Array | None = None) -> Array:
    """The same for a Gram matrix of our own, whose negative eigenvalues can only be rounding."""
    if solver == "qpth":
        scaled = partial(_scaled, rounding=math.inf)
        return solve_with_qpth(torch.from_numpy(Q), torch.from_numpy(p), scaled).numpy()
    return _exactly(Q, p, math.inf, start)


def _solve_batch(Q: Array, p: Array, rounding: float) -> Array:
    if len(p) == 1 or p.shape[1] <= 2:
        return _exactly(Q, p, rounding)
    theta = solve_by_pivoting(Q, p)
    if (is_left := np.isnan(theta).any(1)).any():
        theta[is_left] = _exactly(Q[is_left], p[is_left], rounding)
    return theta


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
    return Q.expand(*batch, -1, -1), p.expand(*batch, -1)


def _may_be_differentiated(tensor: Tensor) -> bool:
    return (
        (tensor.requires_grad and torch.is_grad_enabled())
        or internals.under_torch_func()
        or forward_ad.unpack_dual(tensor).tangent is not None
    )
