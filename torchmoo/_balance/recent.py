"""Between probes, a coefficient above 1 is lowered if its loss outgrows what it was chosen for.

A loss that starts solved, or whose weight is ramped up, gets a large coefficient while it is small.
That would wreck the run once the loss has grown. So each loss has a mean over the last few steps,
which stays on the device and so costs no wait. It leaves out the present batch, since a batch that
chose its own weight would bias the fit.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchmoo._basics.losses import ByTask, Task, Tasks
from torchmoo._basics.tensors import to_device, to_host, widened

_DECAY = 0.5  # A run that diverges must be caught within a few steps.


class Ceiling(NamedTuple):
    """Above ``loss``, a coefficient is multiplied by loss / mean, but by no less than ``least``."""

    loss: float = 1.0
    least: float = 1.0


class RecentLosses:
    def __init__(self, saved: ByTask) -> None:
        self._saved = saved  # The means of the tasks that have not come since the last load.
        self._tasks: Tasks = ()  # Those of the last call.
        self._means = torch.zeros(0, device="cpu")  # Of those tasks.
        self._absent: dict[Task, Tensor] = {}  # The means of the other tasks.
        self._uploaded: tuple[object, Tensor, Tensor] | None = None

    def take(self, tasks: Tasks, losses: Tensor) -> None:
        """Zero marks an absent task, and so does a value that is not finite."""
        sizes = widened(losses).abs().nan_to_num_(0.0, 0.0)
        means = self._means_of(tasks, sizes)
        self._means = means.lerp(sizes, sizes.sign().mul_(1 - _DECAY))

    def reductions(self, tasks: Tasks, ceilings: Mapping[Task, Ceiling], like: Tensor) -> Tensor:
        """What each task's coefficient is to be multiplied by."""
        means = self._means_of(tasks, like)
        if self._uploaded is None or self._uploaded[0] is not ceilings:
            losses, least = zip(*(ceilings.get(task, Ceiling()) for task in tasks), strict=True)
            self._uploaded = ceilings, to_device(losses, means), to_device(least, means)
        _, largest_losses, least_factors = self._uploaded
        return (largest_losses / means).clamp_(max=1.0).clamp_(min=least_factors)

    def read(self) -> ByTask:
        """All the means, in one transfer from the device."""
        tasks = [*self._absent, *self._tasks]
        values = to_host([*self._absent.values(), self._means] if tasks else [])
        return dict(sorted((self._saved | dict(zip(tasks, values.tolist(), strict=True))).items()))

    def _means_of(self, tasks: Tasks, like: Tensor) -> Tensor:
        if tasks != self._tasks or like.device != self._means.device:
            self._absent.update(zip(self._tasks, self._means.unbind(), strict=True))
            first = to_device([self._saved.get(task, 0.0) for task in tasks], like)
            means = [self._absent.pop(task, first[at]) for at, task in enumerate(tasks)]
            self._means = torch.stack([mean.to(first) for mean in means])
            self._tasks = tasks
            self._uploaded = None
        return self._means.to(widened(like).dtype)


def reduction(ceiling: Ceiling, mean: float) -> float:
    """The same factor, on the host."""
    return max(ceiling.least, ceiling.loss / max(mean, ceiling.loss))
