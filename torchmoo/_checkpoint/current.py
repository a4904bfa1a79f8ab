"""Today's format: torch's own keys, and a header of plain data as one JSON string.

One string passes whole through every tool for checkpoints. A loader may fill in a fresh
optimizer's `state_dict` key by key, so a later format must not add a key to that.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmoo._basics.tensors import working_dtype
from torchmoo._checkpoint import migrations
from torchmoo._checkpoint.migrations import FORMAT_VERSION, KEY
from torchmoo._errors import warn

__all__ = ["FORMAT_VERSION", "KEY"]

Plain: TypeAlias = Mapping[str, Any]
Groups: TypeAlias = Sequence[Plain]

_SHOWN = ("format_version", "method", "shapes")  # These also stand beside torch's keys.


def header(method: str, groups: Groups) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "method": method, "shapes": _shapes(groups)}


def as_text(head: Plain) -> str:
    return json.dumps(head)


def write_header(saved: dict[str, Any], head: Plain) -> None:
    saved["param_groups"][0][KEY] = as_text(head)
    saved |= {name: head[name] for name in _SHOWN}


def saved_entry(entry: Plain) -> dict[str, Any]:
    """A parameter's state. Some loaders can only fill tensors in place."""
    if type(entry.get("step")) is int:
        return {**entry, "step": torch.tensor(entry["step"], device="cpu")}
    return dict(entry)


def params_by_key(groups: Groups, saved: Plain) -> Iterator[tuple[Any, Tensor]]:
    for group, saved_group in zip(groups, saved["param_groups"], strict=True):
        yield from zip(saved_group["params"], group["params"], strict=True)


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{what} is damaged: {error!r}.") from error


def read_state_dict(
    saved: Plain, groups: Groups, method: str, buffers: Sequence[str], given: Plain
) -> tuple[dict[str, Any], Plain]:
    """If it fits these groups: a copy in today's format, and its header."""
    text = (saved.get("param_groups") or [{}])[0].get(KEY)
    head = json.loads(text) if text else dict(saved)
    head |= {name: saved[name] for name in _SHOWN if name in saved}
    if "format_version" not in head or head.get("method") == "Balancer":
        raise ValueError(
            f"This state_dict has no format_version: torchmoo's {method} did not save it. To "
            "go on from another optimizer's checkpoint, load it into that optimizer, and "
            "balance with torchmoo.Balancer(optimizer)."
        )
    check_version(head)
    shapes = [list(map(tuple, group)) for group in head["shapes"]]
    if shapes != _shapes(groups):
        raise ValueError(
            f"This state_dict is for groups of parameters with shapes {shapes}, but the "
            f"optimizer has {_shapes(groups)}."
        )
    for key, param in params_by_key(groups, saved):
        for name, value in saved["state"].get(key, {}).items():
            if name in buffers and value.shape != param.shape:
                raise ValueError(
                    f"This state_dict has a {name} of shape {tuple(value.shape)} for a "
                    f"parameter of shape {tuple(param.shape)}."
                )

    copy = {**saved, "param_groups": [dict(group) for group in saved["param_groups"]]}
    copy["state"] = dict(saved["state"])
    head, changes = migrations.upgrade_optimizer(
        head, copy["param_groups"], copy["state"], method, given
    )
    if head["method"] != method:
        raise ValueError(f"This state_dict was saved by {head['method']}, not by {method}.")
    warn_of_changes(changes)
    return copy, head


def read_pickle(pickled: Plain, method: str) -> tuple[dict[str, Any], Plain, Plain]:
    """torch's part of a pickled optimizer, the settings that only a pickle has, and the header."""
    state = dict(pickled)
    ours, head = migrations.split_pickle(state, method)
    check_version(head)
    groups = [*state["param_groups"], state["defaults"]]
    head, changes = migrations.upgrade_optimizer(head, groups, state["state"], method, {})
    warn_of_changes(changes)
    return state, ours, head


def restore_state(optimizer: Optimizer, saved: Plain, buffers: Sequence[str]) -> None:
    """torch loads state in the parameter's type, and shares it with the `state_dict`."""
    for key, param in params_by_key(optimizer.param_groups, saved):
        for name, value in saved["state"].get(key, {}).items():
            if name in buffers:
                optimizer.state[param][name] = value.to(
                    param.device, working_dtype(param), copy=True
                )
            elif name == "step":
                optimizer.state[param][name] = int(value)


def drop_state(optimizer: Optimizer, names: Sequence[str]) -> None:
    """A user's own entries stay."""
    for group in optimizer.param_groups:
        for param in group["params"]:
            entry = optimizer.state.pop(param, {})
            rest = {name: value for name, value in entry.items() if name not in names}
            if rest:
                optimizer.state[param] = rest


def check_version(head: Plain) -> None:
    version = head["format_version"]
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This state_dict has format_version {version!r}, and this release of torchmoo "
            f"reads up to {FORMAT_VERSION}. Upgrade torchmoo."
        )


def warn_of_changes(changes: Sequence[str]) -> None:
    if changes:
        warn(f"torchmoo: this checkpoint is from an earlier release. {' '.join(changes)}")


def encoded(value: Any) -> Any:
    """Tasks may be numbers, which JSON does not take as keys, so mappings become pairs."""
    if isinstance(value, dict):
        return tuple((task, encoded(entry)) for task, entry in value.items())
    if hasattr(value, "__dataclass_fields__"):
        return {field.name: encoded(getattr(value, field.name)) for field in fields(value)}
    return tuple(value) if isinstance(value, tuple) else value


def _shapes(groups: Groups) -> list[list[tuple[int, ...]]]:
    return [[tuple(param.shape) for param in group["params"]] for group in groups]
