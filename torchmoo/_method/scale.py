"""The length of each row of G. All of it is our heuristic: the paper leaves the rows alone.

A task is divided by a running size, never by the batch's own: that would give a batch without
a rare label's positives the same say as one with them. A scale of zero sits the step out.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchmoo._autodiff.losses import ByTask, Task, Tasks
from torchmoo._autodiff.vectors import Array
from torchmoo._balance.means import LOSS_TRUST, MEMORY, followed, memory_across, running_mean
from torchmoo._method.setup import Setup
from torchmoo._options import preference_by_task

_ROUNDING = 5e-14  # a few times the square of float32's precision
_BURST = 2.0  # times the usual length of the combined gradient
_LARGEST_GAIN = 1e15  # its square, and its ratio to eps, must fit in float32
_TURN = 4  # steps from one task's measurement to the next task's


def inverse(sizes: Array) -> Array:
    found: Array = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    return found


def not_positive(task: Task, loss: float) -> ValueError:
    return ValueError(
        f'normalize="loss" needs positive losses, but task {task!r} has {loss:.6g}. '
        'Use normalize="gradient", which takes any loss.'
    )


def shortened(scales: Array, preference: Array | None) -> Array:
    """Factors for rows that are made to fall at one rate: a preferred task's is shorter.

    Each task then falls in proportion to its preference. No row grows, so a step size that
    was safe stays safe.
    """
    if preference is None:
        return np.ones_like(scales)
    least = np.where(scales > 0, preference, preference.max()).min(-1, keepdims=True)
    factors: Array = least / preference
    return factors


def pushed(scales: Array, preference: Array | None) -> Array:
    """Factors for all other rows, where the task that pushes hardest gains the most."""
    return shortened(scales, None if preference is None else 1 / preference)


class Size(NamedTuple):
    """What is known of one task."""

    loss: float = 0.0  # a running mean; −1 once a loss was negative, and so tells nothing
    losses: int = 0
    peak_loss: float = 0.0
    square: float = 0.0  # a running mean of the gradient's squared norm
    measurements: int = 0
    measured_at: int = -1
    loss_then: float = 0.0
    peak: float = 0.0  # the largest size so far; 0 until the task has taken part

    @property
    def drift(self) -> float:
        """By what factor the loss has changed since the last measurement."""
        return self.loss / self.loss_then if min(self.loss, self.loss_then) > 0 else 1.0

    @property
    def square_now(self) -> float:
        return followed(self.square, self.loss, self.loss_then)

    def with_loss(self, value: float) -> "Size":
        if value == 0 or not math.isfinite(value):
            return self
        mean = -1.0 if min(value, self.loss) < 0 else running_mean(self.loss, value, self.losses)
        peak = max(self.peak_loss, abs(value))
        return self._replace(loss=mean, losses=self.losses + 1, peak_loss=peak)

    def with_norm(self, norm: float, step: int) -> "Size":
        gap = step - self.measured_at
        before = self.square if gap == 1 else self.square_now
        square = running_mean(before, norm * norm, self.measurements, memory_across(gap))
        count = self.measurements + 1
        return self._replace(
            square=square, measurements=count, measured_at=step, loss_then=self.loss
        )


_UNKNOWN = Size()


@dataclass
class ScaleState:
    sizes: dict[Task, Size] = field(default_factory=dict)
    usual_square: float = 0.0  # a running mean of the combined gradient's squared norm
    squares: int = 0


class Scale:
    """Divides each task by nothing, by its gradient's norm, or by its loss."""

    def __init__(self, setup: Setup, state: ScaleState) -> None:
        self.state = ScaleState(dict(state.sizes), state.usual_square, state.squares)
        self._setup = setup
        self._normalize = setup.options["normalize"]
        self._seen: set[Task] = set()

    def __call__(
        self,
        listed: Tasks,
        values: ByTask,
        norms: Callable[[Sequence[Task]], Array],
        idle: Callable[[], list[Task]],
    ) -> Array:
        """Take in a measurement, and return the scales."""
        if self._normalize is None:
            resting = idle()
            return np.array([float(task not in resting) for task in values])
        new = [task for task in values if task not in self._seen]
        self.observe(values)
        sizes, resting = self.state.sizes, []
        if self._normalize == "gradient":
            due = self._due(new, values)
            for task, norm in zip(due, norms(due).tolist(), strict=True):
                if not norm:
                    resting.append(task)
                elif math.isfinite(values[task]) or not sizes[task].measurements:
                    sizes[task] = sizes[task].with_norm(norm, self._setup.steps)
        self._admit(values)
        return self.recall(listed, tuple(values), len(values)) * [
            task not in resting for task in values
        ]

    def observe(self, values: ByTask) -> None:
        """Take in the losses of tasks that this step has not seen yet."""
        if self._normalize is None:
            return
        for task, value in values.items():
            # A loss that was positive may underflow to zero.
            has_a_size = self.state.sizes.get(task, _UNKNOWN).losses > 0
            if self._normalize == "loss" and (value < 0 or (value == 0 and not has_a_size)):
                raise not_positive(task, value)
            if task not in self._seen:
                self.state.sizes[task] = self.state.sizes.get(task, _UNKNOWN).with_loss(value)
                self._seen.add(task)

    def recall(self, listed: Tasks, tasks: Tasks, count: int) -> Array:
        """The scales by what is known already, in a step of ``count`` tasks."""
        if self._normalize is None:
            return np.ones(len(tasks))
        known = [self.state.sizes.get(task, _UNKNOWN) for task in tasks]
        return inverse(np.array([s.peak and max(self._size(s), _ROUNDING * s.peak) for s in known]))

    def preference(self, listed: Tasks, tasks: Tasks) -> Array | None:
        """What is left for the weights to take into account."""
        return preference_by_task(self._setup.options["preference"], listed, tasks)

    def pooled(self, tasks: Tasks, theta: Array, scales: Array) -> Array:
        return theta

    @property
    def gain(self) -> float:
        """What the step multiplies `.grad` by, bursts apart."""
        return 1.0

    @property
    def wants_length(self) -> bool:
        return self._setup.periodic

    def has_drifted(self, tasks: Tasks) -> bool:
        drifts = (self.state.sizes.get(task, _UNKNOWN).drift for task in tasks)
        return any(not 1 / LOSS_TRUST < drift < LOSS_TRUST for drift in drifts)

    def limit(self, square: float) -> float:
        """Take in the step's squared gradient, and return a factor that shortens a sudden one.

        Fresh scales keep its length near 1. Old ones let bursts through, and those would spoil
        Adam's second moment for long.
        """
        if not (self._normalize and self.wants_length and square):
            return 1.0
        # A rare task with a limit has a long gradient by design.
        state, rarity = self.state, self._setup.weights.rule.limits.rarity
        allowed = min(square, _BURST**2 * rarity * state.usual_square) if state.squares else square
        memory = 1 - (1 - MEMORY) / rarity
        state.usual_square = running_mean(state.usual_square, allowed, state.squares, memory)
        state.squares += 1
        return math.sqrt(allowed / square) * self.gain

    def _size(self, known: Size) -> float:
        return known.loss if self._normalize == "loss" else math.sqrt(known.square_now)

    def _due(self, tasks: list[Task], values: ByTask) -> list[Task]:
        """Tracked weights would lose their speed to a pass a task, so their tasks take turns."""
        if self._setup.options["solver"] != "tracked" or self._setup.periodic:
            return tasks
        sizes = self.state.sizes
        known = [task for task in tasks if sizes[task].measurements and values[task]]
        oldest = sorted(known, key=lambda task: sizes[task].measured_at)[:1]
        unknown = [task for task in tasks if task not in known]
        return unknown + (oldest if self._setup.steps % _TURN == 0 else [])

    def _admit(self, values: ByTask) -> None:
        """Let tasks take part for good, once they are more than rounding next to the others."""
        sizes = self.state.sizes
        largest = max(max(size.peak, self._size(size)) for size in sizes.values())
        largest_loss = max(size.peak_loss for size in sizes.values())
        for task, value in values.items():
            known, size = sizes[task], self._size(sizes[task])
            tiny = size < _ROUNDING * largest and abs(value) < _ROUNDING * largest_loss
            if known.peak or not tiny:
                if size > known.peak:
                    sizes[task] = known._replace(peak=size)
            elif value:
                self._setup.warn_once(
                    f"Task {task!r} sits out: its loss and gradient are only rounding error next "
                    f"to the other tasks' (less than {_ROUNDING:g} of them). Leave it out or, if "
                    "it is real, multiply it by a large constant."
                )


