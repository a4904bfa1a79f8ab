"""Check parameter groups, and read the options that hold for all of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchmoo._options import RANGES, check_choice, check_ranges, plain

# One choice of weights serves every group, so these cannot differ between groups.
SHARED_OPTIONS = ("normalize", "preference", "solver", "backtracking", "restart", "switch")


def check_groups(
    groups: Sequence[Mapping[str, Any]],
    defaults: Mapping[str, Any],
    solvers: Sequence[str],
    check_for_method: Callable[[Mapping[str, Any]], None],
) -> None:
    for group in groups:
        missing = [name for name in defaults if name not in group and name != "differentiable"]
        if missing:
            raise ValueError(f"A parameter group lacks the options {missing}.")
        check_ranges(group)
        check_choice("solver", group["solver"], solvers)
        check_for_method(group)
    for group in groups[1:]:
        for name in SHARED_OPTIONS:
            if plain(group.get(name)) != plain(groups[0].get(name)):
                raise ValueError(
                    f"{name} holds for the whole optimizer, but the parameter groups have "
                    f"{groups[0][name]!r} and {group[name]!r}. Give them all one value."
                )


def check_new_group(group: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """Only a new group is checked for foreign options: schedulers add keys of their own."""
    for name in (*RANGES, "process_group"):
        if name in group and name not in defaults:
            raise ValueError(f"{name} is not an option of this optimizer's parameter groups.")
    for param in group["params"]:
        _check_parameter(param)


def _check_parameter(param: Tensor) -> None:
    is_dtensor = any(kind.__name__ == "DTensor" for kind in type(param).__mro__)
    if is_dtensor or hasattr(param, "_is_flat_param") or hasattr(param, "_fsdp_flattened"):
        raise NotImplementedError(
            "torchmoo does not support sharded parameters (FSDP, DTensor). "
            "Use DistributedDataParallel."
        )
    if param.is_complex():
        raise TypeError("torchmoo needs real parameters. Store complex ones as view_as_real.")


def drop_repeats(group: dict[str, Any]) -> None:
    """A tied parameter that is listed twice must still be updated once."""
    first: dict[Tensor, int] = {}
    for position, param in enumerate(group["params"]):
        first.setdefault(param, position)
    for key in ("params", "param_names"):
        if key in group:
            group[key] = [group[key][position] for position in first.values()]
