"""torch's grad mode, autocast and forward mode, which a Ctrl-C must leave as they were."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch.autograd import forward_ad

from torchmoo._autodiff import internals

P = ParamSpec("P")
T = TypeVar("T")

_ACCELERATOR = torch.accelerator.current_accelerator()
_DEVICES = ["cpu"] if _ACCELERATOR is None else ["cpu", _ACCELERATOR.type]
_WITH_AUTOCAST = list(filter(torch.amp.is_autocast_available, _DEVICES))


class OwnArithmetic:
    """A context that is unrecorded and outside any autocast. It leaves the modes as it met them."""

    def __init__(self) -> None:
        self._grad = torch.is_grad_enabled()
        self._autocast = [*filter(torch.is_autocast_enabled, _WITH_AUTOCAST)]

    def __enter__(self) -> None:
        internals.set_grad_mode(False)
        for device in self._autocast:
            torch.set_autocast_enabled(device, False)

    def __exit__(self, *error: object) -> None:
        internals.set_grad_mode(self._grad)
        for device in self._autocast:
            torch.set_autocast_enabled(device, True)


def keeping_modes(function: Callable[P, T]) -> Callable[P, T]:
    """A `with` alone will not do, since an interrupt can come while it enters or exits."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        before, level = OwnArithmetic(), internals.dual_level()
        try:
            return function(*args, **kwargs)
        except BaseException as error:
            before.__exit__()
            if internals.dual_level() > level:
                forward_ad.exit_dual_level()
            internals.explain(error)
            raise

    return guarded


def refuse_capture(device: torch.device) -> None:
    module = getattr(torch, device.type, None)
    is_capturing = getattr(module, "is_current_stream_capturing", None)
    if is_capturing is not None and is_capturing():
        raise RuntimeError(
            "torchmoo cannot be captured in a CUDA graph. It chooses the losses' coefficients on "
            "the host, so every replay would repeat those of this step. Capture only the model and "
            "its losses, as torch.cuda.make_graphed_callables does."
        )
