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

    def cleared(self) -> bool:
        """Whether `zero_grad` was called. A model's own does not tell the optimizer."""
        if any(param.grad is None and grad is not None for param, grad, _ in self._seen):
            return True
        edited = self.edited()
        return bool(edited) and not any_nonzero(edited)


def any_nonzero(grads: Sequence[Tensor]) -> bool:
    return any(bool(grad.to_dense().any()) for grad in grads)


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
