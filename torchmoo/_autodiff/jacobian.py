"""G of one step: summed over calls, averaged over ranks, and computed only as far as asked."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchmoo._autodiff import routes
from torchmoo._autodiff.graph import Reach, TaskGraph, join_reach
from torchmoo._autodiff.losses import ByTask, Task, Tasks, add_by_task, join_tasks, require_finite
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.routes import Routes
from torchmoo._autodiff.stored import Diagonal, Products, StoredRows, reused_rows
from torchmoo._autodiff.vectors import Array, Vectors, lengths, norm, products, to_host

# Up to here one pass a task is cheaper than double backward and a weighted pass.
FEW_TASKS = 3


class _Outline(NamedTuple):
    """What is known of the tasks short of their gradients. Ranks exchange it."""

    listed: Tasks
    values: ByTask
    reach: Reach


def _joined(outlines: Sequence[_Outline], divisor: int = 1) -> _Outline:
    return _Outline(
        join_tasks(*(outline.listed for outline in outlines)),
        add_by_task((outline.values for outline in outlines), divisor),
        join_reach(outline.reach for outline in outlines),
    )


class Jacobian:
    """The rows are the ``tasks`` that are present. Every rank must ask the same questions.

    G stays in the graph until a question needs it in memory. As in DDP, a rank without a task
    adds zero to that task's mean.

    Args:
        graph: of the last call.
        known: what is known of the routes to G u.
        spare: memory for G, which `release` gives back.
        warn_once: for a fall back to a pass for each task.
        earlier: the sum of the calls before it, which stays as it is.
        values: the losses, if they have been read already.
        tangents: G u, if forward mode has carried it.
        synchronize: whether to talk to the other ranks.
        store: put G in memory at the first question, whichever it is.
    """

    def __init__(
        self,
        graph: TaskGraph,
        known: Routes,
        spare: list[StoredRows],
        warn_once: Callable[[str], None],
        *,
        earlier: "Jacobian | None" = None,
        values: ByTask | None = None,
        tangents: Array | None = None,
        synchronize: bool = True,
        store: bool = False,
    ) -> None:
        self.graph, self._space, self._spare = graph, graph.space, spare
        self._earlier, self._tangents, self._warn_once = earlier, tangents, warn_once
        self._stored: StoredRows | None = None
        self.known_norms: ByTask = {}
        self._rates: Array | None = None
        self.plain_gram: Array | None = None
        accumulates = earlier is not None
        is_same = known.accumulates == accumulates
        self.routes = known if is_same else replace(known, accumulates=accumulates)

        outline = _Outline(graph.losses.listed, values or graph.losses.values(), graph.reach)
        if earlier is not None:
            outline = _joined([_Outline(earlier.listed, earlier.losses, earlier.reach), outline])
        self.stores = store or earlier is not None or not synchronize
        # With a collective in the graph, the ranks are in step anyway.
        self._in_lockstep = self._space.is_distributed and (synchronize or graph.has_collectives)
        if self._in_lockstep:
            outline = self._agree(outline)
        self.listed: Tasks = outline.listed
        self.reach: Reach = outline.reach
        self.losses: ByTask = outline.values
        self.tasks: Tasks = tuple(outline.values)

    def store(self) -> StoredRows:
        """G in memory, where more can be added to it."""
        if self._stored is None:
            graph, gradients = self.graph, None
            stored = reused_rows(self._spare, self._space, self.tasks, self.reach)
            try:
                gradients = (
                    None if routes.BATCHED in self.routes.ruled_out else graph.all_gradients()
                )
            except RuntimeError as error:  # batching has no one error; a user's will recur below
                if not routes.is_out_of_memory(error):
                    self.routes = self.routes.without(routes.BATCHED)
            if gradients is None:
                passes = self.tasks if self._in_lockstep else graph.tasks
                is_last = all(self.losses.values())  # or `idle` may need the graph
                stored.fill(graph, passes, last=is_last and passes == graph.tasks)
            else:
                stored.fill_from(gradients, graph.tasks)
            if self._earlier is not None:
                stored.add(self._earlier.store(), self._earlier.reach)
            if self._in_lockstep:
                stored.average()
            self._stored, self._earlier, self.stores = stored, None, True
            if self.routes.last != routes.STORED:
                self.routes = replace(self.routes, last=routes.STORED)
        return self._stored

    def forget(self, indices: set[int]) -> None:
        """Leave these parameters' columns out of any sum with a later call."""
        self.reach = {index: tasks for index, tasks in self.reach.items() if index not in indices}

    def release(self) -> None:
        self.graph.release()
        if self._stored is not None:
            self._spare.append(self._stored)
            self._stored = None

    def products(self, direction: Vectors, sizes: Diagonal | None = None) -> Products:
        result = self.store().products(direction, sizes)
        if not math.isfinite(sum(norms := result.norms.tolist())):
            require_finite("gradient", self.tasks, norms)
        self.plain_gram = result.plain_gram
        self.known_norms = dict(zip(self.tasks, norms, strict=True))
        return result

    def norms(self, tasks: Sequence[Task], direction: Vectors) -> Array:
        """The lengths of some rows. If that takes a pass for all, G u comes with it."""
        missing = [task for task in tasks if task not in self.known_norms]
        if missing and self.stores:
            rates = self.products(direction).rates
            self._rates = rates if direction else None
        elif missing:
            norms, rates = self._loop(missing, direction, averaged=True)
            require_finite("gradient", missing, norms)
            self.known_norms |= dict(zip(missing, norms.tolist(), strict=True))
            if len(missing) == len(self.tasks) and direction:
                self._rates, self.routes = rates, replace(self.routes, last=routes.LOOP)
        return np.array([self.known_norms[task] for task in tasks])

    def rates(self, direction: Vectors) -> Array:
        """G u, for the u that `norms` was given and that forward mode has carried."""
        if self._rates is not None:
            return self._rates
        few = len(self.tasks) <= FEW_TASKS and self._tangents is None
        if self.stores or self._space.sharded or few:
            return self.products(direction).rates
        if not direction:
            return np.zeros(len(self.tasks))
        loop = partial(self._loop, self.tasks, direction, averaged=False)
        mine, known = routes.fast_rates(self.graph, direction, self._tangents, self.routes, loop)
        by_rank, failures = zip(*self._space.ranks.gather((mine, known.ruled_out)), strict=True)
        self.routes = replace(known, ruled_out=tuple(sorted(set().union(*failures))))
        if routes.DOUBLE_BACKWARD in self.routes.ruled_out and known.last == routes.LOOP:
            self._warn_once(routes.SLOW.format(len(self.tasks)))
        rates: Array = np.mean(by_rank, axis=0)
        require_finite("gradient", self.tasks, rates)
        return rates

    def row(self, task: Task) -> Vectors:
        if self.stores:
            return self.store().row(task)
        with buffers_restored():
            return self._gradient({task: 1.0}, [task], averaged=True)

    def idle(self) -> list[Task]:
        """The tasks whose loss is zero all around, as 0 * output is in a batch without labels."""
        zero = [task for task, value in self.losses.items() if value == 0]
        if not zero:
            return []
        flat = [task for task, size in zip(zero, self.norms(zero, {}), strict=True) if size == 0]
        if self.routes.accumulates or self._in_lockstep or self._space.sharded:
            return flat
        return [task for task in flat if not self.graph.is_curved(task)]

    def combine(self, coefficients: list[float]) -> Vectors:
        """Gᵀ times the coefficients, in at most one pass."""
        if self.stores:
            return self.store().combine(coefficients)
        pairs = zip(self.tasks, coefficients, strict=True)
        gradient = self._gradient({task: c for task, c in pairs if c}, self.tasks, averaged=True)
        # Autograd may hand one tensor to several parameters, which clipping would scale twice.
        storages = set()
        for index, part in gradient.items():
            if (storage := part.untyped_storage().data_ptr()) in storages:
                gradient[index] = part.clone()
            storages.add(storage)
        return gradient

    def require_finite(self, gradient: Vectors) -> None:
        """For a gradient from `combine`, which may be the first sight of some rows."""
        if not np.isfinite(size := norm(gradient.values())):
            self.norms(self.tasks, {})
            require_finite("weighted gradient", self.tasks, [size] * len(self.tasks))

    def _agree(self, mine: _Outline) -> _Outline:
        graph, ranks = self.graph, self._space.ranks
        shapes = [param.shape for param in self._space.params]
        message = mine, self.stores, graph.tasks, shapes
        outlines, stores, present, all_shapes = zip(*ranks.gather(message), strict=True)
        with ranks.in_agreement():
            if any(theirs != shapes for theirs in all_shapes):
                raise ValueError(
                    "The ranks' optimizers hold different parameters. For a model that is not "
                    "shared, pass a process_group of the ranks that do share it."
                )
            if self._space.sharded and len({tuple(outline.reach) for outline in outlines}) > 1:
                raise ValueError(
                    "FSDP needs every rank to use the same parameters. For a task without labels "
                    "on this rank, pass 0 * output.sum() in place of None."
                )
            # Only when storing do ranks with different tasks make the same passes.
            self.stores = any(stores) or len(set(present)) > 1
            return _joined(outlines, ranks.size)

    def _gradient(self, weights: ByTask, tasks: Sequence[Task], *, averaged: bool) -> Vectors:
        """A gradient with a part for every parameter that the ``tasks`` reach."""
        gradient = self.graph.gradient(weights)
        for index, users in self.reach.items():
            if index not in gradient and not users.isdisjoint(tasks):
                gradient[index] = torch.zeros_like(self._space.points[index])
        return self._space.average(gradient) if averaged else gradient

    def _loop(self, tasks: Sequence[Task], u: Vectors, *, averaged: bool) -> tuple[Array, Array]:
        """Norms and rates at one pass a task, with one gradient in memory at a time."""
        by_task = []
        with buffers_restored():
            for task in tasks:
                row = self._gradient({task: 1.0}, [task], averaged=averaged)
                norms, terms = lengths(row.values()), products(row, u)
                by_task.append((norms, terms))
                del row
        read = iter(to_host([part for pair in by_task for parts in pair for part in parts]))
        sums = [(sum(next(read) ** 2 for _ in a), sum(next(read) for _ in b)) for a, b in by_task]
        squares, rates = self._space.total(np.array(sums, dtype=float)).T
        return np.sqrt(squares), rates
