"""What an optimizer keeps from step to step, and the `Draft` of a step that works on a copy."""

from collections.abc import Callable, Container, Iterator, MutableMapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

from torch import Tensor

from torchmoo._autodiff.losses import ByTask, Task, Tasks
from torchmoo._autodiff.routes import Routes
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.stored import Diagonal
from torchmoo._autodiff.vectors import Vectors
from torchmoo._balance.loss_weighting import LossWeighting
from torchmoo._options import Weighting

Group: TypeAlias = dict[str, Any]
# How θ is chosen. All but the first two are our heuristics, and are in weighting.py.
Kind: TypeAlias = Literal["algorithm 1", "algorithm 2", "floored", "equal", "tracked", "custom"]

MOMENTUM = "momentum_buffer"  # SGD's own name for it
_STEPS_PER_TASK = 5  # a task's backward pass costs up to two thirds of a step
_WARM_UP = 8  # steps for each task, by which the interval grows by one step
_PATIENCE = 4  # intervals, after which a task that was absent from them is measured on sight


class TaskSize(NamedTuple):
    """What normalisation knows of one task."""

    loss: float = 0.0  # a running mean; −1 once a loss was negative, and so tells nothing
    losses: int = 0
    peak_loss: float = 0.0
    square: float = 0.0  # a running mean of the gradient's squared norm
    measurements: int = 0
    measured_at: int = -1
    loss_then: float = 0.0  # at the last measurement
    peak: float = 0.0  # the largest size so far; 0 until the task has taken part


@dataclass(frozen=True)
class Schedule:
    """When to compute the per-task gradients, if not in every step. It is our heuristic."""

    last: int = 0  # the step of the last measurement
    passes: int = 0  # how many tasks that step measured
    preference: str = ""  # as it was then
    seen: dict[Task, int] = field(default_factory=dict)  # each task's last measurement

    def interval(self, every: int | None) -> int:
        """Without a number from the user, it grows from 1, more quickly for costly measurements."""
        if every is not None:
            return every
        return max(1, min(_STEPS_PER_TASK * self.passes, self.last * self.passes // _WARM_UP))

    def is_due(self, step: int, every: int | None, preference: object) -> bool:
        return repr(preference) != self.preference or step >= self.last + self.interval(every)

    def unmeasured(self, tasks: Tasks, step: int, every: int | None) -> Tasks:
        """The tasks that were never measured, or long ago."""
        oldest = step - _PATIENCE * self.interval(every)
        return tuple(task for task in tasks if task not in self.seen or self.seen[task] < oldest)

    def after(self, tasks: Tasks, step: int, preference: object) -> "Schedule":
        seen = self.seen | dict.fromkeys(tasks, step)
        return Schedule(step, sum(when == step for when in seen.values()), repr(preference), seen)


@dataclass
class State:
    """The paper's methods need only the first four fields. The rest serve our heuristics."""

    steps: int = 0
    tasks: Tasks = ()
    age: int = 0  # the paper's k: steps since the start or the last restart
    step_factor: float = 1.0  # what backtracking has left of lr

    weights: ByTask = field(default_factory=dict)  # each task's last θ, over an equal share
    stalls: int = 0  # for switch="auto"
    lags: ByTask = field(default_factory=dict)  # for solver="tracked"
    turns: int = 0  # its steps so far
    sizes: dict[Task, TaskSize] = field(default_factory=dict)
    usual_square: float = 0.0  # a running mean of the combined gradient's squared norm
    squares: int = 0  # in that mean
    schedule: Schedule = field(default_factory=Schedule)
    routes: Routes = field(default_factory=Routes)

    def copy(self) -> "State":
        """Only `sizes` is ever changed in place."""
        copy = State(**vars(self))
        copy.sizes = dict(self.sizes)
        return copy


@dataclass(slots=True)
class Draft:
    """A step in the making. Only `step` adopts its `state`, so a skipped step leaves no trace."""

    groups: list[Group]
    param_state: MutableMapping[Tensor, Any]  # torch's own `optimizer.state`
    space: Space
    state: State
    first_schedule: Schedule  # as it was when the step began
    is_periodic: bool  # some steps go without computing the per-task gradients
    kind: Kind
    qp_terms: Callable[["Draft", Vectors, Container[int]], tuple[Vectors, Diagonal]]
    custom_weighting: Weighting | None
    loss_weighting: LossWeighting
    observed: set[Task] = field(default_factory=set)  # whose loss is in `state.sizes` already

    @property
    def options(self) -> Group:
        """For the options that all groups share."""
        return self.groups[0]

    @property
    def is_auto(self) -> bool:
        return bool(self.groups[0]["normalize"] == "auto")

    def step_size(self, group: Group) -> float:
        return float(group["lr"]) * (self.state.step_factor if group.get("backtracking") else 1.0)

    def largest_step_size(self) -> float:
        return max(map(self.step_size, self.groups))

    def relative_step_sizes(self, wanted: Container[int]) -> list[tuple[Group, list[int], float]]:
        """As `by_group`, with each group's step size over the largest."""
        largest, groups = self.largest_step_size(), self.by_group(wanted)
        return [(g, some, self.step_size(g) / largest if largest else 1.0) for g, some in groups]

    def by_group(self, wanted: Container[int]) -> Iterator[tuple[Group, list[int]]]:
        """Parameters go by their position among all of the optimizer's."""
        start = 0
        for group in self.groups:
            end = start + len(group["params"])
            if indices := [index for index in range(start, end) if index in wanted]:
                yield group, indices
            start = end

    def state_tensors(self, name: str) -> Vectors:
        """One tensor of the state, for the parameters that have it."""
        states = enumerate(map(self.param_state.get, self.space.params))
        return self.space.local({i: state[name] for i, state in states if state and name in state})
