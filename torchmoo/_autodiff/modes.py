"""torch's grad mode, autocast and forward mode, which a Ctrl-C must leave as they were."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmoo._autodiff import internals

P = ParamSpec("P")
T = TypeVar("T")


class _Modes:
    """The modes as they are now. Leaving it as a context puts them back."""

    def __init__(self, devices: Sequence[str]) -> None:
        self._grad = torch.is_grad_enabled()
        self.autocast = [
            device
            for device in devices
            if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        ]

    def __enter__(self) -> None:
        torch.set_grad_enabled(False)
        for device in self.autocast:
            torch.set_autocast_enabled(device, False)

    def __exit__(self, *error: object) -> None:
        torch.set_grad_enabled(self._grad)
        for device in self.autocast:
            torch.set_autocast_enabled(device, True)


def no_grad_or_autocast(params: Sequence[Tensor]) -> _Modes:
    """A context for the optimizer's own arithmetic: unrecorded, and outside any autocast."""
    return _Modes([device.type for device in {param.device for param in params}])


def keeping_modes(function: Callable[P, T]) -> Callable[P, T]:
    """A `with` alone will not do, since an interrupt can come while it enters or exits."""
    accelerator = torch.accelerator.current_accelerator()
    devices = ["cpu"] if accelerator is None else ["cpu", accelerator.type]

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        before, level = _Modes(devices), internals.dual_level()
        try:
            return function(*args, **kwargs)
        except BaseException:
            before.__exit__()
            if internals.dual_level() > level:
                forward_ad.exit_dual_level()
            raise

    return guarded
