"""Our small additions to the paper's methods: the momentum's cap, restart, switch and preferences.

`minimize` calls the same functions, so tasks run along the last dimension, and any dimensions
before it are a batch.
"""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmoo._basics.tensors import Array

_NORMALISED_CAP = 0.9  # The paper's β tends to 1, which piles up the noise of minibatches.
_STALL_PATIENCE = 10  # Noise seldom makes so many stalls in a row.


def momentum_cap(max_momentum: float | None, normalizes: bool) -> float:
    if max_momentum is not None:
        return max_momentum
    return _NORMALISED_CAP if normalizes else 1.0


def ascent(gradient: Tensor, u: Tensor, s: float | Tensor) -> Tensor:
    """⟨gradient, xₖ₊₁ − xₖ⟩. `restart` drops the momentum when this is positive."""
    return (gradient * (u - s * gradient)).sum(-1)


def count_stalls(stalls: NDArray[np.int64] | int, slopes: Array) -> NDArray[np.int64]:
    """For how many steps in a row the momentum has raised some loss.

    At a Pareto critical point every direction does, so a long run means that Algorithm 2
    is zigzagging at the front.
    """
    return np.where(slopes.max(-1) > 0, stalls + 1, 0)


def has_switched(
    switch: int | str | None, steps: int, stalls: NDArray[np.int64] | int
) -> NDArray[np.bool_]:
    """Whether Algorithm 2 has handed over to Algorithm 1. Stalls are not counted after that."""
    if isinstance(switch, str):
        return np.asarray(stalls >= _STALL_PATIENCE)
    return np.asarray(switch is not None and steps >= switch)


def preference_as_slopes(scales: Array, preference: Array | None) -> Array:
    """Factors for the rows of a QP, which gives them all one slope.

    A preferred task's row is shorter, so its real loss falls faster. No row grows, so a step size
    that was safe stays safe.
    """
    if preference is None:
        return np.ones_like(scales)
    least = np.where(scales > 0, preference, preference.max()).min(-1, keepdims=True)
    return np.asarray(least / preference)


def preference_as_weights(scales: Array, preference: Array | None) -> Array:
    """Factors for rows that are simply added up: a preferred task's is longer."""
    return preference_as_slopes(scales, None if preference is None else 1 / preference)
