"""From the tasks' gradients G to a coefficient for each loss: a scaling, and then a weighting.

    losses → G → scales → θ → .grad = Gᵀ(scales·θ) → update

A scaling or a weighting changes nothing in place. It reads the run's `Progress`, and returns what
it wants to remember. Only `step` adopts that, so a failed or skipped step leaves no trace.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import ByTask, Task, Tasks
from torchmoo._autodiff.routes import Routes
from torchmoo._autodiff.vectors import Array, Vectors
from torchmoo._optim.clip import Clip
from torchmoo._optim.update import Update
from torchmoo._options import Preference, preference_by_task
from torchmoo._qp.solvers import least_norm

# What the stages remember, by name: numbers, strings, and dicts of numbers by task.
Memory: TypeAlias = Mapping[str, Any]
NOTHING: Mapping[Any, Any] = MappingProxyType({})
_NOT_ASKED_FOR = np.empty(0)


class Progress(NamedTuple):
    """All that an optimizer carries from step to step, beside torch's `state`."""

    memory: Memory
    steps: int = 0
    tasks: Tasks = ()
    age: int = 0  # the paper's k: steps since the start or the last restart
    step_factor: float = 1.0  # what backtracking has left of lr
    routes: Routes = Routes()

    def remembering(self, changes: Memory) -> "Progress":
        return self._replace(memory={**self.memory, **changes}) if changes else self


class Choice(NamedTuple):
    """A step's gradient is Σ coefficient·gradient. A reused choice fills only two fields."""

    coefficients: ByTask
    weights: ByTask  # θ
    scales: Mapping[Task, float] = NOTHING  # of the rows, with the preferences
    norms: Mapping[Task, float] = NOTHING
    gram: Array | None = None  # G Gᵀ

    def stats(self, tasks: Tasks) -> dict[str, float]:
        stats = {f"weight/{task}": self.weights.get(task, 0.0) for task in tasks}
        stats |= {f"grad_norm/{task}": norm for task, norm in self.norms.items()}
        return stats if self.gram is None else stats | {"criticality": least_norm(self.gram)}


class Finished(NamedTuple):
    """What a step's calls of `backward` or `combine` leave for the update."""

    choice: Choice
    progress: Progress
    losses: ByTask | None  # None if the loss weighting has taken them in already
    gradient: Vectors  # empty in a probe, which moves nothing
    factor: float = 1.0  # that the update is to multiply the gradient by


class Scaling:
    """A factor for each row of G. This one is the paper's, and leaves the rows as they are."""

    needs_every_row = False
    cancels_units = False  # a factor on a loss changes nothing

    def measure(self, jacobian: Jacobian, u: Vectors, progress: Progress) -> tuple[Array, Memory]:
        """The scales, and what to remember. A scale of 0 leaves a task out of the step."""
        idle = () if all(jacobian.losses.values()) else jacobian.idle()
        return np.array([float(task not in idle) for task in jacobian.tasks]), NOTHING

    def recall(self, tasks: Tasks, count: int, progress: Progress) -> Array:
        """The scales by what is known already, in a step that has ``count`` tasks."""
        return np.ones(len(tasks))

    def observe(self, losses: ByTask, progress: Progress) -> Memory:
        """Take in losses whose gradients the step has not measured."""
        return NOTHING

    def is_stale(self, tasks: Tasks, progress: Progress) -> bool:
        return False


class Rows(NamedTuple):
    """What a weighting sees of G. It gets ``gram`` and ``rates`` only if it says it needs them."""

    tasks: Tasks
    scales: Array
    preferred: Array  # the scales, with the preferences as a QP wants them
    step_size: float  # s, the largest
    gram: Array  # G S Gᵀ / s, for the update's step sizes S
    rates: Array  # G u: how fast each loss changes along the momentum


class Weighting:
    """Chooses θ, the weights of the rescaled rows."""

    blank: ClassVar[Memory] = {"weights": {}}  # each task's last θ, over an equal share
    needs_gram = True  # which takes a backward pass for each task

    def __call__(self, rows: Rows, progress: Progress) -> tuple[Array, Memory]:
        """θ, and what to remember."""
        raise NotImplementedError

    def needs_rates(self, progress: Progress) -> bool:
        """Whether it wants G u in this step, if it does without the Gram matrix."""
        return False

    def in_force(self, progress: Progress) -> "Weighting":
        return self

    def preference_factors(self, scales: Array, preference: Array) -> Array:
        return preference_as_weights(scales, preference)


