"""How finely an autograd graph computes. A tolerance must not ask for more."""

from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchmoo._basics import torch_private
from torchmoo._basics.nodes import nodes_behind
from torchmoo._basics.torch_private import Node

# These settings round the factors of a product, to ten bits or seven, but add the products up in
# float32. So the errors do not pile up as a 16-bit type's do, and the `ROUNDINGS` of a tolerance
# come to one rounding of a factor.
_EPS_OF_PRODUCTS = {"tf32": 2.0**-13, "bf16": 2.0**-10}


def precision_behind(tensors: Iterable[Tensor]) -> float:
    """That of the graph which has made these tensors."""
    return precision_of(nodes_behind(tensor for tensor in tensors if tensor.requires_grad))


def precision_of(nodes: Iterable[Node]) -> float:
    """The machine epsilon of the coarsest arithmetic that a graph may use."""
    eps = 0.0
    for node in nodes:
        for gradient in torch_private.gradients_into(node):
            if gradient.dtype.is_floating_point:
                eps = max(eps, torch.finfo(gradient.dtype).eps)
            if gradient.dtype == torch.float32:
                setting = _float32_setting(node, gradient.device)
                eps = max(eps, _EPS_OF_PRODUCTS.get(setting, 0.0))
    return eps


def _float32_setting(node: Node, device: torch.device) -> str:
    """The coarsest of torch's settings for float32 products that may apply to a node.

    Matrix products hide in many operations, such as `cdist`, so their setting always counts. Those
    for convolutions and RNNs are on by default under CUDA, so they count only where one may be.
    """
    if device.type == "mps":
        return "ieee"
    backends = cast(Any, torch.backends)
    if device.type == "cpu":
        matmul = backends.mkldnn.matmul
        library = backends.mkldnn
    else:
        matmul = backends.cuda.matmul
        library = backends.cudnn

    settings = [matmul.fp32_precision]
    for kind in ("conv", "rnn"):
        if kind in node.name().lower() or isinstance(node, BackwardCFunction):
            settings.append(getattr(library, kind).fp32_precision)
    return str(max(settings, key=lambda setting: _EPS_OF_PRODUCTS.get(setting, 0.0)))
