"""The test of section 7.2, which a step size has to pass."""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from torchmoo._autodiff.vectors import Array

Number = TypeVar("Number", float, Array)
_DEFAULT_SHRINK = 0.5


def shrink_factors(backtracking: bool | float) -> list[float]:
    """The powers of the paper's σ to try. Beyond 10⁻¹² the search gives up."""
    shrink = _DEFAULT_SHRINK if backtracking is True else backtracking
    return [shrink**trial for trial in range(1 + math.ceil(math.log(1e-12) / math.log(shrink)))]


def allowance(square: Number, size: Number, weight_decay: float) -> Number:
    """‖Δ‖²/2s, less what L2 decay takes: the losses leave the decay out."""
    return 0.5 * square * (1 / size - weight_decay)


def within_quadratic_bound(
    before: Array, after: Array, rates: Array, scales: Array, allowance: Number, eps: float
) -> NDArray[np.bool_]:
    """Whether every task obeys f(w + Δ) ≤ f(w) + ⟨∇f(w), Δ⟩ + ‖Δ‖²/2s.

    ``rates`` is G Δ and ``allowance`` is the last term. The step size never grows back, so
    rounding in f alone must not shrink it.
    """
    # A loss near zero is often a difference of terms as large as the other losses.
    rounding = 8 * eps * abs(before * scales).max(-1, keepdims=True)
    with np.errstate(invalid="ignore", over="ignore"):
        excess = (after - before - rates) * scales - rounding
    return np.asarray((np.isfinite(after) & ((excess <= allowance) | (scales == 0))).all(-1))
