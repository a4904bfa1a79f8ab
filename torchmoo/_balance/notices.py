"""What the user is told, once each."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmoo._balance.state import BalanceState
from torchmoo._balance.step import Step
from torchmoo._basics import torch_private
from torchmoo._basics.losses import ByTask, Task
from torchmoo._basics.tensors import grads_of, norm
from torchmoo._errors import WarnOnce
from torchmoo._options import Preference, warn_of_unknown_preferences

_EMPTY_PROBES = 4  # A head that starts at zero explains fewer, at the start of a run.
# So many of these signs, within what seems to be one step, show that steps go unheard.
_MOVES = 3  # SAM moves the parameters once within a step.
_CLEARINGS = 50  # A scaler skips some twenty steps in a row at most, and each clears `.grad`.
_CALLS = 10_000  # No accumulation takes as many.


class Notices:
    def __init__(self) -> None:
        self.warn_once = WarnOnce()
        self.metrics: set[Task] = set()  # The entries of a dict that have had no gradient.
        self._has_seen_gradient = False
        self._probes = 0

    def after_step(self, balance: BalanceState, preference: Preference, norms: ByTask) -> None:
        warn_of_unknown_preferences(preference, balance.listed, self.warn_once)
        if norms:
            self._probes += 1
            self._has_seen_gradient |= any(norms.values())
        if self._probes >= _EMPTY_PROBES and not self._has_seen_gradient:
            self.warn_once(
                "no task's gradient can be read from .grad, so nothing is balanced. The "
                "optimizer must hold the model's own parameters. Under compiled autograd, "
                ".grad must also reach the step without clipping or a scaler."
            )

    def about_limits(self, balance: BalanceState, out_of_reach: Sequence[Task]) -> None:
        missing = balance.limits.missing(balance.listed)
        if missing:
            self.warn_once(
                f"limits names {missing}, but the tasks so far are {list(balance.listed)}. Check "
                "the spelling: it becomes an error unless they come soon, if only as None.",
                topic="missing limit",
            )
        for task in out_of_reach:
            level = balance.limits.levels[task]
            mean = balance.mean_losses()[task]
            self.warn_once(
                f"at step {balance.steps}, the limit of {level:.4g} on task {task!r} seemed out of "
                f"reach: its loss was stuck at {mean:.4g}. While it is, the other tasks make "
                "little progress. report() has its present state.",
                topic=f"limit {task}",
            )


class MissedSteps:
    """Notices a loop whose steps a balancer does not hear of."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._version = 0
        self._moves = 0
        self._clearings = 0

    def note(self, params: Sequence[Tensor]) -> None:
        self._version = _version(params)

    @torch.no_grad()
    def misses_steps(self, step: Step) -> bool:
        trained = sum(param.requires_grad for param in step.params)
        # A forward pass may change parameters too, as an embedding with max_norm does. But in a
        # sound loop it changes few, or `.grad` is still there.
        have_most_changed = _version(step.params) - self._version > trained // 2
        if have_most_changed and norm(grads_of(step.params).values()) == 0:
            self._moves += 1
        if step.was_cleared():
            self._clearings += 1
        return self._moves >= _MOVES or self._clearings >= _CLEARINGS or len(step.calls) >= _CALLS


def _version(params: Sequence[Tensor]) -> int:
    return sum(map(torch_private.version, params))
