"""A step in the making, and the parameters that it will move."""

from collections.abc import Container, Iterator, MutableMapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchmoo._autodiff.losses import Task
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.vectors import Vectors, working_dtype
from torchmoo._optim.state import State

if TYPE_CHECKING:
    from torchmoo._optim.run import Run

Group: TypeAlias = dict[str, Any]
# One size for all the tensors of a list, or a tensor for each that broadcasts against it.
StepSizes: TypeAlias = float | list[Tensor]
# How θ is chosen. All but the first two are in weighting.py.
Kind: TypeAlias = Literal["algorithm 1", "algorithm 2", "floored", "equal", "tracked", "custom"]

MOMENTUM = "momentum_buffer"  # SGD's own name for it
_PART = 1 << 19  # entries, which stay in a CPU's cache through the several passes of an update


class Part(NamedTuple):
    """Some parameters of one group, with all that their update needs."""

    group: Group
    indices: list[int]
    points: list[Tensor]
    momenta: list[Tensor]
    gradients: list[Tensor]
    sizes: StepSizes


@dataclass(slots=True)
class Draft:
    """`state` is a copy, which only `step` adopts. So a failed or skipped step leaves no trace."""

    run: "Run"
    groups: list[Group]
    tensors: MutableMapping[Tensor, Any]  # torch's own `optimizer.state`
    space: Space
    state: State
    is_periodic: bool  # some steps go without computing the per-task gradients
    kind: Kind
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

    def in_parts(self, wanted: Container[int]) -> Iterator[tuple[Group, list[int]]]:
        """As `by_group`, but on a CPU in parts that fit its cache."""
        points = self.space.points
        for group, indices in self.by_group(wanted):
            part, entries = [], 0
            for index in indices:
                part.append(index)
                entries += points[index].numel() if points[index].is_cpu else 0
                if entries >= _PART or index == indices[-1]:
                    yield group, part
                    part, entries = [], 0

    def state_of(self, index: int) -> dict[str, Any]:
        """A parameter's state, or an empty dict."""
        entry: dict[str, Any] = self.tensors.get(self.space.params[index], {})
        return entry

    def existing(self, name: str) -> Vectors:
        """One tensor of the state, for the parameters that have it."""
        states = enumerate(map(self.tensors.get, self.space.params))
        return self.space.local({i: state[name] for i, state in states if state and name in state})

    def buffers(self, name: str, indices: list[int]) -> list[Tensor]:
        """One tensor of the state, which starts as zeros, for updating."""
        buffers = {}
        for index in indices:
            state = self.tensors[param := self.space.params[index]]
            if name not in state:
                state[name] = zeros_for(param)
            buffers[index] = state[name]
        return list(self.space.local(buffers).values())


def zeros_for(param: Tensor) -> Tensor:
    return torch.zeros_like(param, dtype=working_dtype(param))
