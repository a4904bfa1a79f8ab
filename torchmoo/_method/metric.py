"""The step sizes S, and the weight decay that goes with them."""

import math
from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torchmoo._autodiff import internals as each
from torchmoo._autodiff.stored import Diagonal
from torchmoo._autodiff.vectors import Vectors, widened
from torchmoo._method.move import Nesterov
from torchmoo._method.setup import Group, Part, Setup, zeros_for


@dataclass
class MetricState:
    step_factor: float = 1.0  # what backtracking has left of lr


class LearningRate:
    """S = lr in each group, with L2 decay."""

    def __init__(self, setup: Setup, state: MetricState) -> None:
        self.state = MetricState(state.step_factor)
        self._setup = setup

    @staticmethod
    def blank_state(param: Tensor) -> dict[str, object]:
        return {}

    def step_size(self, group: Group) -> float:
        return float(group["lr"]) * (self.state.step_factor if group.get("backtracking") else 1.0)

    def unit(self) -> float:
        """The largest step size."""
        return max(map(self.step_size, self._setup.groups))

    def relative(self, reach: Container[int]) -> Diagonal:
        """S over `unit`, as far as it is known before the step's gradient is."""
        return {index: share for _, indices, share in self._shares(reach) for index in indices}

    def drift(self, momentum: Vectors, reach: Container[int]) -> Vectors:
        """Where the parameters would go without the tasks. A gradient that all share shifts u."""
        drift = dict(momentum)
        for group, indices in self._setup.by_group(reach):
            if decay := group["weight_decay"]:
                for index in indices:
                    shift = self._setup.space.points[index] * (-self.step_size(group) * decay)
                    drift[index] = drift[index] + shift if index in drift else shift
        return drift

    def __call__(self, gradient: Vectors, factor: float = 1.0, age: int = 0) -> Iterator[Part]:
        """Give ``factor`` times the step's gradient its step sizes, a part at a time."""
        for group, indices in self._setup.in_parts(gradient):
            points = [self._setup.space.points[index] for index in indices]
            gradients = [gradient[index] for index in indices]
            part = Part(group, indices, points, gradients, self.step_size(group))
            yield self._sized(part, factor, age)

    def _sized(self, part: Part, factor: float, age: int) -> Part:
        if factor != 1:
            part = part._replace(gradients=[gradient * factor for gradient in part.gradients])
        if not (decay := part.group["weight_decay"]):
            return part
        decayed = each.add_each(part.gradients, part.points, alpha=decay)
        return part._replace(gradients=list(decayed))

    def _shares(self, reach: Container[int]) -> list[tuple[Group, list[int], float]]:
        unit = self.unit()
        groups = self._setup.by_group(reach)
        return [(g, indices, self.step_size(g) / unit if unit else 1.0) for g, indices in groups]


class Adam(LearningRate):
    """S = lr (1 − β₁) / (√v̂ + eps), with decoupled decay. Ours, not the paper's.

    Momentum sums 1/(1 − β₁) such steps, which makes Adam's. v is the second moment of `.grad`
    itself, so that a step has Adam's size whatever was added to it.
    """

    @staticmethod
    def blank_state(param: Tensor) -> dict[str, object]:
        return {"exp_avg_sq": zeros_for(param), "step": 0}

    def relative(self, reach: Container[int]) -> Diagonal:
        """By the last step's v. A coordinate that has had no gradient has no size yet."""
        setup, groups = self._setup, self._shares(reach)
        known, points = setup.existing("exp_avg_sq"), setup.space.points
        kinds = {
            index: (position, _steps(setup.state_of(index)))
            for position, (_, indices, _) in enumerate(groups)
            for index in indices
        }
        is_first = not any(steps for _, steps in kinds.values())

        def entries(indices: list[int]) -> Tensor:
            found = []
            # Parameters that are alike take one set of calls, since calls cost the most.
            for (position, steps), alike in groupby(indices, kinds.__getitem__):
                group, _, share = groups[position]
                if steps:
                    v = each.end_to_end([known[index] for index in alike])
                    found.append(_adams_sizes(group, [v], [steps], share)[0].mul_(v.sign()))
                else:
                    found += [torch.full_like(points[i], share * is_first) for i in alike]
            return each.end_to_end(found)

        return entries

    def drift(self, momentum: Vectors, reach: Container[int]) -> Vectors:
        return momentum

    def _sized(self, part: Part, factor: float, age: int) -> Part:
        group, setup, lr = part.group, self._setup, self.step_size(part.group)
        gradients = [widened(gradient) for gradient in part.gradients]
        moments, beta = setup.buffers("exp_avg_sq", part.indices), group["betas"][1]
        each.mul_each_(moments, beta)
        each.addcmul_each_(moments, gradients, gradients, value=(1 - beta) * factor**2)
        states = [setup.state_of(index) for index in part.indices]
        for state in states:
            state["step"] = _steps(state) + 1
        if setup.is_auto:  # while β is still growing, the momentum sums fewer steps
            factor *= (1 - Nesterov.beta(group, float(age))) / (1 - group["betas"][0])
        sizes = _adams_sizes(group, moments, [state["step"] for state in states], lr * factor)
        if group["weight_decay"]:
            each.mul_each_(part.points, 1 - lr * group["weight_decay"])
        return part._replace(gradients=gradients, sizes=sizes)


def _steps(state: dict[str, Any]) -> int:
    return int(state.get("step", 0))


def _adams_sizes(group: Group, v: list[Tensor], steps: list[int], lr: float) -> list[Tensor]:
    beta1, beta2 = group["betas"]
    corrections = [math.sqrt(1 - beta2**count) for count in steps]
    sizes = list(each.sqrt_each(v))
    each.add_each_(sizes, [group["eps"] * correction for correction in corrections])
    for size, correction in zip(sizes, corrections, strict=True):
        torch.div(lr * (1 - beta1) * correction, size, out=size)
    return sizes
