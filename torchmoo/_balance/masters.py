"""For DeepSpeed, which gives the optimizer flat master copies, and empties the model's `.grad`."""

import weakref
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from torchmoo._autodiff import internals
from torchmoo._balance import gradient
from torchmoo._balance.one_pass import Step


class Originals:
    """The parameters that an optimizer was built with."""

    def __init__(self, params: Sequence[Tensor] = ()) -> None:
        are_a_models = all(isinstance(param, nn.Parameter) for param in params)
        # Weakly, since Accelerate swaps them for shards, and they should then be freed.
        self._references = [weakref.ref(p) for p in params if are_a_models and p.requires_grad]

    def behind(self, params: Sequence[Tensor]) -> list[Tensor]:
        """The originals, if master copies have taken their place."""
        if params and isinstance(params[0], nn.Parameter):
            return []
        return [param for reference in self._references if (param := reference()) is not None]


class TappedStep(Step):
    """Reads a probe from hooks on the parameters, a call and a rank at a time.

    The norm is then the root mean square of those parts', which serves as well.
    """

    def was_cleared(self) -> bool:
        return False

    def listen(self) -> None:
        shapes = (getattr(param, "ds_shape", param.shape) for param in self.params)  # ZeRO 3
        wholes = [torch.empty(shape, device="meta", requires_grad=True) for shape in shapes]
        for index, param in enumerate(self.params):
            if param.requires_grad:
                internals.after_backward(
                    param.register_hook(partial(self._tap, wholes, index)).remove
                )

    def _tap(self, wholes: list[Tensor], index: int, grad: Tensor | None) -> None:
        share = gradient.read(wholes, {} if grad is None else {index: grad}, self.ranks.size)
        if self.share is not None:
            share = gradient.Share(
                self.share.square + share.square, self.share.sample + share.sample
            )
        self.share = share
