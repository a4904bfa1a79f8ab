"""The autograd graph behind one call's losses: who reaches what, and backward passes."""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NoReturn, TypeAlias

import torch
from torch import Tensor

from torchmoo._autodiff.losses import Losses
from torchmoo._autodiff.vectors import Vectors

# For each parameter that is used, the tasks that depend on it, one bit a task.
Reach: TypeAlias = dict[int, int]
_Node: TypeAlias = Any


def tasks_in(bits: int) -> list[int]:
    return [task for task in range(bits.bit_length()) if bits >> task & 1]


def join_reach(reaches: Iterable[Reach]) -> Reach:
    joined: Reach = {}
    for reach in reaches:
        for index, bits in reach.items():
            joined[index] = joined.get(index, 0) | bits
    return dict(sorted(joined.items()))


def allow_repeated_compiled_backward() -> None:
    """Stop torch.compile from building backward passes that overwrite their saved tensors."""
    import torch._functorch.config

    torch._functorch.config.donated_buffer = False


class TaskGraph:
    """Differentiates any weighted sum of the losses, as often as needed until released."""

    def __init__(self, losses: Losses, params: Sequence[Tensor], *, keep: bool) -> None:
        self.tasks = losses.tasks
        self.params = params
        self.present = list(losses.scalars)
        self._losses = losses
        self._keep = keep
        self._roots = losses.roots()
        self._nodes = _tasks_by_node({task: root.node for task, root in self._roots.items()})

        position = {id(param): index for index, param in enumerate(params)}
        self.reach: Reach = {}
        for node, bits in self._nodes.items():
            if type(node).__name__ != "AccumulateGrad":
                _check_repeatable(node)
            elif id(leaf := node.variable) in position and leaf.requires_grad:
                self.reach[position[id(leaf)]] = bits
        reaching = 0
        for bits in self.reach.values():
            reaching |= bits
        for task in self.present:
            if not reaching >> task & 1:
                raise ValueError(
                    f"The loss of task {self.tasks[task]!r} depends on none of the optimizer's "
                    "trainable parameters. Give the optimizer those parameters, or pass None "
                    "for the task."
                )

    def gradient(
        self, weights: Mapping[int, float | Tensor], *, last: bool = False, create: bool = False
    ) -> Vectors:
        """The dense gradient of Σ weight·loss, for the parameters that it reaches."""
        if not weights:
            return {}
        bits = sum(1 << task for task in weights)
        indices = [index for index, reaching in self.reach.items() if reaching & bits]
        seeds = []
        for task, weight in weights.items():
            loss = self._losses.scalars[task]
            seeds.append(torch.as_tensor(weight, dtype=loss.dtype, device=loss.device))
        gradients = torch.autograd.grad(
            [self._roots[task] for task in weights],
            [self.params[index] for index in indices],
            seeds,
            retain_graph=self._keep or not last,
            create_graph=create,
            allow_unused=True,
        )
        return {
            index: gradient.to_dense() if gradient.is_sparse else gradient
            for index, gradient in zip(indices, gradients, strict=True)
            if gradient is not None
        }

    def release(self) -> None:
        """Free the saved tensors, as one backward pass through the whole graph would.

        A task's pass cannot do it: it never visits the other tasks' heads.
        """
        if not self._keep:
            for node in self._nodes:
                for saved in _saved_tensors(node):
                    if saved.unpack_hook is None and saved.data is not None:
                        saved.register_hooks(_discard, _already_freed)
        self._nodes = {}

    def fingerprint(self) -> int:
        """A number that changes when the graph holds another kind of operation."""
        return zlib.crc32(" ".join(sorted({node.name() for node in self._nodes})).encode())

    def precision(self) -> float:
        """The machine epsilon of the coarsest type in the graph."""
        dtypes = {output.dtype for node in self._nodes for output in node._input_metadata}
        return max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point)


def _tasks_by_node(roots: Mapping[int, _Node]) -> dict[_Node, int]:
    """Push each task's bit down the graph, visiting every node once."""
    children: dict[_Node, list[_Node]] = {}
    waiting = dict.fromkeys(roots.values(), 0)  # parents that have yet to pass on their bits
    stack = list(waiting)
    while stack:
        node = stack.pop()
        children[node] = below = []
        for child, output in node.next_functions:
            # DDP may pass all of a model's outputs through one node, which mixes nothing.
            if type(child).__name__ == "_DDPSinkBackward":
                child = child.next_functions[output][0]
            if child is not None:
                below.append(child)
                if child not in waiting:
                    stack.append(child)
                waiting[child] = waiting.get(child, 0) + 1
    bits = dict.fromkeys(children, 0)
    for task, node in roots.items():
        bits[node] |= 1 << task
    ready = [node for node, parents in waiting.items() if not parents]
    while ready:
        node = ready.pop()
        for child in children[node]:
            bits[child] |= bits[node]
            waiting[child] -= 1
            if not waiting[child]:
                ready.append(child)
    return bits


def _check_repeatable(node: _Node) -> None:
    kind = type(node).__name__
    if kind == "CheckpointFunctionBackward":
        raise RuntimeError(
            "Reentrant activation checkpointing allows only one backward pass. "
            "Use checkpoint(..., use_reentrant=False)."
        )
    if kind == "CompiledFunctionBackward":
        compiled = node._forward_cls
        if compiled.compiled_bw is not None and compiled.metadata.bw_donated_idxs:
            raise RuntimeError(
                "This model was compiled for a single backward pass, before the optimizer "
                "existed. Call torch.compiler.reset() once, and run the model again."
            )


@cache
def _saved_fields(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def _saved_tensors(node: _Node) -> Iterator[Any]:
    kind: type = type(node)
    for field in _saved_fields(kind):
        try:
            saved = getattr(node, field)
        except RuntimeError:  # a backward pass has freed this node
            return
        yield from saved if isinstance(saved, tuple) else [saved]


def _discard(tensor: Tensor) -> None:
    return None


def _already_freed(packed: None) -> NoReturn:
    raise RuntimeError(
        "Trying to backward through the graph a second time, after its saved tensors have been "
        "freed. Pass retain_graph=True to optimizer.backward."
    )
