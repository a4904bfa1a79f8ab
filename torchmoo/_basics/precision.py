"""How finely an autograd graph computes. A tolerance must not ask for more."""

from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchmoo._basics import torch_private
from torchmoo._basics.nodes import nodes_behind
from torchmoo._basics.torch_private import Node

# TF32 rounds the factors of a product to ten bits, but adds the products up in float32. So its
# errors do not pile up as a 16-bit type's do, and the `ROUNDINGS` of a tolerance come to one 2⁻¹⁰.
_TF32_EPS = 2.0**-13


def precision_behind(tensors: Iterable[Tensor]) -> float:
    """That of the graph which has made these tensors."""
    return precision_of(nodes_behind(tensor for tensor in tensors if tensor.requires_grad))


def precision_of(nodes: Iterable[Node]) -> float:
    """The machine epsilon of the coarsest arithmetic in a graph."""
    eps = 0.0
    for node in nodes:
        for gradient in torch_private.gradients_into(node):
            if gradient.dtype == torch.float32 and _may_use_tf32(node, gradient.device):
                eps = max(eps, _TF32_EPS)
            elif gradient.dtype.is_floating_point:
                eps = max(eps, torch.finfo(gradient.dtype).eps)
    return eps


def _may_use_tf32(node: Node, device: torch.device) -> bool:
    """By torch's settings. Compiled and custom code may hold operations of either kind."""
    if device.type in ("cpu", "mps"):
        return False
    name, cudnn = node.name().lower(), cast(Any, torch.backends.cudnn)
    settings = {"mm": torch.backends.cuda.matmul, "conv": cudnn.conv, "rnn": cudnn.rnn}
    kinds = (kind for kind in settings if kind in name or isinstance(node, BackwardCFunction))
    return any(settings[kind].fp32_precision == "tf32" for kind in kinds)
