"""The autograd graph behind one call's losses: who reaches what, and backward passes."""

import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import get_gradient_edge

from torchmoo._autodiff import internals
from torchmoo._autodiff.internals import Node
from torchmoo._autodiff.losses import ByTask, Losses, Task
from torchmoo._autodiff.precision import precision_of
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.space import ShardedSpace, Space
from torchmoo._autodiff.vectors import Vectors, norm, to_device, widened, working_dtype

# For each parameter that is used, the tasks that depend on it.
Reach: TypeAlias = dict[int, frozenset[Task]]

# A batched pass holds a copy of every gradient in the graph for each task. It gains where launching
# an operation costs more than its arithmetic: on a CPU, that ends near this many numbers a task.
_LARGEST_BATCHED_ON_CPU = 1 << 18
_MOST_BATCHED = 1 << 25  # numbers for all the tasks together, which bounds the memory at 128 MB


def join_reach(reaches: Iterable[Reach]) -> Reach:
    joined: Reach = {}
    for reach in reaches:
        for index, tasks in reach.items():
            joined[index] = joined[index] | tasks if index in joined else tasks
    return dict(sorted(joined.items()))


class TaskGraph:
    """Differentiates any weighted sum of the losses, as often as needed until released.

    Passes are scaled by ``loss_scale``, so that float16 does not underflow; results are not.
    """

    def __init__(self, losses: Losses, space: Space, *, keep: bool, loss_scale: float) -> None:
        self.losses, self.tasks, self.space = losses, tuple(losses.scalars), space
        self._keep, self._loss_scale, self._leaves = keep, loss_scale, space.leaves
        self._outputs, self._roots = losses.roots()
        self._is_vector = len(self._outputs) == 1 and self._outputs[0].ndim == 1
        self._versions = list(map(internals.version, self._outputs))
        self._finest = max(self._outputs, key=Tensor.element_size, default=space.params[0])
        self._positions = {task: position for position, task in enumerate(self.tasks)}
        # A set of tasks is an integer, with a bit for each position.
        self._nodes = _tasks_by_node([root.node for root in self._roots])
        self._inner: dict[Node, int] = {}  # without the leaves
        self._freed = 0  # the tasks whose pass has freed their nodes
        self._custom: list[Node] = []
        self._saved: list[object] | None = None  # tensors that a batched pass has left to be freed
        self.accumulators: dict[int, Node] = {}  # through these autograd adds to `.grad`
        self.outsiders: list[Tensor] = []  # trainable parameters that the optimizer lacks

        indices, leaf_type = {id(leaf): i for i, leaf in self._leaves.items()}, internals.Leaf
        for node, bits in self._nodes.items():
            if type(node) is not leaf_type:
                self._inner[node] = bits
                if isinstance(node, BackwardCFunction):
                    internals.prepare_for_repeated_passes(node)
                    self._custom.append(node)
            elif (leaf := node.variable).requires_grad:
                if id(leaf) in indices:
                    self.accumulators[indices[id(leaf)]] = node
                elif isinstance(leaf, nn.Parameter):
                    self.outsiders.append(leaf)
        self._unproven = set(map(type, self._custom))  # may overwrite what they saved

        masks = {index: self._nodes[node] for index, node in sorted(self.accumulators.items())}
        users = {
            bits: frozenset(task for task, at in self._positions.items() if bits >> at & 1)
            for bits in set(masks.values())
        }
        self.reach: Reach = {index: users[bits] for index, bits in masks.items()}
        if lost := set(self.tasks).difference(*users.values()):
            raise ValueError(
                f"The loss of task {min(lost)!r} depends on none of the optimizer's trainable "
                "parameters. Give the optimizer those parameters, or pass None for the task."
            )

    @property
    def has_collectives(self) -> bool:
        return any(map(internals.is_collective, self._custom))

    def weights(self, by_task: ByTask) -> Tensor:
        """One for each task of the graph, with the digits of the finest loss."""
        return to_device([by_task.get(task, 0.0) for task in self.tasks], self._finest)

    def gradient(
        self, weights: ByTask, *, into: Vectors | None = None, last: bool = False
    ) -> Vectors:
        """The dense gradient of Σ weight·loss, for the parameters that it reaches.

        Parts that have a place ``into`` move there at once, so that autograd can free them.
        After the ``last`` pass of a task, only tasks that come after it may be differentiated.
        """
        if not self.tasks:
            return {}
        # A rank without these tasks still owes its share to any collective in the pass.
        tasks = [task for task in weights if task in self._positions] or self.tasks
        frees = last and self._may_free(tasks)
        return self._pass(tasks, self.weights(weights), into or {}, frees=frees)

    def differentiable_gradient(self, tasks: Sequence[Task], weights: Tensor) -> Vectors:
        """The same for some tasks, with a weight for each of the graph's. Call it in grad mode."""
        return self._pass(tasks, weights, {}, create=True)

    def all_gradients(self) -> Vectors | None:
        """From one batched pass, each with a first dimension for the tasks; if the graph suits it.

        That goes by size and never by a timing, so that a run can be repeated. Custom nodes, hooks
        on parameters and checkpointing cannot be trusted with batched gradients.
        """
        count, is_cpu = len(self.tasks), self.space.params[0].is_cpu
        leaves = [self._leaves[index] for index in self.reach]
        if count < 2 or self._custom or any(map(internals.gradient_hooks, leaves)):
            return None
        if self._versions != list(map(internals.version, self._outputs)):  # as by `loss /= 2`
            return None
        room = min(_MOST_BATCHED // count, _LARGEST_BATCHED_ON_CPU if is_cpu else math.inf)
        room -= sum(map(Tensor.numel, leaves))
        for node in self._inner:
            for gradient in internals.gradients_into(node):
                room -= math.prod(gradient.shape)
            if room < 0:
                return None
        saved = internals.saved_tensors(self._inner)
        if any(each.unpack_hook for each in saved):
            return None

        # A task's row reaches the other tasks' own nodes as zeros, which a hook there or an
        # infinite slope could turn into something. A last row, of zeros alone, would show that.
        like, is_checked = self._finest, not self._is_vector
        seeds = torch.eye(count + is_checked, count, dtype=working_dtype(like), device=like.device)
        seeds = seeds if self._loss_scale == 1 else seeds * self._loss_scale
        outputs, starts = self._outputs, [seeds] if self._is_vector else seeds.unbind(1)
        parts: Sequence[Tensor | None]
        # torch's older batching starts much sooner, but loops over more kinds of operation.
        if is_cpu:
            parts = torch.autograd.grad(
                outputs, leaves, starts, True, allow_unused=True, is_grads_batched=True
            )
        else:
            parts = _mapped_grad(outputs, leaves, starts)
        found = {i: part for i, part in zip(self.reach, parts, strict=True) if part is not None}
        if is_checked:
            if norm(part[count] for part in found.values()) != 0:
                raise RuntimeError("This graph turns a gradient of zero into another.")
            found = {index: part[:count] for index, part in found.items()}
        self._saved = saved
        return found if self._loss_scale == 1 else {i: self._plain(p) for i, p in found.items()}

    def is_curved(self, task: Task) -> bool:
        """Whether a loss without a gradient has a second derivative, as at a true minimum."""
        try:
            with torch.enable_grad(), buffers_restored():
                gradient = self.differentiable_gradient([task], self.weights({task: 1.0}))
                parts = [part for part in gradient.values() if part.requires_grad]
                # Uneven, since a loss may well be flat along (1, …, 1).
                probes = [torch.ones_like(s).flatten().cumsum(0).cos().view(s.shape) for s in parts]
                leaves = [self._leaves[index] for index in self.reach]
                bends = torch.autograd.grad(
                    parts, leaves, probes, retain_graph=True, allow_unused=True
                )
        except RuntimeError:  # there is no second derivative
            return False
        return norm(bend for bend in bends if bend is not None) > 0

    def release(self) -> None:
        """Free the saved tensors, as one backward pass through the whole graph would."""
        nodes, self._inner, self._nodes = self._inner, {}, {}  # first, so none is freed twice
        saved, self._saved = self._saved, None
        if not self._keep and nodes:
            held = (node for node, bits in nodes.items() if not bits & self._freed)
            internals.free(internals.saved_tensors(held) if saved is None else saved)

    def fingerprint(self) -> int:
        """A number that changes when the graph holds another kind of operation."""
        return zlib.crc32(" ".join(sorted({node.name() for node in self._nodes})).encode())

    def precision(self) -> float:
        return precision_of(self._nodes)

    def _pass(
        self,
        tasks: Sequence[Task],
        weights: Tensor,
        into: Vectors,
        *,
        frees: bool = False,
        create: bool = False,
    ) -> Vectors:
        """One backward pass from these tasks. ``weights`` has an entry for each of the graph's."""
        seeds = weights if self._loss_scale == 1 else weights * self._loss_scale
        if self._is_vector:
            roots, starts = self._roots[:1], [seeds]
        else:
            positions = [self._positions[task] for task in tasks]
            roots, starts = [self._roots[at] for at in positions], [seeds[at] for at in positions]
        indices = [index for index, users in self.reach.items() if not users.isdisjoint(tasks)]
        leaves, taken = [self._leaves[index] for index in indices], dict[int, Tensor]()
        with ExitStack() as guards:
            if self._custom or any(map(internals.gradient_hooks, leaves)):
                guards.enter_context(self._hidden_from_hooks(leaves))
            if not (self.space.sharded or all(map(internals.is_torchs_own, self._custom))):
                guards.enter_context(self._refusing_inner_passes())
            if self._unproven and not frees:
                guards.enter_context(self._refusing_overwrites(self._bits(tasks)))
            for index in indices if self.space.sharded else into.keys() & indices:
                take = partial(self._take, index, taken, into.get(index))
                guards.enter_context(self._leaves[index].register_hook(take))
            parts = torch.autograd.grad(roots, leaves, starts, not frees, create, allow_unused=True)
        return {
            index: taken[index] if index in taken else self._plain(part)
            for index, part in zip(indices, parts, strict=True)
            if part is not None
        }

    def _bits(self, tasks: Sequence[Task]) -> int:
        return sum(1 << self._positions[task] for task in tasks)

    def _may_free(self, tasks: Sequence[Task]) -> bool:
        """Whether no later task shares a node with these. If so, they count as freed."""
        mine, shared = self._bits(tasks), set(self._inner.values())
        if self._keep or any(bits & mine and bits >> mine.bit_length() for bits in shared):
            return False
        self._freed |= mine
        return True

    def _plain(self, gradient: Tensor) -> Tensor:
        dense = gradient.to_dense() if gradient.is_sparse else gradient
        if self._loss_scale == 1:
            return dense
        return widened(dense) / self._loss_scale

    def _take(
        self, index: int, taken: Vectors, place: Tensor | None, gradient: Tensor | None
    ) -> Tensor | None:
        """A hook that keeps what is needed of a gradient, and leaves autograd a placeholder."""
        if gradient is None or gradient.is_sparse:
            return None
        part = self._plain(gradient)
        if isinstance(self.space, ShardedSpace):
            part = self.space.shard(index, widened(part))
        taken[index] = part if place is None else place.copy_(part)
        return gradient.new_zeros(()).expand_as(gradient)

    @contextmanager
    def _refusing_overwrites(self, tasks: int) -> Iterator[None]:
        """Fused kernels may reuse their saved tensors, unseen by autograd. Try one of each kind."""
        reached = (node for node in self._custom if self._nodes[node] & tasks)
        tried = {type(node): node for node in reached if type(node) in self._unproven}
        self._unproven -= tried.keys()
        kept = [
            (node, saved, saved.clone())
            for node in tried.values()
            for saved in internals.saved_by(node)
            if saved.layout == torch.strided and saved.is_floating_point()
        ]
        yield
        for node, saved, copy in kept:
            if not torch.equal(saved.nan_to_num(), copy.nan_to_num()):
                raise RuntimeError(
                    f"{node.name()} overwrites its saved tensors, so a second backward pass "
                    f"through it would be wrong. Use a kernel that does not. {internals.ONE_PASS}"
                )

    @contextmanager
    def _hidden_from_hooks(self, leaves: list[Tensor]) -> Iterator[None]:
        """Hide a pass from the parameters' hooks and from DDP."""
        hooks = [(table, dict(table)) for table in map(internals.gradient_hooks, leaves) if table]
        sinks = [n for n in self._custom if type(n).__name__ == internals.DDP_SINK]
        for table, _ in hooks:
            table.clear()
        try:
            with internals.reducers_asleep(sinks):
                yield
        finally:
            for table, saved in hooks:
                table.update(saved)

    @contextmanager
    def _refusing_inner_passes(self) -> Iterator[None]:
        """Meanwhile only the user's own pass may add to `.grad`, from another device's thread."""
        users = internals.current_backward_pass()

        def refuse(gradients: object) -> None:
            if internals.current_backward_pass() != users:
                raise RuntimeError(
                    "A layer runs a backward pass inside its own, as reversible layers and "
                    "reentrant checkpointing do, so its gradients cannot be told apart by task. "
                    "Use torch.utils.checkpoint.checkpoint(..., use_reentrant=False). "
                    + internals.ONE_PASS
                )

        with ExitStack() as hooks:
            # The list keeps the nodes alive, and so their hooks.
            nodes = [get_gradient_edge(p).node for p in self.space.params if p.requires_grad]
            for node in nodes:
                hooks.enter_context(node.register_prehook(refuse))
            yield


def _mapped_grad(
    outputs: list[Tensor], leaves: list[Tensor], seeds: Sequence[Tensor]
) -> list[Tensor | None]:
    def one_pass(*starts: Tensor) -> Vectors:
        parts = torch.autograd.grad(outputs, leaves, starts, True, allow_unused=True)
        return {position: part for position, part in enumerate(parts) if part is not None}

    internals.set_vmap_warnings(False)  # an operation that it must loop over is still right
    try:
        return list(map(torch.vmap(one_pass)(*seeds).get, range(len(leaves))))
    finally:
        internals.set_vmap_warnings(True)


def precision_behind(tensors: Iterable[Tensor]) -> float:
    return precision_of(_tasks_by_node([t.grad_fn for t in tensors if t.grad_fn is not None]))


def _tasks_by_node(roots: list[Node]) -> dict[Node, int]:
    """Push one bit for each root down the graph, visiting every node once."""
    children: dict[Node, list[Node]] = {}
    waiting = dict.fromkeys(roots, 0)  # parents that have yet to pass on their bits
    sinks = {}
    stack = list(waiting)
    while stack:
        node = stack.pop()
        children[node] = below = []
        for child, output in node.next_functions:
            # DDP may pass all of a model's outputs through one node, which mixes nothing.
            if type(child).__name__ == internals.DDP_SINK:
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
    ready = [node for node in set(roots) if not waiting[node]]
    while ready:
        node = ready.pop()
        mine = bits[node]
        for child in children[node]:
            bits[child] |= mine
            waiting[child] -= 1
            if not waiting[child]:
                ready.append(child)
    return bits | sinks
