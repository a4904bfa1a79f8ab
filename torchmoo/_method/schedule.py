"""When to measure the per-task gradients. Our heuristic, unless that is in every step."""

from dataclasses import dataclass, field

from torchmoo._autodiff.losses import Task, Tasks

_STEPS_PER_TASK = 5  # a task's backward pass costs up to two thirds of a step
_WARM_UP = 8
_PATIENCE = 4  # intervals, after which a task that was absent from them is measured on sight


@dataclass(frozen=True)
class Schedule:
    last: int = 0  # the step of the last measurement
    passes: int = 0  # how many tasks that step measured
    preference: str = ""  # as it was then
    seen: dict[Task, int] = field(default_factory=dict)  # each task's last measurement

    def interval(self, every: int | None) -> int:
        """Without a number from the user, it grows from 1, more quickly for costly measurements."""
        if every is not None:
            return every
        return max(1, min(_STEPS_PER_TASK * self.passes, self.last * self.passes // _WARM_UP))

    def is_due(self, step: int, every: int | None, preference: object) -> bool:
        return repr(preference) != self.preference or step >= self.last + self.interval(every)

    def strangers(self, tasks: Tasks, step: int, every: int | None) -> Tasks:
        """The tasks that were never measured, or long ago."""
        oldest = step - _PATIENCE * self.interval(every)
        return tuple(task for task in tasks if task not in self.seen or self.seen[task] < oldest)

    def after(self, tasks: Tasks, step: int, preference: object) -> "Schedule":
        seen = self.seen | dict.fromkeys(tasks, step)
        return Schedule(step, sum(when == step for when in seen.values()), repr(preference), seen)
