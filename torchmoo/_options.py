"""The range of every option, for the optimizers and for `minimize`."""

import math
from collections import defaultdict
from collections.abc import Callable, KeysView, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmoo._basics.losses import ByTask, Task, Tasks, plain_name
from torchmoo._errors import WarnOnce

Normalize: TypeAlias = Literal["auto", "gradient"] | None
Solver: TypeAlias = Literal["auto", "qpth"]
WeightingFunction: TypeAlias = Callable[[Tensor], Any]
Preference: TypeAlias = Sequence[float] | Mapping[str, float] | Tensor | None
GoalsLike: TypeAlias = Literal["all"] | Sequence[str] | Sequence[int] | None
LimitsLike: TypeAlias = Sequence[float | None] | Mapping[str, float | None] | None

# These are far above real use. They turn a slip of the keyboard into an error, and not into a hang.
_MOST_POINTS = 100_000
_MOST_EFFORT = 10_000
_MOST_BACKTRACKING = 0.999


def _real(value: Any) -> float:
    """The value as a float, or NaN, which is in no range."""
    if type(value) is float:  # This is the quick case, since every step checks lr.
        return value
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    is_scalar = isinstance(value, Tensor) and value.numel() == 1
    return float(value) if is_number or is_scalar else math.nan


def _count(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _entries(preference: Any) -> list[float]:
    """Empty if it is no list of any kind."""
    if isinstance(preference, Mapping):
        preference = list(preference.values())
    if not isinstance(preference, Sequence | Tensor | np.ndarray):
        return []
    return list(map(_real, preference)) if getattr(preference, "ndim", 1) == 1 else []


def _is_preference(value: Any) -> bool:
    entries = _entries(value)
    has_some = bool(entries) if isinstance(value, Mapping) else any(entries)
    return has_some and all(0 <= entry < math.inf for entry in entries)


def _is_limits(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(isinstance(name, str) for name in value) and _is_limits(list(value.values()))
    entries = plain(value)
    if isinstance(entries, str) or not isinstance(entries, Sequence):
        return False
    return all(entry is None or _real(entry) > -math.inf for entry in entries)


_Range: TypeAlias = tuple[Callable[[Any], bool], str]
_NON_NEGATIVE: _Range = (lambda v: 0 <= _real(v) < math.inf, "a finite number, 0 or more")
_POSITIVE: _Range = (lambda v: 0 < _real(v) < math.inf, "a finite number above 0")
_FRACTION: _Range = (lambda v: 0 <= _real(v) <= 1, "a number from 0 to 1")
_FLAG: _Range = (lambda v: isinstance(v, bool), "True or False")

RANGES: dict[str, _Range] = {
    "lr": _NON_NEGATIVE,
    "weight_decay": _NON_NEGATIVE,
    "tol": _NON_NEGATIVE,
    "alpha": _POSITIVE,
    "eps": _POSITIVE,
    "momentum": _FRACTION,
    "max_momentum": (lambda v: v is None or 0 <= _real(v) <= 1, "None or a number from 0 to 1"),
    "restart": _FLAG,
    "vectorize": _FLAG,
    "max_iter": (lambda v: _count(v, 0), "a whole number, 0 or more"),
    "points": (
        lambda v: _count(v, 1) and v <= _MOST_POINTS,
        f"a whole number from 1 to {_MOST_POINTS:,}",
    ),
    "betas": (
        lambda v: (
            isinstance(v, tuple | Sequence) and len(v) == 2 and all(0 <= _real(b) < 1 for b in v)
        ),
        "two numbers, each at least 0 and below 1",
    ),
    "switch": (
        lambda v: v is None or v == "auto" or _count(v, 0),
        'None, "auto" or a number of steps',
    ),
    "backtracking": (
        lambda v: isinstance(v, bool) or 0 < _real(v) <= _MOST_BACKTRACKING,
        f"True, False or a shrinking factor above 0 and up to {_MOST_BACKTRACKING}",
    ),
    "normalize": (lambda v: v in (None, "auto", "gradient"), 'None, "auto" or "gradient"'),
    "preference": (
        lambda v: v is None or _is_preference(v),
        "None, or a sequence or dict of finite numbers, 0 or more and not all 0",
    ),
    "limits": (
        lambda v: v is None or _is_limits(v),
        "None, a dict of numbers by name, or a sequence of numbers and None, without NaN or -inf",
    ),
}


# Apart, since a parameter group may have keys of the user's own by these names.
SEARCH_RANGES = RANGES | {
    "effort": (lambda v: 0 < _real(v) <= _MOST_EFFORT, f"above 0 and at most {_MOST_EFFORT:,}"),
    "seed": RANGES["max_iter"],
}


def check_ranges(options: Mapping[str, Any], ranges: Mapping[str, _Range] = RANGES) -> None:
    for name, value in options.items():
        if name in ranges and not ranges[name][0](value):
            raise ValueError(f"{name} must be {ranges[name][1]}, not {value!r}.")


def check_positive_preference(preference: Preference) -> None:
    if 0 in _entries(preference):
        raise ValueError(f"preference must be above 0 for every objective, not {preference!r}.")


def check_choice(name: str, value: object, choices: Sequence[str | None]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {tuple(choices)}, not {value!r}.")


def check_greedy(options: Mapping[str, Any]) -> None:
    """The limits of Algorithm 2."""
    if 0 in (options["max_momentum"], options["momentum"]):
        raise ValueError(
            "max_momentum must be above 0 for AccG w/o Q, which chooses a task by the momentum."
        )
    if options["solver"] != "auto" and options["switch"] is None:
        raise ValueError(
            f"solver={options['solver']!r} has no effect: AccG w/o Q solves no QP unless "
            "switch is set."
        )


def check_weighting(weighting: object) -> None:
    """TorchJD's aggregators take G. On G Gᵀ they would give wrong weights of the right shape."""
    if weighting is not None and (not callable(weighting) or isinstance(weighting, type)):
        raise TypeError(f"weighting must be callable on a Gram matrix, not {weighting!r}.")
    kinds = {
        kind.__name__ for kind in type(weighting).__mro__ if kind.__module__.startswith("torchjd")
    }
    if kinds & {"Aggregator", "_Composition"}:
        raise TypeError(
            f"weighting gets the Gram matrix, but TorchJD's {type(weighting).__name__} expects the "
            "Jacobian. Pass its Gramian weighting, such as UPGradWeighting() for UPGrad()."
        )


def check_inertial(options: Mapping[str, Any]) -> None:
    if not 0 < options["momentum"] < 1:
        raise ValueError(
            "momentum must be above 0 and below 1 for the inertial method, "
            f"not {options['momentum']!r}."
        )


def plain(value: Any) -> Any:
    """A copy made of Python's own types, which `torch.load(weights_only=True)` accepts."""
    if isinstance(value, Mapping):
        return {plain(name): _plain_entry(entry) for name, entry in value.items()}
    if isinstance(value, str):
        return plain_name(value)
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Sequence):
        return tuple(map(_plain_entry, value))
    return value


def _plain_entry(entry: Any) -> Any:
    """A tensor of any shape that holds one number counts as that number."""
    is_one_number = isinstance(entry, Tensor | np.ndarray) and math.prod(entry.shape) == 1
    return entry.item() if is_one_number else plain(entry)


def levels_by_task(limits: LimitsLike) -> ByTask:
    """The limit of each task that has one."""
    check_ranges({"limits": limits})
    given = plain(limits)
    entries = given.items() if isinstance(given, Mapping) else enumerate(given or ())
    return {task: float(level) for task, level in entries if level is not None}


def checked_goals(given: object) -> str | Tasks | None:
    """A plain copy, without repeats."""
    goals = list(given) if isinstance(given, KeysView) else given
    goals = plain(plain(goals))  # A tensor becomes a list, and that a tuple.
    if goals is None:
        return None
    if goals == "all":
        return "all"
    kinds = set(map(type, goals)) if isinstance(goals, tuple) else {None}
    if not (kinds <= {str} or (kinds == {int} and min(goals) >= 0)):
        raise ValueError(
            'goals must be None, "all", or a list of the losses\' names or of their positions '
            f"from 0, not {given!r}."
        )
    return tuple(dict.fromkeys(goals))


def check_goals_are_listed(goals: str | Tasks | None, listed: Tasks) -> None:
    if not isinstance(goals, tuple) or not listed:
        return
    known = set(listed)
    unknown = [task for task in goals if task not in known]
    if unknown:
        raise ValueError(
            f"goals names {unknown}, but the losses that have a gradient are {list(listed)}. If it "
            "is a task that comes in a later call, pass None for it until then."
        )


def saved_setting_wins(name: str, given: object, saved: object) -> str:
    """The warning when a checkpoint's goals, limits or preference differ from the user's."""
    return (
        f"the checkpoint has {name}={saved!r}, which takes the place of the {given!r} that you "
        f"gave. To change it, assign `{name}` after loading, for instance at the first batch."
    )


def preference_by_task(
    preference: Preference, listed: Sequence[Task], wanted: Sequence[Task]
) -> NDArray[np.float64]:
    """The preferences of the ``wanted`` among all tasks. One that a dict leaves out has 1."""
    if preference is None:
        return np.ones(len(wanted))
    named = isinstance(listed[0], str)
    if isinstance(preference, Mapping):
        by_task: dict[Any, Any] = dict(preference)
        unknown = unknown_preferences(preference, listed)
        if unknown and not named:
            raise ValueError(unknown)
    elif named:
        raise ValueError(
            f"The losses are named, so preference must be a dict by name: {list(listed)}."
        )
    elif len(preference) != len(listed):
        raise ValueError(
            f"preference has {len(preference)} entries, but there are {len(listed)} tasks."
        )
    else:
        by_task = dict(enumerate(preference))
    return np.array([float(by_task.get(task, 1.0)) for task in wanted])


def relative_preference(preference: Preference, listed: Sequence[Task]) -> dict[Task, float]:
    """Each task's preference over the largest. It also answers for names that come later."""
    if preference is None or not listed:
        return defaultdict(lambda: 1.0)
    known = preference_by_task(preference, listed, listed)
    largest = float(max(known.max(), *_entries(preference)))
    if not largest:
        raise ValueError(f"preference must be above 0 for some task, not {preference!r}.")
    entries = preference.items() if isinstance(preference, Mapping) else enumerate(preference)
    return defaultdict(lambda: 1 / largest, {task: float(p) / largest for task, p in entries})


def checked_preference(given: Preference, tasks: Sequence[Task]) -> Preference:
    """A plain copy of a preference that is being assigned, when the ``tasks`` are known."""
    check_ranges({"preference": given})
    unknown = unknown_preferences(given, tasks)
    if tasks and unknown:
        raise ValueError(unknown)
    relative_preference(given, tasks)
    copy: Preference = plain(given)
    return copy


def unknown_preferences(preference: Preference, tasks: Sequence[Task]) -> str | None:
    """A message, if the preference names a task that is not among these."""
    if not isinstance(preference, Mapping):
        return None
    known = set(tasks)
    unknown = [name for name in preference if name not in known]
    if not unknown:
        return None
    return f"preference names {unknown}, but the tasks are {list(tasks)}."


def warn_of_unknown_preferences(
    preference: Preference, tasks: Sequence[Task], warn_once: WarnOnce
) -> None:
    unknown = unknown_preferences(preference, tasks)
    if unknown:
        warn_once(f"{unknown} Check the spelling, unless the others join later.")
