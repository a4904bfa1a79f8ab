"""`normalize=`: our ways to rescale the tasks' gradients. The paper leaves them alone.

Dividing by the norm or by the loss is also done for MGDA (Sener and Koltun, 2018). We divide by a
running mean, never by the batch's own value, which would give a batch without a rare label's
positives the same say as one with them.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import ByTask, Task, Tasks
from torchmoo._autodiff.vectors import Array, Vectors, inverse
from torchmoo._balance.means import MEMORY, running_mean
from torchmoo._optim.pipeline import Memory, Progress, Scaling

_ROUNDING = 5e-14  # a few times the square of float32's precision
_TURN = 4  # steps from one task's measurement to the next task's, where they take turns
_LOSS_TRUST = 16.0  # how far a loss may move, and still tell how its gradient has moved
_LEAST_MEMORY = 0.7  # from one measurement to the next, however far apart they are


class TaskSize(NamedTuple):
    """What is known of one task. The memory holds it as a plain tuple."""

    loss: float = 0.0  # a running mean; −1 once a loss was negative, and so tells nothing
    losses: int = 0
    peak_loss: float = 0.0
    square: float = 0.0  # a running mean of the gradient's squared norm
    measurements: int = 0
    measured_at: int = -1
    loss_then: float = 0.0  # at the last measurement
    peak: float = 0.0  # the largest size so far; 0 until the task has taken part

    @property
    def drift(self) -> float:
        return self.loss / self.loss_then if min(self.loss, self.loss_then) > 0 else 1.0

    @property
    def square_now(self) -> float:
        """Near a minimum of zero, a gradient's squared norm is proportional to its loss."""
        return self.square * min(max(self.drift, 1 / _LOSS_TRUST), _LOSS_TRUST)

    def with_loss(self, value: float) -> "TaskSize":
        if value == 0 or not math.isfinite(value):
            return self
        mean = -1.0 if min(value, self.loss) < 0 else running_mean(self.loss, value, self.losses)
        return TaskSize(mean, self.losses + 1, max(self.peak_loss, abs(value)), *self[3:])

    def with_norm(self, norm: float, step: int) -> "TaskSize":
        gap, count = step - self.measured_at, self.measurements
        before = self.square if gap == 1 else self.square_now
        square = running_mean(before, norm * norm, count, max(MEMORY**gap, _LEAST_MEMORY))
        return TaskSize(*self[:3], square, count + 1, step, self.loss, self.peak)


Sizes: TypeAlias = dict[Task, TaskSize]


class _BySize(Scaling):
    """Divides each row by a size of its task's."""

    blank: ClassVar[Memory] = {"sizes": {}}
    cancels_units = True

    def __init__(self, warn_once: Callable[[str], None]) -> None:
        self._warn_once = warn_once

    def size(self, known: TaskSize) -> float:
        raise NotImplementedError

    def recall(self, tasks: Tasks, count: int, progress: Progress) -> Array:
        return self._scales([_known(task, progress) for task in tasks])

    def observe(self, losses: ByTask, progress: Progress) -> Memory:
        sizes = {task: _known(task, progress).with_loss(loss) for task, loss in losses.items()}
        return {"sizes": progress.memory["sizes"] | sizes}

    def is_stale(self, tasks: Tasks, progress: Progress) -> bool:
        """Whether a loss has moved so far that the last measurement says little of its gradient."""
        return any(not 1 / _LOSS_TRUST < _known(t, progress).drift < _LOSS_TRUST for t in tasks)

    def _observed(self, losses: ByTask, progress: Progress) -> Sizes:
        return {t: TaskSize(*size) for t, size in self.observe(losses, progress)["sizes"].items()}

    def _admitted(self, sizes: Sizes, losses: ByTask) -> Array:
        """Let tasks take part for good, once they are more than rounding next to the others."""
        largest = max(max(known.peak, self.size(known)) for known in sizes.values())
        largest_loss = max(known.peak_loss for known in sizes.values())
        for task, loss in losses.items():
            known, size = sizes[task], self.size(sizes[task])
            if (
                known.peak
                or size >= _ROUNDING * largest
                or not abs(loss) < _ROUNDING * largest_loss
            ):
                sizes[task] = known._replace(peak=size) if size > known.peak else known
            elif loss:
                self._warn_once(
                    f"Task {task!r} is left out: its loss and gradient are only rounding error "
                    f"next to the other tasks' (less than {_ROUNDING:g} of them). Remove it or, "
                    "if it is real, multiply it by a large constant."
                )
        return self._scales([sizes[task] for task in losses])

    def _scales(self, sizes: list[TaskSize]) -> Array:
        return inverse(np.array([s.peak and max(self.size(s), _ROUNDING * s.peak) for s in sizes]))


class ByLoss(_BySize):
    """`normalize="loss"`: by a running mean of the loss."""

    def size(self, known: TaskSize) -> float:
        return known.loss

    def measure(self, jacobian: Jacobian, u: Vectors, progress: Progress) -> tuple[Array, Memory]:
        sizes = self._observed(jacobian.losses, progress)
        return self._admitted(sizes, jacobian.losses), {"sizes": sizes}

    def observe(self, losses: ByTask, progress: Progress) -> Memory:
        for task, loss in losses.items():  # one that was positive may underflow to zero
            if loss < 0 or (loss == 0 and not _known(task, progress).losses):
                raise not_positive(task, loss)
        return super().observe(losses, progress)


class ByGradient(_BySize):
    """`normalize="gradient"`: by a running mean of the gradient's norm."""

    needs_every_row = True

    def size(self, known: TaskSize) -> float:
        return math.sqrt(known.square_now)

    def measure(self, jacobian: Jacobian, u: Vectors, progress: Progress) -> tuple[Array, Memory]:
        losses, sizes = jacobian.losses, self._observed(jacobian.losses, progress)
        due = self._due(losses, sizes, progress.steps)
        norms = dict(zip(due, jacobian.norms(due, u).tolist(), strict=True))
        for task, length in norms.items():
            if length and (math.isfinite(losses[task]) or not sizes[task].measurements):
                sizes[task] = sizes[task].with_norm(length, progress.steps)
        has_gradient = [norms.get(task) != 0 for task in losses]
        return self._admitted(sizes, losses) * has_gradient, {"sizes": sizes}

    def _due(self, losses: ByTask, sizes: Sizes, step: int) -> list[Task]:
        return list(losses)


class ByGradientInTurns(ByGradient):
    """The same for tracked weights, which would lose their speed to a pass for each task."""

    needs_every_row = False

    def _due(self, losses: ByTask, sizes: Sizes, step: int) -> list[Task]:
        known = [task for task, loss in losses.items() if sizes[task].measurements and loss]
        oldest = sorted(known, key=lambda task: sizes[task].measured_at)[:1]
        return [task for task in losses if task not in known] + oldest * (step % _TURN == 0)


def not_positive(task: Task, loss: float) -> ValueError:
    return ValueError(
        f'normalize="loss" needs positive losses, but task {task!r} has {loss:.6g}. '
        'Use normalize="gradient", which takes any loss.'
    )


def _known(task: Task, progress: Progress) -> TaskSize:
    return TaskSize(*progress.memory["sizes"].get(task, ()))
