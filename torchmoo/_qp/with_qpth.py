"""``solver="qpth"``: qpth's interior-point method and its backward pass, with both checked.

qpth can be wrong without an error, so it gets the problem in the form that it handles best:
scaled, and centred on the exact solution, so that its ridge does not move the answer.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.vectors import Array
from torchmoo._qp.derivative import gradient_of_q
from torchmoo._qp.exact import solve_exact
from torchmoo._qp.faces import face_of, inverse_on
from torchmoo._qp.scaling import ScaledQP, symmetric

_RIDGE = 1e-11  # qpth needs a positive definite matrix; this outweighs rounding with 1,000 tasks
# qpth's backward pass adds each bound's multiplier over its slack to the curvature. For a bound
# that is not met, that should be 0. But where a Newton step has an entry of exactly 0, qpth divides
# by it and returns its start, at which the ratio is 1: a unit curvature doubles, and the gradient
# halves. So the objective is multiplied by a factor that leaves 1 small even next to the ridge.
_MAGNIFICATION = 1e20
_ALLOWED_ERROR = 1e-3  # of the direction, in units of the smallest gradient
_ALLOWED_GRADIENT_ERROR = 1e-4  # relative
_PATIENT = {"verbose": -1, "maxIter": 50, "notImprovedLim": 5}  # since a miss is an error

_MISSING = """\
solver="qpth" needs qpth, which could not be imported ({}). solver="auto" does not.
qpth pins NumPy below 2, though it runs on NumPy 2. To keep the NumPy that you have:
    pip install cvxpy
    pip install --no-deps qpth
With NumPy 1, `pip install qpth` or the extra torchmoo[qpth] is enough."""


def solve_with_qpth(Q: Tensor, p: Tensor, scaled: Callable[[Array, Array], ScaledQP]) -> Tensor:
    """θ, for float64 tensors on the host."""
    if internals.under_torch_func():
        _refuse("does not run under torch.func")
    theta: Tensor = _ByQpth.apply(Q, p, scaled)
    return theta


class _ByQpth(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, Q: Tensor, p: Tensor, scaled: Callable[[Array, Array], ScaledQP]
    ) -> Tensor:
        problem = scaled(Q.numpy(force=True), p.numpy(force=True))
        H, a, unit, centre = map(
            torch.from_numpy, (problem.H, problem.a, problem.unit, solve_exact(problem))
        )
        free = centre > 0
        with torch.enable_grad():
            linear = (~free).double().requires_grad_(any(ctx.needs_input_grad))
            offset = _offset(H, linear, a, free)
        error = torch.einsum("bi,bij,bj->b", offset, H, offset).abs().max().sqrt().item()
        if not error <= _ALLOWED_ERROR:
            _refuse(f"missed the solution by {error:.2g} times the smallest gradient")
        theta = (a * (centre + offset)).clamp(min=0)
        theta = (theta / theta.sum(1, keepdim=True)).reshape(p.shape)
        ctx.solved = linear, offset, a, unit, free
        ctx.save_for_backward(Q, p, theta)
        return theta

    @staticmethod
    def backward(ctx: Any, of_theta: Tensor) -> tuple[Tensor, Tensor, None]:
        (Q, p, theta), (linear, offset, a, unit, free) = ctx.saved_tensors, ctx.solved
        with torch.no_grad():
            incoming = of_theta.reshape(a.shape)
            (of_linear,) = torch.autograd.grad(offset, linear, a * incoming, retain_graph=True)
            of_p = _MAGNIFICATION * of_linear * free * a / unit
            _check_gradient(of_p, incoming, Q, a, unit, free)
            gradients = gradient_of_q(of_p.reshape(p.shape), theta), of_p.reshape(p.shape)
        of_Q, of_p = _NotDifferentiable.apply(*gradients, Q, p, of_theta)
        return of_Q, of_p, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> NoReturn:
        _refuse("has no forward mode")


class _NotDifferentiable(torch.autograd.Function):
    """Passes on the gradients of Q and p, which depend on the other arguments."""

    @staticmethod
    def forward(ctx: Any, of_Q: Tensor, of_p: Tensor, *sources: Tensor) -> tuple[Tensor, Tensor]:
        return of_Q.clone(), of_p.clone()

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> NoReturn:
        _refuse("has no second derivatives")


def _offset(H: Tensor, linear: Tensor, a: Tensor, free: Tensor) -> Tensor:
    """qpth's solution less the exact one. A task at zero is uncoupled, and held by a cost of 1."""
    identity = torch.eye(H.shape[-1], dtype=H.dtype, device=H.device).expand_as(H)
    normal = (a * free / (a * free).amax(1, keepdim=True))[:, None, :]
    # The normal's square changes nothing on the constraint, and mends a Q that is singular off it.
    curvature = H * (free[:, :, None] & free[:, None, :]) + normal.mT * normal
    matrix = _MAGNIFICATION * (curvature + _RIDGE * identity)
    room = free.double()  # a bound that is not met does not matter, and qpth stalls on near ones
    with torch.device("cpu"):
        return free * _qp_function()(matrix, linear, -identity, room, normal, 0 * a[:, :1])


def _check_gradient(
    of_p: Tensor, incoming: Tensor, Q: Tensor, a: Tensor, unit: Tensor, free: Tensor
) -> None:
    M = torch.from_numpy(inverse_on(face_of(symmetric(Q.numpy(force=True)), free.numpy())))
    exact = -(M @ incoming[:, :, None])[:, :, 0]
    # At a vertex the gradient is zero, and qpth's is rounding next to one of ordinary size.
    ordinary = (a * incoming * free / unit).abs().amax(1)
    size = torch.maximum((exact / a).abs().amax(1), _ALLOWED_GRADIENT_ERROR * ordinary)
    is_right = ((of_p - exact) / a).abs().amax(1) <= _ALLOWED_GRADIENT_ERROR * size
    if not (is_right | ~incoming.isfinite().all(1)).all():
        _refuse("cannot find this gradient, since Q is singular or nearly so at the solution")


def _refuse(reason: str) -> NoReturn:
    raise RuntimeError(f'In simplex_qp, qpth {reason}. Use solver="auto".')


def _qp_function() -> Callable[..., Tensor]:
    try:
        from qpth.qp import QPFunction
    except ImportError as error:
        raise ImportError(_MISSING.format(error)) from error
    function: Callable[..., Tensor] = QPFunction(**_PATIENT)
    return function
