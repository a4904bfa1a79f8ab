"""The rule's state of format 3, rewritten as today's.

That release chose its weights by the angles between gradients. The run goes on with the factors
that it had reached, until the user names goals or today's guess finds some.
"""

import math
from typing import Any

from torchmoo._balance.history import START
from torchmoo._balance.limits import levels_by_task

_OFFSET = 0.4  # of that release's controller, in units of its `par`


def migrated(old: dict[str, Any]) -> dict[str, Any]:
    traces, steps = dict(old["traces"]), old["steps"]
    factors = old["factors"] if any(factor != 1 for _, factor in old["factors"]) else []
    histories = {task: _history(trace) for task, trace in traces.items() if trace["seen"]}
    total_peak = max((history["peak"] for history in histories.values()), default=0.0)
    return {
        "steps": steps,
        "listed": old["listed"],
        "means": [(task, (trace["loss"], trace["seen"])) for task, trace in traces.items()],
        "firsts": [(task, trace["start"]) for task, trace in traces.items()],
        "due": steps,
        "histories": list(histories.items()),
        "named": None,
        "goals": {"readings": [], "last_losses": []},
        "guess": {"lifts": factors, "inherited": factors, "total_peak": total_peak},
        "limits": _limits(old.get("limits")),
        "factors": factors,
        "slopes": [],
    }


def _history(trace: dict[str, Any]) -> dict[str, Any]:
    size, start = abs(trace["loss"]) or 1.0, abs(trace["start"])
    return {
        "size": size,
        "start": start,
        "peak": max(trace["peak"], size, start),
        "samples": min(trace["seen"], START),
        "presence": trace["presence"],
        "signed": trace["signed"],
    }


def _limits(old: dict[str, Any] | None) -> dict[str, Any]:
    if not old:
        return {"given": None, "levels": [], "multipliers": []}
    levels = sorted(levels_by_task(old["given"]).items())
    pairs = zip(levels, old["pushes"], strict=True)
    return {name: old[name] for name in ("given", "since", "damping")} | {
        "were_given": True,
        "levels": levels,
        "multipliers": [(task, _multiplier(push)) for (task, _), push in pairs],
    }


def _multiplier(push: dict[str, Any]) -> dict[str, Any]:
    """It starts at the multiplier and the coefficient that were in force."""
    trace, offset = push["trace"], _OFFSET * push["par"]
    factor = (1 + abs(push["error"])) ** math.copysign(2, push["error"])
    coefficient = push["is_on"] * max(0.0, (push["multiplier"] + offset) * factor - offset)
    value = push["is_on"] * (push["multiplier"] or coefficient)
    return {
        "value": value,
        "coefficient": coefficient,
        "seen": trace["seen"],
        "last": push["last"],
        "mean": trace["loss"],
        "lowest": push["lowest"],
        "peak": trace["peak"] or trace["loss"],
        "noise": push["noise"],
        "share": trace["presence"] * push["not_zero"],
    }
