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
from torchmoo._method.method import Progress
from torchmoo._method.metric import MetricState
from torchmoo._method.move import MoveState
from torchmoo._method.scale import ScaleState, Size
from torchmoo._method.schedule import Schedule
from torchmoo._method.weigh import WeighState

FORMAT_VERSION = 2
# torch.distributed.checkpoint's helpers keep only `state` and `param_groups`, so the first
# group carries the header too, as one string that they leave whole.
HEADER_COPY = "torchmoo"


def header(optimizer: Optimizer, method: str, progress: Progress, weighted: bool) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "method": method,
        "weighted": weighted,
        "shapes": _shapes(optimizer),
        "progress": _encoded(progress),
    }


def steps_as_tensors(saved: dict[str, Any]) -> None:
    """Some loaders can only fill tensors in place."""
    saved["state"] = {
        key: state | {"step": torch.tensor(state["step"], device="cpu")}
        if "step" in state
        else state
        for key, state in saved["state"].items()
        if state
    }


def read_progress(
    optimizer: Optimizer, method: str, saved: Mapping[str, Any]
) -> tuple[Progress, bool]:
    """The saved progress, and whether it had a `weighting`, if the `state_dict` fits."""
    try:
        found = saved
        if "format_version" not in saved:
            if HEADER_COPY not in (saved.get("param_groups") or [{}])[0]:
                raise ValueError("This state_dict has no format_version: torchmoo did not save it.")
            found = json.loads(saved["param_groups"][0][HEADER_COPY])
        if found["format_version"] not in (1, FORMAT_VERSION):
            raise ValueError(
                f"This state_dict has format_version {found['format_version']!r}, and this "
                f"release of torchmoo reads up to {FORMAT_VERSION}. Upgrade torchmoo."
            )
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
            return _from_format_1(found["progress"]), False
        return _decoded(found["progress"]), found["weighted"]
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


def _from_format_1(saved: Mapping[str, Any]) -> Progress:
    tasks, sizes = tuple(saved["tasks"]), {}
    for task, old in zip(tasks, saved["norms"]["by_task"], strict=False):
        # Format 1 let a measured norm follow that of the task's head, by up to a factor of 4.
        change = old["head"] / old["head_at_anchor"] if old["head_at_anchor"] else 1.0
        if norm := old["anchor"] * min(max(change, 0.25), 4.0):
            sizes[task] = Size(
                square=norm**2, measurements=1, measured_at=old["measured_at"], peak=norm
            )
    lags = dict(zip(tasks, saved["lags"], strict=False))
    return Progress(
        saved["steps"],
        tasks,
        ScaleState(sizes),
        MetricState(saved["step_factor"]),
        WeighState(stalls=saved["stalls"], lags=lags, turns=saved["steps"]),
        MoveState(saved["age"]),
        routes=Routes(**saved["routes"], accumulates=saved["accumulates"]),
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
