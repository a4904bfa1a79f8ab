"""What a `Balancer` needs to know of other people's optimizers."""

import weakref
from collections.abc import Sequence

from torch import Tensor, nn
from torch.optim import Optimizer

from torchmoo._autodiff import internals
from torchmoo._autodiff.vectors import rank_norm_parts
from torchmoo._balance.step import Step

# torch's LBFGS, DeepXDE's NNCG and scimba's SSBroyden each have one of these options.
_OF_A_LINE_SEARCH = ("line_search", "tolerance_grad")


def params_of(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def has_line_search(optimizer: Optimizer) -> bool:
    return any(str(option).startswith(_OF_A_LINE_SEARCH) for option in optimizer.defaults)


def unwrapped(optimizer: object) -> Optimizer:
    """The optimizer whose hooks run, if it can be balanced."""
    if "DeepSpeed" in type(optimizer).__name__ and hasattr(optimizer, "optimizer"):
        raise TypeError("Build the Balancer on your own optimizer, before DeepSpeed takes it over.")
    while (inner := _inside(optimizer)) is not None:
        optimizer = inner
    if not isinstance(optimizer, Optimizer) or not internals.takes_hooks(optimizer):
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
    if isinstance(inner := getattr(wrapper, "optimizer", None), Optimizer):
        return inner
    if not isinstance(wrapper, Optimizer) or internals.takes_hooks(wrapper):
        return None
    held = [value for value in vars(wrapper).values() if isinstance(value, Optimizer)]
    return held[0] if len(held) == 1 else None


class OriginalParams:
    """The parameters that an optimizer was built with. DeepSpeed swaps them for master copies."""

    def __init__(self, params: Sequence[Tensor] = ()) -> None:
        are_a_models = all(isinstance(param, nn.Parameter) for param in params)
        # Weakly, since Accelerate swaps them for shards, and they should then be freed.
        self._references = [weakref.ref(p) for p in params if are_a_models and p.requires_grad]

    def if_swapped(self, params: Sequence[Tensor]) -> list[Tensor]:
        """The originals, if master copies have taken their place."""
        if params and isinstance(params[0], nn.Parameter):
            return []
        return [param for reference in self._references if (param := reference()) is not None]


class DeepSpeedStep(Step):
    """DeepSpeed empties the model's `.grad`, so this reads a probe from hooks on the parameters.

    They see a call and a rank at a time. The norm is then the root mean square of those parts',
    which serves as well.
    """

    def was_cleared(self) -> bool:
        return False

    def _listen(self) -> None:
        if not self._hooks:
            self._hooks = [p.register_hook(self._tap) for p in self.params if p.requires_grad]
            self.norms = []

    def _tap(self, grad: Tensor | None) -> None:
        if grad is not None and self.norms is not None:
            self.norms += rank_norm_parts([grad], {0: grad.detach()}, self.ranks.size)
