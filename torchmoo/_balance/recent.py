"""Between probes, a coefficient above 1 is lowered if its loss outgrows what it was chosen for.

A loss that starts solved, or whose weight is ramped up, gets a large coefficient while it is small.
That would wreck the run once the loss has grown. So each loss has a mean over the last few steps,
which stays on the device and so costs no wait. It leaves out the present batch, since a batch that
chose its own weight would bias the fit.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmoo._balance.pooling import CallLosses
from torchmoo._basics.losses import ByTask, Task, Tasks
from torchmoo._basics.ranks import Ranks
from torchmoo._basics.tensors import to_device, to_host, working_dtype

_DECAY = 0.5  # A run that diverges must be caught within a few steps.


class Ceiling(NamedTuple):
    """Above ``loss``, a coefficient is multiplied by loss / mean, but by no less than ``least``."""

    loss: float = 1.0
    least: float = 1.0

    def reduction(self, mean: float) -> float:
        return max(self.least, self.loss / max(mean, self.loss))


class RecentLosses:
    def __init__(self, saved: ByTask) -> None:
        self._tasks: Tasks = tuple(saved)
        self._positions = {task: position for position, task in enumerate(saved)}
        self._means = torch.tensor(list(saved.values()), dtype=torch.float64, device="cpu")
        # The ceilings as tensors, and the mapping that those were made from.
        self._uploaded: tuple[Tensor, ...] | None = None
        self._ceilings: Mapping[Task, Ceiling] | None = None

    def add_step(
        self, tasks: Tasks, calls: Sequence[CallLosses], ranks: Ranks, param: Tensor
    ) -> None:
        """All ranks must call this, with the same tasks."""
        has_calls = bool(calls)
        calls = [call for call in calls if call.is_packed]
        device = calls[0].device if calls else param.device
        self._prepare(tasks, device, working_dtype(param))

        rows = [self._aligned(call) for call in calls] or [torch.zeros_like(self._means)]
        losses = rows[0]
        if len(rows) > 1:
            stacked = torch.stack(rows)
            losses = stacked.sum(0) / stacked.count_nonzero(0).clamp_(min=1)
        if ranks.size > 1:
            # As in DDP, a rank without a task adds zero. A pipeline's early stage takes no part.
            total = ranks.average_(torch.cat([losses, losses.new_full((1,), has_calls)]))
            losses = (total[:-1] / total[-1]).nan_to_num_(0.0)

        sizes = losses.abs()
        self._means = self._means.lerp(sizes, sizes.sign().mul_(1 - _DECAY))  # Zero is absent.

    def reductions(
        self, call: CallLosses, ceilings: Mapping[Task, Ceiling], param: Tensor
    ) -> Tensor:
        """`Ceiling.reduction` for each loss of a call, on the device."""
        self._prepare(self._tasks, call.device, working_dtype(param))
        if self._uploaded is None or self._ceilings is not ceilings:
            each = [ceilings.get(task, Ceiling()) for task in self._tasks]
            self._uploaded = (
                to_device([ceiling.loss for ceiling in each], self._means),
                to_device([ceiling.least for ceiling in each], self._means),
                torch.ones_like(self._means),
            )
            self._ceilings = ceilings
        largest_losses, least_factors, ones = self._uploaded
        factors = (largest_losses / self._means).clamp_(least_factors, ones)
        if call.present == self._tasks:
            return factors
        return self._picked(factors, call.present, otherwise=1.0)

    def read(self) -> ByTask:
        """All the means, in one transfer from the device."""
        return dict(zip(self._tasks, to_host([self._means]).tolist(), strict=True))

    def _prepare(self, tasks: Tasks, device: torch.device, dtype: torch.dtype) -> None:
        if self._means.device != device or self._means.dtype != dtype:
            self._means = self._means.to(dtype).to(device)
            self._uploaded = None
        if tasks != self._tasks:
            self._means = self._picked(self._means, tasks, otherwise=0.0)
            self._tasks = tasks
            self._positions = {task: position for position, task in enumerate(tasks)}
            self._uploaded = None

    def _picked(self, values: Tensor, tasks: Tasks, otherwise: float) -> Tensor:
        """The entries for these tasks. An index tensor would have to be uploaded."""
        missing = values.new_full((), otherwise)
        positions = map(self._positions.get, tasks)
        return torch.stack([missing if at is None else values[at] for at in positions])

    def _aligned(self, call: CallLosses) -> Tensor:
        """A call's losses in the order of the means, with 0 for one that is absent or infinite."""
        losses = call.losses.to(self._means).nan_to_num(0.0, 0.0, 0.0)
        if call.present == self._tasks:
            return losses
        row = torch.zeros_like(self._means)
        known = [at for at, task in enumerate(call.present) if task in self._positions]
        if known:
            places = [row[self._positions[call.present[at]]] for at in known]
            torch._foreach_copy_(places, [losses[at] for at in known])
        return row
