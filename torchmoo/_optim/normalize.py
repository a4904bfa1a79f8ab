"""`normalize=`: the scale by which each task's gradient is multiplied before θ is chosen.

All of it is ours: the paper leaves the gradients alone. Dividing by the norm or by the loss is also
done for MGDA (Sener and Koltun, 2018). We divide by a running mean, never by the batch's own value,
which would give a batch without a rare label's positives the same say as one with them. A task
whose scale is zero is left out of the step.
"""

import math

import numpy as np

from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import ByTask, Task, Tasks
from torchmoo._autodiff.vectors import Array, Vectors, inverse
from torchmoo._balance.means import MEMORY, running_mean
from torchmoo._optim.state import Draft, TaskSize

_ROUNDING = 5e-14  # a few times the square of float32's precision
_BURST = 2.0  # times the usual norm of the combined gradient
_LARGEST_GAIN = 1e15  # its square, and its ratio to eps, must fit in float32
_TURN = 4  # steps from one task's measurement to the next task's, with tracked weights
_LOSS_TRUST = 16.0  # how far a loss may move, and still tell how its gradient has moved
_LEAST_MEMORY = 0.7  # from one measurement to the next, however far apart they are
_UNKNOWN = TaskSize()


def measured_scales(draft: Draft, jacobian: Jacobian, momentum: Vectors) -> Array:
    """Take in this step's losses and gradient norms, and return the scales."""
    tasks, values, normalize = jacobian.tasks, jacobian.losses, draft.options["normalize"]
    if normalize in (None, "auto"):
        idle = jacobian.idle()
        scales = remembered_scales(draft, jacobian.listed, tasks, 1) * [
            t not in idle for t in tasks
        ]
        # The mean of the rescaled rows is then the gradient that a Balancer would give.
        return int(np.count_nonzero(scales)) * scales if normalize else scales
    new = [task for task in tasks if task not in draft.observed]
    observe_losses(draft, values)
    sizes, idle = draft.state.sizes, []
    if normalize == "gradient":
        due = _due(draft, new, values)
        for task, norm in zip(due, jacobian.norms(due, momentum).tolist(), strict=True):
            if not norm:
                idle.append(task)
            elif math.isfinite(values[task]) or not sizes[task].measurements:
                sizes[task] = _with_norm(sizes[task], norm, draft.state.steps)
    _admit(draft, values)
    return remembered_scales(draft, jacobian.listed, tasks, 1) * [t not in idle for t in tasks]


def remembered_scales(draft: Draft, listed: Tasks, tasks: Tasks, count: int) -> Array:
    """The scales by what is known already, in a step of ``count`` tasks."""
    if draft.options["normalize"] is None:
        return np.ones(len(tasks))
    if draft.is_auto:
        weighting = draft.loss_weighting
        preference = weighting.relative(draft.options["preference"], listed)
        coefficients = weighting.balance.coefficients(tasks, preference)
        return np.array([count * coefficient for coefficient in coefficients.values()])
    known = [draft.state.sizes.get(task, _UNKNOWN) for task in tasks]
    return inverse(np.array([s.peak and max(_size(draft, s), _ROUNDING * s.peak) for s in known]))


def observe_losses(draft: Draft, values: ByTask) -> None:
    """Take in the losses of the tasks that this step has not seen yet."""
    if (normalize := draft.options["normalize"]) in (None, "auto"):
        return
    for task, value in values.items():
        known = draft.state.sizes.get(task, _UNKNOWN)
        # A loss that was positive may underflow to zero.
        if normalize == "loss" and (value < 0 or (value == 0 and not known.losses)):
            raise not_positive(task, value)
        if task not in draft.observed:
            draft.state.sizes[task] = _with_loss(known, value)
            draft.observed.add(task)


def has_drifted(draft: Draft, tasks: Tasks) -> bool:
    """Whether a loss has moved so far that the last measurement says little of its gradient."""
    drifts = (_drift(draft.state.sizes.get(task, _UNKNOWN)) for task in tasks)
    return any(not 1 / _LOSS_TRUST < drift < _LOSS_TRUST for drift in drifts)


