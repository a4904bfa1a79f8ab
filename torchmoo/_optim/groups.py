"""Check parameter groups, and read the options that hold for all of them."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchmoo._autodiff.internals import is_fsdp1
from torchmoo._options import RANGES, check_choice, check_ranges, plain

# One choice of weights serves every group, so these cannot differ between groups.
_SHARED = (
    "normalize",
    "preference",
    "solver",
    "backtracking",
    "restart",
    "switch",
    "measure_every",
)


def shared_options(group: Mapping[str, Any]) -> dict[str, Any]:
    return {name: group[name] for name in _SHARED if name in group}


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """A tensor as ``lr`` stays one, since it may be changed in place."""
    return {
        name: value if name == "lr" and isinstance(value, Tensor) else plain(value)
        for name, value in options.items()
    }


def after_schedule(group: dict[str, Any]) -> dict[str, Any]:
    """The group as it is to be judged: past its last step, a scheduler may leave lr below 0."""
    return group | {"lr": abs(group["lr"])} if {"lr", "initial_lr"} <= group.keys() else group


def check_one(
    group: Mapping[str, Any], defaults: Mapping[str, Any], solvers: Sequence[str]
) -> None:
    if missing := defaults.keys() - group.keys() - {"differentiable"}:
        raise ValueError(f"A parameter group lacks the options {sorted(missing)}.")
    check_ranges(group)
    check_choice("solver", group["solver"], solvers)


def check_shared(group: Mapping[str, Any], first: Mapping[str, Any], *, weighted: bool) -> None:
    for name in _SHARED:
        if group.get(name) is not first.get(name) and plain(group.get(name)) != plain(first[name]):
            raise ValueError(
                f"{name} holds for the whole optimizer, but the parameter groups have "
                f"{first[name]!r} and {group[name]!r}. Give them all one value."
            )
    if weighted and first["solver"] != "auto":
        raise ValueError(f"solver={first['solver']!r} has no effect: weighting takes its place.")
    if first.get("backtracking") and first["measure_every"] not in (None, 1):
        raise ValueError("backtracking needs every task's gradient, so measure_every must be 1.")


def prepare_new(group: dict[str, Any], defaults: Mapping[str, Any]) -> None:
    """Only a new group is checked for foreign options: schedulers add keys of their own."""
    for name in (*RANGES, "process_group", "weighting"):
        if name in group and name not in defaults:
            raise ValueError(f"{name} is not an option of this optimizer's parameter groups.")
    first: dict[Tensor, int] = {}
    for position, param in enumerate(group["params"]):
        first.setdefault(param, position)
        if is_fsdp1(param):
            raise NotImplementedError("torchmoo supports FSDP only as fully_shard (FSDP2).")
        if param.is_complex():
            raise TypeError("torchmoo needs real parameters. Store complex ones as view_as_real.")
    # A tied parameter that is listed twice must still be updated once.
    for key in ("params", "param_names"):
        if key in group:
            group[key] = [group[key][position] for position in first.values()]
