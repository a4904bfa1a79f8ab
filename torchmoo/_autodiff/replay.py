"""Undo the side effects of a forward pass: on module buffers, and on random numbers."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn


class Buffers:
    """Copies of the buffers of modules, such as BatchNorm's statistics."""

    def __init__(self, modules: Iterable[nn.Module] = ()) -> None:
        self._saved: dict[nn.Module, list[tuple[str, Tensor, Tensor]]] = {}
        for module in modules:
            self._save(module)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Save each module's buffers before it first runs: an optimizer knows no modules."""
        with nn.modules.module.register_module_forward_pre_hook(self._before_forward):
            yield

    def as_they_are_now(self) -> "Buffers":
        return Buffers(self._saved)

    def restore(self) -> None:
        for module, buffers in self._saved.items():
            for name, buffer, copy in buffers:
                buffer.data.copy_(copy)  # .data, since a live graph may have saved the buffer
                setattr(module, name, buffer)

    def _before_forward(self, module: nn.Module, args: object) -> None:
        if not torch.compiler.is_compiling():
            self._save(module)

    def _save(self, module: nn.Module) -> None:
        if module not in self._saved:
            self._saved[module] = [
                (name, buffer, buffer.detach().clone())
                for name, buffer in module._buffers.items()
                if buffer is not None and not nn.parameter.is_lazy(buffer)
            ]
            # The children of a compiled module run without hooks.
            for child in module.children():
                self._save(child)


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
    """The random generators as they are now, and the given buffers."""

    def __init__(self, params: Iterable[Tensor], buffers: Buffers) -> None:
        self.buffers = buffers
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
