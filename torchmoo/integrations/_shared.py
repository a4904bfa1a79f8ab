"""Find the optimizer that a framework really steps, and give it the user's settings once."""

from collections.abc import Callable, Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

from torch import Tensor
from torch.optim import Optimizer

from torchmoo._balance.balancer import Balancer, balancer_of
from torchmoo._optim.adam_accg import AdamAccG
from torchmoo._options import GoalsLike, LimitsLike, Preference, check_ranges, checked_goals


class Settings(NamedTuple):
    goals: GoalsLike
    limits: LimitsLike
    preference: Preference

    def checked(self) -> "Settings":
        """So that a mistake shows where it is written, and not at the first step."""
        checked_goals(self.goals)
        check_ranges({"limits": self.limits, "preference": self.preference, "normalize": "auto"})
        return self


_APPLIED: WeakKeyDictionary[Optimizer, Settings] = WeakKeyDictionary()


def balancing(
    wrapped: object, settings: Settings, parameters: Callable[[], Iterable[Tensor]]
) -> Balancer | AdamAccG:
    """``parameters`` gives the model's, since DeepSpeed may have swapped the optimizer's."""
    optimizer = wrapped
    while (inner := getattr(optimizer, "optimizer", None)) is not None:
        optimizer = inner
    balancer = optimizer if isinstance(optimizer, AdamAccG) else balancer_of(optimizer, parameters)
    assert isinstance(optimizer, Optimizer)
    if _APPLIED.get(optimizer) is not settings:
        for name, value in settings._asdict().items():
            if value is not None:
                setattr(balancer, name, value)
        _APPLIED[optimizer] = settings
    return balancer
