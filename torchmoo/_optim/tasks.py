"""From the user's losses to tasks, and what is known of those short of their gradients."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmoo._basics.losses import ByTask, Losses, Task, Tasks, add_by_task, join_tasks
from torchmoo._basics.tensors import Array
from torchmoo._optim.space import Space
from torchmoo._options import Preference, preference_by_task

# For each parameter that is used, by its position, the tasks that depend on it.
Users: TypeAlias = dict[int, frozenset[Task]]

SUM: Task = "sum"  # The one task that there is with `goals=[]`.


class Grouping:
    """Which task each loss belongs to. A loss that is not a goal is added to the first goal.

    A goal's preference belongs to its task. Any other loss is multiplied by its own, and a loss
    whose preference is 0 is left out.
    """

    def __init__(self, goals: str | Tasks | None, preference: Preference, listed: Tasks) -> None:
        self.listed = listed
        self._preferences: ByTask = {}
        if preference is not None and listed:
            values = preference_by_task(preference, listed, listed)
            self._preferences = dict(zip(listed, values.tolist(), strict=True))

        named = goals if isinstance(goals, tuple) else listed
        named = tuple(name for name in named if self._preferences.get(name) != 0)
        first = named[0] if named else SUM
        # For each loss that takes part, its task and its factor in that task.
        self.members: dict[Task, tuple[Task, float]] = {name: (name, 1.0) for name in named}
        for name in listed:
            factor = self._preferences.get(name, 1.0)
            if name not in self.members and factor:
                self.members[name] = first, factor
        self._is_one_to_one = named == listed

    def merged(self, losses: Losses) -> Losses:
        """One loss for each task."""
        if self._is_one_to_one:
            return losses
        merged: dict[Task, Tensor] = {}
        with torch.enable_grad():
            for name, loss in losses.scalars.items():
                if name in self.members:
                    task, factor = self.members[name]
                    merged[task] = merged.get(task, 0) + factor * loss
        return Losses(losses.listed, dict(sorted(merged.items())), None, {})

    def task_values(self, values: ByTask) -> ByTask:
        """The same for the losses' values."""
        if self._is_one_to_one:
            return values
        terms = []
        for name, value in values.items():
            if name in self.members:
                task, factor = self.members[name]
                terms.append({task: factor * value})
        return add_by_task(terms)

    def coefficients(self, by_task: ByTask) -> ByTask:
        """The factor on each loss, from those on the tasks."""
        coefficients = {}
        for name, (task, factor) in self.members.items():
            if task in by_task:
                coefficients[name] = factor * by_task[task]
        return coefficients

    def preference(self, tasks: Sequence[Task]) -> Array | None:
        if not self._preferences:
            return None
        return np.array([self._preferences.get(task, 1.0) for task in tasks])


class Batch(NamedTuple):
    """The losses of one call or of several, on one rank or on all."""

    listed: Tasks  # The names or positions of all losses, absent ones too.
    losses: ByTask  # The values of those that are present.
    task_losses: ByTask  # Its order is that of G's rows.
    users: Users

    @property
    def without_goal(self) -> set[Task]:
        """Any task whose goal is absent, so that it holds only the losses that were added to it."""
        return self.task_losses.keys() - self.losses.keys() - {SUM}

    def only(self, tasks: Sequence[Task]) -> "Batch":
        users = {index: some.intersection(tasks) for index, some in self.users.items()}
        return self._replace(
            task_losses={task: self.task_losses[task] for task in tasks},
            users={index: some for index, some in users.items() if some},
        )


def add_batches(batches: Sequence[Batch], divisor: int = 1) -> Batch:
    users: Users = {}
    for batch in batches:
        for index, tasks in batch.users.items():
            users[index] = users[index] | tasks if index in users else tasks
    return Batch(
        join_tasks(*(batch.listed for batch in batches)),
        add_by_task((batch.losses for batch in batches), divisor),
        add_by_task((batch.task_losses for batch in batches), divisor),
        dict(sorted(users.items())),
    )


def mean_over_ranks(batch: Batch, space: Space) -> tuple[Batch, bool]:
    """The mean, and whether every rank has every task. One that has not adds zero, as in DDP."""
    shapes = [param.shape for param in space.params]
    batches, all_shapes = zip(*space.ranks.gather((batch, shapes)), strict=True)
    if any(theirs != shapes for theirs in all_shapes):
        raise ValueError(
            "The ranks' optimizers hold different parameters. For a model that is not "
            "shared, pass a process_group of the ranks that do share it."
        )
    if space.is_sharded and len({tuple(each.users) for each in batches}) > 1:
        raise ValueError(
            "FSDP needs every rank to use the same parameters. For a task without labels "
            "on this rank, pass 0 * output.sum() in place of None."
        )
    are_alike = len({tuple(each.task_losses) for each in batches}) == 1
    return add_batches(batches, space.ranks.size), are_alike
