"""The derivatives of the simplex QP, of every order, from its optimality conditions.

The tasks with θᵢ > 0 span a face of the simplex. While that face stays the same,

    dθ = −M (dQ θ + dp),    dM = −M dQ M

where M is the inverse of Q on the directions that stay in the face. The derivatives of θ and of
M v are written in θ and M v alone, so autograd can differentiate them again. M itself would take
m² numbers for each row, and is never kept. All tensors are float64, on the host, as in layout.py.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmoo._basics import torch_private
from torchmoo._basics.tensors import Array
from torchmoo._qp import diagonal
from torchmoo._qp.faces import face_of, inverse_on
from torchmoo._qp.layout import pieces


def gradient_of_q(gradient_of_p: Tensor, theta: Tensor) -> Tensor:
    """Q enters as Qθ + p, through its symmetric part."""
    return torch.cat([gradient_of_p, theta], 1).mT @ torch.cat([theta / 2, gradient_of_p / 2], 1)


def times_face_inverse(Q: Array, free: Tensor, vectors: Tensor) -> Tensor:
    """M v for each row. Only torch touches v, since a batched backward pass may have made it."""
    if (inverse := diagonal.inverse_diagonal(Q)) is not None:
        return diagonal.times_face_inverse(inverse, free, vectors)
    faces, columns = free.numpy().reshape(-1, Q.shape[1]), vectors.reshape(-1, Q.shape[1], 1)
    products = [
        torch.from_numpy(inverse_on(face_of(matrices, faces[rows])))
        @ columns.narrow(0, rows.start, len(matrices))
        for rows, matrices in pieces(Q, free.shape[1])
    ]
    return torch.cat(products).reshape(free.shape)


class Solution(torch.autograd.Function):
    """θ from Q, p and a function that solves for it."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        solve: Callable[[Array, Array], Array] = inputs[2]
        return torch.from_numpy(solve(inputs[0].numpy(force=True), inputs[1].numpy(force=True)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], theta: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(inputs[0], theta)
        ctx.save_for_forward(inputs[0], theta)

    @staticmethod
    def backward(ctx: Any, of_theta: Tensor | None) -> tuple[Tensor | None, Tensor | None, None]:
        if of_theta is None:
            return None, None, None
        Q, theta = ctx.saved_tensors
        of_p = -_FaceInverse.apply(Q, of_theta, theta > 0)
        return gradient_of_q(of_p, theta) if ctx.needs_input_grad[0] else None, of_p, None

    @staticmethod
    def jvp(ctx: Any, dQ: Tensor | None, dp: Tensor | None, _: None) -> Tensor:
        Q, theta = ctx.saved_tensors
        with torch_private.set_forward_mode(True):  # it is off, and an outer `jvp` would see zeros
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
        of_v = _FaceInverse.apply(Q, incoming, free)
        return gradient_of_q(-of_v, product) if ctx.needs_input_grad[0] else None, of_v, None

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
    into = 1 if dims[0] is None else 0

    def joined(given: Any, dim: int | None) -> Any:
        if not isinstance(given, Tensor):
            return given
        if dim is None:
            given, dim = given.expand(count, *given.shape), 0
        return given.movedim(dim, into).flatten(into, into + 1)

    Q = inputs[0] if dims[0] is None else joined(inputs[0], dims[0])
    result = function.apply(Q, *map(joined, inputs[1:], dims[1:]))
    return result.unflatten(into, (count, -1)), into
