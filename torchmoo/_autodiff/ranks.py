"""Collectives over a process group. In a single process they do nothing."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchmoo._autodiff.vectors import Vectors
from torchmoo._errors import NotFiniteError

T = TypeVar("T")
E = TypeVar("E", bound=Exception)

_SHARED = "torchmoo_shared"


class Ranks:
    """The processes that train one model together; ``None`` is the default group."""

    _device_index: int | None = None

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                f"process_group must be a group that this rank belongs to, not {group!r}."
            )
        self.group = group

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
        if self.group is not None:
            raise TypeError(
                "An optimizer with a process_group cannot be pickled. Save its state_dict()."
            )
        return self.__dict__

    @property
    def size(self) -> int:
        running = dist.is_available() and dist.is_initialized()
        return dist.get_world_size(self.group) if running else 1

    def gather(self, message: T) -> list[T]:
        """Every rank's message. Raises if a rank reports an error in place of one."""
        if self.size == 1:
            return [message]
        messages = self._exchange(message)
        for rank, received in enumerate(messages):
            if isinstance(received, Exception):
                raise self.on_all(type(received)(f"Rank {rank} failed with {received}"))
        return messages

    def report(self, error: Exception) -> None:
        """Send an error to the other ranks, who are on their way to `gather`."""
        if self.size > 1 and not hasattr(error, _SHARED):
            # Handlers should agree across ranks, but the error itself may not pickle.
            kinds = (NotFiniteError, RuntimeError, ValueError, TypeError, Exception)
            kind = next(kind for kind in kinds if isinstance(error, kind))
            self._exchange(kind(f"{type(error).__name__}: {error}"))
            self.on_all(error)

    def on_all(self, error: E) -> E:
        """Mark an error that every rank is raising, so that nobody waits to hear of it."""
        if self.size > 1:
            setattr(error, _SHARED, True)
        return error

    @contextmanager
    def in_agreement(self) -> Iterator[None]:
        """For code that sees the same data on every rank, and so fails on all or none."""
        try:
            yield
        except Exception as error:
            self.on_all(error)
            raise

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

    def _exchange(self, message: object) -> list[Any]:
        messages: list[Any] = [None] * self.size
        with torch.device("cpu"), torch.accelerator.device_index(self._device_index):
            dist.all_gather_object(messages, message, group=self.group)
        return messages
