"""``solver="qpth"``: qpth's interior-point method, and its backward pass.

qpth solves the rescaled problem. An interior point only nears the bounds, so its answer is read for
which tasks have weight, and qpth solves once more on that face of the simplex. That solve gives the
last digits, and the gradient. qpth can be wrong without an error, so each answer is judged by the
optimality conditions, and each gradient against the closed form.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NoReturn

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmoo._basics.tensors import Array
from torchmoo._qp.derivative import gradient_of_q, times_face_inverse
from torchmoo._qp.exact import reduced_costs, solve_exact
from torchmoo._qp.layout import pieces
from torchmoo._qp.scaling import ScaledQP

MISSED = (
    "qpth's answer to a QP failed the optimality conditions, so the exact solver took over for "
    'that problem. That happens where Q is singular or nearly so; solver="auto" suits those better.'
)
_MISSING = """\
solver="qpth" needs qpth, which could not be imported ({}). solver="auto" does not.
qpth pins NumPy below 2, though it runs on NumPy 2. To keep the NumPy that you have:
    pip install cvxpy
    pip install --no-deps qpth
With NumPy 1, `pip install qpth` or the extra torchmoo[qpth] is enough."""

_RIDGE = 1e-7  # qpth inverts the matrix; below 1e-8 rounding spoils its steps on a singular one
_FACE_RIDGE = 1e-11  # it errs the gradient, so it only outweighs rounding with 1,000 tasks
_FACE_SOLVES = 2  # the second is for a task so near a kink that qpth's answer leaves it open
_SLACK = 32  # times the rounding of the optimality conditions; 1,000 let errors of 4e-3 pass
# qpth's start, and its backward pass, add about 1 to the curvature for each bound. On a face the
# bounds must not count, so the objective gets a factor that leaves 1 small even next to the ridge.
_MAGNIFICATION = 1e20
_ALLOWED_GRADIENT_ERROR = 1e-4  # relative
_MOST_ITERATIONS, _PATIENCE = 50, 5  # qpth's own 20 and 3 give up early on uneven problems


def solve_with_qpth(problem: ScaledQP, device: torch.device) -> tuple[Array, NDArray[np.bool_]]:
    """The minimisers z, and for which problems qpth missed, so that the exact solver finished."""
    z, is_open = _interior_point(problem, device), np.ones(len(problem.q), dtype=bool)
    for _ in range(_FACE_SOLVES):
        some = problem.take(is_open)
        z[is_open] = refined = _on_its_face(some, z[is_open], device)
        is_open[is_open] = ~_is_optimal(some, refined)
        if not is_open.any():
            return z, is_open
    z[is_open] = solve_exact(problem.take(is_open))
    return z, is_open


def _interior_point(problem: ScaledQP, device: torch.device) -> Array:
    """qpth's answer, with a zero wherever a bound's multiplier is larger than its slack."""
    H, q, a, _ = problem
    matrix, linear, normal = _on(device, H + _RIDGE * np.eye(q.shape[1]), q, a)
    bounds, total = torch.zeros_like(linear), torch.ones_like(linear[:, :1])
    z = _qpth(matrix, linear, bounds, normal, total, _MOST_ITERATIONS).numpy(force=True)
    gradient = (H @ (z := _feasible(z, a))[:, :, None])[:, :, 0] + q + _RIDGE * z
    multipliers = gradient - (z * gradient).sum(1, keepdims=True) * a
    return _feasible(np.where(z > multipliers, z, 0.0), a)


def _on_its_face(problem: ScaledQP, z: Array, device: torch.device) -> Array:
    """The best point that uses the tasks which have weight in z, or clearly want some."""
    H, q, a, _ = problem
    slope, noise = reduced_costs(H, q, a, z)
    free = (z > 0) | (slope < -_SLACK * noise)
    offset = _face_step(*_on(device, H, slope * free, a, free)).numpy(force=True)
    return _feasible(z + offset, a)


def _face_step(H: Tensor, slope: Tensor, a: Tensor, free: Tensor) -> Tensor:
    """Newton's step on a face, by qpth. There no bound counts, so qpth's start is the answer."""
    normal = a * free / (a * free).amax(1, keepdim=True)
    curvature = H * (free[:, :, None] & free[:, None, :])
    # The normal's square changes nothing on the constraint, and mends a Q that is singular off it.
    curvature = curvature + normal[:, :, None] * normal[:, None, :]
    curvature.diagonal(0, 1, 2).add_(torch.where(free, _FACE_RIDGE, 1.0))
    room, total = torch.ones_like(a), torch.zeros_like(a[:, :1])
    step = _qpth(_MAGNIFICATION * curvature, _MAGNIFICATION * slope, room, normal, total, 1)
    return free * step


def _is_optimal(problem: ScaledQP, z: Array) -> NDArray[np.bool_]:
    """No task wants more weight, and none that has weight wants less."""
    slope, noise = reduced_costs(problem.H, problem.q, problem.a, z)
    return np.asarray((np.where(z > 0, abs(slope), -slope) <= _SLACK * noise).all(1))


def _feasible(z: Array, a: Array) -> Array:
    """The point rescaled onto the simplex. Where qpth has left nothing of use, it is the centre."""
    z = np.where(np.isfinite(z) & (z > 0), z, 0.0)
    z += ~z.any(1, keepdims=True)
    return np.asarray(z / (a * z).sum(1, keepdims=True))


def _qpth(Q: Tensor, p: Tensor, room: Tensor, a: Tensor, total: Tensor, iterations: int) -> Tensor:
    """Minimise ½ zᵀQz + pᵀz over z ≥ −room with aᵀz = total."""
    try:
        from qpth.qp import QPFunction
    except ImportError as error:
        raise ImportError(_MISSING.format(error)) from error
    solve = QPFunction(verbose=-1, maxIter=iterations, notImprovedLim=_PATIENCE)
    bounds = -torch.eye(p.shape[1], dtype=p.dtype, device=p.device).expand_as(Q)
    # qpth makes its tensors on the default device, and then moves them.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        z: Tensor = solve(Q, p, bounds, room, a[:, None, :], total)
    return z


def _on(device: torch.device, *arrays: NDArray[Any]) -> list[Tensor]:
    return [torch.from_numpy(array).to(device) for array in arrays]


def with_qpths_gradient(
    Q: Tensor, p: Tensor, theta: Array, scaled: Callable[[Array], ScaledQP], device: torch.device
) -> Tensor:
    """θ as a function of Q and p, which are float64 on the host, as in layout.py."""
    attached: Tensor = _ByQpth.apply(Q, p, theta, scaled, device)
    return attached


class _ByQpth(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, Q: Tensor, p: Tensor, solved: Array, *settings: Any) -> Tensor:
        ctx.settings = settings
        ctx.save_for_backward(Q, p, theta := torch.from_numpy(solved))
        return theta

    @staticmethod
    def backward(ctx: Any, of_theta: Tensor) -> tuple[Tensor | None, ...]:
        (Q, p, theta), (scaled, device) = ctx.saved_tensors, ctx.settings
        with torch.no_grad():
            free, incoming = (theta > 0).flatten(0, 1), of_theta.flatten(0, 1)
            parts = [
                _gradient_of_p(matrices, scaled(matrices), free[rows], incoming[rows], device)
                for rows, matrices in pieces(Q.numpy(force=True), p.shape[1])
            ]
            of_p = torch.cat(parts).view(p.shape)
            gradients = gradient_of_q(of_p, theta), of_p
        return *_NotDifferentiable.apply(*gradients, Q, p, of_theta), None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> NoReturn:
        refuse("has no forward mode")


class _NotDifferentiable(torch.autograd.Function):
    """Passes on the gradients of Q and p, which depend on the other arguments."""

    @staticmethod
    def forward(ctx: Any, of_Q: Tensor, of_p: Tensor, *sources: Tensor) -> tuple[Tensor, Tensor]:
        return of_Q.clone(), of_p.clone()

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> NoReturn:
        refuse("has no second derivatives")


def _gradient_of_p(
    Q: Array, problem: ScaledQP, free: Tensor, incoming: Tensor, device: torch.device
) -> Tensor:
    """By qpth's backward pass through the solve on θ's face."""
    H, a, unit = map(torch.from_numpy, (problem.H, problem.a, problem.unit))
    slope = torch.zeros_like(a, requires_grad=True)
    with torch.enable_grad():
        step = _face_step(*(tensor.to(device) for tensor in (H, slope, a, free))).cpu()
    of_p = torch.autograd.grad(step, slope, a * incoming)[0] * free * a / unit

    exact = -times_face_inverse(Q, free[:, None], incoming[:, None])[:, 0]
    # At a vertex the gradient is zero, and qpth's is rounding next to one of ordinary size.
    ordinary = (a * incoming * free / unit).abs().amax(1)
    size = torch.maximum((exact / a).abs().amax(1), _ALLOWED_GRADIENT_ERROR * ordinary)
    is_right = ((of_p - exact) / a).abs().amax(1) <= _ALLOWED_GRADIENT_ERROR * size
    if not (is_right | ~incoming.isfinite().all(1)).all():
        refuse("cannot find this gradient, since Q is singular or nearly so at the solution")
    return of_p


def refuse(reason: str) -> NoReturn:
    raise RuntimeError(f'In simplex_qp, qpth {reason}. Use solver="auto".')
