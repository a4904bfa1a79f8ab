"""torch's grad mode and autocast, which must not reach the optimizers' own arithmetic."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")

_ACCELERATOR = torch.accelerator.current_accelerator()
_DEVICES = ["cpu"] if _ACCELERATOR is None else ["cpu", _ACCELERATOR.type]
_DEVICES_WITH_AUTOCAST = list(filter(torch.amp.is_autocast_available, _DEVICES))


def without_grad_or_autocast(function: Callable[P, T]) -> Callable[P, T]:
    """A decorator that restores both modes, at whichever line a Ctrl-C arrives.

    A `with` or a `finally` would not, since the interrupt can come while it restores them.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        grad_mode = torch.is_grad_enabled()
        devices = list(filter(torch.is_autocast_enabled, _DEVICES_WITH_AUTOCAST))
        try:
            _set_modes(False, devices, False)
            result = function(*args, **kwargs)
            _set_modes(grad_mode, devices, True)
            return result
        except BaseException:
            _set_modes(grad_mode, devices, True)
            raise

    return call


def _set_modes(grad_mode: bool, devices: list[str], autocast: bool) -> None:
    torch.set_grad_enabled(grad_mode)
    for device in devices:
        torch.set_autocast_enabled(device, autocast)


def refuse_capture(device: torch.device) -> None:
    module = getattr(torch, device.type, None)
    is_capturing = getattr(module, "is_current_stream_capturing", None)
    if is_capturing is not None and is_capturing():
        raise RuntimeError(
            "torchmoo cannot be captured in a CUDA graph. It chooses the losses' coefficients on "
            "the host, so every replay would repeat those of this step. With a Balancer or "
            "AdamAccG, you can capture the model alone, by torch.cuda.make_graphed_callables."
        )
