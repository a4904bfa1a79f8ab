"""Read the losses that a user passes, and refuse those that cannot be differentiated."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchmoo._basics.tensors import packed
from torchmoo._basics.torch_private import STACK
from torchmoo._errors import NotFiniteError, WarnOnce

_Loss: TypeAlias = Tensor | float | None
LossesLike: TypeAlias = Tensor | Sequence[_Loss] | Mapping[str, _Loss]
# A position in a sequence of losses, or a name in a dict. Tasks are kept in sorted order.
Task: TypeAlias = int | str
Tasks: TypeAlias = tuple[Task, ...]
ByTask: TypeAlias = dict[Task, float]

_MOST_NAMES = 12  # More would not be read in a message.


class Losses(NamedTuple):
    """The losses of one call."""

    listed: Tasks
    scalars: dict[Task, Tensor]  # Those of the tasks that are present.
    vector: Tensor | None  # The tensor that they came in, if they came in one.
    metrics: dict[Task, Tensor]  # The entries of a dict that have no gradient.

    def values(self) -> ByTask:
        if not self.scalars:
            return {}
        parts = list(self.scalars.values())
        if self.vector is not None and len(self.scalars) == len(self.listed):
            parts = [self.vector]
        return dict(zip(self.scalars, packed(parts).tolist(), strict=True))

    def negated(self) -> "Losses":
        with torch.enable_grad():
            scalars = {task: -loss for task, loss in self.scalars.items()}
        return Losses(self.listed, scalars, None, {})

    def roots(self) -> tuple[list[Tensor], list[GradientEdge]]:
        """The tensors to differentiate, which may be one vector; and where each task starts."""
        scalars = list(self.scalars.values())
        vector = self.vector
        if vector is None or not scalars:
            return scalars, list(map(get_gradient_edge, scalars))
        edges = _stacked(vector)
        if edges:  # From behind a stack, a task would seem to use every head.
            return scalars, [GradientEdge(*edges[int(task)]) for task in self.scalars]
        return [vector], [get_gradient_edge(vector)] * len(scalars)


def read_scalars(given: object, *, metrics: bool) -> dict[Task, Tensor | None]:
    """Each task's loss, whether or not it has a gradient."""
    if isinstance(given, Tensor):
        if given.ndim != 1:
            raise ValueError(
                f"A tensor of losses must be 1-D, one entry a task, but has shape "
                f"{tuple(given.shape)}. Do not sum the tasks: optimizer.backward and combine "
                "take them apart. For a single task pass [loss]."
            )
        if len(given) and not given.is_complex():
            return dict(enumerate(given.unbind()))
        named = dict[Task, object](enumerate(given))
    elif isinstance(given, Mapping):
        if not all(isinstance(name, str) for name in given):
            raise TypeError(f"Task names must be strings, not {list(given)}.")
        named = {plain_name(name): given[name] for name in sorted(given)}
        if metrics:
            named |= {name: torch.tensor(v) for name, v in named.items() if type(v) in (int, float)}
    elif isinstance(given, Sequence):
        named = dict(enumerate(given))
    else:
        raise TypeError(
            "losses must be a sequence of scalars, a 1-D tensor or a dict of named scalars, "
            f"not {type(given).__name__}."
        )
    if not named and not isinstance(given, Mapping):
        raise ValueError("There are no losses. Pass one loss for each task.")
    return {task: _scalar(task, loss) for task, loss in named.items()}


def read_losses(given: object, *, metrics: set[Task] | None = None) -> Losses:
    """The losses that are to be differentiated. A constant zero is an absent task.

    Models return dicts that also hold metrics. Unless ``metrics`` is None, any other constant is
    taken for one. Those that it names already are not read from the device again.
    """
    with torch.enable_grad():  # The entries of a vector must stay in its graph.
        named = read_scalars(given, metrics=metrics is not None)
    vector = given if isinstance(given, Tensor) else None
    edges = () if vector is None else _stacked(vector)

    scalars = {}
    others = {}
    for position, (task, loss) in enumerate(named.items()):
        if loss is None:
            continue
        has_gradient = edges[position][0] is not None if edges else loss.requires_grad
        if has_gradient:
            scalars[task] = loss
        else:
            others[task] = loss

    known = metrics if metrics and scalars else ()
    constants = {task: loss for task, loss in others.items() if task in known or loss != 0}
    may_have_metrics = metrics is not None and scalars and isinstance(given, Mapping)
    if constants and not may_have_metrics:
        raise ValueError(
            f"The loss of task {next(iter(constants))!r} is detached: it does not require a "
            "gradient. Compute it without detach(), item() or no_grad(), or pass None to leave "
            "the task out of this batch."
        )
    listed = tuple(task for task in named if task not in constants)
    return Losses(listed, scalars, vector, constants)


