"""A probe measures the gradient of one loss alone.

Where the graph allows it, that takes an extra backward pass, which nobody else sees. Elsewhere the
step's own pass is given to that loss, and the optimizer then skips the step.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.utils.hooks import RemovableHandle

from torchmoo._balance.limits import OTHERS
from torchmoo._balance.pooling import Probed
from torchmoo._balance.sharing import Blocks, blocks_of
from torchmoo._balance.state import BalanceState
from torchmoo._basics import torch_private
from torchmoo._basics.combination import representable
from torchmoo._basics.losses import ByTask, Losses, Task
from torchmoo._basics.nodes import hidden_from_hooks, leaves_among, nodes_behind
from torchmoo._basics.tensors import grads_of, is_sharded


class Probe:
    """The measurements of one step."""

    def __init__(self, balance: BalanceState, params: Sequence[Tensor], rank_count: int) -> None:
        self.tasks: list[Task] = []
        self.blocks: dict[Task, list[Blocks]] = {}
        self.factors: ByTask = {}  # Those that were on the losses while they were measured.
        self.skips_step = True
        self._balance = balance
        self._params = params
        self._rank_count = rank_count
        self._hooks: list[RemovableHandle] = []

    def take(self, losses: Losses, incoming: Tensor, coefficients: ByTask) -> ByTask:
        """Measure one call. Return the coefficients for its own backward pass."""
        raise NotImplementedError

    def finish(self, calls: int) -> None:
        """No more passes are to come."""
        while self._hooks:
            self._hooks.pop().remove()

    def results(self, calls: int) -> dict[Task, Probed]:
        results = {}
        for task in self.tasks:
            results[task] = Probed(self.blocks.get(task, []), self._divisor(task, calls))
        return results

    def _divisor(self, task: Task, calls: int) -> float:
        """What turns the measured norm into that of one call, if every call has a factor of 1."""
        return self.factors.get(task, 0.0) / math.sqrt(calls or 1)

    def _terms(self, task: Task, losses: Losses, coefficients: ByTask) -> ByTask:
        """The losses that make up a probed task in this call, with their coefficients."""
        limits = self._balance.limits
        if task == OTHERS:
            self.factors[task] = limits.damping
            return {name: coefficients[name] for name in coefficients if name not in limits.levels}
        if task not in coefficients:
            return {}
        self.factors[task] = representable(coefficients[task], losses.scalars[task])
        return {task: self.factors[task]}

    def _measure_part(self, task: Task, position: int, gradient: Tensor | None) -> None:
        """For one parameter and one call. The norm is then a root mean square over the calls."""
        if gradient is not None:
            parts = blocks_of(self._params, {position: gradient.detach()}, self._rank_count)
            self.blocks.setdefault(task, []).extend(parts)


class ExtraPass(Probe):
    """It leaves the step's own pass as it is."""

    def take(self, losses: Losses, incoming: Tensor, coefficients: ByTask) -> ByTask:
        trained = {at: param for at, param in enumerate(self._params) if param.requires_grad}
        for task in self.tasks:
            terms = self._terms(task, losses, coefficients)
            if not terms:
                continue
            outputs = [losses.scalars[name] for name in terms]
            seeds = [factor * incoming.detach() for factor in terms.values()]
            with hidden_from_hooks(self._params), ExitStack() as hooks:
                for position, param in trained.items():
                    hooks.enter_context(param.register_hook(partial(self._consume, task, position)))
                inputs = list(trained.values())
                torch.autograd.grad(outputs, inputs, seeds, retain_graph=True, allow_unused=True)
        return coefficients

    def _consume(self, task: Task, position: int, gradient: Tensor | None) -> Tensor | None:
        """A stand-in for the gradient lets autograd free it at once."""
        self._measure_part(task, position, gradient)
        if gradient is None or gradient.is_sparse:
            return None
        return gradient.new_zeros(()).expand_as(gradient)


class OwnPass(Probe):
    """It reads `.grad` when the pass ends: after the averaging over ranks, and before clipping."""

    _is_read_queued = False

    def take(self, losses: Losses, incoming: Tensor, coefficients: ByTask) -> ByTask:
        self._listen()
        for param in _of_other_optimizers(losses, self._params):
            self._hooks.append(param.register_hook(_zeroed))
        return dict.fromkeys(coefficients, 0.0) | self._terms(self.tasks[0], losses, coefficients)

    def finish(self, calls: int) -> None:
        super().finish(calls)
        if not self.blocks:  # Compiled autograd never calls back.
            self._read(most_changes=calls - 1)

    def _divisor(self, task: Task, calls: int) -> float:
        return self.factors.get(task, 0.0)

    def _listen(self) -> None:
        """A backward pass may be made in parts, so each pass that gets to a parameter is read."""
        self._is_read_queued = False
        self._queue_read()
        if not self._hooks:
            for param in self._params:
                if param.requires_grad and param.is_leaf:
                    self._hooks.append(param.register_post_accumulate_grad_hook(self._queue_read))

    @torch_private.never_compiled
    def _queue_read(self, param: Tensor | None = None) -> None:
        if not self._is_read_queued and torch_private.current_backward_pass() != -1:
            self._is_read_queued = True
            torch_private.after_backward(self._read)

    @torch_private.never_compiled
    @torch.no_grad()
    def _read(self, most_changes: float = math.inf) -> None:
        """A gradient that was changed more often than that has been clipped or unscaled."""
        self._is_read_queued = False
        grads = grads_of(self._params)
        if any(torch_private.version(grad) > most_changes for grad in grads.values()):
            grads = {}
        self.blocks[self.tasks[0]] = blocks_of(self._params, grads, self._rank_count)


class OwnPassInDeepSpeed(OwnPass):
    """DeepSpeed empties the model's `.grad`, so this reads from hooks on the parameters."""

    finish = Probe.finish
    _divisor = Probe._divisor

    def _listen(self) -> None:
        if not self._hooks:
            for position, param in enumerate(self._params):
                if param.requires_grad:
                    hook = partial(self._measure_part, self.tasks[0], position)
                    self._hooks.append(param.register_hook(hook))


def allows_extra_pass(losses: Losses, params: Sequence[Tensor]) -> bool:
    """Whether the graph has only torch's own nodes, recomputes nothing, and is whole."""
    is_compiled = torch_private.current_backward_pass() == -1
    if is_compiled or any(map(is_sharded, params)):
        return False
    nodes = nodes_behind(losses.scalars.values())
    for node in nodes:
        if isinstance(node, BackwardCFunction) or torch_private.has_saved_tensor_hooks(node):
            return False
    leaves = set(leaves_among(nodes))
    trained = {param for param in params if param.requires_grad}
    if leaves.isdisjoint(trained):
        return False
    # A graph that was cut at an activation goes on in a later pass, to the other parameters.
    may_be_cut = not all(isinstance(leaf, nn.Parameter) for leaf in leaves - trained)
    return trained <= leaves or not may_be_cut


def _of_other_optimizers(losses: Losses, params: Sequence[Tensor]) -> Iterable[Tensor]:
    leaves = set(leaves_among(nodes_behind(losses.scalars.values())))
    if leaves.isdisjoint(params):  # Under FSDP, the leaves only stand in for the parameters.
        return []
    return [leaf for leaf in leaves.difference(params) if isinstance(leaf, nn.Parameter)]


def _zeroed(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else 0 * gradient
