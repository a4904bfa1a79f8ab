"""What the stages are given: an optimizer's options and parameters, as they are now."""

from collections.abc import Callable, Container, Iterator, MutableMapping
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchmoo._autodiff.space import Space
from torchmoo._autodiff.vectors import Vectors, working_dtype
from torchmoo._balance.weights import Weights

Group: TypeAlias = dict[str, Any]
Weighting: TypeAlias = Callable[[Tensor], Any]
# One size for all the tensors of a list, or a tensor for each that broadcasts against it.
StepSizes: TypeAlias = float | list[Tensor]

_PART = 1 << 19  # entries


class Part(NamedTuple):
    """The share of a step that falls to some parameters of one group."""

    group: Group
    indices: list[int]
    points: list[Tensor]
    gradients: list[Tensor]
    sizes: StepSizes


class Setup(NamedTuple):
    groups: list[Group]
    state: MutableMapping[Tensor, Any]
    space: Space
    steps: int  # taken so far
    periodic: bool  # whether some steps go without a measurement
    weighting: Weighting | None
    warn_once: Callable[[str], None]
    weights: Weights

    @property
    def options(self) -> Group:
        """For the options that all groups share."""
        return self.groups[0]

    @property
    def is_auto(self) -> bool:
        return bool(self.groups[0]["normalize"] == "auto")

    def by_group(self, wanted: Container[int]) -> Iterator[tuple[Group, list[int]]]:
        start = 0
        for group in self.groups:
            end = start + len(group["params"])
            if indices := [index for index in range(start, end) if index in wanted]:
                yield group, indices
            start = end

    def in_parts(self, wanted: Container[int]) -> Iterator[tuple[Group, list[int]]]:
        """As `by_group`, but on a CPU in parts that stay in its cache through a step's passes."""
        for group, indices in self.by_group(wanted):
            part, entries = [], 0
            for index in indices:
                point = self.space.points[index]
                part.append(index)
                entries += point.numel() if point.is_cpu else 0
                if entries >= _PART or index == indices[-1]:
                    yield group, part
                    part, entries = [], 0

    def state_of(self, index: int) -> dict[str, Any]:
        """A parameter's state, for reading."""
        found: dict[str, Any] = self.state.get(self.space.params[index], {})
        return found

    def existing(self, name: str) -> Vectors:
        """One tensor of the state, for the parameters that have it."""
        states = enumerate(map(self.state.get, self.space.params))
        return self.space.local({i: state[name] for i, state in states if state and name in state})

    def buffers(self, name: str, indices: list[int]) -> list[Tensor]:
        """One tensor of the state, which starts as zeros, for updating."""
        found = {}
        for index in indices:
            param = self.space.params[index]
            state = self.state[param]
            if name not in state:
                state[name] = zeros_for(param)
            found[index] = state[name]
        return list(self.space.local(found).values())


def zeros_for(param: Tensor) -> Tensor:
    return torch.zeros_like(param, dtype=working_dtype(param))
