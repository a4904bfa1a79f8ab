"""A method is four stages, and a step runs them in order."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import ByTask, Tasks
from torchmoo._autodiff.routes import Routes
from torchmoo._autodiff.vectors import Array, Vectors
from torchmoo._method.metric import LearningRate, MetricState
from torchmoo._method.move import Descent, MoveState
from torchmoo._method.scale import Scale, ScaleState
from torchmoo._method.schedule import Schedule
from torchmoo._method.setup import Setup
from torchmoo._method.weigh import Equal, WeighState
from torchmoo._options import preference_by_task


class Stages(NamedTuple):
    scale: type[Scale]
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

    @property
    def was_measured(self) -> bool:
        return self.scales is not None


class Method:
    """The stages work on copies of their state, so nothing lasts until `progress` is adopted."""

    def __init__(self, stages: Stages, setup: Setup, progress: Progress) -> None:
        self.setup = setup
        self.scale = stages.scale(setup, progress.scale)
        self.metric = stages.metric(setup, progress.metric)
        self.weigh = stages.weigh(setup, progress.weigh)
        self.move = stages.move(setup, progress.move)
        self._progress = progress

    @property
    def progress(self) -> Progress:
        return replace(
            self._progress,
            scale=self.scale.state,
            metric=self.metric.state,
            weigh=self.weigh.state,
            move=self.move.state,
        )

    def choose(self, jacobian: Jacobian) -> Choice:
        """The first half of a step: measure, and choose the coefficients."""
        tasks, rows = jacobian.tasks, _Rows(self, jacobian)
        theta = self.weigh(rows)
        scales = rows.scales * self.weigh.factors(rows.scales, rows.preference)
        self._remember(jacobian, theta, scales > 0)
        coefficients, weights = _by_task(tasks, theta * scales), _by_task(tasks, theta)
        return Choice(coefficients, weights, jacobian.known_norms, jacobian.plain_gram, scales)

    def apply(self, gradient: Vectors) -> None:
        """The second half: move along the gradient, whatever has been done to it since."""
        self.move(self.metric(gradient))

    def must_measure(self, tasks: Tasks, schedule: Schedule, values: Callable[[], ByTask]) -> bool:
        """Whether `recall` will not do, by the schedule as it was when the step began."""
        steps, options = self.setup.steps, self.setup.options
        every = options["measure_every"]
        if not self.setup.periodic or schedule.is_due(steps, every, options["preference"]):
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
        known, scales = self.weigh.state.weights, self.scale.recall(tasks)
        among = tuple(task for task in among if task in known)
        preference = preference_by_task(self.setup.options["preference"], listed, tasks + among)
        # Preferences are relative to those of the tasks that fill the step.
        counted = np.array([0.0] * len(tasks) + [1.0] * len(among))
        factors = self.weigh.factors(counted, preference)[: len(tasks)]
        theta = np.array([known.get(task, 0.0) for task in tasks])
        count = len(among) or 1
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
        steps, preference = self.setup.steps, self.setup.options["preference"]
        schedule = self._progress.schedule.after(shown, steps, preference)
        self._progress = replace(self._progress, schedule=schedule)


def _by_task(tasks: Tasks, values: Array) -> ByTask:
    return dict(zip(tasks, values.tolist(), strict=True))


class _Rows:
    """The `Rows` of a Jacobian, by a method's scale, metric and momentum."""

    def __init__(self, method: Method, jacobian: Jacobian) -> None:
        self._method, self._jacobian = method, jacobian
        self._momentum = method.move.momentum()
        self.tasks, self.agreed = jacobian.tasks, jacobian.agreed
        preference = method.setup.options["preference"]
        self.preference = preference_by_task(preference, jacobian.listed, jacobian.tasks)

    @cached_property
    def scales(self) -> Array:
        jacobian = self._jacobian
        norms = partial(jacobian.norms, direction=self._momentum)
        return self._method.scale(jacobian.losses, norms, jacobian.idle)

    @cached_property
    def rates(self) -> Array:
        return self._jacobian.rates(self._momentum)

    @cached_property
    def subproblem(self) -> tuple[Array, Array, float]:
        jacobian, metric = self._jacobian, self._method.metric
        drift = metric.drift(self._momentum, jacobian.reach)
        found = jacobian.products(drift, metric.relative(jacobian.reach))
        return found.gram, found.rates, metric.unit()
