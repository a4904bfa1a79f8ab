"""What the integrations share: the user's settings, and each loss's mean over an evaluation."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

from torch import Tensor
from torch.optim import Optimizer

from torchmoo._adam_accg import AdamAccG
from torchmoo._balance.balancer import Balancer, balancer_of
from torchmoo._basics.ranks import Ranks
from torchmoo._optim.base import MultiTaskOptimizer
from torchmoo._options import GoalsLike, LimitsLike, Preference, check_ranges, checked_goals

Weighting: TypeAlias = Balancer | MultiTaskOptimizer


class Settings(NamedTuple):
    goals: GoalsLike
    limits: LimitsLike
    preference: Preference

    def checked(self) -> "Settings":
        """Let a mistake show where it is written, and not at the first step."""
        checked_goals(self.goals)
        check_ranges({"limits": self.limits, "preference": self.preference})
        return self


_APPLIED: WeakKeyDictionary[Optimizer, Settings] = WeakKeyDictionary()


def weighting_of(
    wrapped: object, settings: Settings, parameters: Callable[[], Iterable[Tensor]]
) -> Weighting:
    """Find the optimizer that a framework really steps, and give it the user's settings once.

    ``parameters`` gives the model's, since DeepSpeed may have swapped the optimizer's.
    """
    optimizer = wrapped
    while getattr(optimizer, "optimizer", None) is not None:
        optimizer = optimizer.optimizer  # type: ignore[attr-defined]
    assert isinstance(optimizer, Optimizer)

    weighting: Weighting
    if isinstance(optimizer, MultiTaskOptimizer):
        weighting = optimizer
    else:
        weighting = balancer_of(optimizer, parameters)
    if _APPLIED.get(optimizer) is settings:
        return weighting

    if settings.limits is not None and not isinstance(weighting, Balancer | AdamAccG):
        raise ValueError(
            f"{type(optimizer).__name__} takes no limits. Use AdamAccG, or one of torch's "
            "optimizers."
        )
    for name, value in settings._asdict().items():
        if value is not None:
            setattr(weighting, name, value)
    _APPLIED[optimizer] = settings
    return weighting


class Batch(NamedTuple):
    """One batch of an evaluation."""

    size: int
    losses: Mapping[str, Tensor | None]


def mean_losses(
    batches: Iterable[Batch], *, is_distributed: bool, finite_only: bool = False
) -> dict[str, float]:
    """A batch or a whole rank may lack a task. Every rank gets the same names in the same order.

    With ``finite_only``, a task's other values are left out, unless it has no finite one.
    """
    entries = []
    for batch in batches:
        for task, loss in batch.losses.items():
            if loss is not None:
                entries.append((task, float(loss), batch.size))
    if is_distributed:
        entries = [entry for of_rank in Ranks(None).gather(entries) for entry in of_rank]

    by_task = defaultdict(list)
    for task, value, size in entries:
        by_task[task].append((value, size))
    means = {}
    for task, pairs in sorted(by_task.items()):
        finite = [(value, size) for value, size in pairs if math.isfinite(value)]
        if finite_only and finite:
            pairs = finite
        values, sizes = zip(*pairs, strict=True)
        means[task] = statistics.fmean(values, sizes)
    return means
