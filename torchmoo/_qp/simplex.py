"""``simplex_qp``: check the input, choose a solver, restore the shape."""

import numpy as np
import torch
from torch import Tensor

from torchmoo._qp.differentiable import solve_with_qpth
from torchmoo._qp.exact import semidefinite, solve_exact
from torchmoo._qp.scaling import Array, rescale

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
    dtype = torch.promote_types(Q.dtype, p.dtype)
    if not dtype.is_floating_point:
        dtype = torch.get_default_dtype()
    if p.numel() == 0:
        return Q.new_empty(p.shape, dtype=dtype)

    tasks = p.shape[-1]
    matrices = _finite_array("Q", Q).reshape(-1, tasks, tasks)
    vectors = _finite_array("p", p).reshape(-1, tasks)
    problem = rescale(0.5 * matrices + 0.5 * matrices.swapaxes(1, 2), vectors)
    # A Gram matrix is often summed in float32 and only then widened.
    rounding = max(1e-3, torch.finfo(Q.dtype).eps if Q.is_floating_point() else 0.0)
    problem = problem._replace(H=semidefinite(problem.H, rounding))
    z = solve_exact(problem)

    needs_gradient = torch.is_grad_enabled() and (Q.requires_grad or p.requires_grad)
    if solver == "auto" and not needs_gradient:
        return torch.from_numpy((problem.a * z).reshape(p.shape)).to(Q.device, dtype)
    flat = Q.double().reshape(-1, tasks, tasks)
    theta = solve_with_qpth(0.5 * flat + 0.5 * flat.mT, p.double().reshape(-1, tasks), problem, z)
    return theta.reshape(p.shape).to(dtype)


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


def _finite_array(name: str, tensor: Tensor) -> Array:
    array = tensor.detach().cpu().double().numpy()
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity.")
    return array
