"""What earlier releases saved: `state_dict`s of format 1, and pickles of formats 1 and 2.

Pickles of format 2 name `Ranks`, `Progress` and the classes inside it, so those cannot move.
"""

import sys
from collections.abc import Mapping
from types import ModuleType, SimpleNamespace
from typing import Any

from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.routes import Routes
from torchmoo._method.method import Progress
from torchmoo._method.metric import MetricState
from torchmoo._method.move import MoveState
from torchmoo._method.scale import ScaleState, Size
from torchmoo._method.setup import Weighting
from torchmoo._method.weigh import WeighState


def from_format_1(saved: Mapping[str, Any]) -> Progress:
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


def from_pickle(state: dict[str, Any]) -> tuple[Ranks, Weighting | None, Progress]:
    """Take our part out of a pickled optimizer's state."""
    if "_run" in state:
        ranks, weighting, progress = state.pop("_run")
        return ranks, weighting, progress
    for options in (state["defaults"], *state["param_groups"]):
        options["measure_every"] = None
    return state.pop("_ranks"), None, from_format_1(_as_dicts(state.pop("_progress")))


def provide_old_modules(optimizers: list[type]) -> None:
    """Pickles of format 1 name classes in modules that are gone."""
    module = ModuleType("torchmoo._optim.format_1")
    vars(module).update({kind.__name__: kind for kind in optimizers})
    vars(module).update(
        dict.fromkeys(["Progress", "NormEstimates", "Estimate", "Routes"], SimpleNamespace)
    )
    for name in ("adam", "paper", "progress", "norm_estimates"):
        sys.modules[f"torchmoo._optim.{name}"] = module
    sys.modules["torchmoo._autodiff.implicit"] = module


def _as_dicts(value: Any) -> Any:
    if isinstance(value, SimpleNamespace):
        return {name: _as_dicts(entry) for name, entry in vars(value).items()}
    return tuple(map(_as_dicts, value)) if isinstance(value, tuple) else value
