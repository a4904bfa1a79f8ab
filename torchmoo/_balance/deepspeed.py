"""For DeepSpeed, which gives the optimizer flat master copies, and empties the model's `.grad`."""

import weakref
from collections.abc import Sequence

from torch import Tensor, nn

from torchmoo._autodiff.vectors import norms_by_copies
from torchmoo._balance.step import Step


class OriginalParams:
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


class DeepSpeedStep(Step):
    """Reads a probe from hooks on the parameters, a call and a rank at a time.

    The norm is then the root mean square of those parts', which serves as well.
    """

    def was_cleared(self) -> bool:
        return False

    def _listen(self) -> None:
        if not self._hooks:
            self._hooks = [p.register_hook(self._tap) for p in self.params if p.requires_grad]
            self.norms = []

    def _tap(self, grad: Tensor | None) -> None:
        if grad is not None and self.norms is not None:
            self.norms += norms_by_copies([grad], {0: grad.detach()}, self.ranks.size)
