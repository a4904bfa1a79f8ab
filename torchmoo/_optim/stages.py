"""The one place where an optimizer's options become stages, and how the stages are saved."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from torchmoo._autodiff.routes import Routes
from torchmoo._balance.loss_weighting import LossWeighting
from torchmoo._balance.state import FIRST_PROBES
from torchmoo._checkpoint.current import encoded
from torchmoo._optim.by_goals import AmongGoals, ByGoals
from torchmoo._optim.clip import Clip
from torchmoo._optim.periodic import Periodic
from torchmoo._optim.pipeline import Pipeline, Progress, Scaling, Weighting
from torchmoo._optim.scalings import ByGradient, ByGradientInTurns, ByLoss
from torchmoo._optim.update import Group, Update
from torchmoo._optim.weightings import Custom, Equal, Floored, Switch, Tracked
from torchmoo._options import WeightingFunction, plain
from torchmoo._qp import SOLVERS

# The values of `solver` that take the QP's place. A new weighting is one more entry.
HEURISTICS: dict[str, Callable[[], Weighting]] = {"tracked": Tracked}


class Method(NamedTuple):
    """What one of our optimizers is made of."""

    name: str  # in checkpoints, also of subclasses and proxies
    qp: Callable[[str, Callable[[str], None]], Weighting]  # from a solver, and a way to warn
    update: type[Update]
    before_switch: Weighting | None = None
    solvers: tuple[str, ...] = SOLVERS


class Stages(NamedTuple):
    for_backward: Pipeline
    for_combine: Pipeline
    has_goals: bool
    is_one_pass: bool  # `combine` is then a Balancer's, and uses no stage but the clip


def stages_for(
    options: Group, method: Method, custom: WeightingFunction | None, loss_weighting: LossWeighting
) -> Stages:
    normalize, solver, every = options["normalize"], options["solver"], options["measure_every"]
    is_adam, warn_once = method.update.is_adaptive, loss_weighting.notices.warn_once

    def pipeline(is_periodic: bool) -> Pipeline:
        weighting = method.qp(solver, warn_once)
        if custom is not None:
            weighting = Custom(custom, loss_weighting.ranks)
        elif solver in HEURISTICS:
            weighting = HEURISTICS[solver]()
        elif is_periodic and normalize and solver == "auto":
            weighting = Equal()
        elif normalize or is_adam:  # Adam's step sizes rescale the rows too
            weighting = Floored(weighting)
        first, scaling, preference = method.before_switch, Scaling(), options["preference"]

        if normalize == "auto":  # a reading may cost a pass, unless θ needs every row anyway
            readings = FIRST_PROBES if weighting.needs_gram and first is None else 1
            pooled = partial(
                AmongGoals,
                loss_weighting=loss_weighting,
                preference=preference,
                only_if_named=custom is not None,
            )
            weighting, first = pooled(weighting), first and pooled(first)
            scaling, preference = ByGoals(loss_weighting, preference, readings), None
        elif normalize == "gradient" and solver in HEURISTICS and not is_periodic:
            scaling = ByGradientInTurns(warn_once)
        elif normalize:
            scaling = {"gradient": ByGradient, "loss": ByLoss}[normalize](warn_once)
        if first is not None:
            weighting = Switch(first, weighting, options["switch"])

        # Adam's second moment suffers from a sum's bursts, and any update from stale scales.
        is_clipped = is_adam if normalize == "auto" else normalize and is_periodic
        clip = Clip(loss_weighting, to_unit_length=normalize == "auto") if is_clipped else None
        if is_periodic:
            return Periodic(scaling, weighting, preference, clip, every)
        return Pipeline(scaling, weighting, preference, clip)

    for_backward = pipeline(every not in (None, 1))
    for_combine = pipeline(True) if is_adam and every is None else for_backward
    is_default = (normalize, solver, custom) == ("auto", "auto", None) and every != 1
    return Stages(for_backward, for_combine, normalize == "auto", is_adam and is_default)


def _blanks() -> dict[str, dict[str, Any]]:
    """The memory of every stage, by its section in a checkpoint. All are always saved, since some
    loaders fill only the keys that a fresh optimizer has.
    """
    weightings: list[type[Weighting]] = [Weighting]
    for kind in weightings:  # the list grows, until it has every descendant
        weightings += kind.__subclasses__()
    return {
        "scale": {**ByGradient.blank, **Clip.blank},
        "weigh": {name: value for kind in weightings for name, value in kind.blank.items()},
        "schedule": {**Periodic.blank},
    }


def fresh_progress() -> Progress:
    return Progress({name: value for part in _blanks().values() for name, value in part.items()})


def saved_progress(progress: Progress) -> dict[str, Any]:
    sections = {
        section: {name: encoded(progress.memory[name]) for name in names}
        for section, names in _blanks().items()
    }
    return sections | {
        "steps": progress.steps,
        "tasks": progress.tasks,
        "routes": encoded(progress.routes),
        "metric": {"step_factor": progress.step_factor},
        "move": {"age": progress.age},
    }


def loaded_progress(saved: Mapping[str, Any]) -> Progress:
    memory = {}
    for section, blanks in _blanks().items():
        for name, blank in blanks.items():
            value = saved[section].get(name, blank)
            memory[name] = plain(dict(value)) if isinstance(blank, dict) else value
    routes = Routes(**{name: plain(value) for name, value in saved["routes"].items()})
    counts = saved["steps"], tuple(saved["tasks"]), saved["move"]["age"]
    return Progress(memory, *counts, saved["metric"]["step_factor"], routes)
