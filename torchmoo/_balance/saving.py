"""The rule's state as JSON. One string passes whole through every tool for checkpoints."""

from dataclasses import fields
from typing import Any

from torchmoo._balance import format_3
from torchmoo._balance.goals import Goals, Reading
from torchmoo._balance.guess import Guess
from torchmoo._balance.history import History
from torchmoo._balance.limits import Limits
from torchmoo._balance.multiplier import Multiplier
from torchmoo._balance.rule import Rule
from torchmoo._options import plain

FORMAT_VERSION = 4
# torch.distributed.checkpoint's helpers keep only `state` and `param_groups`, so the string
# travels in the first group, under this key.
KEY = "torchmoo"


def check_version(version: object) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This state_dict has format_version {version!r}, and this release of torchmoo "
            f"reads up to {FORMAT_VERSION}. Upgrade torchmoo."
        )


def saved(rule: Rule) -> dict[str, Any]:
    """The count of steps comes last, for `with_steps`."""
    state: dict[str, Any] = _encoded(rule)
    state["limits"]["given"] = rule.limits.given
    state["steps"] = state.pop("steps")
    return state


def with_steps(text: str, steps: int) -> str:
    """JSON that ends with a rule, after steps that changed nothing else."""
    return f"{text[: text.rindex(' ')]} {steps}}}}}"


def loaded(state: dict[str, Any], version: int = FORMAT_VERSION) -> Rule:
    if version == 3:
        state = format_3.migrated(state)
    goals, guess = state["goals"], state["guess"]
    readings = {task: Reading(**entry) for task, entry in goals["readings"]}
    parts: dict[str, Any] = {
        "listed": tuple(state["listed"]),
        "named": plain(state["named"]),
        "means": {task: tuple(entry) for task, entry in state["means"]},
        "histories": {task: History(**entry) for task, entry in state["histories"]},
        "goals": Goals(**goals | _dicts(goals, "last_losses") | {"readings": readings}),
        "guess": Guess(**guess | _dicts(guess, "lifts", "inherited")),
        "limits": _loaded_limits(state["limits"]),
    }
    return Rule(**state | _dicts(state, "firsts", "factors", "slopes") | parts)


def _loaded_limits(state: dict[str, Any]) -> Limits:
    multipliers = {task: Multiplier(**entry) for task, entry in state["multipliers"]}
    parts = {"given": plain(state["given"]), "multipliers": multipliers}
    return Limits(**state | _dicts(state, "levels") | parts)


def _encoded(value: Any) -> Any:
    """Tasks may be numbers, which JSON does not take as keys, so mappings become pairs."""
    if isinstance(value, dict):
        return [(task, _encoded(entry)) for task, entry in value.items()]
    if hasattr(value, "__dataclass_fields__"):
        return {field.name: _encoded(getattr(value, field.name)) for field in fields(value)}
    return value


def _dicts(state: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: dict(state[name]) for name in names}
