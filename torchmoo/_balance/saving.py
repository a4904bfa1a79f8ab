"""The state of the loss weighting as plain data, and back."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torchmoo._autodiff.losses import ByTask, Task
from torchmoo._balance.goals import Goals, Reading
from torchmoo._balance.guess import Guess
from torchmoo._balance.limits import Limits
from torchmoo._balance.means import History
from torchmoo._balance.multiplier import Multiplier
from torchmoo._balance.state import BalanceState
from torchmoo._checkpoint import current as checkpoint
from torchmoo._options import Preference, checked_preference, plain


def saved_balance(balance: BalanceState) -> dict[str, Any]:
    saved: dict[str, Any] = checkpoint.encoded(balance)
    saved["limits"]["given"] = balance.limits.given
    return saved


def loaded_balance(saved: Mapping[str, Any] | None) -> BalanceState:
    """A checkpoint from before the loss weighting has None, and starts it afresh."""
    if saved is None:
        return BalanceState()
    goals, guess, limits = saved["goals"], saved["guess"], saved["limits"]
    readings = {task: Reading(**entry) for task, entry in goals["readings"]}
    multipliers = {task: Multiplier(**entry) for task, entry in limits["multipliers"]}
    limits = limits | {"given": plain(limits["given"]), "multipliers": multipliers}
    guess = guess | _dicts(guess, "lifts")
    inherited = dict(guess.pop("inherited", ()))
    parts: dict[str, Any] = {
        "listed": tuple(saved["listed"]),
        "named": plain(saved["named"]),
        "means": {task: tuple(entry) for task, entry in saved["means"]},
        "histories": {task: History(**entry) for task, entry in saved["histories"]},
        "goals": Goals(**goals | _dicts(goals, "last_losses") | {"readings": readings}),
        "guess": _InheritedGuess(**guess, inherited=inherited) if inherited else Guess(**guess),
        "limits": Limits(**limits | _dicts(limits, "levels")),
    }
    return BalanceState(**dict(saved) | _dicts(saved, "firsts", "factors", "slopes") | parts)


def balancer_text(balance: BalanceState, preference: Preference) -> str:
    head = {"format_version": checkpoint.FORMAT_VERSION, "method": "Balancer"}
    # JSON makes strings of a dict's keys.
    head["by_position"] = isinstance(preference, dict) and int in map(type, preference)
    return checkpoint.as_text(head | {"preference": preference}, saved_balance(balance))


def read_balancer(text: str | None) -> tuple[BalanceState, Preference] | None:
    if not text:
        return None
    with checkpoint.reading("The balancer's part of this state_dict"):
        rule = checkpoint.rule_of(saved := json.loads(text))
        if saved["method"] != "Balancer":
            raise ValueError(f"This state_dict was saved by torchmoo's {saved['method']}.")
        balance, preference = loaded_balance(rule), saved["preference"]
        if isinstance(preference, dict) and saved.get(
            "by_position", int in map(type, balance.listed)
        ):
            preference = {int(task): value for task, value in preference.items()}
        return balance, checked_preference(preference, (), "auto")


@dataclass
class _InheritedGuess(Guess):
    """A run from format 3 keeps the factors that it had reached, until it has goals."""

    inherited: ByTask = field(default_factory=dict)

    def to_probe(self) -> list[Task]:
        return []

    def bounded_lifts(self, norms: ByTask) -> ByTask:
        return self.inherited

    def least_lift(self) -> float:
        return min(self.inherited.values())

    def wanted_lifts(self, judged: dict[Task, History], largest: float) -> ByTask:
        return self.inherited


def _dicts(saved: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: dict(saved[name]) for name in names}
