"""The derivatives of the simplex QP, of every order, from its optimality conditions.

The tasks with θᵢ > 0 span a face of the simplex. While that face stays the same,

    dθ = −M (dQ θ + dp),    dM = −M dQ M

where M is the inverse of Q on the directions that stay in the face. `Solution` returns θ and M,
and its derivatives are written in those two alone, so autograd can differentiate them again.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.vectors import Array
from torchmoo._qp.faces import face_of, inverse_on
from torchmoo._qp.scaling import symmetric


def gradient_of_q(gradient_of_p: Tensor, theta: Tensor) -> Tensor:
    """Q enters as Qθ + p, through its symmetric part."""
    pair = torch.stack([gradient_of_p, 0.5 * theta], dim=-1)
    return pair @ pair.flip(-1).mT


class Solution(torch.autograd.Function):
    """θ and M, for float64 tensors on the host. ``solve`` maps a symmetric batch to θ."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        solve: Callable[[Array, Array], Array] = inputs[2]
        shape = inputs[1].shape
        Q = symmetric(inputs[0].numpy(force=True))
        theta = solve(Q, inputs[1].numpy(force=True).reshape(Q.shape[:2]))
        M = inverse_on(face_of(Q, theta > 0))
        return torch.from_numpy(theta.reshape(shape)), torch.from_numpy(M.reshape(*shape, -1))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output)
        ctx.save_for_forward(*output)

    @staticmethod
    def backward(
        ctx: Any, of_theta: Tensor | None, of_M: Tensor | None
    ) -> tuple[Tensor | None, Tensor, None]:
        theta, M = ctx.saved_tensors
        of_p = torch.zeros_like(theta) if of_theta is None else -_times(M, of_theta)
        if not ctx.needs_input_grad[0]:
            return None, of_p, None
        of_Q = gradient_of_q(of_p, theta)
        return of_Q if of_M is None else of_Q - M @ (of_M + of_M.mT) @ M / 2, of_p, None

    @staticmethod
    def jvp(ctx: Any, dQ: Tensor | None, dp: Tensor | None, _: None) -> tuple[Tensor, Tensor]:
        theta, M = ctx.saved_tensors
        with internals.nested_forward_mode():
            dQ = torch.zeros_like(M) if dQ is None else (dQ + dQ.mT) / 2
            shift = _times(dQ, theta) if dp is None else _times(dQ, theta) + dp
            return -_times(M, shift), -M @ dQ @ M

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Any, tuple[int, int]]:
        Q, p = (
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(inputs[:2], dims, strict=False)
        )
        return Solution.apply(Q, p, inputs[2]), (0, 0)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)
