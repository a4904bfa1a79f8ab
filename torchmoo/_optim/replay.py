"""Undo a move of the parameters, and a forward pass's effects on buffers and random numbers."""

import random
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torchmoo._basics import torch_private
from torchmoo._optim.space import Space


class Buffers:
    """Copies of the buffers of modules, such as BatchNorm's statistics."""

    def __init__(self, modules: Iterable[nn.Module] = ()) -> None:
        self._thread = threading.get_ident()
        self.saved: dict[nn.Module, list[tuple[str, Tensor, Tensor]]] = {}
        for module in modules:
            self._save(module)

    def watching(self) -> RemovableHandle:
        """A context that saves each module's buffers before it first runs, and so finds them."""
        return nn.modules.module.register_module_forward_pre_hook(self._before_forward)

    def restore(self) -> None:
        for module, buffers in self.saved.items():
            for name, buffer, copy in buffers:
                _distinct_entries(buffer).copy_(copy)
                setattr(module, name, buffer)

    def _before_forward(self, module: nn.Module, args: object) -> None:
        if torch.compiler.is_compiling():
            return
        # Backward passes may run in threads of autograd's own.
        if threading.get_ident() == self._thread or torch_private.current_backward_pass() != -1:
            self._save(module)

    def _save(self, module: nn.Module) -> None:
        if module not in self.saved:
            self.saved[module] = [
                (name, buffer, _distinct_entries(buffer).clone())
                for name, buffer in module.named_buffers(recurse=False, remove_duplicate=False)
                if not nn.parameter.is_lazy(buffer) and not buffer.is_inference()
            ]
            # The children of a compiled module run without hooks.
            for child in module.children():
                self._save(child)


def _distinct_entries(buffer: Tensor) -> Tensor:
    """A view that may be written to, also if the buffer is expanded or a graph has saved it."""
    if buffer.layout != torch.strided or 0 not in buffer.stride():
        return buffer.data
    return buffer.data[tuple(slice(None if stride else 1) for stride in buffer.stride())]


@contextmanager
def buffers_restored() -> Iterator[None]:
    """For extra backward passes, in which checkpointed modules run again."""
    buffers = Buffers()
    try:
        with buffers.watching():
            yield
    finally:
        buffers.restore()


class Snapshot:
    """The random generators and the modules' buffers, as they are now."""

    def __init__(self, params: Iterable[Tensor], modules: Iterable[nn.Module]) -> None:
        self.buffers = Buffers(modules)
        self._python = random.getstate()
        self._numpy = np.random.get_state()
        self._cpu = torch.get_rng_state()
        self._accelerators = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in {param.device for param in params}
            if device.type != "cpu"
        }

    def restore(self) -> None:
        self.buffers.restore()
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._cpu)
        for device, state in self._accelerators.items():
            torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def restored_afterwards(space: Space, points: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Put the points back bit for bit. Through `.data`, so that live graphs stay valid."""
    copies = [point.detach().clone() for point in points]
    space.forget_copies()
    try:
        yield copies
    finally:
        for point, copy in zip(points, copies, strict=True):
            point.data.copy_(copy)
        space.forget_copies()
