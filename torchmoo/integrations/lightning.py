"""Loss weighting in a `LightningModule`, with automatic optimization."""

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from torch import Tensor

from torchmoo._basics import torch_private
from torchmoo._basics.combination import plain_sum
from torchmoo._basics.losses import LossesLike, read_scalars
from torchmoo._options import GoalsLike, LimitsLike, Preference
from torchmoo.integrations._evaluation import LightningEvaluation
from torchmoo.integrations._shared import Settings, Weighting, balancing

if TYPE_CHECKING:  # a mixin needs no import, and so serves `pytorch_lightning` too
    from lightning import LightningModule as _Module
else:
    _Module = object

__all__ = ["BalancedLosses"]

# Not on the module, whose copies and pickles would then take the optimizer along.
_LAST: WeakKeyDictionary[object, Weighting] = WeakKeyDictionary()


class BalancedLosses(_Module):
    """A mixin, to be listed before `LightningModule`. Return ``self.combine(losses)`` from a step.

    Pass its arguments to ``super().__init__``.

    Args:
        goals: as for `torchmoo.Balancer`.
        limits: as for `torchmoo.Balancer`.
        preference: as for `torchmoo.Balancer`.
    """

    def __init__(
        self,
        *args: Any,
        goals: GoalsLike = None,
        limits: LimitsLike = None,
        preference: Preference = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._balance_settings = Settings(goals, limits, preference).checked()

    @property
    def balancer(self) -> Weighting:
        """That of the first optimizer of the last `fit`."""
        if (trainer := _trainer_of(self)) is not None and trainer.optimizers:
            optimizer, settings = trainer.optimizers[0], self._balance_settings
            _LAST[self] = balancing(optimizer, settings, self.parameters)
        if self not in _LAST:
            raise RuntimeError("There is no balancer until trainer.fit has built the optimizer.")
        return _LAST[self]

    def combine(self, losses: LossesLike) -> Tensor:
        """The balanced loss in training, and the plain sum elsewhere. It also logs the losses."""
        if (trainer := _trainer_of(self)) is None:
            return plain_sum(losses, self.device)
        if not trainer.training:
            if trainer.evaluating or trainer.sanity_checking:
                stage = "test" if trainer.testing else "val"
                named = read_scalars(losses, metrics=True).items()
                logs = {f"{stage}_loss/{t}": loss.detach() for t, loss in named if loss is not None}
                LightningEvaluation.of(trainer).losses.append(logs)
            return plain_sum(losses, self.device)
        balancer = self.balancer
        if torch_private.logger_listens(trainer):
            self.log_dict(balancer.stats(), on_step=True, on_epoch=False)
        return balancer.combine(losses)

    def log(self, *args: Any, **kwargs: Any) -> None:
        super().log(*args, **kwargs)
        if kwargs.get("batch_size") and (trainer := _trainer_of(self)) is not None:
            LightningEvaluation.of(trainer).batch_size = kwargs["batch_size"]

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "trainer" and value is not None:  # on every rank, before any hook runs
            LightningEvaluation.of(value)

    def on_fit_start(self) -> None:
        """Before a checkpoint is loaded, since some loaders fill only the state that they find."""
        super().on_fit_start()
        if self.trainer.optimizers:
            _ = self.balancer


def _trainer_of(module: _Module) -> Any:
    try:
        return module.trainer
    except RuntimeError:  # it is not attached to one
        return None
