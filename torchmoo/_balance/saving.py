"""The rule's state as JSON. One string passes whole through every tool for checkpoints."""

from dataclasses import asdict
from typing import Any

from torchmoo._balance.angles import Angles
from torchmoo._balance.conflicts import Conflicts
from torchmoo._balance.rule import Rule
from torchmoo._balance.trace import Trace

FORMAT_VERSION = 3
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
    """Tasks may be numbers, which JSON does not take as keys, so mappings become pairs."""
    return {
        "steps": rule.steps,
        "listed": rule.listed,
        "factors": list(rule.factors.items()),
        "due": rule.due,
        "traces": [(task, asdict(trace)) for task, trace in rule.traces.items()],
        "angles": rule.conflicts.angles.saved(),
        "harmful_steps": rule.conflicts.harmful_steps,
    }


def loaded(state: dict[str, Any]) -> Rule:
    traces = {task: Trace(**fields) for task, fields in state["traces"]}
    conflicts = Conflicts(traces, Angles.loaded(*state["angles"]), state["harmful_steps"])
    factors = dict(state["factors"])
    return Rule(state["steps"], tuple(state["listed"]), factors, state["due"], conflicts)
