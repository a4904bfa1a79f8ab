"""Smooth test problems. Each takes one point or a batch, so ``vectorized=True`` is allowed.

>>> problem = example2()
>>> problem(problem.starts(5)).shape
torch.Size([5, 2])
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

__all__ = ["Problem", "example1", "example2", "fds", "fonseca_fleming", "jos1"]

_SEED_OFFSET = 1_000_003  # It keeps the coefficients' random numbers apart from the starts'.


@dataclass(frozen=True)
class Problem:
    """``m`` objectives of ``n`` variables, with starts drawn from [−radius, radius]ⁿ."""

    name: str
    n: int
    m: int
    radius: float
    f: Callable[[Tensor], Tensor] = field(repr=False)

    def __post_init__(self) -> None:
        if self.n < 1:
            raise ValueError(f"n must be 1 or more, not {self.n}.")

    def __call__(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != (self.n,):
            raise ValueError(f"{self.name} has {self.n} variables, but x is {tuple(x.shape)}.")
        return self.f(x)

    def starts(self, count: int, seed: int = 0) -> Tensor:
        """Uniform random points of shape (count, n), in float64 on the CPU."""
        return self.radius * _uniform(torch.Generator("cpu").manual_seed(seed), count, self.n)


def example1(seed: int = 0) -> Problem:
    """The paper's convex example: three objectives of 20 variables.

    fᵢ(x) = log Σⱼ exp(aᵢⱼᵀx − bᵢⱼ), with a and b drawn from [−1, 1].
    """
    A, b = (part.flatten(0, 1) for part in _example1_coefficients(seed))

    def f(x: Tensor) -> Tensor:
        exponents = x @ A.to(x).T - b.to(x)
        return torch.logsumexp(exponents.unflatten(-1, (3, 50)), -1)

    return Problem("Example 1", 20, 3, 15.0, f)


def example2() -> Problem:
    """The paper's nonconvex example, from Witting. Its Pareto set is the whole line x₁ = −x₂."""

    def f(x: Tensor) -> Tensor:
        total = x[..., 0] + x[..., 1]
        difference = x[..., 0] - x[..., 1]
        roots = (1 + total**2).sqrt() + (1 + difference**2).sqrt()
        common = roots / 2 + 0.6 * (-(difference**2)).exp()
        return torch.stack([common + difference / 2, common - difference / 2], dim=-1)

    return Problem("Example 2", 2, 2, 2.0, f)


def jos1(n: int = 50) -> Problem:
    """Jin, Olhofer and Sendhoff's: the means of x² and of (x − 2)². Its front is √f₁ + √f₂ = 2."""

    def f(x: Tensor) -> Tensor:
        return torch.stack([x.square().mean(-1), (x - 2).square().mean(-1)], dim=-1)

    return Problem("JOS1", n, 2, 4.0, f)


def fds(n: int = 10) -> Problem:
    """Fliege, Graña Drummond and Svaiter's three convex objectives, of very unequal scales."""

    def f(x: Tensor) -> Tensor:
        i = torch.arange(1, n + 1, dtype=x.dtype, device=x.device)
        quartic = (i * (x - i) ** 4).sum(-1) / n**2
        growth = x.mean(-1).exp() + x.square().sum(-1)
        decay = (i * (n - i + 1) * (-x).exp()).sum(-1) / (n * (n + 1))
        return torch.stack([quartic, growth, decay], dim=-1)

    return Problem("FDS", n, 3, 2.0, f)


def fonseca_fleming(n: int = 3) -> Problem:
    """Fonseca and Fleming's 1 − exp(−‖x ∓ 1/√n‖²). Weighted sums miss its concave front."""

    def f(x: Tensor) -> Tensor:
        shift = 1 / math.sqrt(n)
        squares = torch.stack([(x - shift).square().sum(-1), (x + shift).square().sum(-1)], dim=-1)
        return -torch.expm1(-squares)

    return Problem("Fonseca–Fleming", n, 2, 2.0, f)


def _example1_coefficients(seed: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator("cpu").manual_seed(seed + _SEED_OFFSET)
    return _uniform(generator, 3, 50, 20), _uniform(generator, 3, 50)


def _uniform(generator: torch.Generator, *shape: int) -> Tensor:
    return 2 * torch.rand(*shape, generator=generator, dtype=torch.float64, device="cpu") - 1
