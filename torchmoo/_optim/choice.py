"""From θ to the coefficient of each loss; and between measurements, from the last θ."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import ByTask, Task, Tasks
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.vectors import Array, Vectors, inverse, norm, rank_norm_parts
from torchmoo._balance.limits import OTHERS
from torchmoo._balance.state import FIRST_PROBES
from torchmoo._optim import normalize, weighting
from torchmoo._optim.state import Draft
from torchmoo._qp import solve_gram


class Choice(NamedTuple):
    """A step's gradient is Σ coefficient·gradient. The rest is for `stats`."""

    coefficients: ByTask
    weights: ByTask  # θ
    norms: ByTask
    gram: Array | None = None  # G Gᵀ
    scales: Array | None = None  # of the rows, for backtracking
    readings: Mapping[Task, float] = MappingProxyType({})  # norms, for the loss weighting

    @property
    def was_measured(self) -> bool:
        return self.scales is not None

    def stats(self, tasks: Tasks) -> dict[str, float]:
        stats = {f"weight/{task}": self.weights.get(task, 0.0) for task in tasks}
        stats |= {f"grad_norm/{task}": norm for task, norm in self.norms.items()}
        if self.gram is not None:
            weights = solve_gram(self.gram, np.zeros(len(self.gram)))
            stats["criticality"] = float(np.linalg.norm(weights @ _root(self.gram)))
        return stats


def choice_for(draft: Draft, rows: weighting.Rows, theta: Array) -> Choice:
    """Also remember θ, for the steps until the next measurement."""
    jacobian, tasks, state = rows.jacobian, rows.tasks, draft.state
    theta = _shared_with_first_goal(draft, tasks, theta * (rows.scales > 0), rows.scales)
    scales = rows.scales * _preference_factors(draft, rows.scales, rows.preference)
    active = [task for task, scale in zip(tasks, scales.tolist(), strict=True) if scale > 0]
    weights, norms = _by_task(tasks, theta), jacobian.known_norms
    state.weights = state.weights | {task: weights[task] * len(active) for task in active}
    # A task that is left out for want of a gradient has shown nothing, and is measured again.
    shown = tuple(task for task in tasks if norms.get(task, 1) or task in active)
    state.schedule = state.schedule.after(shown, state.steps, _preference_in_theta(draft))
    coefficients, gram = _by_task(tasks, theta * scales), jacobian.plain_gram
    return Choice(
        coefficients, weights, norms, gram, scales, _norms_for_loss_weighting(draft, jacobian)
    )


def must_measure(draft: Draft, tasks: Tasks, values: Callable[[], ByTask]) -> bool:
    """Whether `remembered` will not do, by the schedule as it was when the step began."""
    steps, every, schedule = draft.state.steps, draft.options["measure_every"], draft.first_schedule
    if not draft.is_periodic or schedule.is_due(steps, every, _preference_in_theta(draft)):
        return True
    if unmeasured := schedule.unmeasured(tasks, steps, every):
        losses = values()
        if any(losses[task] != 0 for task in unmeasured):
            return True
    if not any(draft.state.weights.get(task, 1.0) for task in tasks):
        return True
    return every is None and normalize.has_drifted(draft, tasks)


def remembered(draft: Draft, tasks: Tasks, in_step: Tasks, listed: Tasks) -> Choice:
    """Coefficients by the last measurements, for ``tasks``, in a step that has ``in_step``."""
    known = draft.state.weights
    in_step = tuple(task for task in in_step if task in known)
    count = len(in_step) or 1
    scales = normalize.remembered_scales(draft, listed, tasks, count)
    preference = weighting.preference_of(draft, listed, tasks + in_step)
    # Preferences are relative to those of the tasks in the step.
    counted = np.array([0.0] * len(tasks) + [1.0] * len(in_step))
    factors = _preference_factors(draft, counted, preference)[: len(tasks)]
    theta = _shared_with_first_goal(
        draft, tasks, np.array([known.get(task, 0.0) for task in tasks]), scales
    )
    coefficients = _by_task(tasks, theta * factors * scales / count)
    return Choice(coefficients, _by_task(tasks, theta / count), norms={})


def _preference_factors(draft: Draft, scales: Array, preference: Array | None) -> Array:
    if draft.kind == "algorithm 1":
        return weighting.preference_as_rates(scales, preference)
    return weighting.preference_as_weights(scales, preference)


def _preference_in_theta(draft: Draft) -> object:
    return None if draft.is_auto else draft.options["preference"]


def _shared_with_first_goal(draft: Draft, tasks: Tasks, theta: Array, scales: Array) -> Array:
    """Losses that keep their weights share θ with the first goal, so that no QP undoes them."""
    loss_weighting, active = draft.loss_weighting, scales > 0
    balance = loss_weighting.balance
    if not draft.is_auto or (draft.kind == "custom" and balance.named is None):
        return theta
    goals = balance.balanced_goals(loss_weighting.relative(draft.options["preference"]))
    positions = {task: position for position, task in enumerate(goals)}
    groups = np.array([positions.get(task, 0) for task in tasks], dtype=int)
    means = np.bincount(groups, theta) / np.bincount(groups, active).clip(min=1)
    return np.asarray(means[groups] * active)


def _norms_for_loss_weighting(draft: Draft, jacobian: Jacobian) -> ByTask:
    """The norms that take the place of probes: one, or all if θ has needed every row anyway."""
    if not draft.is_auto:
        return {}
    balance, space = draft.loss_weighting.balance, draft.space
    preference = draft.loss_weighting.relative(draft.options["preference"], jacobian.listed)
    wanted = balance.goals_to_probe(preference) + balance.limits.to_probe(balance.steps)
    tasks = [task for task in wanted if task == OTHERS or jacobian.losses.get(task)]

    def gradient(task: Task) -> Vectors:
        if task != OTHERS:
            return jacobian.row(task)
        pairs = balance.coefficients(jacobian.tasks, preference).items()
        free = [c * (t not in balance.limits.levels) / balance.limits.damping for t, c in pairs]
        with buffers_restored():
            return jacobian.combine(free)

    mine = {
        task: norm(rank_norm_parts(space.params, gradient(task), space.ranks.size))
        for task in tasks[: FIRST_PROBES if draft.kind in ("floored", "custom") else 1]
    }
    by_rank = space.ranks.gather(mine) if mine else []
    return {task: math.hypot(*(norms[task] for norms in by_rank)) for task in mine}


def _by_task(tasks: Tasks, values: Array) -> ByTask:
    return dict(zip(tasks, values.tolist(), strict=True))


def _root(gram: Array) -> Array:
    """Rows with these inner products, each accurate next to its own length."""
    lengths = np.sqrt(gram.diagonal())
    eigenvalues, vectors = np.linalg.eigh(gram * inverse(lengths)[:, None] * inverse(lengths))
    return np.asarray(lengths[:, None] * vectors * np.sqrt(eigenvalues.clip(min=0)))
