"""`simplex_qp`, the QP as a layer: check the input, solve, and attach the derivatives."""

from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmoo._basics import torch_private
from torchmoo._basics.tensors import Array, has_float64
from torchmoo._errors import warn
from torchmoo._qp import layout, with_qpth
from torchmoo._qp.derivative import Solution
from torchmoo._qp.scaling import ScaledQP
from torchmoo._qp.solvers import (
    HOST,
    SOLVERS,
    checked_and_scaled,
    solve_batch,
    solve_by_qpth,
    with_finite_costs,
)

# How far Q may be from semidefinite. A Gram matrix is often summed in float32 and then widened.
_ROUNDING = 1e-3


def simplex_qp(
    Q: Tensor, p: Tensor | None = None, solver: Literal["auto", "qpth"] = "auto"
) -> Tensor:
    """Minimise ½ θᵀQθ + pᵀθ over θ ≥ 0 with Σθ = 1.

    Args:
        Q: positive semidefinite matrices of shape ``(..., m, m)``. They may be singular.
            Only the symmetric part counts.
        p: vectors of shape ``(..., m)``; zero by default. Leading dimensions broadcast.
            An entry of ``+inf`` is masked: its weight and its gradient are 0.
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
    device = Q.device
    dtype = torch.promote_types(Q.dtype, p.dtype)
    if not dtype.is_floating_point:
        dtype = torch.get_default_dtype()
    if p.numel() == 0:
        return (Q.sum(-1) + p).to(dtype)  # This is empty, and still part of the graph.

    rounding = _ROUNDING
    if Q.dtype == torch.bfloat16:
        rounding = torch.finfo(Q.dtype).eps
    is_differentiated = _may_be_differentiated(Q)
    if not is_differentiated:
        Q = layout.without_repeats(Q)
    Q, p, ungrouped = layout.grouped(Q, p)
    # Not every device has float64.
    Q = Q.cpu().double()
    p = p.cpu().double()

    if solver == "qpth":
        theta = _by_qpth(Q, p, rounding, device if has_float64(device) else HOST)
    elif is_differentiated or _may_be_differentiated(p):
        theta = Solution.apply(Q, p, partial(solve_batch, rounding=rounding))
    else:
        theta = torch.from_numpy(solve_batch(Q.numpy(force=True), p.numpy(force=True), rounding))
    return ungrouped(theta).to(dtype).to(device)


def _by_qpth(Q: Tensor, p: Tensor, rounding: float, device: torch.device) -> Tensor:
    if torch_private.under_torch_func():
        with_qpth.refuse("does not run under torch.func")

    def scaled(some: Array) -> ScaledQP:
        return checked_and_scaled(some, np.zeros(some.shape[:2]), rounding)

    matrices = Q.numpy(force=True)
    costs = with_finite_costs(matrices, p.numpy(force=True))
    theta = solve_by_qpth(matrices, costs, rounding, device, warn)
    return with_qpth.with_qpths_gradient(Q, p, theta, scaled, device)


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
        or torch_private.under_torch_func()
        or forward_ad.unpack_dual(tensor).tangent is not None
    )