class ByRule(Scale):
    """normalize="auto". The mean of its rows is the rule's gradient, preferences included."""

    def __call__(
        self,
        listed: Tasks,
        values: ByTask,
        norms: Callable[[Sequence[Task]], Array],
        idle: Callable[[], list[Task]],
    ) -> Array:
        resting = idle()
        scales: Array = self.recall(listed, tuple(values), 1) * [t not in resting for t in values]
        return int(np.count_nonzero(scales)) * scales

    def observe(self, values: ByTask) -> None:
        """The rule hears of the losses when the step is taken."""

    def recall(self, listed: Tasks, tasks: Tasks, count: int) -> Array:
        weights = self._setup.weights
        preference = weights.relative(self._setup.options["preference"], listed)
        return np.array([count * c for c in weights.rule.coefficients(tasks, preference).values()])

    def preference(self, listed: Tasks, tasks: Tasks) -> Array | None:
        return None

    def pooled(self, tasks: Tasks, theta: Array, scales: Array) -> Array:
        """Losses that keep their weights share θ with the first goal, so that no QP undoes them."""
        setup, rule, active = self._setup, self._setup.weights.rule, scales > 0
        if setup.weighting is not None and rule.named is None:  # the user has said how to weigh
            return theta
        goals = rule.balanced_goals(setup.weights.relative(setup.options["preference"]))
        positions = {task: position for position, task in enumerate(goals)}
        groups = np.array([positions.get(task, 0) for task in tasks], dtype=int)
        means = np.bincount(groups, theta) / np.bincount(groups, active).clip(min=1)
        pooled: Array = means[groups] * active
        return pooled

    @property
    def wants_length(self) -> bool:
        return "betas" in self._setup.options

    @property
    def gain(self) -> float:
        """`.grad` shrinks as a sum's does, faster than Adam's second moment could follow."""
        if not self.wants_length:
            return 1.0
        return min(1 / math.sqrt(self.state.usual_square or 1), _LARGEST_GAIN)
