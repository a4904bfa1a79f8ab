"""A method is four stages, and a step runs them in order."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import ByTask, Task, Tasks
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.routes import Routes
from torchmoo._autodiff.vectors import Array, Vectors, norm
from torchmoo._balance.gradient import norms_by_copies
from torchmoo._balance.limits import OTHERS
from torchmoo._balance.rule import FIRST_PROBES
from torchmoo._method.metric import LearningRate, MetricState
from torchmoo._method.move import Descent, MoveState
from torchmoo._method.scale import ByRule, Scale, ScaleState
from torchmoo._method.schedule import Schedule
from torchmoo._method.setup import Setup
from torchmoo._method.weigh import Equal, WeighState


class Stages(NamedTuple):
    metric: type[LearningRate]
    weigh: Callable[[Setup, WeighState], Equal]
    move: type[Descent]


@dataclass(frozen=True)
class Progress:
    """All that lasts from step to step, apart from the per-parameter tensors."""

    steps: int = 0
    tasks: Tasks = ()
    scale: ScaleState = field(default_factory=ScaleState)
    metric: MetricState = field(default_factory=MetricState)
    weigh: WeighState = field(default_factory=WeighState)
    move: MoveState = field(default_factory=MoveState)
    schedule: Schedule = field(default_factory=Schedule)
    routes: Routes = field(default_factory=Routes)


class Choice(NamedTuple):
    """A step's gradient is Σ coefficient·gradient. The rest is for `stats`."""

    coefficients: ByTask
    weights: ByTask
    norms: ByTask
    gram: Array | None = None  # G Gᵀ
    scales: Array | None = None  # of the rows, for backtracking
    readings: Mapping[Task, float] = MappingProxyType({})  # the norms that the rule asked for

    @property
    def was_measured(self) -> bool:
        return self.scales is not None


