"""``solver="qpth"``: qpth's interior-point method, and its backward pass.

qpth solves the rescaled problem. An interior point only nears the bounds, so its answer is read for
which tasks have weight, and qpth solves once more on that face of the simplex. That solve gives the
last digits, and the gradient. qpth can be wrong without an error, so each answer is judged by the
optimality conditions, and each gradient against the closed form.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from threading import Lock
from typing import Any, NoReturn, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmoo._basics.tensors import Array, Mask
from torchmoo._qp.derivative import gradient_of_q, times_face_inverse
from torchmoo._qp.exact import reduced_costs, solve_exact
from torchmoo._qp.layout import pieces
from torchmoo._qp.scaling import ScaledQP

P = ParamSpec("P")
T = TypeVar("T")

MISSED = (
    "qpth's answer to a QP failed the optimality conditions, so the exact solver took over for "
    'that problem. That happens where Q is singular or nearly so; solver="auto" suits those better.'
)
_MISSING = """\
solver="qpth" needs qpth, which could not be imported ({}). solver="auto" does not.
qpth pins NumPy below 2, though it runs on NumPy 2. So install it without its pins:
    pip install cvxpy
    pip install --no-deps qpth"""

_RIDGE = 1e-7  # qpth inverts the matrix. Below 1e-8, rounding spoils its steps on a singular one.
_FACE_RIDGE = 1e-11  # It biases the gradient, so it only just outweighs rounding with 1,000 tasks.
_FACE_SOLVES = 2  # The second is for a task so near a kink that qpth's answer leaves it open.
_ROUNDINGS = 32  # The tolerance of the optimality conditions. 1,000 let errors of 4e-3 pass.
# qpth's start, and its backward pass, add about 1 to the curvature for each bound. On a face the
# bounds must not count, so the objective gets a factor that leaves 1 small even next to the ridge.
_MAGNIFICATION = 1e20
_GRADIENT_TOLERANCE = 1e-4  # It is relative, and finer than training needs.
# qpth's own 20 iterations, and its patience of 3, give up early on uneven problems.
_MOST_ITERATIONS = 50
_PATIENCE = 5

_ONE_AT_A_TIME = Lock()


def _isolated(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function that uses qpth in a thread of its own, and only one such at a time.

    qpth keeps a matrix in a global variable. It also catches every exception, but Python sends
    Ctrl-C to the main thread alone. And a new thread has torch's default device and modes.
    """

    def locked(*args: P.args, **kwargs: P.kwargs) -> T:
        with _ONE_AT_A_TIME:
            return function(*args, **kwargs)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(locked, *args, **kwargs).result()

    return call


@_isolated
def solve_with_qpth(problem: ScaledQP, device: torch.device) -> tuple[Array, Mask]:
    """The minimisers z, and for which problems qpth missed, so that the exact solver finished."""
    z = _interior_point(problem, device)
    is_open = np.ones(len(z), dtype=bool)
    for _ in range(_FACE_SOLVES):
        unsolved = problem.take(is_open)
        refined = _on_its_face(unsolved, z[is_open], device)
        z[is_open] = refined
        is_open[is_open] = ~_is_optimal(unsolved, refined)
        if not is_open.any():
            return z, is_open
    z[is_open] = solve_exact(problem.take(is_open))
    return z, is_open


def _interior_point(problem: ScaledQP, device: torch.device) -> Array:
    """qpth's answer, with a zero wherever a bound's multiplier is larger than its slack."""
    H, q, a, _ = problem
    matrix, linear, normal = _uploaded(device, H + _RIDGE * np.eye(q.shape[1]), q, a)
    room = torch.zeros_like(linear)
    total = torch.ones_like(linear[:, :1])
    answer = _qpth(matrix, linear, room, normal, total, _MOST_ITERATIONS)

    z = _feasible(answer.numpy(force=True), a)
    gradient = (H @ z[:, :, None])[:, :, 0] + q + _RIDGE * z
    multipliers = gradient - (z * gradient).sum(1, keepdims=True) * a
    return _feasible(np.where(z > multipliers, z, 0.0), a)


def _on_its_face(problem: ScaledQP, z: Array, device: torch.device) -> Array:
    """The best point that uses the tasks which have weight in z, or clearly want some."""
    H, q, a, _ = problem
    slope, rounding = reduced_costs(H, q, a, z)
    free = (z > 0) | (slope < -_ROUNDINGS * rounding)
    step = _face_step(*_uploaded(device, H, slope * free, a, free))
    return _feasible(z + step.numpy(force=True), a)


