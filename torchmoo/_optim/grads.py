"""Write `.grad`, and tell afterwards what others have done to it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmoo._autodiff.vectors import Vectors


class GradWatch:
    """The `.grad` of some parameters, as it was at one moment."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._seen = [(p, p.grad, -1 if p.grad is None else p.grad._version) for p in params]

    def edited(self) -> list[Tensor]:
        """The gradients that have been replaced, or changed in place."""
        return [
            param.grad
            for param, grad, version in self._seen
            if param.grad is not None and (param.grad is not grad or param.grad._version != version)
        ]

    def cleared(self, *, zeros_count: bool) -> float:
        """The share of the gradients that are gone. A model's `zero_grad` tells no optimizer."""
        written = [param for param, grad, _ in self._seen if grad is not None]
        gone = sum(param.grad is None for param in written)
        if zeros_count and not any_nonzero(edited := self.edited()):
            gone += len(edited)
        return gone / max(len(written), 1)


def any_nonzero(grads: Sequence[Tensor]) -> bool:
    flats = (grad.to_dense().reshape(-1) for grad in grads)
    return any(bool(flat[:256].any() or flat.any()) for flat in flats)  # a glance usually tells


def write_grads(params: Sequence[Tensor], gradient: Vectors) -> GradWatch:
    """Set `.grad` as autograd would: in the parameter's type and layout."""
    for index, param in enumerate(params):
        grad = gradient.get(index)
        if grad is not None and (grad.dtype, grad.stride()) != (param.dtype, param.stride()):
            grad = torch.empty_like(param).copy_(grad)
        param.grad = grad
    return GradWatch(params)


def misplaced_backward() -> RuntimeError:
    return RuntimeError(
        "The gradients in .grad did not come from this step's optimizer.backward. Call "
        "optimizer.backward(losses), with one loss for each task, in place of loss.backward()."
    )
