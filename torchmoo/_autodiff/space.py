"""The parameters as one vector space, whether every rank holds all of it or a shard."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.vectors import Array, Vectors, is_sharded, local, to_host


class Space:
    """Parameters that every rank holds whole."""

    sharded = False

    def __init__(self, params: Sequence[Tensor], ranks: Ranks) -> None:
        self.params, self.ranks = params, ranks
        self.points = params  # this rank's part of each parameter
        self.is_distributed = ranks.size > 1

    @cached_property
    def leaves(self) -> Vectors:
        """What stands for each parameter in the autograd graph."""
        return dict(enumerate(self.params))

    @property
    def replicas(self) -> int:
        """How many ranks hold each coordinate."""
        return self.ranks.size

    def local(self, vectors: Vectors) -> Vectors:
        """This rank's part of tensors that are laid out as the parameters are."""
        return vectors

    def average(self, gradient: Vectors) -> Vectors:
        """The mean over ranks of what a backward pass gave."""
        return self.ranks.average(gradient)

    def average_(self, flat: Tensor) -> None:
        self.ranks.average_(flat)

    def total(self, partial: Array) -> Array:
        """Complete sums over the coordinates that this rank holds."""
        return partial

    def sum(self, terms: Sequence[Tensor]) -> float:
        return float(self.total(to_host(terms).sum(keepdims=True))[0])

    def has_gradients(self) -> bool:
        return any(param.grad is not None for param in self.params)

    def forget_copies(self) -> None:
        """Drop whatever was derived from the parameters as they were."""
        torch.clear_autocast_cache()


class ShardedSpace(Space):
    """Parameters under FSDP2's `fully_shard`."""

    sharded = True

    def __init__(self, params: Sequence[Tensor], ranks: Ranks) -> None:
        super().__init__(params, ranks)
        self.points = list(self.local(dict(enumerate(params))).values())

    @property
    def leaves(self) -> Vectors:
        wholes: dict[Tensor, Any] = {}
        for group in self._groups:
            wholes |= internals.fsdp_stand_ins(group)
        if any(param not in wholes or is_sharded(wholes[param]) for param in self.params):
            raise NotImplementedError(
                "torchmoo supports the DTensors of fully_shard alone. Give parameters that are "
                "tensor-parallel, or that FSDP ignores, to a second optimizer."
            )
        pairs = enumerate(wholes[param] for param in self.params)
        return {index: whole for index, whole in pairs if whole is not None}

    def shard(self, index: int, whole: Tensor) -> Tensor:
        """This rank's part of the mean over ranks of one parameter's gradient."""
        from torch.distributed.tensor import distribute_tensor

        param: Any = self.params[index]
        mean = self.ranks.average_(whole.clone(memory_format=torch.contiguous_format))
        part = distribute_tensor(mean, param.device_mesh, param.placements, src_data_rank=None)
        return part.to_local().to(self.points[index].device, copy=True)

    @torch.no_grad()
    def local(self, vectors: Vectors) -> Vectors:
        return {index: local(tensor) for index, tensor in vectors.items()}

    def average(self, gradient: Vectors) -> Vectors:
        return gradient  # `shard` has averaged it

    def average_(self, flat: Tensor) -> None:
        pass

    def total(self, partial: Array) -> Array:
        whole: Array = np.sum(self.ranks.gather(partial), axis=0) / self.replicas
        return whole

    def has_gradients(self) -> bool:
        return super().has_gradients() or any(map(internals.fsdp_is_accumulating, self._groups))

    def forget_copies(self) -> None:
        super().forget_copies()
        for group in self._groups:
            group.reshard()

    @cached_property
    def _groups(self) -> list[Any]:
        ours = set(self.params)
        return [g for g in internals.fsdp_groups() if ours & internals.fsdp_stand_ins(g).keys()]

    @property
    def replicas(self) -> int:
        sharded: list[Any] = [param for param in self.params if is_sharded(param)]
        meshes = {param.device_mesh for param in sharded}
        if len(sharded) < len(self.params) or [m.size() for m in meshes] != [self.ranks.size]:
            raise NotImplementedError(
                "All of an optimizer's parameters must be sharded over one mesh, with the ranks "
                "of its process_group. Give the others to a second optimizer."
            )
        sizes = zip(meshes.pop().shape, sharded[0].placements, strict=True)
        return math.prod(size for size, placement in sizes if placement.is_replicate())


def space_of(params: Sequence[Tensor], ranks: Ranks) -> Space:
    one_of_each_type = {type(param): param for param in params}.values()
    kind = ShardedSpace if any(map(is_sharded, one_of_each_type)) else Space
    return kind(params, ranks.use_device_of(params))