def _face_step(H: Tensor, slope: Tensor, a: Tensor, free: Tensor) -> Tensor:
    """Newton's step on a face, by qpth. There no bound counts, so qpth's start is the answer."""
    normal = a * free / (a * free).amax(1, keepdim=True)
    curvature = H * (free[:, :, None] & free[:, None, :])
    # The normal's square changes nothing on the constraint, and mends a Q that is singular off it.
    curvature = curvature + normal[:, :, None] * normal[:, None, :]
    curvature.diagonal(0, 1, 2).add_(torch.where(free, _FACE_RIDGE, 1.0))
    room = torch.ones_like(a)
    total = torch.zeros_like(a[:, :1])
    step = _qpth(_MAGNIFICATION * curvature, _MAGNIFICATION * slope, room, normal, total, 1)
    return free * step


def _is_optimal(problem: ScaledQP, z: Array) -> Mask:
    """No task wants more weight, and none that has weight wants less."""
    slope, rounding = reduced_costs(problem.H, problem.q, problem.a, z)
    violation = np.where(z > 0, abs(slope), -slope)
    return np.asarray((violation <= _ROUNDINGS * rounding).all(1))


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
    z: Tensor | None = solve(Q, p, bounds, room, a[:, None, :], total)
    if z is None:  # Its first factorisation has failed. The checks take this for a miss.
        return torch.nan * p
    return z


def _uploaded(device: torch.device, *arrays: NDArray[Any]) -> list[Tensor]:
    return [torch.from_numpy(array).to(device) for array in arrays]


def with_qpths_gradient(
    Q: Tensor, p: Tensor, theta: Array, scaled: Callable[[Array], ScaledQP], device: torch.device
) -> Tensor:
    """θ as a function of Q and p, which are float64 on the host, as in layout.py."""
    attached: Tensor = _ByQpth.apply(Q, p, theta, scaled, device)
    return attached


class _ByQpth(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        Q: Tensor,
        p: Tensor,
        solution: Array,
        scaled: Callable[[Array], ScaledQP],
        device: torch.device,
    ) -> Tensor:
        theta = torch.from_numpy(solution)
        ctx.save_for_backward(Q, p, theta)
        ctx.scaled = scaled
        ctx.device = device
        return theta

    @staticmethod
    def backward(ctx: Any, grad_theta: Tensor) -> tuple[Tensor | None, ...]:
        Q, p, theta = ctx.saved_tensors
        with torch.no_grad():
            free = (theta > 0).flatten(0, 1)
            incoming = grad_theta.flatten(0, 1).where(free, 0.0)
            parts = []
            for rows, matrices in pieces(Q.numpy(force=True), p.shape[1]):
                problem = ctx.scaled(matrices)
                part = _qpths_gradient(problem, free[rows], incoming[rows], ctx.device)
                _check_gradient(part, matrices, problem, free[rows], incoming[rows])
                parts.append(part)
            grad_p = torch.cat(parts).view(p.shape)
            grad_Q = gradient_of_q(grad_p, theta)
        grad_Q, grad_p = _NotDifferentiable.apply(grad_Q, grad_p, Q, p, grad_theta)
        return grad_Q, grad_p, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> NoReturn:
        refuse("has no forward mode")


class _NotDifferentiable(torch.autograd.Function):
    """Passes on the gradients of Q and p, which depend on the other arguments."""

    @staticmethod
    def forward(ctx: Any, grad_Q: Tensor, grad_p: Tensor, *sources: Tensor) -> tuple[Tensor, ...]:
        return grad_Q.clone(), grad_p.clone()

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> NoReturn:
        refuse("has no second derivatives")


@_isolated
def _qpths_gradient(
    problem: ScaledQP, free: Tensor, incoming: Tensor, device: torch.device
) -> Tensor:
    """The gradient of p, by qpth's backward pass through the solve on θ's face."""
    H, a, unit = map(torch.from_numpy, (problem.H, problem.a, problem.unit))
    slope = torch.zeros_like(a, requires_grad=True)
    step = _face_step(H.to(device), slope.to(device), a.to(device), free.to(device)).cpu()
    # The device's own autograd thread may be the one that is waiting for this call.
    with torch.autograd.set_multithreading_enabled(False):
        (grad_slope,) = torch.autograd.grad(step, slope, a * incoming)
    return grad_slope * free * a / unit


def _check_gradient(
    grad_p: Tensor, Q: Array, problem: ScaledQP, free: Tensor, incoming: Tensor
) -> None:
    a = torch.from_numpy(problem.a)
    exact = -times_face_inverse(Q, free[:, None], incoming[:, None])[:, 0]
    # At a vertex the gradient is zero, and qpth's is rounding next to one of ordinary size.
    ordinary = (a * incoming / torch.from_numpy(problem.unit)).abs().amax(1)
    size = torch.maximum((exact / a).abs().amax(1), _GRADIENT_TOLERANCE * ordinary)
    is_right = ((grad_p - exact) / a).abs().amax(1) <= _GRADIENT_TOLERANCE * size
    if not (is_right | ~incoming.isfinite().all(1)).all():
        refuse("cannot find this gradient, since Q is singular or nearly so at the solution")


def refuse(reason: str) -> NoReturn:
    raise RuntimeError(f'In simplex_qp, qpth {reason}. Use solver="auto".')
