"""The rule's state as JSON. One string passes whole through every tool for checkpoints."""

from dataclasses import asdict, replace
from typing import Any

from torchmoo._balance.angles import Angles
from torchmoo._balance.conflicts import Conflicts
from torchmoo._balance.limits import Limits
from torchmoo._balance.push import Push
from torchmoo._balance.rule import Rule
from torchmoo._balance.trace import Trace
from torchmoo._options import LimitsLike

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
        "limits": _saved_limits(rule.limits),
    }


def loaded(state: dict[str, Any]) -> Rule:
    traces = {task: Trace(**fields) for task, fields in state["traces"]}
    conflicts = Conflicts(traces, Angles.loaded(*state["angles"]), state["harmful_steps"])
    factors = dict(state["factors"])
    limits = _loaded_limits(**state["limits"]) if state.get("limits") else Limits()
    return Rule(state["steps"], tuple(state["listed"]), factors, state["due"], conflicts, limits)


def keep_limits(current: Rule, loaded: Rule) -> Rule:
    """A checkpoint from before any limit leaves those that were given to go on with."""
    if current.limits.given is not None and not loaded.limits.were_given:
        loaded.set_limits(current.limits.given, in_run=False)
    return loaded


def _saved_limits(limits: Limits) -> dict[str, Any] | None:
    if not limits.were_given:
        return None
    pushes = [asdict(push) for push in limits.pushes.values()]
    shared = {name: getattr(limits, name) for name in ("since", "largest_rest", "damping")}
    return {"given": limits.given, "pushes": pushes, **shared}


def _loaded_limits(given: LimitsLike, pushes: list[dict[str, Any]], **shared: Any) -> Limits:
    limits = Limits(were_given=True, **shared)
    limits.assign(given, (), limits.since)
    for task, fields in zip(limits.pushes, pushes, strict=True):
        limits.pushes[task] = replace(Push(**fields), trace=Trace(**fields["trace"]))
    return limits
