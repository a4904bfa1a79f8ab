"""Read the losses that a user passes, and refuse those that cannot be differentiated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchmoo._autodiff.vectors import to_floats

LossesLike: TypeAlias = Tensor | Sequence[Tensor | None] | Mapping[str, Tensor | None]
# Positions for a sequence of losses, sorted names for a dict.
Tasks: TypeAlias = tuple[int | str, ...]


@dataclass(frozen=True)
class Losses:
    """The losses of one call."""

    tasks: Tasks
    scalars: dict[int, Tensor]  # by position, for the tasks that are present
    stacked: Tensor | None = None  # the 1-D tensor that they came in, if they did

    def values(self) -> Tensor:
        return _by_task(self.scalars, len(self.tasks))

    def detached(self) -> "Losses":
        return Losses(self.tasks, {task: loss.detach() for task, loss in self.scalars.items()})

    def tangents(self) -> Tensor:
        """The derivatives that forward mode carried to the losses."""
        found = {task: forward_ad.unpack_dual(loss).tangent for task, loss in self.scalars.items()}
        return _by_task({task: t for task, t in found.items() if t is not None}, len(self.tasks))

    def roots(self) -> dict[int, GradientEdge]:
        """Where each task's backward pass starts."""
        stack = None if self.stacked is None else self.stacked.grad_fn
        roots = {}
        for task, loss in self.scalars.items():
            if stack is not None and stack.name() == "StackBackward0":
                # From behind the stack, a task would seem to depend on every head.
                node, output = stack.next_functions[task]
                if node is not None:
                    roots[task] = GradientEdge(node, output)
            elif loss.requires_grad:
                roots[task] = get_gradient_edge(loss)
            if task not in roots:
                raise ValueError(
                    f"The loss of task {self.tasks[task]!r} is detached: it does not require a "
                    "gradient. Compute it without detach(), item() or no_grad(), or pass None "
                    "to leave the task out of this batch."
                )
        return roots


def read_losses(losses: object) -> Losses:
    if isinstance(losses, Tensor):
        if losses.ndim != 1:
            raise ValueError(
                f"A tensor of losses must be 1-D, one entry a task, but has shape "
                f"{tuple(losses.shape)}. Do not sum the tasks; for a single task pass [loss]."
            )
        with torch.enable_grad():
            named = dict[int | str, object](enumerate(losses.unbind()))
    elif isinstance(losses, Mapping):
        if not all(isinstance(name, str) for name in losses):
            raise TypeError(f"Task names must be strings, not {list(losses)}.")
        named = {name: losses[name] for name in sorted(losses)}
    elif isinstance(losses, Sequence):
        named = dict(enumerate(losses))
    else:
        raise TypeError(
            "losses must be a sequence of scalars, a 1-D tensor or a dict of named scalars, "
            f"not {type(losses).__name__}."
        )
    if not named:
        raise ValueError("There are no losses. Pass one loss for each task.")
    scalars = {
        position: _scalar(task, loss)
        for position, (task, loss) in enumerate(named.items())
        if loss is not None
    }
    return Losses(tuple(named), scalars, losses if isinstance(losses, Tensor) else None)


def check_same_tasks(known: Tasks, given: Tasks) -> None:
    if known != given:
        raise ValueError(
            f"The tasks changed from {_describe(known)} to {_describe(given)}. Pass every task in "
            "every call, with None for one that is absent. Other tasks need a new optimizer."
        )


def _by_task(scalars: Mapping[int, Tensor], size: int) -> Tensor:
    """A float64 vector on the CPU, with zeros for the other tasks."""
    found = dict(zip(scalars, to_floats(list(scalars.values())), strict=True))
    return torch.tensor([found.get(task, 0.0) for task in range(size)], dtype=torch.float64)


def _scalar(task: int | str, loss: object) -> Tensor:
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
    if loss.ndim == 0:
        return loss
    with torch.enable_grad():
        return loss.reshape(())


def _describe(tasks: Tasks) -> str:
    return str(list(tasks)) if isinstance(tasks[0], str) else f"a sequence of {len(tasks)}"
