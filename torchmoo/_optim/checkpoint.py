"""The format of a `state_dict`: torch's own keys, and our header beside them."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmoo._autodiff.routes import Routes
from torchmoo._autodiff.vectors import working_dtype
from torchmoo._balance import saving
from torchmoo._balance.rule import Rule
from torchmoo._method.method import Progress
from torchmoo._method.metric import MetricState
from torchmoo._method.move import MoveState
from torchmoo._method.scale import ScaleState, Size
from torchmoo._method.schedule import Schedule
from torchmoo._method.weigh import WeighState
from torchmoo._optim.old_formats import from_format_1
from torchmoo._optim.run import Run


def write(optimizer: Optimizer, method: str, run: Run, saved: dict[str, Any]) -> None:
    """Add our part to torch's `state_dict`."""
    # Some loaders can only fill tensors in place.
    saved["state"] = {
        key: state | {"step": torch.tensor(state["step"], device="cpu")}
        if "step" in state
        else state
        for key, state in sorted(saved["state"].items())
        if state
    }
    saved["param_groups"][0][saving.KEY] = as_text(optimizer, method, run)
    saved |= _header(optimizer, method, run)


def as_text(optimizer: Optimizer, method: str, run: Run) -> str:
    """The header, and the rule's state."""
    run.weights.catch_up(run.ranks)
    return json.dumps(_header(optimizer, method, run) | {"rule": saving.saved(run.weights.rule)})


def from_text(text: str) -> tuple[Progress, Rule]:
    found = json.loads(text)
    saving.check_version(found["format_version"])
    return _decoded(found["progress"]), saving.loaded(found["rule"], found["format_version"])


def read(
    optimizer: Optimizer, method: str, saved: Mapping[str, Any]
) -> tuple[Progress, Rule, bool]:
    """The saved progress and rule, and whether it had a `weighting`, if the `state_dict` fits."""
    try:
        text = (saved.get("param_groups") or [{}])[0].get(saving.KEY)
        copy = json.loads(text) if text else {}
        found = saved if "format_version" in saved else copy
        if "format_version" not in found or found.get("method") == "Balancer":
            raise ValueError(
                f"This state_dict has no format_version: torchmoo's {method} did not save it. To "
                "go on from another optimizer's checkpoint, load it into that optimizer, and "
                "balance with torchmoo.Balancer(optimizer)."
            )
        saving.check_version(found["format_version"])
        if found["method"] != method:
            raise ValueError(f"This state_dict was saved by {found['method']}, not by {method}.")
        shapes = [[tuple(shape) for shape in group] for group in found["shapes"]]
        if shapes != _shapes(optimizer):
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
        if found["format_version"] == 1:
            return from_format_1(found["progress"]), Rule(), False
        version = found["format_version"]
        rule = Rule() if version == 2 else saving.loaded(copy["rule"], copy["format_version"])
        return _decoded(found["progress"]), rule, found["weighted"]
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"This state_dict is damaged: {error!r}.") from error


def restore_types(optimizer: Optimizer, saved: Mapping[str, Any]) -> None:
    """torch loads state in the parameter's type, and shares it with the `state_dict`."""
    for param, name, value in _entries(optimizer, saved):
        optimizer.state[param][name] = (
            int(value)
            if name == "step"
            else value.to(param.device, working_dtype(param), copy=True)
        )


def _header(optimizer: Optimizer, method: str, run: Run) -> dict[str, Any]:
    return {
        "format_version": saving.FORMAT_VERSION,
        "method": method,
        "weighted": run.weighting is not None,
        "shapes": _shapes(optimizer),
        "progress": _encoded(run.progress),
    }


def _encoded(value: Any) -> Any:
    """The keys are the same whatever the tasks, for loaders that fill in a fresh copy."""
    if is_dataclass(value):
        return {field.name: _encoded(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return tuple((task, _encoded(entry)) for task, entry in value.items())
    return tuple(value) if isinstance(value, tuple) else value


def _decoded(saved: Mapping[str, Any]) -> Progress:
    def state(kind: Callable[..., Any], name: str, container: Callable[[Any], Any]) -> Any:
        entries = saved[name].items()
        return kind(**{k: container(v) if isinstance(v, list | tuple) else v for k, v in entries})

    return Progress(
        saved["steps"],
        tuple(saved["tasks"]),
        state(ScaleState, "scale", lambda sizes: {task: Size(*size) for task, size in sizes}),
        MetricState(**saved["metric"]),
        state(WeighState, "weigh", dict),
        MoveState(**saved["move"]),
        state(Schedule, "schedule", dict),
        state(Routes, "routes", tuple),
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
