"""The state of the loss weighting as plain data, and back."""

import json
from collections.abc import Mapping
from typing import Any

from torchmoo._balance.goals import Goals, Reading
from torchmoo._balance.limits import Limits
from torchmoo._balance.means import History
from torchmoo._balance.multiplier import Multiplier
from torchmoo._balance.recent import Ceiling
from torchmoo._balance.state import BalanceState
from torchmoo._checkpoint import current as checkpoint
from torchmoo._checkpoint import migrations
from torchmoo._options import Preference, checked_preference, plain


def saved_balance(balance: BalanceState) -> dict[str, Any]:
    saved: dict[str, Any] = checkpoint.encoded(balance)
    saved["limits"]["given"] = balance.limits.given
    return saved


def loaded_balance(saved: Mapping[str, Any]) -> BalanceState:
    goals, limits = saved["goals"], saved["limits"]
    readings = {task: Reading(**entry) for task, entry in goals["readings"]}
    multipliers = {task: Multiplier(**entry) for task, entry in limits["multipliers"]}
    limits = limits | {"given": plain(limits["given"]), "multipliers": multipliers}
    parts: dict[str, Any] = {
        "listed": tuple(saved["listed"]),
        "named": plain(saved["named"]),
        "means": {task: tuple(entry) for task, entry in saved["means"]},
        "histories": {task: History(**entry) for task, entry in saved["histories"]},
        "goals": Goals(**goals | _dicts(goals, "last_losses") | {"readings": readings}),
        "ceilings": {task: Ceiling(*entry) for task, entry in saved["ceilings"]},
        "limits": Limits(**limits | _dicts(limits, "levels")),
    }
    return BalanceState(
        **dict(saved) | _dicts(saved, "firsts", "factors", "slopes", "recent") | parts
    )


def balancer_text(balance: BalanceState, preference: Preference) -> str:
    head = {"format_version": checkpoint.FORMAT_VERSION, "method": "Balancer"}
    # JSON makes strings of a dict's keys.
    head["by_position"] = isinstance(preference, dict) and int in map(type, preference)
    rule = saved_balance(balance)
    rule["steps"] = rule.pop("steps")  # It comes last, for `with_steps`.
    return json.dumps(head | {"preference": preference, "rule": rule})


def with_steps(text: str, steps: int) -> str:
    """The same text, after steps that changed nothing else."""
    return f"{text[: text.rindex(' ')]} {steps}}}}}"


def read_balancer(
    text: str | None, given_goals: object
) -> tuple[BalanceState, Preference, list[str]] | None:
    """The state, the preference, and what has changed if the format was an older one."""
    if not text:
        return None
    with checkpoint.reading("The balancer's part of this state_dict"):
        saved = json.loads(text)
        checkpoint.check_version(saved)
        if saved["method"] != "Balancer":
            raise ValueError(f"This state_dict was saved by torchmoo's {saved['method']}.")
        saved, changes = migrations.upgrade_balancer(saved, given_goals)
        preference = saved["preference"]
        if saved["by_position"]:
            preference = {int(task): value for task, value in preference.items()}
        return loaded_balance(saved["rule"]), checked_preference(preference, ()), changes


def _dicts(saved: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: dict(saved[name]) for name in names}
