"""The backward passes from one step of the optimizer to the next, and the choice of a probe."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torchmoo._balance.pooling import CallLosses, call_of
from torchmoo._balance.probe import (
    ExtraPass,
    OwnPass,
    OwnPassInDeepSpeed,
    Probe,
    allows_extra_pass,
)
from torchmoo._balance.state import BalanceState
from torchmoo._basics import torch_private
from torchmoo._basics.losses import ByTask, Losses, Task, check_same_form
from torchmoo._basics.ranks import Ranks
from torchmoo._basics.tensors import is_sharded

_GOALS_IN_A_PROBE = 2  # On one batch and at one time, so that what they have in common cancels.


@dataclass
class Step:
    balance: BalanceState
    params: Sequence[Tensor]
    ranks: Ranks
    is_in_deepspeed: bool = False
    may_probe: bool = True
    calls: list[CallLosses] = field(default_factory=list)
    probe: Probe | None = None
    _last_pass: int = -1

    @property
    def is_skipped(self) -> bool:
        """Whether the optimizer is to leave the parameters as they are."""
        return self.probe is not None and self.probe.skips_step

    def add(
        self, losses: Losses, incoming: Tensor, coefficients: ByTask, preference: ByTask
    ) -> ByTask:
        """Note a call. Return the coefficients for its backward pass, which a probe may change."""
        if self.was_cleared():  # The user or a scaler has dropped the earlier calls.
            self.close()
            self.calls = []
            self.probe = None
        if self.calls:
            check_same_form(self.calls[-1].listed, losses.listed)
        is_measured = self.may_probe and self._plan_probe(losses, preference)
        self._last_pass = torch_private.current_backward_pass()
        self.calls.append(call_of(losses, incoming))
        if self.probe is None or not is_measured:
            return coefficients
        return self.probe.take(losses, incoming, coefficients)

    def join_without_losses(self, preference: ByTask) -> None:
        """A pipeline's earlier stages must skip the same steps as its last."""
        self._give_own_pass(self._due_tasks(None, preference))

    def was_cleared(self) -> bool:
        """Whether the earlier calls' gradients are gone. FSDP and DeepSpeed hide them."""
        is_same_pass = self._last_pass == torch_private.current_backward_pass()
        if not self.calls or is_same_pass or self.is_in_deepspeed:
            return False
        return all(param.grad is None and not is_sharded(param) for param in self.params)

    def close(self) -> None:
        """No more passes are to come."""
        if self.probe is not None:
            self.probe.finish(len(self.calls))

    def _plan_probe(self, losses: Losses, preference: ByTask) -> bool:
        """Return whether this call is to be measured."""
        if isinstance(self.probe, OwnPass):
            return True
        due = []
        if not self.calls:
            due = self._due_tasks(losses, preference)
        # Ranks cannot tell each other what their graphs allow without an exchange.
        if self.ranks.size > 1 or self.is_in_deepspeed:
            return self._give_own_pass(due)

        wanted = due + self.balance.new_goals(losses.scalars, preference)
        if not wanted and self.probe is None:
            return False
        if not allows_extra_pass(losses, self.params):
            return self._give_own_pass(due)
        if self.probe is None:
            self.probe = ExtraPass(self.balance, self.params, self.ranks.size)
            self.probe.skips_step = self.balance.wants_noise(due)
        self.probe.tasks = list(dict.fromkeys(self.probe.tasks + wanted))
        return True

    def _give_own_pass(self, due: list[Task]) -> bool:
        """Unless the user takes the gradient from the pass, as `torch.autograd.grad` does."""
        if not due or torch_private.hands_gradients_back(self.params):
            return False
        kind = OwnPassInDeepSpeed if self.is_in_deepspeed else OwnPass
        self.probe = kind(self.balance, self.params, self.ranks.size)
        self.probe.tasks = due[:1]
        return True

    def _due_tasks(self, losses: Losses | None, preference: ByTask) -> list[Task]:
        """Ranks must agree without a message, so they cannot go by their batches."""
        balance = self.balance
        wanted = balance.to_probe(preference)
        if not wanted or losses is None or self.ranks.size > 1:
            return wanted[:1]
        present = {task for task, loss in losses.values().items() if 0 < abs(loss) < math.inf}
        # A task that is in every step may come in a later call.
        likely = [task for task in wanted if task in present or balance.is_in_every_step(task)]
        goals = [task for task in wanted if balance.may_be_goal(task)]
        chosen = likely or goals
        if chosen and chosen[0] in goals:
            return [task for task in chosen if task in goals][:_GOALS_IN_A_PROBE]
        return chosen[:1]