def is_clipped(draft: Draft) -> bool:
    """Whether bursts are clipped: in `AdamAccG` under "auto", and wherever scales may be stale."""
    return "betas" in draft.options if draft.is_auto else draft.is_periodic


def inverse_usual_norm(draft: Draft) -> float:
    """For `AdamAccG`: `.grad` shrinks as a sum's does, faster than a second moment can follow."""
    if not (draft.is_auto and is_clipped(draft)):
        return 1.0
    return min(1 / math.sqrt(draft.state.usual_square or 1), _LARGEST_GAIN)


def clipping_factor(draft: Draft, square: float) -> float:
    """Take in the squared norm of a step's gradient, and return the factor for that gradient.

    It shortens a sudden burst, which would spoil Adam's second moment for long.
    """
    if not (draft.options["normalize"] and is_clipped(draft) and square):
        return 1.0
    # A rare task with a limit has a long gradient by design.
    state, rarity = draft.state, draft.loss_weighting.balance.limits.rarity
    allowed = min(square, _BURST**2 * rarity * state.usual_square) if state.squares else square
    memory = 1 - (1 - MEMORY) / rarity
    state.usual_square = running_mean(state.usual_square, allowed, state.squares, memory)
    state.squares += 1
    return math.sqrt(allowed / square) * inverse_usual_norm(draft)


def not_positive(task: Task, loss: float) -> ValueError:
    return ValueError(
        f'normalize="loss" needs positive losses, but task {task!r} has {loss:.6g}. '
        'Use normalize="gradient", which takes any loss.'
    )


def _size(draft: Draft, known: TaskSize) -> float:
    return known.loss if draft.options["normalize"] == "loss" else math.sqrt(_square_now(known))


def _drift(known: TaskSize) -> float:
    return known.loss / known.loss_then if min(known.loss, known.loss_then) > 0 else 1.0


def _square_now(known: TaskSize) -> float:
    """Near a minimum of zero, a gradient's squared norm is proportional to its loss."""
    return known.square * min(max(_drift(known), 1 / _LOSS_TRUST), _LOSS_TRUST)


def _with_loss(known: TaskSize, value: float) -> TaskSize:
    if value == 0 or not math.isfinite(value):
        return known
    mean = -1.0 if min(value, known.loss) < 0 else running_mean(known.loss, value, known.losses)
    peak = max(known.peak_loss, abs(value))
    return known._replace(loss=mean, losses=known.losses + 1, peak_loss=peak)


def _with_norm(known: TaskSize, norm: float, step: int) -> TaskSize:
    gap, count = step - known.measured_at, known.measurements
    before = known.square if gap == 1 else _square_now(known)
    mean = running_mean(before, norm * norm, count, max(MEMORY**gap, _LEAST_MEMORY))
    return known._replace(
        square=mean, measurements=count + 1, measured_at=step, loss_then=known.loss
    )


def _due(draft: Draft, tasks: list[Task], values: ByTask) -> list[Task]:
    """Tracked weights would lose their speed to a pass for each task, so their tasks take turns."""
    if draft.options["solver"] != "tracked" or draft.is_periodic:
        return tasks
    sizes = draft.state.sizes
    known = [task for task in tasks if sizes[task].measurements and values[task]]
    oldest = sorted(known, key=lambda task: sizes[task].measured_at)[:1]
    unknown = [task for task in tasks if task not in known]
    return unknown + (oldest if draft.state.steps % _TURN == 0 else [])


def _admit(draft: Draft, values: ByTask) -> None:
    """Let tasks take part for good, once they are more than rounding next to the others."""
    sizes = draft.state.sizes
    largest = max(max(known.peak, _size(draft, known)) for known in sizes.values())
    largest_loss = max(known.peak_loss for known in sizes.values())
    for task, value in values.items():
        known, size = sizes[task], _size(draft, sizes[task])
        if known.peak or size >= _ROUNDING * largest or not abs(value) < _ROUNDING * largest_loss:
            if size > known.peak:
                sizes[task] = known._replace(peak=size)
        elif value:
            draft.loss_weighting.notices.warn_once(
                f"Task {task!r} is left out: its loss and gradient are only rounding error next "
                f"to the other tasks' (less than {_ROUNDING:g} of them). Remove it or, if it is "
                "real, multiply it by a large constant."
            )
