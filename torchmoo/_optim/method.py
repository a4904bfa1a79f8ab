"""What a method supplies to the life cycle: how to choose the weights, and how to move."""

from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmoo import _rules as rules
from torchmoo._autodiff.stored import StoredJacobian
from torchmoo._autodiff.vectors import Vectors, to_floats, working_dtype
from torchmoo._optim.gathering import Gathered
from torchmoo._optim.parts import Part
from torchmoo._optim.progress import Progress
from torchmoo._optim.weighting import Choice, row_scales
from torchmoo._qp import SOLVERS


class Method:
    """A short-lived view of an optimizer's groups and state. By itself, steepest descent."""

    name: ClassVar[str] = "SteepestDescent"
    solvers: ClassVar[tuple[str, ...]] = SOLVERS
    has_momentum: ClassVar[bool] = False
    looks_ahead: ClassVar[bool] = False

    def __init__(
        self,
        groups: list[dict[str, Any]],
        state: MutableMapping[Tensor, Any],
        progress: Progress,
    ) -> None:
        self.groups = groups
        self.options = groups[0]
        self.state = state
        self.progress = progress
        self.params: list[Tensor] = [param for group in groups for param in group["params"]]

    @staticmethod
    def check(options: Mapping[str, Any]) -> None:
        """Refuse options that are in range, but not for this method."""

    @property
    def backtracks(self) -> bool:
        return bool(self.options.get("backtracking"))

    @property
    def solves_qp(self) -> bool:
        return True

    @property
    def must_store(self) -> bool:
        """Whether this step needs more than G u and Gᵀθ from one graph."""
        return self.solves_qp or self.backtracks or self.progress.accumulates

    @property
    def needs_rates(self) -> bool:
        return True

    @property
    def wants_forward_mode(self) -> bool:
        return self.needs_rates and not self.must_store

    def norms(self, gathered: Gathered) -> Tensor:
        """The gradients' norms where G is stored, and zeros where they would cost passes."""
        jacobian = gathered.jacobian
        if self.solves_qp and isinstance(jacobian, StoredJacobian):
            for _, indices in self.by_group(gathered.tally.reach):
                jacobian.gram(indices)  # the QP needs it anyway, and it holds the norms
        return jacobian.norms()

    def choose(self, gathered: Gathered) -> Choice:
        """Solve the QP, with S = lr in each group."""
        jacobian = gathered.jacobian
        assert isinstance(jacobian, StoredJacobian)
        scales = row_scales(gathered, self.options)
        direction = self.momenta()
        grams, weighted = [], []
        for group, indices in self.by_group(gathered.tally.reach):
            size = self.step_size(group)
            grams.append(jacobian.gram(indices))
            weighted.append(size * grams[-1])
            if decay := group["weight_decay"]:  # a gradient that all tasks share shifts u
                for index in indices:
                    shift = self.params[index] * (-size * decay)
                    direction[index] = direction[index] + shift if index in direction else shift
        weights = rules.qp_weights(
            torch.stack(weighted).sum(0), jacobian.rates(direction), scales, self.options["solver"]
        )
        return Choice(weights, scales, self.progress, gram=torch.stack(grams).sum(0))

    def beta(self, group: Mapping[str, Any], age: int) -> float:
        return 0.0

    def move(self, part: Part, beta: float) -> None:
        rules.descend_(part.params, part.gradients, part.sizes)

    def parts(self, gradient: Vectors) -> list[Part]:
        """Line up each group's tensors for `move`. Nothing is changed."""
        parts = []
        for group, indices in self.by_group(gradient):
            params = [self.params[index] for index in indices]
            gradients = [gradient[index] for index in indices]
            if decay := self.l2_decay(group):
                gradients = list(torch._foreach_add(gradients, params, alpha=decay))
            momenta = [self.buffer(p, "momentum_buffer") for p in params if self.has_momentum]
            parts.append(Part(group, indices, params, gradients, momenta, self.step_size(group)))
        return parts

    def apply(self, parts: list[Part], choice: Choice) -> int:
        """Take the step, and return the momentum's new age."""
        age = 0 if self.options.get("restart") and _is_uphill(parts) else self.progress.age + 1
        for part in parts:
            self.move(part, self.beta(part.group, age))
            for param, momentum in zip(part.params, part.momenta, strict=self.has_momentum):
                self.state[param]["momentum_buffer"] = momentum
        return age

    def shrunk(self, factor: float) -> "Method":
        """The same method with smaller steps."""
        progress = replace(self.progress, step_factor=self.progress.step_factor * factor)
        return type(self)(self.groups, self.state, progress)

    def step_size(self, group: Mapping[str, Any]) -> float:
        return float(group["lr"]) * (self.progress.step_factor if self.backtracks else 1.0)

    def l2_decay(self, group: Mapping[str, Any]) -> float:
        return float(group["weight_decay"])

    def momenta(self) -> Vectors:
        """u, for the parameters that have moved."""
        states = enumerate(self.state.get(param, {}) for param in self.params)
        return {i: state["momentum_buffer"] for i, state in states if "momentum_buffer" in state}

    def buffer(self, param: Tensor, name: str) -> Tensor:
        """A tensor of the parameter's state, or zeros that are not yet part of it."""
        found: Tensor | None = self.state.get(param, {}).get(name)
        return torch.zeros_like(param, dtype=working_dtype(param)) if found is None else found

    def by_group(self, wanted: Mapping[int, object]) -> Iterator[tuple[dict[str, Any], list[int]]]:
        start = 0
        for group in self.groups:
            end = start + len(group["params"])
            if indices := [index for index in range(start, end) if index in wanted]:
                yield group, indices
            start = end


def _is_uphill(parts: list[Part]) -> bool:
    terms = []
    for part in parts:
        assert isinstance(part.sizes, float)
        for gradient, momentum in zip(part.gradients, part.momenta, strict=True):
            terms.append(rules.ascent(gradient.reshape(-1), momentum.reshape(-1), part.sizes))
    return sum(to_floats(terms)) > 0
