"""Read and write `.grad`, which stays an ordinary gradient that the user may add to or clear."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmoo._basics import torch_private
from torchmoo._basics.tensors import Vectors, grads_of, to_host

_STEPPED = "torchmoo_stepped"  # An attribute of a gradient: its version when a step used it.


def dense_grads(params: Sequence[Tensor]) -> Vectors:
    grads = grads_of(params)
    return {index: grad.to_dense() if grad.is_sparse else grad for index, grad in grads.items()}


def mark_as_stepped(params: Sequence[Tensor]) -> None:
    for param in params:
        if param.grad is not None:
            setattr(param.grad, _STEPPED, torch_private.version(param.grad))


def drop_stepped(params: Sequence[Tensor]) -> None:
    """Clear what is untouched since the last step, so that a loop needs no `zero_grad`."""
    for param in params:
        grad = param.grad
        if grad is not None and getattr(grad, _STEPPED, None) == torch_private.version(grad):
            param.grad = None


def add_to_grads(params: Sequence[Tensor], gradient: Vectors, *, run_hooks: bool) -> Vectors:
    """Do what autograd does at a leaf, but unseen by DDP's reducer.

    Returns a copy of each part that a hook may have changed.
    """
    hooked = {}
    for index, part in gradient.items():
        param = params[index]
        dtype = param.grad_dtype or part.dtype
        if part.dtype != dtype or part.stride() != param.stride():
            part = torch.empty_like(param, dtype=dtype).copy_(part)

        if run_hooks and torch_private.gradient_hooks(param):
            for hook in list(torch_private.gradient_hooks(param).values()):
                changed = hook(part)
                if changed is not None:
                    part = changed
            hooked[index] = part.clone()

        if param.grad is None:
            param.grad = part
        elif param.grad.is_sparse:
            param.grad = part + param.grad
        else:
            param.grad.add_(part)

        if run_hooks and torch_private.post_accumulate_hooks(param):
            for hook in list(torch_private.post_accumulate_hooks(param).values()):
                hook(param)
    return hooked


def scaled(gradient: Vectors, factor: float) -> Vectors:
    return {index: factor * part for index, part in gradient.items()}


def subtract_from_grads(params: Sequence[Tensor], gradient: Vectors) -> None:
    for index, part in gradient.items():
        grad = params[index].grad
        if grad is not None:
            grad.sub_(part.to(grad.dtype))


def make_zeros_negative(grads: Sequence[Tensor]) -> None:
    """Turn +0 into −0, so that `are_zeroed` can tell a zero of ours from one of `zero_grad`'s."""
    if grads:
        torch._foreach_neg_(list(grads))
        torch._foreach_add_(list(grads), 0.0)
        torch._foreach_neg_(list(grads))


def are_zeroed(grads: Vectors) -> set[int]:
    """Those that hold nothing but +0. Going by the values sees every way of zeroing."""
    flags = to_host([grad.any() | grad.signbit().any() for grad in grads.values()])
    return {index for index, flag in zip(grads, flags, strict=True) if not flag}
