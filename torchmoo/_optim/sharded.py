"""The same space under FSDP2's `fully_shard`, where each rank holds a shard."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmoo._basics import torch_private
from torchmoo._basics.ranks import Ranks
from torchmoo._basics.tensors import Array, Vectors, copies, is_sharded, local, norm, widened
from torchmoo._optim.groups import Group
from torchmoo._optim.space import Space


class ShardedSpace(Space):
    is_sharded = True

    def __init__(self, groups: Sequence[Group], ranks: Ranks) -> None:
        super().__init__(groups, ranks)
        with torch.no_grad():
            self.points = [local(param) for param in self.params]

    def leaves(self) -> Vectors:
        wholes: dict[Tensor, Any] = {}
        for group in self._fsdp_groups:
            wholes |= torch_private.fsdp_stand_ins(group)
        if any(param not in wholes or is_sharded(wholes[param]) for param in self.params):
            raise NotImplementedError(
                "torchmoo supports the DTensors of fully_shard alone. Give parameters that are "
                "tensor-parallel, or that FSDP ignores, to a second optimizer."
            )
        pairs = enumerate(wholes[param] for param in self.params)
        return {index: whole for index, whole in pairs if whole is not None}

    def shard(self, index: int, gradient: Tensor) -> Tensor:
        """This rank's part of the mean over ranks."""
        from torch.distributed.tensor import distribute_tensor

        param: Any = self.params[index]
        mean = self.ranks.average_(widened(gradient).clone(memory_format=torch.contiguous_format))
        part = distribute_tensor(mean, param.device_mesh, param.placements, src_data_rank=None)
        return part.to_local().to(self.points[index].device, copy=True)

    def average_(self, flat: Tensor) -> None:
        """`shard` has averaged it already."""

    def total(self, partial: Array) -> Array:
        meshes = {getattr(param, "device_mesh", None) for param in self.params}
        if [mesh and mesh.size() for mesh in meshes] != [self.ranks.size]:
            raise NotImplementedError(
                "All of an optimizer's parameters must be sharded over one mesh, with the ranks "
                "of its process_group. Give the others to a second optimizer."
            )
        replicas = copies(self.params[0], self.ranks.size)
        whole: Array = np.sum(self.ranks.gather(partial), axis=0) / replicas
        return whole

    def norm(self, vectors: Vectors) -> float:
        """It counts every rank's copy of a coordinate, so it tells only what is 0 or not finite."""
        return math.hypot(*self.ranks.gather(norm(vectors.values())))

    def has_gradients(self) -> bool:
        is_accumulating = any(map(torch_private.fsdp_is_accumulating, self._fsdp_groups))
        return is_accumulating or super().has_gradients()

    def forget_copies(self) -> None:
        super().forget_copies()
        for group in self._fsdp_groups:
            group.reshard()

    @cached_property
    def _fsdp_groups(self) -> list[Any]:
        ours = set(self.params)
        groups = torch_private.fsdp_groups()
        return [group for group in groups if ours & torch_private.fsdp_stand_ins(group).keys()]


def space_of(groups: Sequence[Group], ranks: Ranks) -> Space:
    space = Space(groups, ranks)
    one_of_each_type = {type(param): param for param in space.params}
    if any(map(is_sharded, one_of_each_type.values())):
        return ShardedSpace(groups, ranks)
    return space
