"""The derivatives of the simplex QP, of every order, from its optimality conditions.

The tasks with θᵢ > 0 span a face of the simplex. While that face stays the same,

    dθ = −M (dQ θ + dp),    dM = −M dQ M

where M is the inverse of Q on the directions that stay in the face. The derivatives of θ and of
M v are written in θ and M v alone, so autograd can differentiate them again. M itself would take
m² numbers for each row, and is never kept. All tensors are float64, on the host, as in layout.py.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmoo._basics import torch_private
from torchmoo._basics.tensors import Array
from torchmoo._qp import diagonal
from torchmoo._qp.faces import face_of, inverse_on
from torchmoo._qp.layout import pieces


def gradient_of_q(grad_p: Tensor, theta: Tensor) -> Tensor:
    """Q enters as Qθ + p, through its symmetric part."""
    left = torch.cat([grad_p, theta], 1)
    right = torch.cat([theta / 2, grad_p / 2], 1)
    return left.mT @ right


def times_face_inverse(Q: Array, free: Tensor, vectors: Tensor) -> Tensor:
    """M v for each row. Only torch touches v, since a batched backward pass may have made it."""
    # M ignores the entries off the face. They may be infinite, as an entropy's slope at 0 is.
    vectors = vectors.where(free, 0.0)
    inverse = diagonal.inverse_diagonal(Q)
    if inverse is not None:
        return diagonal.times_face_inverse(inverse, free, vectors)

    tasks = Q.shape[1]
    faces = free.numpy().reshape(-1, tasks)
    columns = vectors.reshape(-1, tasks, 1)
    products = []
    for rows, matrices in pieces(Q, free.shape[1]):
        M = torch.from_numpy(inverse_on(face_of(matrices, faces[rows])))
        products.append(M @ columns.narrow(0, rows.start, len(matrices)))
    return torch.cat(products).reshape(free.shape)


class Solution(torch.autograd.Function):
    """θ from Q, p and a function that solves for it."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        Q, p, solve = inputs
        return torch.from_numpy(solve(Q.numpy(force=True), p.numpy(force=True)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], theta: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(inputs[0], theta)
        ctx.save_for_forward(inputs[0], theta)

    @staticmethod
    def backward(ctx: Any, grad_theta: Tensor | None) -> tuple[Tensor | None, Tensor | None, None]:
        if grad_theta is None:
            return None, None, None
        Q, theta = ctx.saved_tensors
        grad_p = -_FaceInverse.apply(Q, grad_theta, theta > 0)
        grad_Q = None
        if ctx.needs_input_grad[0]:
            grad_Q = gradient_of_q(grad_p, theta)
        return grad_Q, grad_p, None

    @staticmethod
    def jvp(ctx: Any, dQ: Tensor | None, dp: Tensor | None, _: None) -> Tensor:
        Q, theta = ctx.saved_tensors
        # Forward mode is off here, and an outer `jvp` would then see zeros.
        with torch_private.set_forward_mode(True):
            return -_tangent(Q, theta > 0, dQ, theta, dp)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        return _mapped(Solution, info.batch_size, dims, inputs)


class _FaceInverse(torch.autograd.Function):
    """M v from Q, v and the face's tasks."""

    @staticmethod
    def forward(*inputs: Tensor) -> Tensor:
        Q, vectors, free = inputs
        return times_face_inverse(Q.numpy(force=True), free, vectors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], product: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(inputs[0], inputs[2], product)
        ctx.save_for_forward(inputs[0], inputs[2], product)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor | None) -> tuple[Tensor | None, Tensor | None, None]:
        if incoming is None:
            return None, None, None
        Q, free, product = ctx.saved_tensors
        grad_v = _FaceInverse.apply(Q, incoming, free)
        grad_Q = None
        if ctx.needs_input_grad[0]:
            grad_Q = gradient_of_q(-grad_v, product)
        return grad_Q, grad_v, None

    @staticmethod
    def jvp(ctx: Any, dQ: Tensor | None, dv: Tensor | None, _: None) -> Tensor:
        Q, free, product = ctx.saved_tensors
        with torch_private.set_forward_mode(True):
            return _tangent(Q, free, dQ, -product, dv)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        return _mapped(_FaceInverse, info.batch_size, dims, inputs)


def _tangent(Q: Tensor, free: Tensor, dQ: Tensor | None, x: Tensor, dv: Tensor | None) -> Tensor:
    """M (dQ x + dv), where a tangent that is missing is zero."""
    shift = torch.zeros_like(x) if dv is None else dv
    if dQ is not None:
        shift = shift + x @ (dQ + dQ.mT) / 2
    # Q still carries the tangent that is being computed, and only outer ones may go on.
    tangent: Tensor = _FaceInverse.apply(forward_ad.unpack_dual(Q).primal, shift, free)
    return tangent


def _mapped(
    function: Any, count: int, dims: tuple[int | None, ...], inputs: tuple[Any, ...]
) -> tuple[Tensor, int]:
    """The rule for `vmap`: its dimension joins the groups or, if they share Q, the rows."""
    is_q_shared = dims[0] is None
    into = 1 if is_q_shared else 0

    def joined(given: Any, dim: int | None) -> Any:
        if not isinstance(given, Tensor):
            return given
        if dim is None:
            given = given.expand(count, *given.shape)
            dim = 0
        return given.movedim(dim, into).flatten(into, into + 1)

    Q = inputs[0] if is_q_shared else joined(inputs[0], dims[0])
    result = function.apply(Q, *map(joined, inputs[1:], dims[1:]))
    return result.unflatten(into, (count, -1)), into