@dataclass(frozen=True)
class Pipeline:
    """The stages before the update. stages.py makes one from an optimizer's options."""

    scaling: Scaling
    weighting: Weighting
    preference: Preference
    clip: Clip | None

    is_periodic: ClassVar[bool] = False  # some steps go without the tasks' gradients

    def measure(
        self, jacobian: Jacobian, update: Update, progress: Progress
    ) -> tuple[Choice, Progress]:
        """Choose this step's coefficients from its gradients."""
        tasks, u, weighting = jacobian.tasks, update.momentum(), self.weighting.in_force(progress)
        gram = rates = _NOT_ASKED_FOR
        if weighting.needs_gram:  # first, since it holds the norms that a scaling may want
            _, rates, gram, _ = jacobian.products(*update.qp_terms(u, jacobian.reach))
        scales, remembered = self.scaling.measure(jacobian, u, progress)
        if not weighting.needs_gram and weighting.needs_rates(progress):
            rates = jacobian.rates(u)
        preferred = final = scales
        if self.preference is not None:
            preference = preference_by_task(self.preference, jacobian.listed, tasks)
            preferred = scales * preference_as_rates(scales, preference)
            final = scales * weighting.preference_factors(scales, preference)

        step_size = max(update.step_sizes) * (self.clip.gain(progress.memory) if self.clip else 1)
        theta, more = weighting(Rows(tasks, scales, preferred, step_size, gram, rates), progress)

        factors = dict(zip(tasks, final.tolist(), strict=True))
        weights = {t: w if factors[t] else 0.0 for t, w in zip(tasks, theta.tolist(), strict=True)}
        coefficients = {task: weights[task] * factor for task, factor in factors.items()}
        active = [task for task in tasks if factors[task]]
        shares = progress.memory["weights"] | {task: weights[task] * len(active) for task in active}
        memory = {**progress.memory, **remembered, **more, "weights": shares}
        choice = Choice(coefficients, weights, factors, jacobian.known_norms, jacobian.plain_gram)
        return choice, progress._replace(memory=memory, routes=jacobian.routes)

    def recall(self, tasks: Tasks, in_step: Tasks, progress: Progress) -> Choice:
        """Coefficients for ``tasks`` by their last measurement, in a step that has ``in_step``."""
        known = progress.memory["weights"]
        in_step = tuple(task for task in in_step if task in known)
        count = len(in_step) or 1
        scales = self.scaling.recall(tasks, count, progress)
        if self.preference is not None:  # they are relative to those of the tasks in the step
            preference = preference_by_task(self.preference, progress.tasks, tasks + in_step)
            counted = np.repeat([0.0, 1.0], [len(tasks), len(in_step)])
            factors = self.weighting.in_force(progress).preference_factors(counted, preference)
            scales = scales * factors[: len(tasks)]
        weights = {task: known.get(task, 0.0) / count for task in tasks}
        return Choice(
            {t: weights[t] * s for t, s in zip(tasks, scales.tolist(), strict=True)}, weights
        )

    def is_due(self, tasks: Tasks, losses: Callable[[], ByTask], progress: Progress) -> bool:
        """Whether these tasks must be measured. If not, `recall` will do."""
        return True

    def wants_forward_mode(self, progress: Progress) -> bool:
        """It gives G u for little, but has to start before the losses exist."""
        wants_rates = self.weighting.in_force(progress).needs_rates(progress)
        return wants_rates and not (self.is_periodic or self.scaling.needs_every_row)

    def finish(self, step: Finished, square: float) -> Finished:
        """Take in the losses that no measurement has seen, and clip a gradient of this square."""
        unseen = {t: loss for t, loss in (step.losses or {}).items() if t not in step.choice.scales}
        progress = step.progress.remembering(self.scaling.observe(unseen, step.progress))
        factor, changes = self.clip(square, progress.memory) if self.clip else (1.0, NOTHING)
        return step._replace(progress=progress.remembering(changes), factor=factor * step.factor)


def preference_as_rates(scales: Array, preference: Array | None) -> Array:
    """Factors for the rows of a QP, which makes them all fall at one rate.

    A preferred task's row is shorter, so its real loss falls faster. No row grows, so a step size
    that was safe stays safe. Tasks run along the last dimension, and any before it are a batch.
    """
    if preference is None:
        return np.ones_like(scales)
    least = np.where(scales > 0, preference, preference.max()).min(-1, keepdims=True)
    return np.asarray(least / preference)


def preference_as_weights(scales: Array, preference: Array | None) -> Array:
    """Factors for rows that are simply added up: a preferred task's is longer."""
    return preference_as_rates(scales, None if preference is None else 1 / preference)