def note_metrics(losses: Losses, metrics: set[Task], warn_once: WarnOnce) -> None:
    """Add the names of new metrics to the known ones, with a warning."""
    new = [name for name in losses.metrics if name not in metrics]
    if new:
        warn_once(
            f"{names_of(new)}: no gradient, so this is taken for a metric, which adds to the "
            "value but is not trained. If it is a loss, compute it without detach() or item()."
        )
        metrics.update(new)


def names_of(tasks: Sequence[Task]) -> str:
    """For a message, as in "'a', 'b' and 'c'"."""
    names = [repr(task) for task in sorted(tasks)[:_MOST_NAMES]]
    if len(tasks) > _MOST_NAMES:
        names.append(f"{len(tasks) - _MOST_NAMES} more")
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"


def plain_name(name: str) -> str:
    """A member of an Enum of strings counts as its value, which is what a checkpoint keeps."""
    return str.__str__(name)


def check_same_form(known: Tasks, new: Tasks) -> None:
    """As `join_tasks` does, but at no cost for names."""
    if known and new and (isinstance(known[0], int) or isinstance(new[0], int)) and known != new:
        join_tasks(known, new)


def join_tasks(*several: Tasks) -> Tasks:
    """Names may come and go. A sequence has only its positions, so it must keep its length."""
    listings = {tasks for tasks in several if tasks}
    if len(listings) == 1:
        return listings.pop()
    if any(isinstance(tasks[0], int) for tasks in listings):
        described = [
            str(list(tasks)) if isinstance(tasks[0], str) else f"a sequence of {len(tasks)}"
            for tasks in dict.fromkeys(several)
            if tasks
        ]
        raise ValueError(
            f"The tasks changed from {described[0]} to {described[1]}. Pass None for a task that "
            "is absent, or use a dict from the start, where names may come and go."
        )
    return tuple(sorted({task for tasks in listings for task in tasks}))


def add_by_task(terms: Iterable[ByTask], divisor: int = 1) -> ByTask:
    total: ByTask = {}
    for term in terms:
        for task, value in term.items():
            total[task] = total.get(task, 0.0) + value
    return {task: total[task] / divisor for task in sorted(total)}


def require_finite(what: str, tasks: Iterable[Task], values: Iterable[float]) -> None:
    pairs = zip(tasks, values, strict=True)
    culprits = [repr(task) for task, value in pairs if not math.isfinite(value)]
    if culprits:
        raise NotFiniteError(
            f"The {what} of task {', '.join(culprits)} is not finite (NaN or infinite). Nothing "
            "was changed: skip this batch, or pass None for the task. If it recurs, lower lr. In "
            "float16 use a GradScaler, which optimizer.backward takes as scaler=."
        )


def not_finite(losses: ByTask, known: NotFiniteError | None = None) -> NotFiniteError:
    """The error for a step whose gradient is not finite. It blames a loss if it can."""
    try:
        require_finite("loss", losses, losses.values())
    except NotFiniteError as error:
        return error
    return known or NotFiniteError(
        "The gradient is not finite (NaN or infinite). Nothing was changed: skip this batch. "
        "If it recurs, lower lr. In float16 use a GradScaler."
    )


def _stacked(vector: Tensor) -> tuple[Any, ...]:
    """The edges into the tensor, if `torch.stack` made it."""
    node = vector.grad_fn
    return node.next_functions if node is not None and node.name() == STACK else ()


def _scalar(task: Task, loss: object) -> Tensor | None:
    if type(loss) is Tensor and not loss.ndim and not loss.is_complex():  # The usual case.
        return loss
    if loss is None or (isinstance(loss, Real) and float(loss) == 0):
        return None
    if not isinstance(loss, Tensor) or loss.is_complex():
        kind = loss.dtype if isinstance(loss, Tensor) else type(loss).__name__
        raise TypeError(
            f"The loss of task {task!r} must be a real tensor, not {kind}. "
            "Pass None for a task that is absent from this batch."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The loss of task {task!r} must be a scalar, but has shape {tuple(loss.shape)}. "
            "Reduce it with mean() or sum()."
        )
    return loss.reshape(()) if loss.ndim else loss
