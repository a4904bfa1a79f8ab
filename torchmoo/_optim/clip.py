"""Shorten a burst in the combined gradient, which would spoil Adam's second moment for long."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from torchmoo._balance.loss_weighting import LossWeighting
from torchmoo._balance.means import MEMORY, running_mean

_BURST = 2.0  # times the usual norm of the combined gradient
_LARGEST_GAIN = 1e15  # its square, and its ratio to eps, must fit in float32


class Clip:
    """Our heuristic. With ``to_unit_length`` it also divides by the usual length, since a sum's
    gradient shrinks faster than a second moment can follow.
    """

    blank: ClassVar[Mapping[str, Any]] = {"usual_square": 0.0, "squares": 0}  # a mean, its count

    def __init__(self, loss_weighting: LossWeighting, *, to_unit_length: bool) -> None:
        self._loss_weighting, self._to_unit_length = loss_weighting, to_unit_length

    def __call__(self, square: float, memory: Mapping[str, Any]) -> tuple[float, Mapping[str, Any]]:
        """The factor for a gradient of this squared norm, and what to remember."""
        if not square:
            return 1.0, {}
        usual, count = memory["usual_square"], memory["squares"]
        rarity = (
            self._loss_weighting.balance.limits.rarity
        )  # a rare task with a limit bursts by design
        allowed = min(square, _BURST**2 * rarity * usual) if count else square
        usual = running_mean(usual, allowed, count, 1 - (1 - MEMORY) / rarity)
        changes = {"usual_square": usual, "squares": count + 1}
        return math.sqrt(allowed / square) * self.gain(changes), changes

    def gain(self, memory: Mapping[str, Any]) -> float:
        usual = memory["usual_square"] if self._to_unit_length else 0.0
        return min(1 / math.sqrt(usual or 1), _LARGEST_GAIN)
