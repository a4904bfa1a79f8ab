"""What the user is told, once each."""

import warnings
from collections.abc import Mapping, Sequence

from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.losses import Losses, Task
from torchmoo._balance.one_pass import Step
from torchmoo._balance.rule import Reading, Rule
from torchmoo._options import Preference, unknown_preferences

_LASTING_DOUBT = 200  # steps
_BLANK_READINGS = 8  # in a row
_NAMED = 12  # tasks in a message


class Notices:
    def __init__(self) -> None:
        self._said: set[str] = set()
        self._blank_readings = 0

    def warn_once(self, message: str, topic: str | None = None) -> None:
        if (topic or message) not in self._said:
            warnings.warn(f"torchmoo: {message}", stacklevel=2)
            self._said.add(topic or message)

    def of_metrics(self, losses: Losses) -> None:
        if new := [name for name in losses.metrics if f"metric {name}" not in self._said]:
            self.warn_once(
                f"{_names(new)}: no gradient, so this is taken for a metric, which adds to the "
                "value but is not trained. If it is a loss, compute it without detach() or item()."
            )
            self._said.update(f"metric {name}" for name in new)

    def of_missing_steps(self) -> None:
        self.warn_once(
            "the optimizer's steps do not reach this Balancer, so it cannot balance, and its "
            "coefficients stay as they are. Give it the very optimizer whose step() is called."
        )

    def after_step(
        self, rule: Rule, preference: Preference, readings: Mapping[Task, Reading]
    ) -> None:
        if unknown := unknown_preferences(preference, rule.listed):
            self.warn_once(f"{unknown} Check the spelling, unless the others join later.")
        self._of_limits(rule)
        if readings and rule.traces:
            self._blank_readings = self._blank_readings + 1 if rule.is_blind else 0
            if self._blank_readings >= min(_BLANK_READINGS, 2 * len(rule.traces)):
                self.warn_once(
                    "no task's gradient can be read from .grad, so nothing is balanced. The "
                    "optimizer must hold the model's own parameters. Under compiled autograd, "
                    ".grad must also reach the step without clipping or a scaler."
                )
        if "conflict" not in self._said and any(
            trace.leader is not None
            and (trace.bar is not None or rule.steps - trace.since >= _LASTING_DOUBT)
            for trace in rule.traces.values()
        ):
            tied = [tasks for tasks in rule.conflicts.groups().values() if len(tasks) > 1]
            self.warn_once(
                f"the losses {'; and '.join(map(_names, tied[:_NAMED]))} pull against each other, "
                "so they keep the weights that you gave them for as long as they do.",
                topic="conflict",
            )

    def _of_limits(self, rule: Rule) -> None:
        if missing := rule.limits.missing(rule.listed):
            self.warn_once(
                f"limits names {missing}, but the tasks so far are {list(rule.listed)}. Check the "
                "spelling: it becomes an error unless they come soon, if only as None.",
                topic="missing limit",
            )
        for task, push in rule.limits.pushes.items():
            if push.is_out_of_reach:
                self.warn_once(
                    f"the limit of {rule.limits.levels[task]:.4g} on task {task!r} seems out of "
                    f"reach: its loss has stopped falling at {push.trace.loss:.4g}. Until it is "
                    "met or loosened, the other tasks make little progress.",
                    topic=f"limit {task}",
                )


class Watch:
    """Notices a loop whose steps a balancer does not hear of."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._version = self._moves = self._clearings = 0

    def note(self, params: Sequence[Tensor]) -> None:
        self._version = _version(params)

    def misses_steps(self, step: Step) -> bool:
        """A scaler skips some twenty steps at most, and SAM moves the parameters once a step."""
        changes, was_cleared = _version(step.params) - self._version, step.was_cleared()
        # A forward pass may change a parameter or two, as an embedding with max_norm does.
        self._moves += changes > (0 if was_cleared else max(1, len(step.params) // 2))
        self._clearings += was_cleared
        return self._moves >= 3 or self._clearings >= 50 or len(step.calls) >= 10_000


def _version(params: Sequence[Tensor]) -> int:
    return sum(map(internals.version, params))


def _names(tasks: Sequence[Task]) -> str:
    names = [repr(task) for task in sorted(tasks)[:_NAMED]]
    names += [f"{len(tasks) - _NAMED} more"] * (len(tasks) > _NAMED)
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
