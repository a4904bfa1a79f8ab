"""Today's format: torch's own keys, our header beside them, and one JSON string that has it all.

One string passes whole through every tool for checkpoints. Here all is plain data: the optimizers'
`progress`, and the `rule`, which is the state of the loss weighting.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmoo._autodiff.vectors import working_dtype
from torchmoo._checkpoint import legacy

Plain: TypeAlias = Mapping[str, Any]

FORMAT_VERSION = 5
# torch.distributed.checkpoint's helpers keep only `state` and `param_groups`, so the string
# travels in the first group, under this key.
KEY = "torchmoo"


def header(optimizer: Optimizer, method: str, progress: Plain, is_weighted: bool) -> dict[str, Any]:
    """Its keys are the same whatever the tasks, for loaders that fill in a fresh copy."""
    return {
        "format_version": FORMAT_VERSION,
        "method": method,
        "weighted": is_weighted,
        "shapes": _shapes(optimizer),
        "progress": progress,
    }


def as_text(head: Plain, rule: Plain) -> str:
    """The count of steps comes last, for `with_steps`."""
    rest = {name: value for name, value in rule.items() if name != "steps"}
    return json.dumps({**head, "rule": rest | {"steps": rule["steps"]}})


def with_steps(text: str, steps: int) -> str:
    """The same text, after steps that changed nothing else."""
    return f"{text[: text.rindex(' ')]} {steps}}}}}"


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{what} is damaged: {error!r}.") from error


def rule_of(parsed: Plain) -> Plain:
    """From a parsed string, in today's format."""
    _check_version(parsed)
    return legacy.upgraded_balance(parsed["rule"], parsed["format_version"])


def write_optimizer(saved: dict[str, Any], head: Plain, rule: Plain) -> None:
    """Add our part to torch's `state_dict`. Some loaders can only fill tensors in place."""
    saved["state"] = {key: dict(entry) for key, entry in sorted(saved["state"].items()) if entry}
    for entry in saved["state"].values():
        if "step" in entry:
            entry["step"] = torch.tensor(entry["step"], device="cpu")
    saved["param_groups"][0][KEY] = as_text(head, rule)
    saved |= head


def read_optimizer(optimizer: Optimizer, method: str, saved: Plain) -> tuple[Plain, Plain | None]:
    """If the `state_dict` fits: its header, and its rule if it has one."""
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
    has_rule = head["format_version"] > legacy.WITHOUT_BALANCE
    return legacy.upgraded_header(head), rule_of(copy) if has_rule else None


def read_pickle(pickled: dict[str, Any]) -> tuple[Plain, Plain, Plain | None]:
    """Take our part out of a pickled optimizer: its ranks and `weighting`, progress and rule."""
    if KEY not in pickled:
        return *legacy.read_pickle(pickled), None
    saved = json.loads((ours := pickled.pop(KEY))["header"])
    rule = rule_of(saved)
    return ours, saved["progress"], rule


def restore_types(optimizer: Optimizer, saved: Mapping[str, Any]) -> None:
    """torch loads state in the parameter's type, and shares it with the `state_dict`."""
    for param, name, value in _entries(optimizer, saved):
        if name == "step":
            optimizer.state[param][name] = int(value)
        else:
            optimizer.state[param][name] = value.to(param.device, working_dtype(param), copy=True)


def encoded(value: Any) -> Any:
    """Tasks may be numbers, which JSON does not take as keys, so mappings become pairs."""
    if isinstance(value, dict):
        return tuple((task, encoded(entry)) for task, entry in value.items())
    if hasattr(value, "__dataclass_fields__"):
        return {field.name: encoded(getattr(value, field.name)) for field in fields(value)}
    return tuple(value) if isinstance(value, tuple) else value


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
