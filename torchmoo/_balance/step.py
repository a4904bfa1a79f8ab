"""How a `Balancer` follows a step.

Every loss gets its coefficient from the loss weighting. Now and then a step is a probe, which gives
all tasks but one the coefficient 0: `.grad` is then that task's gradient, which is measured when
the pass ends, before any clipping. The optimizer does not follow that gradient.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchmoo._balance.limits import OTHERS
from torchmoo._balance.pooling import Call, call_of
from torchmoo._balance.sharing import Blocks, blocks_of
from torchmoo._balance.state import BalanceState
from torchmoo._basics import torch_private
from torchmoo._basics.combination import representable
from torchmoo._basics.losses import ByTask, Losses, Task, check_same_form
from torchmoo._basics.ranks import Ranks
from torchmoo._basics.tensors import grads_of, is_sharded


@dataclass
class Step:
    """The backward passes from one step of the optimizer to the next."""

    balance: BalanceState
    params: Sequence[Tensor]
    ranks: Ranks
    probed: Task | None = None
    calls: list[Call] = field(default_factory=list)
    blocks: list[Blocks] | None = None  # of the probed gradient
    _factor: float = 0.0  # the probed loss's coefficient
    _last_pass: int = -1
    _is_read_queued: bool = False
    _hooks: list[RemovableHandle] = field(default_factory=list)

    @property
    def probe_factor(self) -> float:
        return self._factor

    def choose_probe(self, first: Losses | None, preference: ByTask) -> None:
        """Ranks must agree without a message, so only a single process looks at its batch."""
        balance = self.balance
        if not (wanted := balance.to_probe(preference)):
            return
        goals = [task for task in wanted if task != OTHERS and task not in balance.limits.levels]
        if first is not None and self.ranks.size == 1:
            present = {task for task, loss in first.values().items() if 0 < abs(loss) < math.inf}
            # A task that is in every step may come in a later call.
            wanted = [task for task in wanted if task in present or balance.is_in_every_step(task)]
        self.probed = next(iter(wanted or goals), None)

    def add(self, losses: Losses, incoming: Tensor, preference: ByTask) -> ByTask:
        """A call's coefficients. A task whose preference is 0 gets none."""
        if self.was_cleared():  # the step was skipped
            self.calls, self.blocks, self._factor = [], None, 0.0
        if self.calls:
            check_same_form(self.calls[-1].listed, losses.listed)
        self._last_pass = torch_private.current_backward_pass()
        self.calls.append(call_of(losses, incoming))
        tasks = [task for task in losses.scalars if preference[task]]
        coefficients = self.balance.coefficients(tasks, preference)
        if (probed := self.probed) is None:
            return coefficients
        limits, kept = self.balance.limits, coefficients.keys() & {probed}
        if probed == OTHERS:
            kept, self._factor = coefficients.keys() - limits.levels, limits.damping
        elif kept:
            self._factor = representable(coefficients[probed], losses.scalars[probed])
        self._listen()
        return {task: value if task in kept else 0.0 for task, value in coefficients.items()}

    def was_cleared(self) -> bool:
        """Whether the earlier calls' gradients are gone. FSDP hides them while it accumulates."""
        if not self.calls or self._last_pass == torch_private.current_backward_pass():
            return False
        return all(param.grad is None and not is_sharded(param) for param in self.params)

    def close(self) -> None:
        """No more passes are to come."""
        while self._hooks:
            self._hooks.pop().remove()

    def read_if_missed(self) -> None:
        """Compiled autograd never calls back. Then `.grad` counts as it is, unless it is edited."""
        if self.probed is not None and self.blocks is None:
            self._read(most_changes=len(self.calls) - 1)

    def _listen(self) -> None:
        """A backward pass may be made in parts, so each pass that reaches a parameter is read."""
        self._is_read_queued = False
        self._queue_read()
        if not self._hooks:
            leaves = (param for param in self.params if param.requires_grad and param.is_leaf)
            self._hooks = [p.register_post_accumulate_grad_hook(self._queue_read) for p in leaves]

    @torch_private.never_compiled
    def _queue_read(self, param: Tensor | None = None) -> None:
        if not self._is_read_queued and torch_private.current_backward_pass() != -1:
            self._is_read_queued = True
            torch_private.after_backward(self._read)

    @torch_private.never_compiled
    @torch.no_grad()
    def _read(self, most_changes: float = math.inf) -> None:
        self._is_read_queued, grads = False, grads_of(self.params)
        if any(torch_private.version(grad) > most_changes for grad in grads.values()):
            grads = {}
        self.blocks = blocks_of(self.params, grads, self.ranks.size)
