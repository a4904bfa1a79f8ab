"""An optimizer's parameters as one vector space, of which every rank holds all."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmoo._basics.ranks import Ranks
from torchmoo._basics.tensors import Array, Vectors, norm
from torchmoo._optim.groups import Group


class Space:
    """Parameters go by their position among those of all the groups."""

    is_sharded = False

    def __init__(self, groups: Sequence[Group], ranks: Ranks) -> None:
        self.params: list[Tensor] = []
        self.group_of: list[int] = []
        for position, group in enumerate(groups):
            self.params += group["params"]
            self.group_of += [position] * len(group["params"])
        self.points = self.params  # This rank's part of each parameter.
        self.ranks = ranks
        self.is_distributed = ranks.size > 1

    def leaves(self) -> Vectors:
        """What stands for each parameter in the autograd graph."""
        return dict(enumerate(self.params))

    def shard(self, index: int, gradient: Tensor) -> Tensor:
        """What this rank keeps of a leaf's gradient."""
        return gradient

    def average_(self, flat: Tensor) -> None:
        """Average over the ranks what `shard` has returned."""
        self.ranks.average_(flat)

    def total(self, partial: Array) -> Array:
        """Complete sums over the coordinates that this rank holds."""
        return partial

    def norm(self, vectors: Vectors) -> float:
        return norm(vectors.values())

    def has_gradients(self) -> bool:
        return any(param.grad is not None for param in self.params)

    def forget_copies(self) -> None:
        """Drop whatever was derived from the parameters as they were."""
        torch.clear_autocast_cache()
