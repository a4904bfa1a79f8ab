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

_BLANK_READINGS = 4  # from the start; a head that starts at zero explains the first few
# Signs, within what seems to be one step, that the optimizer has stepped unheard.
_MOVES = 3  # of the parameters; SAM makes one
_CLEARINGS = 50  # of `.grad`; a scaler skips some twenty steps at most
_CALLS = 10_000  # more than any accumulation takes


class Notices:
    def __init__(self) -> None:
        self.warn_once = WarnOnce()
        self._blank_readings = 0  # or −1, once a probe has shown a gradient
        self.metrics: set[Task] = set()

    def after_step(self, balance: BalanceState, preference: Preference, norms: ByTask) -> None:
        warn_of_unknown_preferences(preference, balance.listed, self.warn_once)
        if norms and self._blank_readings >= 0:
            self._blank_readings = -1 if any(norms.values()) else self._blank_readings + 1
            if self._blank_readings >= _BLANK_READINGS:
                self.warn_once(
                    "no task's gradient can be read from .grad, so nothing is balanced. The "
                    "optimizer must hold the model's own parameters. Under compiled autograd, "
                    ".grad must also reach the step without clipping or a scaler."
                )

    def about_limits(self, balance: BalanceState, out_of_reach: Sequence[Task]) -> None:
        if missing := balance.limits.missing(balance.listed):
            self.warn_once(
                f"limits names {missing}, but the tasks so far are {list(balance.listed)}. Check "
                "the spelling: it becomes an error unless they come soon, if only as None.",
                topic="missing limit",
            )
        for task in out_of_reach:
            level, mean = balance.limits.levels[task], balance.mean_losses()[task]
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
        self._version = self._moves = self._clearings = 0

    def note(self, params: Sequence[Tensor]) -> None:
        self._version = _version(params)

    @torch.no_grad()
    def misses_steps(self, step: Step) -> bool:
        trained, was_cleared = sum(p.requires_grad for p in step.params), step.was_cleared()
        # A forward pass may change parameters too, as an embedding with max_norm does. But in a
        # sound loop it changes few, or `.grad` is still there.
        if _version(step.params) - self._version > trained // 2:
            self._moves += not norm(grads_of(step.params).values())
        self._clearings += was_cleared
        return self._moves >= _MOVES or self._clearings >= _CLEARINGS or len(step.calls) >= _CALLS


def _version(params: Sequence[Tensor]) -> int:
    return sum(map(torch_private.version, params))
