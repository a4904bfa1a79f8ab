"""What a `Balancer` needs to know of other people's optimizers."""

from torch import Tensor
from torch.optim import Optimizer

from torchmoo._autodiff import internals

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
