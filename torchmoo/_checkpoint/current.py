"""Today's format: torch's own keys, our header beside them, and one JSON string that has it all.

One string passes whole through every tool for checkpoints.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmoo._autodiff.routes import Routes
from torchmoo._autodiff.vectors import working_dtype
from torchmoo._balance.goals import Goals, Reading
from torchmoo._balance.guess import Guess
from torchmoo._balance.limits import Limits
from torchmoo._balance.means import History
from torchmoo._balance.multiplier import Multiplier
from torchmoo._balance.state import BalanceState
from torchmoo._checkpoint import legacy
from torchmoo._optim.state import Schedule, State, TaskSize
from torchmoo._options import Preference, checked_preference, plain

FORMAT_VERSION = 4
# torch.distributed.checkpoint's helpers keep only `state` and `param_groups`, so the string
# travels in the first group, under this key.
KEY = "torchmoo"
# Where each field of `State` stands in the header's "progress".
_SECTIONS = {
    "scale": ("sizes", "usual_square", "squares"),
    "metric": ("step_factor",),
    "weigh": ("weights", "stalls", "lags", "turns"),
    "move": ("age",),
}
_DAMAGE = KeyError, TypeError, json.JSONDecodeError


def header(optimizer: Optimizer, method: str, state: State, is_weighted: bool) -> dict[str, Any]:
    """Its keys are the same whatever the tasks, for loaders that fill in a fresh copy."""
    flat = _encoded(state)
    sections = {key: {name: flat.pop(name) for name in names} for key, names in _SECTIONS.items()}
    return {
        "format_version": FORMAT_VERSION,
        "method": method,
        "weighted": is_weighted,
        "shapes": _shapes(optimizer),
        "progress": flat | sections,
    }


def as_text(head: dict[str, Any], balance: BalanceState) -> str:
    """The count of steps comes last, for `with_steps`."""
    saved = _encoded(balance)
    saved["limits"]["given"] = balance.limits.given
    saved["steps"] = saved.pop("steps")
    return json.dumps(head | {"rule": saved})


def with_steps(text: str, steps: int) -> str:
    """The same text, after steps that changed nothing else."""
    return f"{text[: text.rindex(' ')]} {steps}}}}}"


def balancer_text(balance: BalanceState, preference: Preference) -> str:
    head = {"format_version": FORMAT_VERSION, "method": "Balancer", "preference": preference}
    return as_text(head, balance)


def read_balancer(text: str | None) -> tuple[BalanceState, Preference] | None:
    if not text:
        return None
    try:
        saved = json.loads(text)
        _check_version(saved)
        if saved["method"] != "Balancer":
            raise ValueError(f"This state_dict was saved by torchmoo's {saved['method']}.")
        return _balance(saved), checked_preference(saved["preference"], (), "auto")
    except _DAMAGE as error:
        raise ValueError(
            f"The balancer's part of this state_dict is damaged: {error!r}."
        ) from error


def write_optimizer(saved: dict[str, Any], head: dict[str, Any], balance: BalanceState) -> None:
    """Add our part to torch's `state_dict`. Some loaders can only fill tensors in place."""
    saved["state"] = {key: dict(entry) for key, entry in sorted(saved["state"].items()) if entry}
    for entry in saved["state"].values():
        if "step" in entry:
            entry["step"] = torch.tensor(entry["step"], device="cpu")
    saved["param_groups"][0][KEY] = as_text(head, balance)
    saved |= head


def read_optimizer(
    optimizer: Optimizer, method: str, saved: Mapping[str, Any]
) -> tuple[State, BalanceState, bool]:
    """If the `state_dict` fits: the saved states, and whether there was a `weighting`."""
    try:
        text = (saved.get("param_groups") or [{}])[0].get(KEY)
        copy = json.loads(text) if text else {}
        head = saved if "format_version" in saved else copy
        if "format_version" not in head or head.get("method") == "Balancer":
            raise ValueError(
                f"This state_dict has no format_version: torchmoo's {method} did not save it. To "
                "go on from another optimizer's checkpoint, load it into that optimizer, and "
                "balance with torchmoo.Balancer(optimizer)."
            )
        _check_version(head)
        if head["method"] != method:
            raise ValueError(f"This state_dict was saved by {head['method']}, not by {method}.")
        _check_shapes(optimizer, head, saved)
        head = legacy.upgraded_header(head)
        balance = _balance(copy) if head["format_version"] > legacy.WITHOUT_BALANCE else None
        return _state(head["progress"]), balance or BalanceState(), head["weighted"]
    except _DAMAGE as error:
        raise ValueError(f"This state_dict is damaged: {error!r}.") from error