class Method:
    """The stages work on copies of their state, so nothing lasts until `progress` is adopted."""

    def __init__(self, stages: Stages, setup: Setup, progress: Progress) -> None:
        self.setup = setup
        self.scale = (ByRule if setup.is_auto else Scale)(setup, progress.scale)
        self.metric = stages.metric(setup, progress.metric)
        self.weigh = stages.weigh(setup, progress.weigh)
        self.move = stages.move(setup, progress.move)
        self._progress = progress

    @property
    def progress(self) -> Progress:
        before = self._progress
        return self.progress_at(before.steps, before.tasks, before.routes)

    def progress_at(self, steps: int, tasks: Tasks, routes: Routes) -> Progress:
        states = self.scale.state, self.metric.state, self.weigh.state, self.move.state
        return Progress(steps, tasks, *states, self._progress.schedule, routes)

    def choose(self, jacobian: Jacobian) -> Choice:
        """The first half of a step: measure, and choose the coefficients."""
        tasks, rows = jacobian.tasks, _Rows(self, jacobian)
        theta = self.scale.pooled(tasks, self.weigh(rows), rows.scales)
        scales = rows.scales * self.weigh.factors(rows.scales, rows.preference)
        self._remember(jacobian, theta, scales > 0)
        coefficients, weights = _by_task(tasks, theta * scales), _by_task(tasks, theta)
        norms, gram = jacobian.known_norms, jacobian.plain_gram
        return Choice(coefficients, weights, norms, gram, scales, self._readings(jacobian))

    def apply(self, gradient: Vectors, factor: float) -> None:
        """The second half: move along the gradient, whatever has been done to it since."""
        self.move(self.metric(gradient, factor, self.move.state.age))

    def must_measure(self, tasks: Tasks, schedule: Schedule, values: Callable[[], ByTask]) -> bool:
        """Whether `recall` will not do, by the schedule as it was when the step began."""
        steps, every = self.setup.steps, self.setup.options["measure_every"]
        if not self.setup.periodic or schedule.is_due(steps, every, self._weighed_preference()):
            return True
        if strangers := schedule.strangers(tasks, steps, every):
            found = values()
            if any(found[task] != 0 for task in strangers):
                return True
        if not any(self.weigh.state.weights.get(task, 1.0) for task in tasks):
            return True
        return every is None and self.scale.has_drifted(tasks)

    def recall(self, tasks: Tasks, among: Tasks, listed: Tasks) -> Choice:
        """The coefficients by the last measurements, such that the tasks ``among`` fill a step."""
        known = self.weigh.state.weights
        among = tuple(task for task in among if task in known)
        count = len(among) or 1
        scales = self.scale.recall(listed, tasks, count)
        preference = self.scale.preference(listed, tasks + among)
        # Preferences are relative to those of the tasks that fill the step.
        counted = np.array([0.0] * len(tasks) + [1.0] * len(among))
        factors = self.weigh.factors(counted, preference)[: len(tasks)]
        theta = self.scale.pooled(tasks, np.array([known.get(t, 0.0) for t in tasks]), scales)
        coefficients = _by_task(tasks, theta * factors * scales / count)
        return Choice(coefficients, _by_task(tasks, theta / count), norms={})

    def review(self, values: ByTask, square: float) -> float:
        """Take in a finished step's losses and squared gradient. Return a factor for that."""
        self.scale.observe(values)
        return self.scale.limit(square)

    def _remember(self, jacobian: Jacobian, theta: Array, active: NDArray[np.bool_]) -> None:
        self.weigh.remember(jacobian.tasks, theta, active)
        # A task that sits out for want of a gradient has shown nothing, and is measured again.
        pairs = zip(jacobian.tasks, active, strict=True)
        shown = tuple(task for task, is_in in pairs if is_in or jacobian.known_norms.get(task, 1))
        schedule = self._progress.schedule.after(
            shown, self.setup.steps, self._weighed_preference()
        )
        self._progress = replace(self._progress, schedule=schedule)

    def _weighed_preference(self) -> object:
        return None if self.setup.is_auto else self.setup.options["preference"]

    def _readings(self, jacobian: Jacobian) -> ByTask:
        """Rows that the weights need anyway cost nothing. Otherwise one is worth a pass."""
        setup, rule, space = self.setup, self.setup.weights.rule, self.setup.space
        if not setup.is_auto:
            return {}
        preference = setup.weights.relative(setup.options["preference"], jacobian.listed)
        wanted = rule.goals_to_probe(preference) + rule.limits.to_probe(rule.steps)
        tasks = [task for task in wanted if task == OTHERS or jacobian.losses.get(task)]

        def gradient(task: Task) -> Vectors:
            if task != OTHERS:
                return jacobian.row(task)
            found = rule.coefficients(jacobian.tasks, preference).items()
            free = [c * (t not in rule.limits.levels) / rule.limits.damping for t, c in found]
            with buffers_restored():
                return jacobian.combine(np.array(free))

        mine = {
            task: norm(norms_by_copies(space.params, gradient(task), space.ranks.size))
            for task in tasks[: FIRST_PROBES if self.weigh.needs_every_row else 1]
        }
        by_rank = space.ranks.gather(mine) if mine else []
        return {task: math.hypot(*(norms[task] for norms in by_rank)) for task in mine}


def _by_task(tasks: Tasks, values: Array) -> ByTask:
    return dict(zip(tasks, values.tolist(), strict=True))


class _Rows:
    """The `Rows` of a Jacobian, by a method's scale, metric and momentum."""

    def __init__(self, method: Method, jacobian: Jacobian) -> None:
        self._method, self._jacobian = method, jacobian
        self._momentum = method.move.momentum()
        self.tasks, self.agreed = jacobian.tasks, jacobian.agreed
        self.preference = method.scale.preference(jacobian.listed, jacobian.tasks)

    @cached_property
    def scales(self) -> Array:
        jacobian = self._jacobian
        norms = partial(jacobian.norms, direction=self._momentum)
        return self._method.scale(jacobian.listed, jacobian.losses, norms, jacobian.idle)

    @cached_property
    def rates(self) -> Array:
        return self._jacobian.rates(self._momentum)

    @cached_property
    def subproblem(self) -> tuple[Array, Array, float]:
        jacobian, metric = self._jacobian, self._method.metric
        drift = metric.drift(self._momentum, jacobian.reach)
        found = jacobian.products(drift, metric.relative(jacobian.reach))
        return found.gram, found.rates, metric.unit() * self._method.scale.gain
