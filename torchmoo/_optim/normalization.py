"""`normalize="gradient"`, which is our heuristic. The paper leaves the gradients as they are.

Each gradient is divided by a slow root mean square of its norm, and θ gets a floor. Without that,
the QP gives everything to a solved task whose gradient is noise, and favours a rare label in just
the batches that lack positives. Sener and Koltun (2018) also normalise the gradients of MGDA, and
CAGrad (Liu et al., 2021) also keeps a QP's answer near the mean gradient.

`minimize` calls the functions of arrays too, so any dimensions before the tasks' are a batch.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchmoo._basics.losses import Task
from torchmoo._basics.means import running_mean
from torchmoo._basics.tensors import TINY, Array
from torchmoo._errors import WarnOnce
from torchmoo._optim.jacobian import Measurement
from torchmoo._optim.tasks import Batch

NORM_DECAY = 0.99  # With 0.9, a rare large gradient divides itself, which biases the fit.
_SHARE_DECAY = 0.9  # Without a mean, the weights would follow each batch's noise.
_FLOOR = 0.75  # Every task keeps this much of an equal weight, and the method gives out the rest.
_ROUNDING = 5e-14  # A few times the square of float32's precision.


class TaskState(NamedTuple):
    """What is remembered of a task that has shown a gradient."""

    measurements: int = 0
    mean_square: float = 0.0  # Of the gradient's norm.
    share: float = 1.0  # The task's weight, over an equal weight.
    threshold: float = 0.0  # If it began as rounding error, it is left out up to this norm.


def with_norms(
    states: Mapping[Task, TaskState], batch: Batch, measured: Measurement, warn_once: WarnOnce
) -> dict[Task, TaskState]:
    """The states, with this step's norms in their means."""
    updated = dict(states)
    decay = NORM_DECAY**measured.steps
    for task, norm in zip(batch.task_losses, measured.norms.tolist(), strict=True):
        if norm * norm == 0 or task in batch.without_goal:
            continue
        state = states.get(task)
        if state is None:
            state = TaskState(threshold=_rounding_threshold(task, states, batch, measured))
        if norm < state.threshold:
            warn_once(
                f"Task {task!r} is left out: its loss and gradient are only rounding error "
                f"next to the other tasks' (less than {_ROUNDING:g} of them). Remove it or, "
                "if it is real, multiply it by a large constant."
            )
            updated[task] = state
            continue
        mean_square = running_mean(state.mean_square, norm * norm, state.measurements, decay)
        updated[task] = TaskState(state.measurements + 1, mean_square, state.share)
    return updated


def _rounding_threshold(
    task: Task, states: Mapping[Task, TaskState], batch: Batch, measured: Measurement
) -> float:
    """A boundary loss that holds by construction is rounding error. Normalised, it is noise."""
    largest_loss = max(map(abs, batch.task_losses.values()))
    if abs(batch.task_losses[task]) >= _ROUNDING * largest_loss:
        return 0.0
    remembered = [math.sqrt(state.mean_square) for state in states.values()]
    return _ROUNDING * max(float(measured.norms.max()), *remembered, 0.0)


def inverse_norms(states: Mapping[Task, TaskState], batch: Batch) -> Array:
    """One over each task's usual norm, or 0 if that is not known."""
    scales = []
    for task in batch.task_losses:
        mean_square = states[task].mean_square if task in states else 0.0
        scales.append(1 / math.sqrt(mean_square) if mean_square else 0.0)
    return np.array(scales)


def equal_weights(scales: Array) -> Array:
    takes_part = scales > 0
    return np.asarray(takes_part / np.maximum(takes_part.sum(-1, keepdims=True), 1))


def above_floor(gram: Array, slopes: Array, scales: Array, equal: Array) -> tuple[Array, Array]:
    """s G Gᵀ and G u, as they are for the part of θ that lies above the floor."""
    floor = _FLOOR * equal * scales
    return (1 - _FLOOR) * gram, slopes - (gram @ floor[..., None])[..., 0]


def mixed_with_floor(rows: Array, equal: Array) -> Array:
    """The rows whose convex hull is that of all θ above the floor."""
    return np.asarray((1 - _FLOOR) * rows + (_FLOOR * equal)[:, None, :] @ rows)


def floored_weights(theta: Array, equal: Array, last: Array) -> Array:
    """The floor plus the method's θ, averaged with the last step's weights."""
    fresh = _FLOOR * equal + (1 - _FLOOR) * theta
    mixed = (_SHARE_DECAY * last + (1 - _SHARE_DECAY) * fresh) * (equal > 0)
    return np.asarray(mixed / np.maximum(mixed.sum(-1, keepdims=True), TINY))
