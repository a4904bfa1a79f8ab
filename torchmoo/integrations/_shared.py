"""Find the optimizer that a framework really steps, and give it the user's settings once."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

from torch import Tensor
from torch.optim import Optimizer

from torchmoo._adam_accg import AdamAccG
from torchmoo._balance.balancer import Balancer, balancer_of
from torchmoo._optim.base import MultiTaskOptimizer
from torchmoo._options import GoalsLike, LimitsLike, Preference, check_ranges, checked_goals


class Settings(NamedTuple):
    goals: GoalsLike
    limits: LimitsLike
    preference: Preference

    def checked(self) -> "Settings":
        """So that a mistake shows where it is written, and not at the first step."""
        checked_goals(self.goals)
        check_ranges({"limits": self.limits, "preference": self.preference})
        return self


Weighting = Balancer | MultiTaskOptimizer
_APPLIED: WeakKeyDictionary[Optimizer, Settings] = WeakKeyDictionary()


def balancing(
    wrapped: object, settings: Settings, parameters: Callable[[], Iterable[Tensor]]
) -> Weighting:
    """``parameters`` gives the model's, since DeepSpeed may have swapped the optimizer's."""
    optimizer = wrapped
    while (inner := getattr(optimizer, "optimizer", None)) is not None:
        optimizer = inner
    assert isinstance(optimizer, Optimizer)
    is_ours = isinstance(optimizer, MultiTaskOptimizer)
    balancer = cast(Weighting, optimizer) if is_ours else balancer_of(optimizer, parameters)
    if _APPLIED.get(optimizer) is not settings:
        if settings.limits is not None and not isinstance(balancer, Balancer | AdamAccG):
            name = type(optimizer).__name__
            raise ValueError(f"{name} takes no limits. Use AdamAccG, or one of torch's optimizers.")
        for name, value in settings._asdict().items():
            if value is not None:
                setattr(balancer, name, value)
        _APPLIED[optimizer] = settings
    return balancer
