"""The loss that `combine` returns: its value is the sum, and its gradient a weighted sum.

The weights are asked for when its backward pass begins. By then `zero_grad` has been called and
a GradScaler's factor has arrived, and a loss that is never used has cost and changed nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, ParamSpec, TypeAlias

import torch
from torch import Tensor

from torchmoo._basics import torch_private
from torchmoo._basics.losses import ByTask, Losses, read_scalars
from torchmoo._basics.tensors import is_sharded, widened

# From the losses and the gradient that arrives at their sum, to a coefficient for each task. The
# tensor, if there is one, has a further factor for each loss that is present.
CoefficientRule: TypeAlias = Callable[[Losses, Tensor], tuple[ByTask, Tensor | None]]

_LARGEST_IN_FLOAT16 = 2.0**14  # A coefficient is cast to its loss's type.
_NOT_IN_A_GRAPH = (
    "torchmoo's combine cannot be part of a compiled graph. With fullgraph=True, compile a "
    "function that returns the losses, and pass its result to combine."
)
P = ParamSpec("P")


def outside_compiled_graphs(combine: Callable[P, Tensor]) -> Callable[P, Tensor]:
    """torch.compile ends its graph at the call, and says why if it may not."""
    uncompiled = torch_private.never_compiled(combine)

    @wraps(combine)
    def call(*args: P.args, **kwargs: P.kwargs) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            torch_private.break_graph(_NOT_IN_A_GRAPH)
        return uncompiled(*args, **kwargs)

    return call


def plain_sum(given: object, device: torch.device) -> Tensor:
    terms = [loss for loss in read_scalars(given, metrics=True).values() if loss is not None]
    return _total(terms) if terms else torch.zeros((), device=device)


def representable(coefficient: float, loss: Tensor) -> float:
    return min(coefficient, _LARGEST_IN_FLOAT16) if loss.dtype == torch.float16 else coefficient


def combination(
    losses: Losses, choose: CoefficientRule, params: Sequence[Tensor], ranks: int
) -> Tensor:
    terms = list(losses.scalars.values()) or [_nothing(params, ranks)]
    total: Tensor = _Combination.apply(partial(_gradients, losses, choose), *terms)
    return sum(losses.metrics.values(), total)


@torch_private.never_compiled
def _gradients(losses: Losses, choose: CoefficientRule, incoming: Tensor) -> list[Tensor | None]:
    """A loss without a coefficient gets no gradient at all, since 0 times its NaN would be NaN."""
    coefficients, reductions = choose(losses, incoming)
    scalars = losses.scalars
    if not scalars:
        return [0 * incoming]
    if reductions is None:
        arriving = [widened(incoming)] * len(scalars)
    else:
        arriving = list((incoming * reductions).unbind())
    factors = [representable(coefficients.get(task, 0.0), loss) for task, loss in scalars.items()]
    gradients = zip(scalars, torch._foreach_mul(arriving, factors), strict=True)
    return [gradient if task in coefficients else None for task, gradient in gradients]


def _nothing(params: Sequence[Tensor], ranks: int) -> Tensor:
    """A rank without any task still owes DDP a gradient of zero for every parameter."""
    zero = torch.zeros((), device=params[0].device, requires_grad=True)
    if ranks == 1:
        return zero
    if any(map(is_sharded, params)):
        raise ValueError(
            "This rank has no task, but FSDP needs a backward pass through the model on every "
            "rank. For a task without labels, pass 0 * output.sum() in place of None."
        )
    return sum((p.flatten()[:0].sum().to(zero) for p in params if p.requires_grad), zero)


def _total(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0].clone())


class _Combination(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, gradients: Callable[[Tensor], Sequence[Tensor | None]], *terms: Tensor
    ) -> Tensor:
        ctx.gradients = gradients
        return _total(terms)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.gradients(incoming)
