"""The rule's state of format 3, rewritten as today's.

That release chose its weights by the angles between gradients. The run goes on with the factors
that it had reached, until the user names goals or today's guess finds some.
"""

from typing import Any

from torchmoo._balance.history import START

_TRACE = (
    "age",
    "seen",
    "presence",
    "signed",
    "loss",
    "peak",
    "square",
    "readings",
    "read_at",
    "loss_then",
)


def migrated(old: dict[str, Any]) -> dict[str, Any]:
    traces, steps = dict(old["traces"]), old["steps"]
    factors = old["factors"] if any(factor != 1 for _, factor in old["factors"]) else []
    histories = {task: _history(trace) for task, trace in traces.items() if trace["seen"]}
    total_peak = max((history["peak"] for history in histories.values()), default=0.0)
    return {
        "steps": steps,
        "listed": old["listed"],
        "means": [(task, (trace["loss"], trace["seen"])) for task, trace in traces.items()],
        "due": steps,
        "histories": list(histories.items()),
        "named": None,
        "goals": {"readings": [], "last_losses": []},
        "guess": {"lifts": factors, "inherited": factors, "total_peak": total_peak},
        "limits": _limits(old.get("limits"), traces, dict(old["factors"]), steps),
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


def _limits(
    old: dict[str, Any] | None, traces: dict[Any, Any], factors: dict[Any, float], steps: int
) -> dict[str, Any]:
    if not old:
        return {"given": None, "levels": [], "pushes": [], "others": {}}
    given = old["given"] or ()
    entries = given.items() if isinstance(given, dict) else enumerate(given)
    levels = sorted((task, float(level)) for task, level in entries if level is not None)
    pushes = [push | {"trace": {k: push["trace"][k] for k in _TRACE}} for push in old["pushes"]]
    square = sum(
        t["presence"] * factors.get(task, 1) ** 2 * t["square"] for task, t in traces.items()
    )
    return old | {
        "were_given": True,
        "levels": levels,
        "pushes": [(task, push) for (task, _), push in zip(levels, pushes, strict=True)],
        "others": {"square": square, "readings": 1, "read_at": steps} if square else {},
    }
