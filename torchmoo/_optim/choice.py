"""From a measurement of G to a coefficient for each task."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch

from torchmoo._basics.losses import ByTask, Task, Tasks, join_tasks
from torchmoo._basics.tensors import Array, Vectors
from torchmoo._errors import NotFiniteError, WarnOnce
from torchmoo._optim import normalization
from torchmoo._optim.groups import Group
from torchmoo._optim.heuristics import count_stalls, preference_as_slopes, preference_as_weights
from torchmoo._optim.jacobian import Measurement
from torchmoo._optim.normalization import TaskState
from torchmoo._optim.space import Space
from torchmoo._optim.tasks import Batch, Grouping
from torchmoo._options import WeightingFunction, check_goals_are_listed

_FEW_TASKS = 3  # Up to here, a pass for each task is cheaper than double backward.


class Progress(NamedTuple):
    """All that an optimizer's steps depend on, beside torch's `state` and the options."""

    steps: int = 0
    k: int = 0  # The paper's: the steps since the start or the last restart.
    listed: Tasks = ()  # The names or positions of all losses so far.
    task_states: Mapping[Task, TaskState] = MappingProxyType({})
    coefficients: Mapping[Task, float] = MappingProxyType({})  # Of the last step.
    step_factor: float = 1.0  # What backtracking has left of `lr`.
    stalls: int = 0  # For `switch="auto"`.
    has_double_backward: bool = True  # Until it has failed on this model.


class Choice(NamedTuple):
    """A step's gradient is Σ coefficient · the task's gradient."""

    coefficients: ByTask
    of_losses: ByTask  # The same for each loss. It differs only where a loss is not a task.
    weights: ByTask  # θ.
    scales: ByTask  # The factors on the rows of G. A task with 0 takes no part.
    measured: Measurement | None
    progress: Progress  # Only `step` adopts it, so a skipped step leaves no trace.


@dataclass
class Chooser:
    """An optimizer's rule for θ, with its options and its progress as one call finds them."""

    method: Callable[[Array, Array, Array], Array]  # θ from s G Gᵀ, G u and the rows' scales.
    solves_qp: bool
    normalizes: bool
    weighting: WeightingFunction | None
    vectorize: bool
    goals: str | Tasks | None
    groups: list[Group]
    step_sizes: list[float]  # For each group.
    u: Vectors
    space: Space
    progress: Progress
    warn_once: WarnOnce
    _grouping: Grouping | None = None

    def grouping(self, listed: Tasks) -> Grouping:
        """For these losses, and all that earlier steps had."""
        if self._grouping is None or self._grouping.listed != listed:
            if listed != self.progress.listed:
                listed = join_tasks(self.progress.listed, listed)
                check_goals_are_listed(self.goals, listed)
            self._grouping = Grouping(self.goals, self.groups[0]["preference"], listed)
        return self._grouping

    def may_skip_jacobian(self, tasks: int) -> bool:
        wants_jacobian = self.solves_qp or self.vectorize or self.groups[0]["backtracking"]
        return not wants_jacobian and tasks > _FEW_TASKS

    def target(self, batch: Batch) -> Vectors:
        """u. For a QP it is shifted by the weight decay, which all the tasks share."""
        if not self.solves_qp or not any(group["weight_decay"] for group in self.groups):
            return self.u
        shifted = {}
        for index in batch.users:
            group = self.space.group_of[index]
            decay = self.step_sizes[group] * self.groups[group]["weight_decay"]
            shifted[index] = self.u.get(index, 0) - decay * self.space.points[index]
        return shifted

    def choose(self, batch: Batch, measured: Measurement) -> Choice:
        tasks = tuple(batch.task_losses)
        states = dict(self.progress.task_states)
        if self.normalizes:
            states = normalization.with_norms(states, batch, measured, self.warn_once)
            scales = normalization.inverse_norms(states, batch) * (measured.norms > 0)
        else:
            # A loss without a value or a gradient is absent, as `0 * output` is.
            has_value = np.abs(list(batch.task_losses.values())) > 0
            scales = (has_value | (measured.norms > 0)).astype(float)

        preference = self.grouping(batch.listed).preference(tasks)
        in_qp = scales
        in_sum = scales
        if preference is not None:
            in_qp = scales * preference_as_slopes(scales, preference)
            in_sum = scales * preference_as_weights(scales, preference)

        # Algorithm 2 does not look at the Gram matrix.
        gram = np.empty(0) if measured.gram is None else max(self.step_sizes) * measured.gram
        if self.weighting is not None:
            theta = self._users_weights(self.weighting, tasks, measured, scales)
        elif self.normalizes:
            theta = self._floored_weights(tasks, gram, measured.slopes, in_qp, states)
        else:
            theta = self.method(gram, measured.slopes, in_qp) * (scales > 0)
            if self.solves_qp:
                in_sum = in_qp

        stalls = self.progress.stalls
        if not self.solves_qp:
            stalls = int(count_stalls(stalls, measured.slopes))
        progress = self.progress._replace(task_states=states, stalls=stalls)
        return self._choice(batch, theta, in_sum, measured, progress)

    def repeat(self, batch: Batch) -> Choice:
        """The normalised weights of the last measurement, for a step that has none."""
        tasks = tuple(batch.task_losses)
        states = self.progress.task_states
        scales = normalization.inverse_norms(states, batch)
        shares = np.array([states[task].share if task in states else 0.0 for task in tasks])
        # A loss of zero is most likely absent, and then must not shorten the step.
        is_present = np.array(list(batch.task_losses.values())) != 0
        theta = shares / (shares[is_present].sum() or shares.sum() or 1.0)
        scales *= preference_as_weights(scales, self.grouping(batch.listed).preference(tasks))
        return self._choice(batch, theta, scales, None, self.progress)

    def _floored_weights(
        self, tasks: Tasks, gram: Array, slopes: Array, scales: Array, states: dict[Task, TaskState]
    ) -> Array:
        """θ. The new shares go into the ``states``."""
        equal = normalization.equal_weights(scales)
        if self.solves_qp:
            gram, slopes = normalization.above_floor(gram, slopes, scales, equal)
        last = equal * [states[task].share if task in states else 0.0 for task in tasks]
        theta = normalization.floored_weights(self.method(gram, slopes, scales), equal, last)

        count = int(np.count_nonzero(scales))
        for task, weight in zip(tasks, theta.tolist(), strict=True):
            if weight:
                states[task] = states[task]._replace(share=count * weight)
        return theta

    def _users_weights(
        self, weighting: WeightingFunction, tasks: Tasks, measured: Measurement, scales: Array
    ) -> Array:
        theta = np.zeros_like(scales)
        active = np.flatnonzero(scales)
        if len(active):
            assert measured.gram is not None
            gram = (measured.gram * scales[:, None] * scales)[np.ix_(active, active)]
            with torch.enable_grad():  # Some weightings solve a problem of their own.
                given = weighting(torch.from_numpy((gram + gram.T) / 2))
            weights = _checked_weights(given, [tasks[position] for position in active])
            # All ranks take the first one's answer, since a weighting may be random.
            theta[active] = self.space.ranks.gather(weights)[0]
        return theta

    def _choice(
        self,
        batch: Batch,
        theta: Array,
        scales: Array,
        measured: Measurement | None,
        progress: Progress,
    ) -> Choice:
        tasks = batch.task_losses
        coefficients = dict(zip(tasks, (theta * scales).tolist(), strict=True))
        if measured is not None and not scales.all():
            for task, norm in zip(tasks, measured.norms.tolist(), strict=True):
                # It may yet have a gradient elsewhere, as in a second optimizer's head that starts
                # at zero. Without a coefficient, that head would never move.
                if self.normalizes and norm == 0 and 0 < abs(tasks[task]) < math.inf:
                    coefficients[task] = 1 / max(1, abs(tasks[task])) / len(tasks)
        weights = dict(zip(tasks, theta.tolist(), strict=True))
        by_task = dict(zip(tasks, scales.tolist(), strict=True))
        of_losses = self.grouping(batch.listed).coefficients(coefficients)
        return Choice(coefficients, of_losses, weights, by_task, measured, progress)


def _checked_weights(given: object, tasks: list[Task]) -> Array:
    try:
        tensor = given.detach().cpu().double() if isinstance(given, torch.Tensor) else given
        weights = np.asarray(tensor, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"weighting must return a tensor of numbers, not {given!r}.") from None
    if weights.shape != (len(tasks),):
        raise ValueError(
            f"weighting must return one weight for each task that takes part in the step, "
            f"{tasks}, so shape ({len(tasks)},), but it returned shape {weights.shape}."
        )
    if not np.isfinite(weights).all():
        raise NotFiniteError(f"weighting returned weights that are not finite: {weights.tolist()}.")
    return weights