def read_pickle(pickled: dict[str, Any]) -> tuple[dict[str, Any], State, BalanceState]:
    """Take our part out of a pickled optimizer: its ranks and `weighting`, and its states."""
    if KEY not in pickled:
        ours, progress = legacy.read_pickle(pickled)
        return ours, _state(progress), BalanceState()
    saved = json.loads((ours := pickled.pop(KEY))["header"])
    _check_version(saved)
    return ours, _state(saved["progress"]), _balance(saved)


def restore_types(optimizer: Optimizer, saved: Mapping[str, Any]) -> None:
    """torch loads state in the parameter's type, and shares it with the `state_dict`."""
    for param, name, value in _entries(optimizer, saved):
        if name == "step":
            optimizer.state[param][name] = int(value)
        else:
            optimizer.state[param][name] = value.to(param.device, working_dtype(param), copy=True)


def _encoded(value: Any) -> Any:
    """Tasks may be numbers, which JSON does not take as keys, so mappings become pairs."""
    if isinstance(value, dict):
        return tuple((task, _encoded(entry)) for task, entry in value.items())
    if hasattr(value, "__dataclass_fields__"):
        return {field.name: _encoded(getattr(value, field.name)) for field in fields(value)}
    return tuple(value) if isinstance(value, tuple) else value


def _state(progress: Mapping[str, Any]) -> State:
    flat = {name: value for key in _SECTIONS for name, value in progress[key].items()}
    flat |= _dicts(flat, "weights", "lags")
    flat["sizes"] = {task: TaskSize(*size) for task, size in dict(flat["sizes"]).items()}
    schedule = Schedule(**progress["schedule"] | _dicts(progress["schedule"], "seen"))
    routes = Routes(**{name: plain(value) for name, value in progress["routes"].items()})
    steps, tasks = progress["steps"], tuple(progress["tasks"])
    return State(steps, tasks, **flat, schedule=schedule, routes=routes)


def _balance(text: Mapping[str, Any]) -> BalanceState:
    saved = legacy.upgraded_balance(text["rule"], text["format_version"])
    goals, guess, limits = saved["goals"], saved["guess"], saved["limits"]
    readings = {task: Reading(**entry) for task, entry in goals["readings"]}
    multipliers = {task: Multiplier(**entry) for task, entry in limits["multipliers"]}
    limits = limits | {"given": plain(limits["given"]), "multipliers": multipliers}
    guess = guess | _dicts(guess, "lifts")
    parts: dict[str, Any] = {
        "listed": tuple(saved["listed"]),
        "named": plain(saved["named"]),
        "means": {task: tuple(entry) for task, entry in saved["means"]},
        "histories": {task: History(**entry) for task, entry in saved["histories"]},
        "goals": Goals(**goals | _dicts(goals, "last_losses") | {"readings": readings}),
        "guess": legacy.inherited_guess(guess) or Guess(**guess),
        "limits": Limits(**limits | _dicts(limits, "levels")),
    }
    return BalanceState(**saved | _dicts(saved, "firsts", "factors", "slopes") | parts)


def _dicts(saved: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: dict(saved[name]) for name in names}


def _check_version(head: Mapping[str, Any]) -> None:
    if (version := head["format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This state_dict has format_version {version!r}, and this release of torchmoo "
            f"reads up to {FORMAT_VERSION}. Upgrade torchmoo."
        )


def _check_shapes(optimizer: Optimizer, head: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    if (shapes := [list(map(tuple, group)) for group in head["shapes"]]) != _shapes(optimizer):
        raise ValueError(
            f"This state_dict is for groups of parameters with shapes {shapes}, but the "
            f"optimizer has {_shapes(optimizer)}."
        )
    for param, name, value in _entries(optimizer, saved):
        if name != "step" and value.shape != param.shape:
            raise ValueError(
                f"This state_dict has a {name} of shape {tuple(value.shape)} for a "
                f"parameter of shape {tuple(param.shape)}."
            )


def _shapes(optimizer: Optimizer) -> list[list[tuple[int, ...]]]:
    return [[tuple(param.shape) for param in group["params"]] for group in optimizer.param_groups]


def _entries(
    optimizer: Optimizer, saved: Mapping[str, Any]
) -> Iterator[tuple[Tensor, str, Tensor]]:
    for group, saved_group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
        for param, key in zip(group["params"], saved_group["params"], strict=True):
            for name, value in saved["state"].get(key, {}).items():
                if isinstance(value, Tensor):
                    yield param, name, value
