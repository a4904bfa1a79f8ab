"""A balancer's state as JSON, and back.

A checkpoint is ``{"format_version": …, "method": "Balancer", "steps": …, "state": …}``. Most steps
change only the count of steps, so the text of the state can be kept from one to the next.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from torchmoo._balance.goals import Goals, Reading
from torchmoo._balance.history import History
from torchmoo._balance.limits import Limits
from torchmoo._balance.multiplier import Multiplier
from torchmoo._balance.recent import Ceiling
from torchmoo._balance.state import BalanceState
from torchmoo._checkpoint import current as checkpoint
from torchmoo._checkpoint import migrations
from torchmoo._options import Preference, checked_preference, plain


class Loaded(NamedTuple):
    balance: BalanceState
    preference: Preference
    changes: list[str]  # What the user must be told, if the format was an older one.


def state_text(balance: BalanceState, preference: Preference) -> str:
    """All but the count of steps."""
    saved = checkpoint.encoded(balance)
    del saved["steps"]
    saved["limits"]["given"] = balance.limits.given
    # JSON makes strings of a dict's keys.
    is_by_position = isinstance(preference, dict) and int in map(type, preference)
    return json.dumps({"preference": preference, "by_position": is_by_position, "balance": saved})


def checkpoint_text(steps: int, state: str) -> str:
    version = checkpoint.FORMAT_VERSION
    return (
        f'{{"format_version": {version}, "method": "Balancer", "steps": {steps}, "state": {state}}}'
    )


def read_checkpoint(text: str | None, given_goals: object) -> Loaded | None:
    """It is None for a checkpoint from before the optimizer had a balancer."""
    if not text:
        return None
    with checkpoint.reading("The balancer's part of this state_dict"):
        saved = json.loads(text)
        checkpoint.check_version(saved)
        if saved["method"] != "Balancer":
            raise ValueError(f"This state_dict was saved by torchmoo's {saved['method']}.")
        saved, changes = migrations.upgrade_balancer(saved, given_goals)
        state = saved["state"]
        preference = state["preference"]
        if state["by_position"]:
            preference = {int(task): value for task, value in preference.items()}
        balance = _loaded_balance(saved["steps"], state["balance"])
        return Loaded(balance, checked_preference(preference, ()), changes)


def _loaded_balance(steps: int, saved: Mapping[str, Any]) -> BalanceState:
    fields = dict(saved)
    for name in ("first_means", "factors", "slopes", "recent"):
        fields[name] = dict(saved[name])
    fields["listed"] = tuple(saved["listed"])
    fields["named"] = plain(saved["named"])
    fields["means"] = {task: tuple(entry) for task, entry in saved["means"]}
    fields["histories"] = {task: History(**entry) for task, entry in saved["histories"]}
    fields["ceilings"] = {task: Ceiling(*entry) for task, entry in saved["ceilings"]}
    fields["goals"] = _loaded_goals(saved["goals"])
    fields["limits"] = _loaded_limits(saved["limits"])
    return BalanceState(steps, **fields)


def _loaded_goals(saved: Mapping[str, Any]) -> Goals:
    fields = dict(saved)
    fields["last_losses"] = dict(saved["last_losses"])
    fields["readings"] = {task: Reading(**entry) for task, entry in saved["readings"]}
    return Goals(**fields)


def _loaded_limits(saved: Mapping[str, Any]) -> Limits:
    fields = dict(saved)
    fields["given"] = plain(saved["given"])
    fields["levels"] = dict(saved["levels"])
    fields["multipliers"] = {task: Multiplier(**entry) for task, entry in saved["multipliers"]}
    return Limits(**fields)
