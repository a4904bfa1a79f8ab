"""What a `Balancer` needs to know of other people's optimizers."""

import weakref
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

from torch import Tensor, nn, optim
from torch.optim import Optimizer

from torchmoo._basics import torch_private

# torch's LBFGS, DeepXDE's NNCG and scimba's SSBroyden each have one of these options.
_OF_A_LINE_SEARCH = ("line_search", "tolerance_grad")
_ADAPTIVE = optim.Adam, optim.RMSprop, optim.Adagrad, optim.Adafactor, optim.Muon, optim.Rprop


def params_of(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def has_line_search(optimizer: Optimizer) -> bool:
    return any(str(option).startswith(_OF_A_LINE_SEARCH) for option in optimizer.defaults)


def is_adaptive(optimizer: Optimizer) -> bool:
    """Whether its steps are known not to grow with the gradient. To say no is always safe.

    One that divides by the gradient's size keeps that beside its momentum, and guards the division.
    """
    if isinstance(optimizer, _ADAPTIVE) or getattr(optimizer, "is_adaptive", False):
        return True
    state: object = next(filter(None, optimizer.state.values()), {})
    kept = state.values() if isinstance(state, dict) else ()
    buffers = sum(isinstance(value, Tensor) and value.numel() > 1 for value in kept)
    return buffers > 1 and "eps" in optimizer.defaults


def unwrapped(optimizer: object) -> Optimizer:
    """The optimizer whose hooks run, if it can be balanced."""
    if "DeepSpeed" in type(optimizer).__name__ and hasattr(optimizer, "optimizer"):
        raise TypeError("Build the Balancer on your own optimizer, before DeepSpeed takes it over.")
    inner = _inside(optimizer)
    while inner is not None:
        optimizer = inner
        inner = _inside(optimizer)
    if not isinstance(optimizer, Optimizer) or not torch_private.takes_hooks(optimizer):
        raise TypeError(
            "Balancer needs a torch.optim.Optimizer whose __init__ has run, to follow its steps, "
            f"not {type(optimizer).__name__}."
        )
    if has_line_search(optimizer):
        raise TypeError(
            f"{type(optimizer).__name__} searches along a line, so it needs an objective that "
            "stays the same, and a Balancer changes it. Balance with Adam first. Then give it the "
            "sum of the losses, each times its entry in balancer.report().weights."
        )
    if hasattr(optimizer, "combine"):
        raise TypeError(f"{type(optimizer).__name__} balances by itself: use optimizer.combine.")
    return optimizer


def _inside(wrapper: object) -> Optimizer | None:
    """Frameworks call it `optimizer`. A wrapper that has no hooks may call it anything."""
    inner = getattr(wrapper, "optimizer", None)
    if isinstance(inner, Optimizer):
        return inner
    if not isinstance(wrapper, Optimizer) or torch_private.takes_hooks(wrapper):
        return None
    held = [value for value in vars(wrapper).values() if isinstance(value, Optimizer)]
    return held[0] if len(held) == 1 else None


def wrap_method(optimizer: Optimizer, name: str, around: Callable[..., Any]) -> None:
    """The method becomes ``around(optimizer, method, ...)``, without a reference cycle."""
    earlier = vars(optimizer).get(name)
    reference = weakref.ref(optimizer)

    def function(self: Any, *args: Any, **kwargs: Any) -> Any:
        wrapped = earlier or partial(getattr(type(self), name), self)
        return around(self, wrapped, *args, **kwargs)

    @wraps(earlier or getattr(type(optimizer), name))
    def method(*args: Any, **kwargs: Any) -> Any:
        return function(reference(), *args, **kwargs)

    vars(method)["__func__"] = function  # A scheduler asks for it, as a bound method has it.
    vars(optimizer)[name] = method


class OriginalParams:
    """The parameters that an optimizer was built with. DeepSpeed swaps them for master copies."""

    def __init__(self, params: Sequence[Tensor] = ()) -> None:
        # The references are weak, since Accelerate swaps them for shards, and should free them.
        self._references = []
        if all(isinstance(param, nn.Parameter) for param in params):
            self._references = [weakref.ref(param) for param in params if param.requires_grad]

    def if_swapped(self, params: Sequence[Tensor]) -> list[Tensor]:
        """The originals, if master copies have taken their place."""
        if params and isinstance(params[0], nn.Parameter):
            return []
        originals = [reference() for reference in self._references]
        return [param for param in originals if param is not None]
