"""One parameter group's share of a step."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmoo._rules import StepSizes


class Part(NamedTuple):
    group: dict[str, Any]
    indices: list[int]  # positions among all of the optimizer's parameters
    params: list[Tensor]
    gradients: list[Tensor]  # with L2 decay
    momenta: list[Tensor]
    sizes: StepSizes


@contextmanager
def restored_afterwards(params: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Put the parameters back bit for bit. Through `.data`, so that live graphs stay valid."""
    copies = [param.detach().clone() for param in params]
    torch.clear_autocast_cache()
    try:
        yield copies
    finally:
        for param, copy in zip(params, copies, strict=True):
            param.data.copy_(copy)
        torch.clear_autocast_cache()


@contextmanager
def full_precision(params: Sequence[Tensor]) -> Iterator[None]:
    """The optimizer's own arithmetic: unrecorded, and outside any autocast of the caller's."""
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for device in {param.device.type for param in params}:
            if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield
