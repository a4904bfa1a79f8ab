"""The autograd graph behind one call's losses: which task uses what, and backward passes."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from torchmoo._basics import torch_private
from torchmoo._basics.losses import ByTask, Losses, Task
from torchmoo._basics.precision import precision_of
from torchmoo._basics.tensors import Vectors, to_device, widened, working_dtype
from torchmoo._basics.torch_private import Node
from torchmoo._optim import guards
from torchmoo._optim.space import Space
from torchmoo._optim.tasks import Users


class TaskGraph:
    """Differentiates the tasks' losses, or any weighted sum of them, until it is freed.

    Passes are scaled by ``loss_scale``, so that float16 does not underflow. Results are not.

    Args:
        keep: whether the graph is still needed after our passes.
    """

    def __init__(self, losses: Losses, space: Space, loss_scale: float, *, keep: bool) -> None:
        self.tasks = tuple(losses.scalars)
        self.space = space
        self.loss_scale = loss_scale
        self.keep = keep
        self._positions = {task: position for position, task in enumerate(self.tasks)}
        self._leaves = space.leaves()
        self._outputs, self._roots = losses.roots()
        self._is_vector = len(self._outputs) == 1 and self._outputs[0].ndim == 1
        self._most_precise = max(self._outputs, key=Tensor.element_size, default=space.params[0])

        # A set of tasks is an integer, with a bit for each position.
        self._bits_by_node = _bits_by_node([root.node for root in self._roots])
        self._custom_nodes: list[Node] = []
        self.other_leaves: list[Tensor] = []  # They need a gradient, but are not the optimizer's.
        bits_by_index = {}
        indices = {id(leaf): index for index, leaf in self._leaves.items()}
        for node, bits in self._bits_by_node.items():
            if type(node) is torch_private.AccumulateGrad:
                leaf = node.variable
                if leaf.requires_grad and id(leaf) in indices:
                    bits_by_index[indices[id(leaf)]] = bits
                elif leaf.requires_grad:
                    self.other_leaves.append(leaf)
            elif isinstance(node, BackwardCFunction):
                guards.refuse_single_use(node)
                self._custom_nodes.append(node)

        sets = {bits: frozenset(self._tasks_in(bits)) for bits in set(bits_by_index.values())}
        self.users: Users = {index: sets[bits] for index, bits in sorted(bits_by_index.items())}
        self._used_by: dict[Task, list[int]] = {task: [] for task in self.tasks}
        for index, tasks in self.users.items():
            for task in tasks:
                self._used_by[task].append(index)
        for task, used in self._used_by.items():
            if not used:
                raise ValueError(
                    f"The loss of task {task!r} depends on none of the optimizer's trainable "
                    "parameters. Give the optimizer those parameters, or pass None for the task."
                )

    def has_collectives(self) -> bool:
        return any(map(torch_private.is_collective, self._custom_nodes))

    def has_other_parameters(self) -> bool:
        return any(isinstance(leaf, nn.Parameter) for leaf in self.other_leaves)

    def precision(self) -> float:
        return precision_of(self._bits_by_node)

    def guarded(self) -> AbstractContextManager[None]:
        """Every pass must run in this context."""
        leaves = [*self._leaves.values(), *self.other_leaves]
        if not self._custom_nodes and not any(map(torch_private.gradient_hooks, leaves)):
            return nullcontext()
        repeats = self.keep or len(self.tasks) > 1 or bool(self.other_leaves)
        return guards.guarded(self._custom_nodes, leaves, self.space, repeats=repeats)

    def weights(self, by_task: ByTask) -> Tensor:
        """One for each task of the graph, with the digits of the finest loss."""
        return to_device([by_task.get(task, 0.0) for task in self.tasks], self._most_precise)

    def row(self, task: Task, into: Vectors, *, is_last: bool = False) -> Vectors:
        """A task's gradient. Parts that have a place ``into`` move there as soon as they exist."""
        if task not in self._positions:  # This rank still owes its share to any collective.
            return self.gradient(self.tasks, self.weights({})) if self.tasks else {}
        position = self._positions[task]
        dtype = working_dtype(self._most_precise)
        if self._is_vector:
            seed = self._most_precise.new_zeros(len(self.tasks), dtype=dtype)
            seed[position : position + 1].fill_(self.loss_scale)
        else:
            seed = self._most_precise.new_full((), self.loss_scale, dtype=dtype)
        frees = is_last and not self.keep and not self.other_leaves
        row = self._pass([self._roots[position]], [seed], self._used_by[task], into, keep=not frees)
        if frees:
            nodes = self._bits_by_node.items()
            self._bits_by_node = {node: bits for node, bits in nodes if not bits >> position & 1}
        return row

    def gradient(
        self, tasks: Sequence[Task], weights: Tensor, *, create_graph: bool = False
    ) -> Vectors:
        """The gradient of these tasks' weighted sum. ``weights`` has an entry for every task."""
        roots, seeds = self._seeded(tasks, weights)
        indices = [index for index, users in self.users.items() if not users.isdisjoint(tasks)]
        return self._pass(roots, seeds, indices, {}, keep=True, create_graph=create_graph)

    def all_rows(self) -> Vectors:
        """From one batched pass. Each part has a first dimension for the tasks."""
        like = self._most_precise
        seeds = torch.eye(len(self.tasks), dtype=working_dtype(like), device=like.device)
        if self.loss_scale != 1:
            seeds *= self.loss_scale
        columns = [seeds] if self._is_vector else seeds.unbind(1)
        leaves = [self._leaves[index] for index in self.users]
        keep = self.keep or bool(self.other_leaves)
        try:
            parts = _batched_grad(self._outputs, leaves, columns, keep=keep)
        except RuntimeError as error:
            error.add_note("This was the batched backward pass of vectorize=True. Try without it.")
            raise
        if not keep:
            self._bits_by_node = {}
        pairs = zip(self.users, parts, strict=True)
        return {index: self._unscaled(part) for index, part in pairs if part is not None}

    def gradient_of_other_leaves(self, coefficients: ByTask) -> Vectors:
        """By their positions in `other_leaves`. It stays scaled, as autograd would leave it."""
        roots, seeds = self._seeded(self.tasks, self.weights(coefficients))
        parts = torch.autograd.grad(roots, self.other_leaves, seeds, True, allow_unused=True)
        return {position: part for position, part in enumerate(parts) if part is not None}

    def free(self) -> None:
        """Unless it is to be kept, free it as one backward pass through all of it would."""
        nodes = self._bits_by_node
        self._bits_by_node = {}
        if nodes and not self.keep:
            torch_private.free_saved_tensors(nodes)

    def _tasks_in(self, bits: int) -> Iterator[Task]:
        while bits:
            position = bits.bit_length() - 1
            yield self.tasks[position]
            bits ^= 1 << position

    def _seeded(self, tasks: Sequence[Task], weights: Tensor) -> tuple[list[Node], list[Tensor]]:
        """Where a pass for these tasks starts, and with which gradients."""
        seeds = weights if self.loss_scale == 1 else weights * self.loss_scale
        if self._is_vector:
            return self._roots[:1], [seeds]
        entries = seeds.unbind()
        positions = [self._positions[task] for task in tasks]
        return [self._roots[at] for at in positions], [entries[at] for at in positions]

    def _pass(
        self,
        roots: list[Node],
        seeds: list[Tensor],
        indices: list[int],
        into: Vectors,
        *,
        keep: bool,
        create_graph: bool = False,
    ) -> Vectors:
        leaves = [self._leaves[index] for index in indices]
        gradient: Vectors = {}
        with ExitStack() as hooks:
            for index in indices if self.space.is_sharded else into.keys() & indices:
                take = partial(self._take, index, gradient, into.get(index))
                hooks.enter_context(self._leaves[index].register_hook(take))
            parts = torch.autograd.grad(roots, leaves, seeds, keep, create_graph, allow_unused=True)
        for index, part in zip(indices, parts, strict=True):
            if part is not None and index not in gradient:
                gradient[index] = self._unscaled(part)
        return gradient

    def _take(
        self, index: int, taken: Vectors, place: Tensor | None, part: Tensor | None
    ) -> Tensor | None:
        """A hook that keeps what is needed of a gradient, so that autograd can free it at once."""
        if part is None or part.is_sparse:
            return None
        kept = self.space.shard(index, self._unscaled(part))
        taken[index] = kept if place is None else place.copy_(kept)
        return part.new_zeros(()).expand_as(part)

    def _unscaled(self, part: Tensor) -> Tensor:
        dense = part.to_dense() if part.is_sparse else part
        return dense if self.loss_scale == 1 else widened(dense) / self.loss_scale


def _batched_grad(
    outputs: list[Tensor], leaves: list[Tensor], seeds: Sequence[Tensor], *, keep: bool
) -> Sequence[Tensor | None]:
    """torch's older batching starts much sooner. `vmap` launches fewer kernels on a device."""
    if leaves[0].is_cpu:
        return torch.autograd.grad(
            outputs, leaves, seeds, keep, allow_unused=True, is_grads_batched=True
        )

    def one_pass(*starts: Tensor) -> Vectors:
        parts = torch.autograd.grad(outputs, leaves, starts, keep, allow_unused=True)
        return {position: part for position, part in enumerate(parts) if part is not None}

    torch_private.set_vmap_warnings(False)  # An operation that it must loop over is still right.
    try:
        found = torch.vmap(one_pass)(*seeds)
    finally:
        torch_private.set_vmap_warnings(True)
    return [found.get(position) for position in range(len(leaves))]


def _bits_by_node(roots: list[Node]) -> dict[Node, int]:
    """Push one bit for each root down the graph, visiting every node once."""
    children: dict[Node, list[Node]] = {}
    waiting = dict.fromkeys(roots, 0)  # The parents that have yet to pass on their bits.
    sinks = {}
    stack = list(waiting)
    while stack:
        node = stack.pop()
        children[node] = below = []
        for child, output in node.next_functions:
            # DDP may pass all of a model's outputs through one node, which mixes nothing.
            if type(child).__name__ == torch_private.DDP_SINK:
                sinks[child] = (1 << len(roots)) - 1
                child = child.next_functions[output][0]
            if child is None:
                continue
            below.append(child)
            if child in waiting:
                waiting[child] += 1
            else:
                waiting[child] = 1
                stack.append(child)

    bits = dict.fromkeys(children, 0)
    for position, node in enumerate(roots):
        bits[node] |= 1 << position
    ready = [node for node in dict.fromkeys(roots) if not waiting[node]]
    while ready:
        node = ready.pop()
        mine = bits[node]
        for child in children[node]:
            bits[child] |= mine
            waiting[child] -= 1
            if not waiting[child]:
                ready.append(child)
    return bits | sinks
