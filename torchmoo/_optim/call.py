"""One call of `backward` or `combine`, from its losses to a coefficient for each task."""

from dataclasses import dataclass

from torchmoo._basics.losses import ByTask, Losses, join_tasks
from torchmoo._basics.tensors import Vectors
from torchmoo._optim import slopes
from torchmoo._optim.choice import Choice, Chooser
from torchmoo._optim.graph import TaskGraph
from torchmoo._optim.jacobian import Jacobian, jacobian_for
from torchmoo._optim.tasks import Batch, add_batches, mean_over_ranks


@dataclass
class Call:
    graph: TaskGraph
    batch: Batch
    spares: list[Jacobian]  # Memory for G, from step to step.
    vectorize: bool
    is_averaged: bool  # Over the ranks.
    has_all_tasks: bool  # Every rank's graph has all the tasks of the batch, and no others.
    jacobian: Jacobian | None = None  # It is None while G is left in the graph.

    def store(self, earlier: "Call | None" = None) -> Jacobian:
        """Put G in memory, with that of the earlier calls added to it."""
        if self.jacobian is not None:
            return self.jacobian
        graph = self.graph
        jacobian = jacobian_for(graph.space, self.batch, self.spares)
        if self.vectorize:
            jacobian.fill_at_once(graph)
        elif graph.space.is_sharded or (self.is_averaged and graph.has_collectives()):
            jacobian.fill(graph, jacobian.tasks)  # Every rank must make the same passes.
        else:
            jacobian.fill(graph, [task for task in graph.tasks if task in self.batch.task_losses])
        if earlier is not None:
            jacobian.add(earlier.store(), earlier.batch.users)
        if self.is_averaged:
            jacobian.average()
        self.jacobian = jacobian
        return jacobian

    def choose(self, chooser: Chooser) -> tuple[Choice, Vectors | None]:
        """The coefficients, and Gᵀθ if that was found on the way."""
        graph = self.graph
        if (
            self.jacobian is None
            and self.has_all_tasks
            and chooser.may_skip_jacobian(len(graph.tasks))
            and graph.loss_scale == 1  # Double backward would underflow in float16.
            and not graph.space.is_sharded
        ):
            return slopes.choose_without_jacobian(graph, self.batch, chooser)
        measured = self.store().measure(chooser.target(self.batch), chooser.step_sizes)
        return chooser.choose(self.batch, measured), None

    def close(self) -> None:
        """Let go of the graph, and give G's memory back."""
        self.graph.free()
        if self.jacobian is not None:
            self.spares.append(self.jacobian)
            self.jacobian = None


def read_call(
    losses: Losses,
    values: ByTask,
    chooser: Chooser,
    spares: list[Jacobian],
    *,
    before: Batch | None,
    loss_scale: float,
    keep_graph: bool,
    synchronize: bool,
) -> Call:
    """Its batch includes the one ``before``. It makes no backward pass yet."""
    space = chooser.space
    listed = losses.listed if before is None else join_tasks(before.listed, losses.listed)
    grouping = chooser.grouping(listed)
    graph = TaskGraph(grouping.merged(losses), space, loss_scale, keep=keep_graph)
    batch = Batch(grouping.listed, values, grouping.task_values(values), graph.users)
    if before is not None:
        batch = add_batches([before, batch])

    # With a collective in the graph, the ranks are in step even inside `no_sync`.
    is_averaged = space.is_distributed and (synchronize or graph.has_collectives())
    has_all_tasks = True
    if is_averaged:
        batch, has_all_tasks = mean_over_ranks(batch, space)
    return Call(graph, batch, spares, chooser.vectorize, is_averaged, has_all_tasks)
