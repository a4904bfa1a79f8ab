"""Running means of losses and of gradients' norms."""

from typing import TypeVar

from torchmoo._autodiff.vectors import Array

Number = TypeVar("Number", float, Array)

MEMORY = 0.9  # of the running means, from one step to the next
LOSS_TRUST = 16.0  # how far a loss may move, and still tell how its gradient has moved
_LEAST_MEMORY = 0.7  # from one measurement to the next, however far apart they are


def running_mean(mean: Number, value: Number, count: int, memory: float = MEMORY) -> Number:
    """Take in a value after ``count`` others. The first few have equal shares."""
    return mean + (value - mean) * max(1 - memory, 1 / (count + 1))


def memory_across(steps: int) -> float:
    return max(MEMORY**steps, _LEAST_MEMORY)


def followed(square: float, loss: float, loss_then: float) -> float:
    """Near a minimum of zero, a gradient's squared norm is proportional to its loss."""
    if loss <= 0 or loss_then <= 0:
        return square
    return square * min(max(loss / loss_then, 1 / LOSS_TRUST), LOSS_TRUST)
