"""The new y and u."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from torchmoo._autodiff import internals as each
from torchmoo._autodiff.vectors import Array, Vectors
from torchmoo._method.setup import Part, Setup, StepSizes, zeros_for

Age = TypeVar("Age", float, Tensor, Array)
MOMENTUM = "momentum_buffer"


def descend_(points: list[Tensor], gradients: list[Tensor], sizes: StepSizes) -> None:
    """y ← y − S g."""
    if isinstance(sizes, list):
        each.addcmul_each_(points, sizes, gradients, value=-1)
    else:
        each.add_each_(points, gradients, alpha=-sizes)


def coast_(
    points: list[Tensor],
    momenta: list[Tensor],
    gradients: list[Tensor],
    sizes: StepSizes,
    beta: float | Tensor,
) -> None:
    """u ← β (u − S g) and y ← y + u."""
    descend_(momenta, gradients, sizes)
    each.mul_each_(momenta, [beta] * len(momenta) if isinstance(beta, Tensor) else beta)
    each.add_each_(points, momenta)


def ascent(gradient: Tensor, momentum: Tensor, size: float | Tensor) -> Tensor:
    """⟨g, u − S g⟩ along the last dimension. Restart when it is positive: the move is uphill."""
    return (gradient * (momentum - size * gradient)).sum(-1)


@dataclass
class MoveState:
    age: int = 0  # steps since the start or the last restart


class Descent:
    """No momentum."""

    def __init__(self, setup: Setup, state: MoveState) -> None:
        self.state = MoveState(state.age)
        self._setup = setup

    @staticmethod
    def blank_state(param: Tensor) -> dict[str, object]:
        return {}

    @staticmethod
    def beta(options: Mapping[str, Any], age: Age) -> Age | float:
        return 0.0

    @staticmethod
    def move_(part: Part, momenta: list[Tensor], beta: float | Tensor) -> None:
        """The whole formula. At age 0, β leaves the points at the next iterate x."""
        descend_(part.points, part.gradients, part.sizes)

    def momentum(self) -> Vectors:
        """u, for the parameters that have moved."""
        return self._setup.existing(MOMENTUM)

    def lead(self) -> Vectors:
        """How far the parameters are ahead of the paper's iterate x."""
        return {}

    def __call__(self, parts: Iterable[Part]) -> None:
        uphill = False
        if self._setup.options.get("restart"):
            parts = list(parts)
            uphill = self._ascent(parts) > 0
        self.state.age = 0 if uphill else self.state.age + 1
        for part in parts:
            self.move_(part, self._momenta(part), self.beta(part.group, float(self.state.age)))

    def _momenta(self, part: Part) -> list[Tensor]:
        return []

    def _ascent(self, parts: list[Part]) -> float:
        terms = []
        for part in parts:
            assert isinstance(part.sizes, float)
            for gradient, momentum in zip(part.gradients, self._momenta(part), strict=True):
                terms.append(ascent(gradient.reshape(-1), momentum.reshape(-1), part.sizes))
        return self._setup.space.sum(terms)


class Inertial(Descent):
    """A constant β, and gradients at x itself."""

    @staticmethod
    def blank_state(param: Tensor) -> dict[str, object]:
        return {MOMENTUM: zeros_for(param)}

    @staticmethod
    def beta(options: Mapping[str, Any], age: Age) -> Age | float:
        return float(options["momentum"])

    @staticmethod
    def move_(part: Part, momenta: list[Tensor], beta: float | Tensor) -> None:
        coast_(part.points, momenta, part.gradients, part.sizes, beta)

    def _momenta(self, part: Part) -> list[Tensor]:
        return self._setup.buffers(MOMENTUM, part.indices)


class Nesterov(Inertial):
    """A β that grows, and gradients at the look-ahead point."""

    @staticmethod
    def beta(options: Mapping[str, Any], age: Age) -> Age | float:
        if "betas" in options:
            alpha, cap = 3, float(options["betas"][0])
        else:  # OneCycleLR and CyclicLR need a "momentum" to cycle; without them it is 1
            alpha, cap = options["alpha"], float(min(options["max_momentum"], options["momentum"]))
        factor = age / (age + float(alpha))
        return min(factor, cap) if isinstance(factor, float) else factor.clip(max=cap)

    @staticmethod
    def move_(part: Part, momenta: list[Tensor], beta: float | Tensor) -> None:
        descend_(part.points, part.gradients, part.sizes)
        coast_(part.points, momenta, part.gradients, part.sizes, beta)

    def lead(self) -> Vectors:
        return self.momentum()
