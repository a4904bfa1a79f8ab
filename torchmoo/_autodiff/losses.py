"""Read the losses that a user passes, and refuse those that cannot be differentiated."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchmoo._autodiff.internals import STACK
from torchmoo._autodiff.vectors import to_host

_Loss: TypeAlias = Tensor | float | None
LossesLike: TypeAlias = Tensor | Sequence[_Loss] | Mapping[str, _Loss]
# A position in a sequence of losses, or a name in a dict. Tasks are kept in sorted order.
Task: TypeAlias = int | str
Tasks: TypeAlias = tuple[Task, ...]
ByTask: TypeAlias = dict[Task, float]


class NotFiniteError(ValueError):
    """A loss or gradient is NaN or infinite."""


class Losses(NamedTuple):
    """The losses of one call."""

    listed: Tasks
    scalars: dict[Task, Tensor]  # of the tasks that are present
    roots: dict[Task, GradientEdge]  # where their backward passes start

    def values(self) -> ByTask:
        return dict(zip(self.scalars, to_host(list(self.scalars.values())).tolist(), strict=True))

    def detached(self) -> "Losses":
        return Losses(self.listed, {task: loss.detach() for task, loss in self.scalars.items()}, {})


def read_scalars(given: object) -> dict[Task, Tensor | None]:
    """Each task's loss, whether or not it has a gradient."""
    if isinstance(given, Tensor):
        if given.ndim != 1:
            raise ValueError(
                f"A tensor of losses must be 1-D, one entry a task, but has shape "
                f"{tuple(given.shape)}. Do not sum the tasks; for a single task pass [loss]."
            )
        named = dict[Task, object](enumerate(given.unbind()))
    elif isinstance(given, Mapping):
        if not all(isinstance(name, str) for name in given):
            raise TypeError(f"Task names must be strings, not {list(given)}.")
        named = {name: given[name] for name in sorted(given)}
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


def read_losses(given: object) -> Losses:
    """The losses that are to be differentiated. A constant zero is an absent task."""
    with torch.enable_grad():
        named = read_scalars(given)
    stack = given.grad_fn if isinstance(given, Tensor) else None
    scalars, roots = {}, {}
    for position, (task, loss) in enumerate(named.items()):
        if loss is None:
            continue
        if stack is not None and stack.name() == STACK:
            # From behind the stack, a task would seem to depend on every head.
            node, output = stack.next_functions[position]
            root = None if node is None else GradientEdge(node, output)
        else:
            root = get_gradient_edge(loss) if loss.requires_grad else None
        if root is not None:
            scalars[task], roots[task] = loss, root
        elif loss != 0:
            raise ValueError(
                f"The loss of task {task!r} is detached: it does not require a gradient. Compute "
                "it without detach(), item() or no_grad(), or pass None to leave the task out of "
                "this batch."
            )
    return Losses(tuple(named), scalars, roots)


def join_tasks(*several: Tasks) -> Tasks:
    """Names may come and go. A sequence has only its positions, so it must keep its length."""
    listings = {tasks for tasks in several if tasks}
    if len(listings) > 1 and any(isinstance(tasks[0], int) for tasks in listings):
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
    if culprits := [repr(task) for task, value in pairs if not math.isfinite(value)]:
        raise NotFiniteError(
            f"The {what} of task {', '.join(culprits)} is not finite (NaN or infinite). Nothing "
            "was changed: skip this batch, or pass None for the task. If it recurs, lower lr. In "
            "float16 use a GradScaler, which optimizer.backward takes as scaler=."
        )


def _scalar(task: Task, loss: object) -> Tensor | None:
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
