"""Collectives over a process group. In a single process they do nothing."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchmoo._basics.tensors import Vectors

T = TypeVar("T")


class Ranks:
    """The processes that train one model together; ``None`` is the default group."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                f"process_group must be a group that this rank belongs to, not {group!r}."
            )
        self.group = group
        self._device_index: int | None = None

    def use_device_of(self, params: Sequence[Tensor]) -> "Ranks":
        """NCCL sends messages through the current device, which need not be the model's."""
        self._device_index = None if params[0].is_cpu else params[0].device.index
        return self

    def for_pickle(self) -> dict[str, "Ranks"]:
        """A group can be copied along, but not pickled. The default group needs no mention."""
        return {} if self.group is None else {"ranks": self}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError(
            "An optimizer with a process_group cannot be pickled. Save its state_dict()."
        )

    @property
    def size(self) -> int:
        is_running = dist.is_available() and dist.is_initialized()
        return dist.get_world_size(self.group) if is_running else 1

    def gather(self, message: T) -> list[T]:
        """Every rank's message."""
        if self.size == 1:
            return [message]
        messages: list[Any] = [None] * self.size
        with torch.device("cpu"), torch.accelerator.device_index(self._device_index):
            dist.all_gather_object(messages, message, group=self.group)
        return messages

    def average_(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            dist.all_reduce(tensor.div_(self.size), group=self.group)
        return tensor

    def average(self, vectors: Vectors) -> Vectors:
        """Average tensors that every rank has, with one collective for each type and device."""
        if self.size == 1:
            return vectors
        buckets = defaultdict(list)
        for index, vector in sorted(vectors.items()):
            buckets[vector.device, vector.dtype].append(index)
        averaged = {}
        for indices in buckets.values():
            flat = self.average_(torch.cat([vectors[index].reshape(-1) for index in indices]))
            parts = flat.split([vectors[index].numel() for index in indices])
            for index, part in zip(indices, parts, strict=True):
                averaged[index] = part.view(vectors[index].shape)
        return averaged
