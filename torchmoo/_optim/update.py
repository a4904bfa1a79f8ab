"""The last stage: move the parameters along `.grad`, group by group and part by part."""

from collections.abc import Container, Iterable, Iterator, MutableMapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.stored import Diagonal
from torchmoo._autodiff.vectors import Vectors, working_dtype

Group: TypeAlias = dict[str, Any]
# One size for all the tensors of a list, or a tensor for each that broadcasts against it.
StepSizes: TypeAlias = float | list[Tensor]

MOMENTUM = "momentum_buffer"  # SGD's own name for it
_PART = 1 << 19  # entries, which stay in a CPU's cache through the several passes of an update


class Part(NamedTuple):
    """Some parameters of one group, with all that their update needs."""

    group: Group
    indices: list[int]
    points: list[Tensor]
    momenta: list[Tensor]
    gradients: list[Tensor]
    step_size: float  # the group's
    step_sizes: StepSizes  # the coordinates'


@dataclass
class Update:
    """An optimizer's groups and state, as one call sees them. A subclass says how to `move`."""

    groups: list[Group]
    state: MutableMapping[Tensor, Any]  # torch's own `optimizer.state`
    space: Space
    step_sizes: list[float]  # for each group

    buffers: ClassVar[tuple[str, ...]] = (MOMENTUM,)  # in each parameter's state
    looks_ahead: ClassVar[bool] = False  # the parameters hold y, and not the iterate x
    is_adaptive: ClassVar[bool] = False

    def move(self, parts: Iterable[Part], age: int) -> int:
        """Move the parameters and the momentum. Return the paper's k, which was ``age`` before."""
        raise NotImplementedError

    def beta(self, group: Group, k: int) -> float:
        """The momentum's factor in step k."""
        raise NotImplementedError

    def momentum(self) -> Vectors:
        """u, for the parameters that have one. A group whose lr is 0 stands still."""
        params, u = self.space.params, dict[int, Tensor]()
        for _, indices, size in self.by_group(range(len(params))):
            states = ((index, self.state.get(params[index])) for index in indices if size)
            u |= {index: state[MOMENTUM] for index, state in states if state and MOMENTUM in state}
        return self.space.local(u) if self.space.sharded else u

    def qp_terms(self, u: Vectors, used: Container[int]) -> tuple[Vectors, Diagonal]:
        """The QP's u, shifted by the decay that all tasks share; and its relative step sizes."""
        u, shares, largest = dict(u), dict[int, float](), max(self.step_sizes)
        for group, indices, size in self.by_group(used):
            shares |= dict.fromkeys(indices, size / largest if largest else 1.0)
            for index in indices if (decay := group["weight_decay"]) else ():
                shift = self.space.points[index] * (-size * decay)
                u[index] = u[index] + shift if index in u else shift
        return u, shares

    def parts(self, gradient: Vectors, factor: float, age: int) -> Iterator[Part]:
        """A part for each group, or on a CPU as many as it takes for each to fit the cache.

        Each is made only when its turn comes, so that it stays there.
        """
        points = self.space.points
        for group, indices, size in self.by_group(gradient):
            some, entries = [], 0
            for index in indices:
                some.append(index)
                entries += points[index].numel() if points[index].is_cpu else 0
                if entries >= _PART or index == indices[-1]:
                    momenta = self.tensors(MOMENTUM, some) if self.buffers else []
                    mine, gradients = [points[i] for i in some], [gradient[i] for i in some]
                    part = Part(group, some, mine, momenta, gradients, size, size)
                    yield self.prepared(part, factor, age)
                    some, entries = [], 0

    def prepared(self, part: Part, factor: float, age: int) -> Part:
        """The gradients times ``factor``, plus that of the weight decay."""
        if factor != 1:
            part = part._replace(gradients=list(internals.mul_each(part.gradients, factor)))
        if decay := part.group["weight_decay"]:
            decayed = internals.add_each(part.gradients, part.points, alpha=decay)
            part = part._replace(gradients=list(decayed))
        return part

    def by_group(self, wanted: Container[int]) -> Iterator[tuple[Group, list[int], float]]:
        """With each group's step size. Parameters go by their position among all the groups'."""
        start = 0
        for group, size in zip(self.groups, self.step_sizes, strict=True):
            end = start + len(group["params"])
            if indices := [index for index in range(start, end) if index in wanted]:
                yield group, indices, size
            start = end

    def tensors(self, name: str, indices: list[int]) -> list[Tensor]:
        """This rank's part of one tensor of each parameter's state, which starts as zeros."""
        tensors = {}
        for index in indices:
            state = self.state[param := self.space.params[index]]
            if name not in state:
                state[name] = zeros_for(param)
            tensors[index] = state[name]
        return list((self.space.local(tensors) if self.space.sharded else tensors).values())

    @classmethod
    def blank_state(cls, param: Tensor) -> dict[str, object]:
        return {name: zeros_for(param) for name in cls.buffers}


def zeros_for(param: Tensor) -> Tensor:
    return torch.zeros_like(param, dtype=working_dtype(param))
