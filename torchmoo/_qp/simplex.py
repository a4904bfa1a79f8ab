"""``simplex_qp``: check the input, choose a solver, restore the shape."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmoo._qp.differentiable import solve_with_qpth
from torchmoo._qp.exact import newton_step, semidefinite, solve_exact
from torchmoo._qp.quick import solve_pairs, solve_quickly
from torchmoo._qp.scaling import Array, ScaledQP, rescale

SOLVERS = ("auto", "qpth")


def simplex_qp(Q: Tensor, p: Tensor | None = None, solver: str = "auto") -> Tensor:
    """Minimise ½ θᵀQθ + pᵀθ over θ ≥ 0 with Σθ = 1.

    Args:
        Q: positive semidefinite matrices of shape ``(..., m, m)``. They may be singular.
            Only the symmetric part counts.
        p: vectors of shape ``(..., m)``; zero by default. Leading dimensions broadcast.
        solver: ``"auto"`` uses qpth when ``Q`` or ``p`` needs a gradient, and otherwise an
            exact active-set method. ``"qpth"`` always uses qpth.

    Returns:
        θ of shape ``(..., m)``, on the device of ``Q``. It is computed in float64 and
        returned in the type of the input. Where several θ are optimal, it is one of them.

    Example:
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
        return Q.new_empty(p.shape, dtype=dtype)

    needs_gradient = (Q.requires_grad or p.requires_grad) and torch.is_grad_enabled()
    if solver == "qpth" or needs_gradient:
        return _with_qpth(Q, p, _rounding(Q)).to(dtype).to(Q.device)
    dQ, dp = forward_ad.unpack_dual(Q).tangent, forward_ad.unpack_dual(p).tangent
    if dQ is None and dp is None:
        return _like(_exactly(_array(Q), _array(p), _rounding(Q)), Q, dtype)

    problem = _scaled(_array(Q), _array(p), _rounding(Q))
    z, a = solve_exact(problem), problem.a
    push = np.zeros_like(z) if dp is None else _array(dp).reshape(z.shape)
    if dQ is not None:
        push = push + (_symmetric(_array(dQ)) @ (a * z)[:, :, None])[:, :, 0]
    dz = newton_step(problem.H, a, z > 0, push * a / problem.unit)
    dual: Tensor = forward_ad.make_dual(
        *(_like((a * v).reshape(p.shape), Q, dtype) for v in (z, dz))
    )
    return dual


def solve_gram(Q: Array, p: Array, solver: str = "auto", start: Array | None = None) -> Array:
    """The same for a Gram matrix of our own, whose negative eigenvalues can only be rounding."""
    if solver == "qpth":
        return _with_qpth(torch.from_numpy(Q), torch.from_numpy(p), math.inf).numpy()
    return _exactly(Q, p, math.inf, start)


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


def _with_qpth(Q: Tensor, p: Tensor, rounding: float) -> Tensor:
    """In float64 on the host, since not every device has that type."""
    problem = _scaled(_array(Q), _array(p), rounding)
    matrices, vectors = Q.cpu().double().reshape(problem.H.shape), p.cpu().double()
    with torch.device("cpu"):
        theta = solve_with_qpth(
            0.5 * matrices + 0.5 * matrices.mT,
            vectors.reshape(problem.q.shape),
            problem,
            solve_exact(problem),
        )
    return theta.reshape(p.shape)


def _scaled(Q: Array, p: Array, rounding: float) -> ScaledQP:
    for name, array in (("Q", Q), ("p", p)):
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, but it holds NaN or infinity.")
    problem = rescale(_symmetric(Q), p.reshape(-1, p.shape[-1]))
    return problem._replace(H=semidefinite(problem.H, rounding))


def _symmetric(Q: Array) -> Array:
    matrices = Q.reshape(-1, *Q.shape[-2:])
    return 0.5 * matrices + 0.5 * matrices.swapaxes(1, 2)


def _rounding(Q: Tensor) -> float:
    """A Gram matrix is often summed in float32 and only then widened."""
    return torch.finfo(Q.dtype).eps if Q.dtype == torch.bfloat16 else 1e-3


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


def _array(tensor: Tensor) -> Array:
    if tensor.dtype != torch.float64:
        tensor = tensor.detach().cpu().double()
    return tensor.numpy(force=True)


def _like(theta: Array, Q: Tensor, dtype: torch.dtype) -> Tensor:
    found = torch.from_numpy(theta)
    return found if dtype == torch.float64 and Q.is_cpu else found.to(dtype).to(Q.device)
