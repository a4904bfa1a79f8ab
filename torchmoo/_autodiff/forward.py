"""Forward mode through a model that the optimizer knows only by its parameters."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.grad_mode import _unsafe_preserve_version_counter

from torchmoo._autodiff.vectors import Vectors


@contextmanager
def carrying(params: Sequence[Tensor], tangents: Vectors) -> Iterator[None]:
    """Give parameters tangents, so that every loss computed inside has its entry of G u."""
    with forward_ad.dual_level():
        _load_forward_mode()
        # The values stay as they are, so a graph that was built earlier stays valid.
        with torch.no_grad(), _unsafe_preserve_version_counter(tuple(params)):
            for index, tangent in tangents.items():
                param = params[index]
                if param.requires_grad:
                    cast = tangent if tangent.dtype == param.dtype else tangent.to(param.dtype)
                    param.copy_(forward_ad.make_dual(param.detach(), cast))
        torch.clear_autocast_cache()  # its casts have no tangents
        yield


@cache
def _load_forward_mode() -> None:
    # The first dual tensor makes torch warn about its own use of TorchScript.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.script")
        forward_ad.make_dual(torch.zeros(()), torch.zeros(()))
