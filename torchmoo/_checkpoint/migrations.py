"""All that exists only for older checkpoints and pickles. Each is rewritten in today's format.

Format 1 kept its norms in another way. Format 2 added `measure_every` and `weighting`. Format 3
added the loss weighting (the *rule*), and chose its weights by the angles between gradients. Format
4 measured a goal's whole gradient. Format 5 was the last to have `solver="tracked"`,
`measure_every`, `normalize="loss"`, a QP in `AdamAccG`, and a guess where no goals were given.

The functions that upgrade also return the changes that the user must be told of.
"""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from types import ModuleType, SimpleNamespace
from typing import Any, TypeAlias

from torchmoo._options import levels_by_task, plain

FORMAT_VERSION = 6
# torch.distributed.checkpoint's helpers keep only `state` and `param_groups`, so our header
# travels in the first group, under this key.
KEY = "torchmoo"

Plain: TypeAlias = dict[str, Any]

_OTHERS = -1  # In a rule's factors, it stands for all the losses that have no entry.
_RAMP = 100  # Steps, over which the coefficients move to those of today's rule.
_FIRST_SAMPLES = 3  # Their mean is where a loss started.
_OLD_WINDOW = 10  # The measurements that a running mean of norms stood for.
_FORMAT_1_TRUST = 4.0  # The factor by which it let a measured norm follow that of the task's head.
_FORMAT_3_OFFSET = 0.4  # Of its controller, in units of its ratio of gradient norms, "par".
_NEW_NAMES = {  # From format 5 to format 6.
    "allowance": "slack",
    "dip": "undershoot",
    "calm": "gain_factor",
    "full_steps": "steps_at_most",
    "seen": "count",
    "due": "next_sample",
    "rested": "paid_off_at",
    "firsts": "first_means",
    "noises": "noise_count",
    "changes": "change_count",
    "have_sizes": "others_have_size",
}


class _Size(tuple[float, ...]):
    """Stands in for format 2's named tuple."""

    def __new__(cls, *fields: float) -> "_Size":
        return super().__new__(cls, fields)


