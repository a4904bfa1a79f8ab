"""`combine`: each loss gets its coefficient when the user's backward pass begins.

Autograd adds each call's gradient to `.grad` for good. So the first call in which a task takes part
fixes that task's coefficient for the whole step.
"""

import math
from collections import Counter
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchmoo._basics import torch_private
from torchmoo._basics.losses import ByTask, Losses, Task, Tasks, add_by_task, not_finite
from torchmoo._basics.tensors import grads_of, norm, to_host
from torchmoo._errors import NotFiniteError
from torchmoo._optim.call import read_call
from torchmoo._optim.choice import Choice, Chooser
from torchmoo._optim.jacobian import Jacobian
from torchmoo._optim.replay import buffers_restored
from torchmoo._optim.space import Space
from torchmoo._optim.tasks import Batch, Grouping


@dataclass
class CombineCalls:
    """The calls of `combine` since the last step."""

    space: Space
    choice: Choice
    batch: Batch = field(default_factory=lambda: Batch((), {}, {}, {}))  # It has the mean losses.
    fault: NotFiniteError | None = None
    _first: Tasks = ()  # Those of the first call. Later ones are weighted in proportion.
    _sums: ByTask = field(default_factory=dict)
    _counts: Counter[Task] = field(default_factory=Counter)
    _last_pass: int = -1

    def coefficients(
        self, losses: Losses, incoming: Tensor, chooser: Chooser, spares: list[Jacobian]
    ) -> ByTask:
        """For a call's losses. ``incoming`` is the gradient that arrives at their sum."""
        factor, *values = to_host([incoming, *losses.scalars.values()]).tolist()
        if factor < 0:  # The user maximises.
            losses = losses.negated()
            values = [-value for value in values]
        call = read_call(
            losses,
            dict(zip(losses.scalars, values, strict=True)),
            chooser,
            spares,
            before=Batch(self.batch.listed, {}, {}, {}),
            loss_scale=max(abs(factor), 1.0),  # A GradScaler's factor.
            keep_graph=True,
            synchronize=True,
        )
        self._count(call.batch)
        grouping = chooser.grouping(call.batch.listed)

        new_tasks = [task for task in call.batch.task_losses if not self.choice.scales.get(task)]
        if len(new_tasks) < len(call.batch.task_losses):
            call.batch = call.batch.only(new_tasks)
            call.has_all_tasks = False
        try:
            if new_tasks:
                with buffers_restored():  # The real pass is still to come.
                    choice, _ = call.choose(replace(chooser, progress=self.choice.progress))
                self._fix(choice, grouping)
        except NotFiniteError as error:
            self.fault = error  # NaN gradients make a GradScaler skip the step, and `step` raise.
            return dict.fromkeys(losses.scalars, math.nan)
        finally:
            call.close()
        return grouping.coefficients(self.choice.coefficients)

    def _count(self, batch: Batch) -> None:
        self._last_pass = torch_private.current_backward_pass()
        self._sums = add_by_task([self._sums, batch.losses])
        self._counts.update(batch.losses.keys())
        means = {name: total / self._counts[name] for name, total in self._sums.items()}
        self.batch = batch._replace(losses=means)

    def _fix(self, new: Choice, grouping: Grouping) -> None:
        tasks = tuple(task for task, scale in new.scales.items() if scale)
        factor = 1.0
        if self._first and tasks:
            factor = _weight_of(tasks, grouping) / _weight_of(self._first, grouping)
        old = self.choice
        coefficients = {task: factor * value for task, value in new.coefficients.items()}
        self.choice = Choice(
            old.coefficients | coefficients,
            grouping.coefficients(old.coefficients | coefficients),
            old.weights | new.weights,
            old.scales | new.scales,
            None if old.scales else new.measured,
            new.progress,
        )
        self._first = self._first or tasks

    def drop_cleared(self) -> bool:
        """At a later call: whether `.grad` still holds the earlier ones, on any rank."""
        if self._last_pass == torch_private.current_backward_pass():
            return True  # Both losses are in one backward pass.
        has_gradients = self.space.has_gradients()
        if has_gradients and not self.space.is_sharded:  # FSDP hides them while it accumulates.
            has_gradients = norm(grads_of(self.space.params).values()) != 0
        return any(self.space.ranks.gather(has_gradients))

    def was_cleared(self) -> bool:
        """At a step whose `.grad` is zero."""
        return not self.space.has_gradients()

    def finish(self, length: float) -> Choice:
        """The step's choice, if the step may be taken."""
        if not math.isfinite(length):
            raise not_finite(self.batch.losses, self.fault)
        return self.choice

    def close(self) -> None:
        """It holds no graph."""


def _weight_of(tasks: Tasks, grouping: Grouping) -> float:
    """A choice divides by the number of its tasks, and by their largest preference."""
    preference = grouping.preference(tasks)
    return len(tasks) * (1.0 if preference is None else float(preference.max()))
