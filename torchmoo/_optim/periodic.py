"""`measure_every`: a pipeline that reuses its last measurement for a while. It is our heuristic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import ByTask, Tasks
from torchmoo._optim.pipeline import Choice, Memory, Pipeline, Progress
from torchmoo._optim.update import Update

_STEPS_PER_TASK = 5  # a task's backward pass costs up to two thirds of a step
_WARM_UP = 8  # steps for each task, by which the interval grows by one step
_PATIENCE = 4  # intervals, after which a task that was absent from them is measured on sight


@dataclass(frozen=True)
class Periodic(Pipeline):
    every: int | None  # with None the interval grows from 1, more quickly for many tasks

    is_periodic: ClassVar[bool] = True
    # The last measurement's step, count of tasks and preference; and each task's last step.
    blank: ClassVar[Memory] = {"last": 0, "passes": 0, "preference": "", "seen": {}}

    def measure(
        self, jacobian: Jacobian, update: Update, progress: Progress
    ) -> tuple[Choice, Progress]:
        choice, progress = super().measure(jacobian, update, progress)
        # A task that is left out for want of a gradient has shown nothing, and is measured again.
        shown = [
            task for task, scale in choice.scales.items() if scale or choice.norms.get(task, 1)
        ]
        seen = progress.memory["seen"] | dict.fromkeys(shown, step := progress.steps)
        passes = sum(when == step for when in seen.values())
        changes = {
            "last": step,
            "passes": passes,
            "preference": repr(self.preference),
            "seen": seen,
        }
        return choice, progress.remembering(changes)

    def is_due(self, tasks: Tasks, losses: Callable[[], ByTask], progress: Progress) -> bool:
        memory, last, passes = progress.memory, progress.memory["last"], progress.memory["passes"]
        interval = self.every or max(1, min(_STEPS_PER_TASK * passes, last * passes // _WARM_UP))
        if progress.steps >= last + interval or repr(self.preference) != memory["preference"]:
            return True
        oldest = max(progress.steps - _PATIENCE * interval, 0)
        if strangers := [task for task in tasks if memory["seen"].get(task, -1) < oldest]:
            values = losses()
            if any(values[task] for task in strangers):
                return True
        has_no_weight = not any(memory["weights"].get(task, 1.0) for task in tasks)
        return has_no_weight or (self.every is None and self.scaling.is_stale(tasks, progress))
