"""The autograd graph behind one call's losses: who reaches what, and backward passes."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from torchmoo._autodiff import internals
from torchmoo._autodiff.internals import Node
from torchmoo._autodiff.losses import Losses, Task
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.space import ShardedSpace, Space
from torchmoo._autodiff.vectors import Vectors, norm, widened

# For each parameter that is used, the tasks that depend on it.
Reach: TypeAlias = dict[int, frozenset[Task]]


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
        self.losses = losses
        self.tasks = tuple(losses.scalars)
        self.space = space
        self._keep = keep
        self._loss_scale = loss_scale
        self._leaves = space.leaves
        self._roots = losses.roots()
        self._nodes = _tasks_by_node([root.node for root in self._roots.values()])
        # A set of tasks is an integer, with a bit for each.
        self._bit = {task: 1 << position for position, task in enumerate(self.tasks)}
        self._freed = 0  # the tasks whose pass has freed their nodes

        self.accumulators: dict[int, Node] = {}  # through these autograd adds to `.grad`
        self.outsiders: list[Tensor] = []  # trainable parameters that the optimizer lacks
        nodes, leaf_type = self._nodes, internals.Leaf
        self._sharing = {bits for node, bits in nodes.items() if type(node) is not leaf_type}
        self._custom: list[Node] = [node for node in nodes if isinstance(node, BackwardCFunction)]
        for node in self._custom:
            internals.prepare_for_repeated_passes(node)
        self._unproven = {type(node) for node in self._custom}  # may overwrite what they saved
        position = {id(leaf): index for index, leaf in self._leaves.items()}
        for node in [node for node in nodes if type(node) is leaf_type]:
            if (leaf := node.variable).requires_grad:
                if id(leaf) in position:
                    self.accumulators[position[id(leaf)]] = node
                elif isinstance(leaf, nn.Parameter):
                    self.outsiders.append(leaf)

        masks = {index: self._nodes[node] for index, node in sorted(self.accumulators.items())}
        users = {
            bits: frozenset(task for task, bit in self._bit.items() if bits & bit)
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

    def gradient(
        self,
        weights: Mapping[Task, float | Tensor],
        *,
        into: Vectors | None = None,
        last: bool = False,
        create: bool = False,
    ) -> Vectors:
        """The dense gradient of Σ weight·loss, for the parameters that it reaches.

        Parts that have a place ``into`` move there at once, so that autograd can free them.
        After the ``last`` pass of a task, only tasks that come after it may be differentiated.
        """
        weights = {task: weight for task, weight in weights.items() if task in self._bit}
        # A rank without these tasks still owes its share to any collective in the pass.
        weights = weights or dict.fromkeys(self.tasks, 0.0)
        indices = [index for index, tasks in self.reach.items() if not tasks.isdisjoint(weights)]
        if not indices:
            return {}
        seeds = []
        for task, weight in weights.items():
            loss, seed = self.losses.scalars[task], weight * self._loss_scale
            seeds.append(seed if isinstance(seed, Tensor) else loss.new_tensor(seed))
        mine = sum(self._bit[task] for task in weights)
        frees = last and self._may_free(mine)

        taken: Vectors = {}
        with self._hidden_from_hooks(indices), ExitStack() as hooks:
            if self._unproven and not frees:
                hooks.enter_context(self._refusing_overwrites(mine))
            for index in indices:
                if self.space.sharded or (into and index in into):
                    take = partial(self._take, index, taken, (into or {}).get(index))
                    hooks.enter_context(self._leaves[index].register_hook(take))
            parts = torch.autograd.grad(
                [self._roots[task] for task in weights],
                [self._leaves[index] for index in indices],
                seeds,
                retain_graph=not frees,
                create_graph=create,
                allow_unused=True,
            )
        return {
            index: taken[index] if index in taken else self._plain(part)
            for index, part in zip(indices, parts, strict=True)
            if part is not None
        }

    def is_curved(self, task: Task) -> bool:
        """Whether a loss without a gradient has a second derivative, as at a true minimum."""
        try:
            with torch.enable_grad(), buffers_restored():
                gradient = self.gradient({task: 1.0}, create=True)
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
        nodes, self._nodes = self._nodes, {}  # first: after a Ctrl-C, none may be freed twice
        if not self._keep:
            for node, bits in nodes.items():
                if not bits & self._freed:
                    internals.free_saved_tensors(node)

    def fingerprint(self) -> int:
        """A number that changes when the graph holds another kind of operation."""
        return zlib.crc32(" ".join(sorted({node.name() for node in self._nodes})).encode())

    def precision(self) -> float:
        return _precision(self._nodes)

    def _may_free(self, mine: int) -> bool:
        """Whether no later task shares a node with these. If so, they count as freed."""
        if self._keep or any(bits & mine and bits >> mine.bit_length() for bits in self._sharing):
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
    def _hidden_from_hooks(self, indices: list[int]) -> Iterator[None]:
        """Hide a pass from the parameters' hooks and from DDP, and guard `.grad` against it."""
        tables = (internals.gradient_hooks(self._leaves[index]) for index in indices)
        hooks = [(table, dict(table)) for table in tables if table]
        if not hooks and not self._custom:
            yield
            return
        # Only a custom node can run a backward pass of its own.
        guarded = self.space.params if self._custom and not self.space.sharded else ()
        grads = [param.grad for param in guarded]
        sinks = [node for node in self._custom if type(node) is internals.DDPSink]
        for table, _ in hooks:
            table.clear()
        for param in guarded:
            param.grad = None
        try:
            with internals.reducers_asleep(sinks):
                yield
            if any(param.grad is not None for param in guarded):
                raise RuntimeError(
                    "A layer runs a backward pass inside its own, as reversible layers and "
                    "reentrant checkpointing do, so its gradients cannot be told apart by task. "
                    "Use torch.utils.checkpoint.checkpoint(..., use_reentrant=False). "
                    + internals.ONE_PASS
                )
        finally:
            for table, saved in hooks:
                table.update(saved)
            for param, grad in zip(guarded, grads, strict=True):
                param.grad = grad


def precision_behind(tensors: Iterable[Tensor]) -> float:
    return _precision(_tasks_by_node([t.grad_fn for t in tensors if t.grad_fn is not None]))


def _precision(nodes: Iterable[Node]) -> float:
    """The machine epsilon of the coarsest type in a graph."""
    dtypes = {dtype for node in nodes for dtype in internals.dtypes_of(node)}
    return max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point)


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
            if type(child) is internals.DDPSink:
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
