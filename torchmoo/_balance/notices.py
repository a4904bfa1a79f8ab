"""What the user is told, once each."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.losses import ByTask, Losses, Task, Tasks
from torchmoo._autodiff.vectors import grads_of, norm
from torchmoo._balance.state import BalanceState
from torchmoo._balance.step import Step
from torchmoo._errors import warn
from torchmoo._options import Preference, unknown_preferences

_BLANK_READINGS = 4  # from the start; a head that starts at zero explains the first few
_NAMED = 12  # tasks in a message
# Signs, within what seems to be one step, that the optimizer has stepped unheard.
_MOVES = 3  # of the parameters; SAM makes one
_CLEARINGS = 50  # of `.grad`; a scaler skips some twenty steps at most
_CALLS = 10_000  # more than any accumulation takes


class Notices:
    def __init__(self) -> None:
        self._said: set[str] = set()
        self._blank_readings = 0  # or −1, once a probe has shown a gradient
        self._raised: set[Task] = set()
        self.metrics: set[Task] = set()

    def warn_once(self, message: str, topic: str | None = None) -> None:
        if (topic or message) not in self._said:
            warn(f"torchmoo: {message}")
            self._said.add(topic or message)

    def about_metrics(self, losses: Losses) -> None:
        if new := [name for name in losses.metrics if name not in self.metrics]:
            self.warn_once(
                f"{names_of(new)}: no gradient, so this is taken for a metric, which adds to the "
                "value but is not trained. If it is a loss, compute it without detach() or item()."
            )
            self.metrics.update(new)

    def about_saved_setting(self, name: str, given: object, saved: object) -> None:
        self.warn_once(
            f"the checkpoint has {name}={saved!r}, which takes the place of the {given!r} that you "
            f"gave. To change it, assign `{name}` after loading, for instance at the first batch."
        )

    def after_step(
        self, balance: BalanceState, preference: Preference, relative: ByTask, norms: ByTask
    ) -> None:
        self.about_preferences(preference, balance.listed)
        if balance.named is None:
            self._about_guess(balance, relative)
        if norms and self._blank_readings >= 0:
            self._blank_readings = -1 if any(norms.values()) else self._blank_readings + 1
            if self._blank_readings >= _BLANK_READINGS:
                self.warn_once(
                    "no task's gradient can be read from .grad, so nothing is balanced. The "
                    "optimizer must hold the model's own parameters. Under compiled autograd, "
                    ".grad must also reach the step without clipping or a scaler."
                )

    def about_preferences(self, preference: Preference, tasks: Tasks) -> None:
        if unknown := unknown_preferences(preference, tasks):
            self.warn_once(f"{unknown} Check the spelling, unless the others join later.")

    def _about_guess(self, balance: BalanceState, preference: ByTask) -> None:
        """Each loss is named once as a goal, or once as lifted. Of hundreds, only the first are."""
        if len(self._raised) >= _NAMED:
            return
        goals, lifts = balance.balanced_goals(preference), balance.raised()
        lifted = [task for task in lifts if task not in goals]
        if not self._raised.issuperset(goals[1:]):
            what = f"{names_of(goals)} had fallen together, and became goals"
        elif new := [task for task in lifted if task not in self._raised]:
            largest = max(lifts[task] for task in new)
            what = (
                f"the weight of {names_of(new)} was raised up to {largest:.3g}-fold, for its units"
            )
        else:
            return
        self._raised.update(goals[1:], lifted)
        self.warn_once(
            f"at step {balance.steps}, {what}. That is a guess. To confirm it, set "
            'goals="all" or list the losses to balance. To keep your own weights, set goals=[].'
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
    return sum(map(internals.version, params))


def names_of(tasks: Sequence[Task]) -> str:
    names = [repr(task) for task in sorted(tasks)[:_NAMED]]
    names += [f"{len(tasks) - _NAMED} more"] * (len(tasks) > _NAMED)
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
