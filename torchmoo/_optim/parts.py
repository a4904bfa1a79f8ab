"""What an update works on: parts of the parameters, each with its gradient and its step size."""

from collections.abc import Container, Iterator
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.stored import Diagonal
from torchmoo._autodiff.vectors import Vectors, working_dtype
from torchmoo._optim.state import MOMENTUM, Draft, Group

# One size for all the tensors of a list, or a tensor for each that broadcasts against it.
StepSizes: TypeAlias = float | list[Tensor]

_PART = 1 << 19  # entries, which stay in a CPU's cache through the several passes of an update


class Part(NamedTuple):
    """Some parameters of one group, with all that their update needs."""

    group: Group
    indices: list[int]
    points: list[Tensor]
    momenta: list[Tensor]
    gradients: list[Tensor]
    step_sizes: StepSizes


def parts_of(draft: Draft, gradient: Vectors, has_momentum: bool) -> Iterator[Part]:
    """A part for each group, or on a CPU as many as it takes for each to fit the cache."""
    points = draft.space.points
    for group, indices in draft.by_group(gradient):
        some, entries = [], 0
        for index in indices:
            some.append(index)
            entries += points[index].numel() if points[index].is_cpu else 0
            if entries >= _PART or index == indices[-1]:
                momenta = buffers(draft, MOMENTUM, some) if has_momentum else []
                mine, gradients = [points[i] for i in some], [gradient[i] for i in some]
                yield Part(group, some, mine, momenta, gradients, draft.step_size(group))
                some, entries = [], 0


def buffers(draft: Draft, name: str, indices: list[int]) -> list[Tensor]:
    """One tensor of each parameter's state, which starts as zeros."""
    tensors = {}
    for index in indices:
        state = draft.param_state[param := draft.space.params[index]]
        if name not in state:
            state[name] = zeros_for(param)
        tensors[index] = state[name]
    return list(draft.space.local(tensors).values())


def zeros_for(param: Tensor) -> Tensor:
    return torch.zeros_like(param, dtype=working_dtype(param))


def with_l2_decay(part: Part, factor: float) -> Part:
    """The gradients times ``factor``, plus that of the weight decay."""
    gradients = part.gradients if factor == 1 else internals.mul_each(part.gradients, factor)
    if decay := part.group["weight_decay"]:
        gradients = internals.add_each(gradients, part.points, alpha=decay)
    return part._replace(gradients=list(gradients))


def plain_qp_terms(draft: Draft, u: Vectors, used: Container[int]) -> tuple[Vectors, Diagonal]:
    """The QP's u, shifted by the decay that all tasks share; and its relative step sizes."""
    u, sizes = dict(u), dict[int, float]()
    for group, indices, share in draft.relative_step_sizes(used):
        sizes |= dict.fromkeys(indices, share)
        for index in indices if (decay := group["weight_decay"]) else ():
            shift = draft.space.points[index] * (-draft.step_size(group) * decay)
            u[index] = u[index] + shift if index in u else shift
    return u, sizes
