"""Gather per-task gradients over calls to `backward` and over ranks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchmoo._autodiff.graph import Reach, TaskGraph, join_reach
from torchmoo._autodiff.implicit import ImplicitJacobian
from torchmoo._autodiff.losses import Losses, Tasks, check_same_tasks
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.stored import StoredJacobian, Workspace
from torchmoo._optim.progress import Progress

Jacobian: TypeAlias = StoredJacobian | ImplicitJacobian


class Tally(NamedTuple):
    """What is known of a step's tasks short of their gradients. Ranks exchange it."""

    tasks: Tasks
    values: list[float]
    present: frozenset[int]
    reach: Reach
    stored: bool  # whether the Jacobian must be held in memory


@dataclass(frozen=True)
class Gathered:
    """The sum of the calls to `backward` since the last step."""

    tally: Tally
    jacobian: Jacobian
    accumulated: bool  # over more than one call

    @property
    def values(self) -> Tensor:
        return torch.tensor(self.tally.values, dtype=torch.float64)

    @property
    def present(self) -> Tensor:
        return torch.tensor([task in self.tally.present for task in range(len(self.tally.tasks))])


class Gatherer:
    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self._workspace = Workspace()

    def stored(self, gathered: Gathered) -> Gathered:
        """The same gradients in memory, where more can be added to them."""
        if isinstance(gathered.jacobian, StoredJacobian):
            return gathered
        try:
            jacobian = self._store(gathered.jacobian.graph, gathered.tally, 1.0)
        except RuntimeError as error:
            raise RuntimeError(
                "Adding to the last backward needs its graph again, but that failed; an input may "
                "have been overwritten since. Call zero_grad(), and make every call of a step but "
                f"the last inside `with optimizer.no_sync():`. The cause: {error}"
            ) from error
        return replace(gathered, jacobian=jacobian)

    def tally(
        self, losses: Losses, graph: TaskGraph, earlier: Gathered | None, *, store: bool
    ) -> Tally:
        """This rank's tally, with the earlier calls."""
        tally = Tally(
            losses.tasks,
            losses.values().tolist(),
            frozenset(graph.present),
            join_reach([graph.reach]),
            stored=store or earlier is not None,
        )
        return tally if earlier is None else _sum([earlier.tally, tally])

    def across_ranks(self, tally: Tally) -> Tally:
        """The mean over ranks. As in DDP, a rank without a task adds zero to it."""
        tallies = self.ranks.gather(tally)
        with self.ranks.in_agreement():
            total = _sum(tallies)
        return total._replace(values=[value / len(tallies) for value in total.values])

    def differentiate(
        self,
        graph: TaskGraph,
        tally: Tally,
        earlier: Gathered | None,
        progress: Progress,
        *,
        tangents: Tensor | None,
        loss_scale: float,
        synchronize: bool,
    ) -> Gathered:
        """Add the graph's gradients to the earlier ones, which stay as they are."""
        if not tally.stored:
            self._workspace = Workspace()
            implicit = ImplicitJacobian(graph, tally.reach, self.ranks, progress.routes, tangents)
            return Gathered(tally, implicit, accumulated=False)
        jacobian = self._store(graph, tally, loss_scale)
        if earlier is not None:
            assert isinstance(earlier.jacobian, StoredJacobian)
            jacobian.add(earlier.jacobian)
        if synchronize:
            jacobian.average(self.ranks)
        return Gathered(tally, jacobian, accumulated=earlier is not None)

    def _store(self, graph: TaskGraph, tally: Tally, loss_scale: float) -> StoredJacobian:
        jacobian = StoredJacobian(graph.params, tally.reach, len(tally.tasks), self._workspace)
        jacobian.fill(graph, loss_scale)
        return jacobian


class NotFiniteError(ValueError):
    """A loss or gradient is NaN or infinite."""


def require_finite(what: str, by_task: list[float] | Tensor, tasks: Tasks) -> None:
    values = by_task.tolist() if isinstance(by_task, Tensor) else by_task
    finite = [math.isfinite(value) for value in values]
    if not all(finite):
        culprits = ", ".join(repr(task) for task, ok in zip(tasks, finite, strict=True) if not ok)
        raise NotFiniteError(
            f"The {what} of task {culprits} is not finite (NaN or infinite). Nothing was "
            "changed: skip this batch, or pass None for the task. If it recurs, lower lr; in "
            "float16, pass a GradScaler as backward(losses, scaler=scaler)."
        )


def _sum(tallies: Sequence[Tally]) -> Tally:
    for tally in tallies[1:]:
        check_same_tasks(tallies[0].tasks, tally.tasks)
    return Tally(
        tallies[0].tasks,
        [sum(values) for values in zip(*(tally.values for tally in tallies), strict=True)],
        frozenset().union(*(tally.present for tally in tallies)),
        join_reach(tally.reach for tally in tallies),
        any(tally.stored for tally in tallies),
    )