def provide_old_modules(public: Mapping[str, Any]) -> None:
    """Old pickles name classes in modules that are gone. Records become plain namespaces."""
    paper = {name: public[name] for name in ("AccG", "AccGNoQ", "InertialG", "SteepestDescent")}
    adam = {"AdamAccG": public["AdamAccG"]}
    result = {"Result": public["MinimizeResult"], "History": public["History"]}
    modules: dict[str, Plain] = {
        "_autodiff.implicit": {"Routes": SimpleNamespace},
        "_autodiff.ranks": {"Ranks": SimpleNamespace},
        "_autodiff.routes": {"Routes": SimpleNamespace},
        "_method.method": {"Progress": SimpleNamespace},
        "_method.metric": {"MetricState": SimpleNamespace},
        "_method.move": {"MoveState": SimpleNamespace},
        "_method.scale": {"ScaleState": SimpleNamespace, "Size": _Size},
        "_method.schedule": {"Schedule": SimpleNamespace},
        "_method.weigh": {"WeighState": SimpleNamespace},
        "_optim.adam": adam,
        "_optim.adam_accg": adam,
        "_optim.norm_estimates": {"Estimate": SimpleNamespace, "NormEstimates": SimpleNamespace},
        "_optim.optimizers": paper | adam,
        "_optim.paper": paper,
        "_optim.progress": {"Progress": SimpleNamespace},
        "_solve.descent": result,
        "_solve.paper_loop": result,
    }
    for name, classes in modules.items():
        module = ModuleType(f"torchmoo.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module


def split_pickle(pickled: Plain, method: str) -> tuple[Plain, Plain]:
    """Take our part out of a pickled optimizer: its settings, and its header."""
    settings: Plain = {"weighting": None, "vectorize": False}
    if KEY in pickled:
        settings |= pickled.pop(KEY)
        return settings, json.loads(settings.pop("header"))
    if "_run" in pickled:
        _, settings["weighting"], progress = pickled.pop("_run")
        version = 2
    else:
        del pickled["_ranks"]
        progress = pickled.pop("_progress")
        version = 1
    head = {"format_version": version, "method": method, "progress": _as_dicts(progress)}
    return settings, head | {"weighted": settings["weighting"] is not None}


def _as_dicts(value: Any) -> Any:
    if isinstance(value, SimpleNamespace):
        return {name: _as_dicts(entry) for name, entry in vars(value).items()}
    return tuple(map(_as_dicts, value)) if isinstance(value, tuple) else value


# Our optimizers.


def upgrade_optimizer(
    head: Plain,
    groups: Sequence[Plain],
    state: dict[Any, Any],
    method: str,
    given: Mapping[str, Any],
) -> tuple[Plain, list[str]]:
    """The groups and the state are upgraded in place.

    ``method`` and ``given`` are the class and the settings of the optimizer that is to go on.
    """
    version = head["format_version"]
    if version == FORMAT_VERSION:
        return head, []
    progress = head["progress"]
    if version == 1:
        progress = _progress_of_format_2(progress)
    if version >= 3:
        rule = _rule_of_format_5(head["rule"], version)
    else:
        rule = _initial_rule(progress)

    changes = []
    if groups[0].get("measure_every") not in (None, 1):
        changes.append("measure_every is gone. A Balancer takes one backward pass in a step.")
    for group in groups:
        group.pop("measure_every", None)

    if head["method"] == "AdamAccG":
        new = _upgrade_adam_accg(head, progress, rule, groups, state, given, changes)
    else:
        new = _upgrade_paper_method(head, progress, rule, groups, method, given, changes)
    return new | {"format_version": FORMAT_VERSION, "steps": progress["steps"]}, changes


def _upgrade_paper_method(
    head: Plain,
    progress: Plain,
    rule: Plain,
    groups: Sequence[Plain],
    method: str,
    given: Mapping[str, Any],
    changes: list[str],
) -> Plain:
    first = groups[0]
    options: Plain = {}
    saved_method = head["method"]
    if first["solver"] == "tracked":
        options["solver"] = "auto"
        if method == "AccGNoQ":
            saved_method = method
            options["switch"] = None
        changes.append(f'solver="tracked" is gone, and the run goes on as {saved_method}.')

    task_states = []
    if first["normalize"] == "gradient":
        for task, size in dict(progress["scale"]["sizes"]).items():
            square, measurements = size[3:5]
            if square:
                task_states.append((task, (min(measurements, _OLD_WINDOW), square, 1.0)))
    elif first["normalize"] == "loss":
        options["normalize"] = "gradient"
        changes.append('normalize="loss" is gone, and the run goes on with "gradient".')
    elif first["normalize"] == "auto":
        options["normalize"] = "gradient"
        changes.append(
            f"{saved_method} now divides each goal's gradient by its norm, so the learning rate "
            "no longer depends on the losses' units. Check that it is near 0.1."
        )
        if rule["named"] is None and given.get("goals") is None:
            rule, options["preference"] = _without_guess(rule, first["preference"], changes)
            rule["named"] = rule["named"] or []
    for group in groups:
        group |= options

    return {
        "method": saved_method,
        "goals": rule["named"],
        "has_weighting": head.get("weighted", False),
        "k": progress["move"]["age"],
        "listed": progress["tasks"],
        "task_states": task_states,
        "coefficients": [],
        "step_factor": progress["metric"]["step_factor"],
        "stalls": progress["weigh"].get("stalls", 0),
        "has_double_backward": "double_backward" not in progress["routes"]["ruled_out"],
        "means": rule["means"],
        "first_means": rule["firsts"],
    }


def _upgrade_adam_accg(
    head: Plain,
    progress: Plain,
    rule: Plain,
    groups: Sequence[Plain],
    state: dict[Any, Any],
    given: Mapping[str, Any],
    changes: list[str],
) -> Plain:
    # A loader that fills in today's keys brings none of these three.
    normalize = groups[0].get("normalize", "gradient" if progress["scale"]["sizes"] else "auto")
    preference = groups[0].get("preference", given.get("preference"))
    solver = groups[0].get("solver", "auto")
    for group in groups:
        for name in ("normalize", "preference", "solver"):
            group.pop(name, None)
    if solver != "auto" or head.get("weighted"):
        changes.append("AdamAccG has no solver or weighting any more, and needs one pass a step.")

    # The second moment was that of a rescaled gradient. Today's has the length of the sum's.
    if normalize == "auto":
        growth = progress["scale"].get("usual_square") or 1.0
    else:
        changes.append(f'normalize={normalize!r} is gone, and the run goes on with goals="all".')
        sizes = _gradient_sizes(progress, normalize)
        mean_square = math.fsum(size * size for size in sizes.values()) / (len(sizes) or 1)
        growth = len(sizes) ** 2 * mean_square or 1.0
        factors = [(task, math.sqrt(mean_square) / size) for task, size in sizes.items()]
        steps = progress["steps"]
        rule |= {"named": "all", "factors": factors, "due": steps, "ramp_end": steps + _RAMP}
    for key, entry in state.items():
        if isinstance(entry, dict) and "exp_avg_sq" in entry:
            state[key] = entry | {"exp_avg_sq": growth * entry["exp_avg_sq"]}

    balancer = _balancer_of_format_6(rule, preference, given.get("goals"), changes)
    return {"method": "AdamAccG", "balancer": json.dumps(balancer)}


def _gradient_sizes(progress: Plain, normalize: str | None) -> dict[Any, float]:
    """What each task's gradient was divided by, before the mean of them was taken."""
    if normalize is None:
        return dict.fromkeys(progress["tasks"], 1.0)
    sizes = {}
    for task, size in dict(progress["scale"]["sizes"]).items():
        loss, _, _, square = size[:4]
        sizes[task] = math.sqrt(square) if square else loss
    return {task: size for task, size in sizes.items() if size > 0}


def _progress_of_format_2(old: Plain) -> Plain:
    """From format 1."""
    sizes = {}
    for task, known in zip(old["tasks"], old["norms"]["by_task"], strict=False):
        change = known["head"] / known["head_at_anchor"] if known["head_at_anchor"] else 1.0
        norm = known["anchor"] * min(max(change, 1 / _FORMAT_1_TRUST), _FORMAT_1_TRUST)
        if norm:
            sizes[task] = 0.0, 0, 0.0, norm**2, _OLD_WINDOW
    return {
        "steps": old["steps"],
        "tasks": old["tasks"],
        "scale": {"sizes": sizes},
        "metric": {"step_factor": old["step_factor"]},
        "weigh": {"stalls": old["stalls"]},
        "move": {"age": old["age"]},
        "routes": old["routes"],
    }


# The Balancer.


def upgrade_balancer(head: Plain, given_goals: object) -> tuple[Plain, list[str]]:
    """``given_goals`` are those of the balancer that is to go on."""
    if head["format_version"] == FORMAT_VERSION:
        return head, []
    rule = _rule_of_format_5(head["rule"], head["format_version"])
    preference = head["preference"]
    is_by_position = head.get("by_position", int in map(type, rule["listed"]))
    if isinstance(preference, dict) and is_by_position:
        preference = {int(task): value for task, value in preference.items()}
    changes: list[str] = []
    return _balancer_of_format_6(rule, preference, given_goals, changes), changes


def _balancer_of_format_6(
    rule: Plain, preference: Any, given_goals: object, changes: list[str]
) -> Plain:
    if rule["named"] is None and given_goals is None:
        rule, preference = _without_guess(rule, preference, changes)
    return {
        "format_version": FORMAT_VERSION,
        "method": "Balancer",
        "steps": rule["steps"],
        "state": {
            "preference": preference,
            "by_position": isinstance(preference, dict) and int in map(type, preference),
            "balance": _balance_of_format_6(rule),
        },
    }


def _balance_of_format_6(rule: Plain) -> Plain:
    limits = _renamed(rule["limits"], _NEW_NAMES | {"due": "next_probe"})
    limits["multipliers"] = [(task, _renamed(entry)) for task, entry in limits["multipliers"]]
    balance = _renamed(rule)
    del balance["steps"]
    del balance["guess"]
    balance["goals"] = _renamed(rule["goals"])
    balance["histories"] = [(task, _history_of_format_6(old)) for task, old in rule["histories"]]
    return balance | {"limits": limits, "recent": [], "ceilings": []}


def _renamed(old: Plain, names: Mapping[str, str] = _NEW_NAMES) -> Plain:
    return {names.get(name, name): value for name, value in old.items()}


def _history_of_format_6(old: Plain) -> Plain:
    """Until there were three values, `start` held the least and `peak` the largest."""
    if old["samples"] >= _FIRST_SAMPLES:
        first_values = [old["start"]] * _FIRST_SAMPLES
    else:
        second = old["peak"] if old["size"] == old["start"] else old["start"]
        first_values = [old["size"], second][: old["samples"]]
    kept = {name: old[name] for name in ("size", "peak", "presence", "signed")}
    return kept | {"first_values": first_values}


def _without_guess(rule: Plain, preference: Any, changes: list[str]) -> tuple[Plain, Any]:
    """Guessed goals become named ones, and a loss that was raised gets a preference."""
    factors = dict(rule["factors"])
    limited = dict(rule["limits"]["levels"])
    free = [task for task in rule["listed"] if task not in limited]
    goals = [task for task in rule["guess"]["goals"] if task in free]
    if len(goals) < 2:
        goals = []

    kept = {task: factors[task] for task in goals if task in factors}
    kept[_OTHERS] = kept.get(goals[0], 1.0) if goals else 1.0
    raised = {}
    for task in free:
        ratio = factors.get(task, factors.get(_OTHERS, 1.0)) / kept[_OTHERS]
        if task not in goals and not math.isclose(ratio, 1.0):
            raised[task] = ratio
    if not goals and not raised:
        if rule["steps"] and preference is None and not limited:
            changes.append("Goals are no longer guessed, and the run goes on as with goals=[].")
        return rule, preference

    scale = 1.0
    if raised:
        given = preference if isinstance(preference, Mapping) else dict(enumerate(preference or ()))
        before = {task: given.get(task, 1.0) for task in rule["listed"]}
        after = {task: value * raised.get(task, 1.0) for task, value in before.items()}
        # Preferences are divided by the largest, and the scale undoes that.
        scale = max(map(after.__getitem__, free)) / max(map(before.__getitem__, free))
        preference = after if isinstance(free[0], str) else plain(list(after.values()))
    changes.append(
        f"Goals are no longer guessed, and the run goes on with goals={goals} and "
        f"preference={preference}."
    )
    upgraded = {"named": goals, "factors": list(kept.items()), "slopes": [], "scale": scale}
    return rule | upgraded, preference


def _initial_rule(progress: Plain) -> Plain:
    """For formats 1 and 2, which had none."""
    return {
        "steps": progress["steps"],
        "listed": list(progress["tasks"]),
        "means": [],
        "firsts": [],
        "histories": [],
        "named": None,
        "goals": {"readings": [], "last_losses": []},
        "guess": {"goals": []},
        "limits": _limits_of_format_4(None),
        "factors": [],
        "slopes": [],
    }


def _rule_of_format_5(rule: Plain, version: int) -> Plain:
    if version == 3:
        rule = _rule_of_format_4(rule)
    if version <= 4:
        # A limited loss had its mean in its multiplier alone.
        means = dict(rule["means"])
        for task, multiplier in rule["limits"]["multipliers"]:
            if multiplier["seen"]:
                means[task] = multiplier["mean"], multiplier["seen"]
        rule = rule | {"means": list(means.items())}
        if rule["ramp_end"] <= rule["steps"]:
            rule |= {"slopes": [], "ramp_end": rule["steps"] + _RAMP}
    return rule


def _rule_of_format_4(old: Plain) -> Plain:
    """From format 3."""
    traces = dict(old["traces"])
    return _initial_rule({"steps": old["steps"], "tasks": old["listed"]}) | {
        "means": [(task, (trace["loss"], trace["seen"])) for task, trace in traces.items()],
        "firsts": [(task, trace["start"]) for task, trace in traces.items()],
        "due": old["steps"],
        "histories": [(task, _history(trace)) for task, trace in traces.items() if trace["seen"]],
        "limits": _limits_of_format_4(old.get("limits")),
        "factors": old["factors"],
        "ramp_end": 0,
    }


def _history(trace: Plain) -> Plain:
    size, start = abs(trace["loss"]) or 1.0, abs(trace["start"])
    return {
        "size": size,
        "start": start,
        "peak": max(trace["peak"], size, start),
        "samples": min(trace["seen"], _FIRST_SAMPLES),
        "presence": trace["presence"],
        "signed": trace["signed"],
    }


def _limits_of_format_4(old: Plain | None) -> Plain:
    if not old:
        return {"given": None, "levels": [], "multipliers": []}
    levels = sorted(levels_by_task(old["given"]).items())
    pairs = zip(levels, old["pushes"], strict=True)
    return {name: old[name] for name in ("given", "since", "damping")} | {
        "were_given": True,
        "levels": levels,
        "multipliers": [(task, _multiplier(controller)) for (task, _), controller in pairs],
    }


def _multiplier(controller: Plain) -> Plain:
    """It starts at the multiplier and the coefficient that were in force."""
    trace = controller["trace"]
    offset = _FORMAT_3_OFFSET * controller["par"]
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
