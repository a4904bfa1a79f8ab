"""Check parameter groups, and read their options."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from torch import Tensor

from torchmoo._basics.tensors import to_host
from torchmoo._basics.torch_private import is_fsdp1
from torchmoo._options import RANGES, check_ranges, plain

Group: TypeAlias = dict[str, Any]

# One choice of weights serves every group, so these cannot differ between groups.
SHARED = ("normalize", "preference", "solver", "backtracking", "restart", "switch")
# A group that had one of these without the optimizer's having it would be ignored in silence.
_OF_OTHER_OPTIMIZERS = (*RANGES, "solver", "goals", "weighting", "process_group", "measure_every")
_OF_TORCH = ("maximize", "nesterov", "dampening", "amsgrad")


def plain_options(options: Mapping[str, Any]) -> Group:
    """A tensor as ``lr`` stays one, since it may be changed in place."""
    return {
        name: value if name == "lr" and isinstance(value, Tensor) else plain(value)
        for name, value in options.items()
    }


def check_group(
    group: Mapping[str, Any], first: Mapping[str, Any], defaults: Mapping[str, Any]
) -> None:
    missing = defaults.keys() - group.keys() - {"differentiable"}
    if missing:
        raise ValueError(f"A parameter group lacks the options {sorted(missing)}.")
    check_ranges(group)
    for name in _OF_TORCH:
        if group.get(name):
            raise ValueError(f"{name} is not an option of this optimizer's parameter groups.")
    for name in SHARED:
        if group.get(name) is not first.get(name) and plain(group[name]) != plain(first[name]):
            raise ValueError(
                f"{name} holds for the whole optimizer, but the parameter groups have "
                f"{first[name]!r} and {group[name]!r}. Give them all one value."
            )


def prepare_new_group(group: Group, defaults: Mapping[str, Any]) -> None:
    """Only a new group is checked for other optimizers' options, since schedulers add some."""
    for name in _OF_OTHER_OPTIMIZERS:
        if name in group and name not in defaults:
            raise ValueError(f"{name} is not an option of this optimizer's parameter groups.")
    group |= plain_options({name: group[name] for name in defaults})

    positions: dict[Tensor, int] = {}
    for position, param in enumerate(group["params"]):
        if is_fsdp1(param):
            raise NotImplementedError("torchmoo supports FSDP only as fully_shard (FSDP2).")
        if param.is_complex():
            raise TypeError("torchmoo needs real parameters. Store complex ones as view_as_real.")
        positions.setdefault(param, position)
    # A tied parameter that is listed twice must still be updated once.
    for key in ("params", "param_names"):
        if key in group:
            group[key] = [group[key][position] for position in positions.values()]


def learning_rates(groups: Sequence[Group], step_factor: float = 1.0) -> list[float]:
    """Each group's, times what backtracking has left of it. Tensors are read in one transfer."""
    rates = [group["lr"] for group in groups]
    tensors = [at for at, lr in enumerate(rates) if isinstance(lr, Tensor) and lr.numel() == 1]
    if tensors:
        values = to_host([rates[position] for position in tensors])
        for position, value in zip(tensors, values.tolist(), strict=True):
            rates[position] = value
    for lr in rates:
        if not (type(lr) is float and 0 <= lr < math.inf):
            check_ranges({"lr": lr})
    if not groups[0].get("backtracking"):
        step_factor = 1.0
    return [step_factor * float(lr) for lr in rates]
