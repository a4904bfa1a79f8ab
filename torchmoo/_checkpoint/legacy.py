"""All that exists only for older checkpoints and pickles. Each is rewritten in today's format.

Format 1 kept its norms in another way. Format 2 added `measure_every` and `weighting`. Format 3
added the loss weighting, and chose its weights by the angles between gradients. Format 4 measured
a goal's whole gradient. Pickles of formats 1 and 2 name private classes, so `Ranks` and `Routes`
cannot move.
"""

import math
import sys
from collections.abc import Iterable, Mapping
from types import ModuleType, SimpleNamespace
from typing import Any

from torchmoo._autodiff.routes import Routes
from torchmoo._options import levels_by_task

WITHOUT_BALANCE = 2  # the last format that had no loss weighting
_WITHOUT_GOALS, _WITHOUT_SHARING = 3, 4
_RAMP = 100  # steps, over which the weights of format 4 move to those of shared gradients
_FIRST_SAMPLES = 3  # whose mean is where a loss started
_FORMAT_1_TRUST = 4.0  # by which it let a measured norm follow that of the task's head
_FORMAT_3_OFFSET = 0.4  # of its controller, in units of its ratio of gradient norms, "par"
_OLD_MODULES = (
    *(f"_optim.{name}" for name in ("adam", "paper", "progress", "norm_estimates", "optimizers")),
    *(f"_method.{name}" for name in ("method", "scale", "metric", "weigh", "move", "schedule")),
    "_autodiff.implicit",
    "_solve.descent",
    "_solve.paper_loop",
)
_OLD_RECORDS = (
    *("Progress", "NormEstimates", "Estimate", "Routes", "Schedule"),
    *("ScaleState", "MetricState", "WeighState", "MoveState"),
)


class _Size(tuple[float, ...]):
    """Stands in for a named tuple."""

    def __new__(cls, *fields: float) -> "_Size":
        return super().__new__(cls, fields)


def provide_old_modules(public: Iterable[type]) -> None:
    """Old pickles name classes in modules that are gone."""
    module = ModuleType("torchmoo._checkpoint.old_modules")
    vars(module).update({kind.__name__: kind for kind in public}, Size=_Size)
    vars(module).update(Result=vars(module)["MinimizeResult"])
    vars(module).update(dict.fromkeys(_OLD_RECORDS, SimpleNamespace))
    sys.modules.update({f"torchmoo.{name}": module for name in _OLD_MODULES})


def read_pickle(pickled: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Take the ranks and the `weighting`, and the progress, out of a pickle of format 1 or 2."""
    if "_run" in pickled:
        ranks, weighting, progress = pickled.pop("_run")
        return {"ranks": ranks, "weighting": weighting}, _as_dicts(progress)
    add_missing_options([pickled["defaults"], *pickled["param_groups"]], None)
    ours = {"ranks": pickled.pop("_ranks"), "weighting": None}
    return ours, _from_format_1(_as_dicts(pickled.pop("_progress")))


def add_missing_options(groups: Iterable[dict[str, Any]], measure_every: int | None) -> None:
    for group in groups:
        group.setdefault("measure_every", measure_every)


def upgraded_header(head: Mapping[str, Any]) -> Mapping[str, Any]:
    if head["format_version"] > 1:
        return head
    return {**head, "weighted": False, "progress": _from_format_1(head["progress"])}


def _as_dicts(value: Any) -> Any:
    if isinstance(value, SimpleNamespace | Routes):
        return {name: _as_dicts(entry) for name, entry in vars(value).items()}
    return tuple(map(_as_dicts, value)) if isinstance(value, tuple) else value


def _from_format_1(old: Mapping[str, Any]) -> dict[str, Any]:
    tasks, sizes = old["tasks"], {}
    for task, known in zip(tasks, old["norms"]["by_task"], strict=False):
        change = known["head"] / known["head_at_anchor"] if known["head_at_anchor"] else 1.0
        if norm := known["anchor"] * min(max(change, 1 / _FORMAT_1_TRUST), _FORMAT_1_TRUST):
            sizes[task] = 0.0, 0, 0.0, norm**2, 1, known["measured_at"], 0.0, norm  # a TaskSize
    lags = dict(zip(tasks, old["lags"], strict=False))
    return {
        "steps": old["steps"],
        "tasks": tasks,
        "scale": {"sizes": sizes},
        "metric": {"step_factor": old["step_factor"]},
        "weigh": {"weights": {}, "stalls": old["stalls"], "lags": lags, "turns": old["steps"]},
        "move": {"age": old["age"]},
        "schedule": {},
        "routes": old["routes"] | {"accumulates": old["accumulates"]},
    }


def upgraded_balance(old: dict[str, Any], version: int) -> dict[str, Any]:
    if version > _WITHOUT_SHARING:
        return old
    if version > _WITHOUT_GOALS:  # a limited loss had its mean in its multiplier alone
        limited = [
            (t, (m["mean"], m["seen"])) for t, m in old["limits"]["multipliers"] if m["seen"]
        ]
        ramp = {"slopes": [], "ramp_end": old["steps"] + _RAMP}
        old = old | {"means": [*old["means"], *limited]}
        return old | ramp if old["ramp_end"] <= old["steps"] else old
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
        "samples": min(trace["seen"], _FIRST_SAMPLES),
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
        "multipliers": [(task, _multiplier(controller)) for (task, _), controller in pairs],
    }


def _multiplier(controller: dict[str, Any]) -> dict[str, Any]:
    """It starts at the multiplier and the coefficient that were in force."""
    trace, offset = controller["trace"], _FORMAT_3_OFFSET * controller["par"]
    factor = (1 + abs(controller["error"])) ** math.copysign(2, controller["error"])
    coefficient = controller["is_on"] * max(
        0.0, (controller["multiplier"] + offset) * factor - offset
    )
    value = controller["is_on"] * (controller["multiplier"] or coefficient)
    return {
        "value": value,
        "coefficient": coefficient,
        "seen": trace["seen"],
        "last": controller["last"],
        "mean": trace["loss"],
        "lowest": controller["lowest"],
        "peak": trace["peak"] or trace["loss"],
        "noise": controller["noise"],
        "share": trace["presence"] * controller["not_zero"],
    }
