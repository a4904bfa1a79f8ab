"""Loss weighting in a `LightningModule`, with automatic optimization."""

from collections.abc import Mapping, Sized
from importlib import import_module
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from torch import Tensor

from torchmoo._basics import torch_private
from torchmoo._basics.combination import plain_sum
from torchmoo._basics.losses import LossesLike, read_scalars
from torchmoo._options import GoalsLike, LimitsLike, Preference
from torchmoo.integrations._shared import Batch, Settings, Weighting, mean_losses, weighting_of

if TYPE_CHECKING:  # A mixin needs no import, and so it serves `pytorch_lightning` too.
    from lightning import LightningModule as _Module
else:
    _Module = object

__all__ = ["BalancedLosses"]

# This is not kept on the module, whose copies and pickles would then take the optimizer along.
_LAST_WEIGHTING: WeakKeyDictionary[object, Weighting] = WeakKeyDictionary()


class BalancedLosses(_Module):
    """A mixin, to be listed before `LightningModule`. Return ``self.combine(losses)`` from a step.

    Pass its arguments to ``super().__init__``.

    Args:
        goals: as for `torchmoo.Balancer`.
        limits: as for `torchmoo.Balancer`.
        preference: as for `torchmoo.Balancer`.

    Attributes:
        balancer: that of the first optimizer of the last `fit`.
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

    def __getattr__(self, name: str) -> Any:
        if name == "balancer":  # It is no property, since TorchScript would read and compile that.
            return self._find_balancer()
        return super().__getattr__(name)

    def _find_balancer(self) -> Weighting:
        trainer = _trainer_of(self)
        if trainer is not None and trainer.optimizers:
            optimizer = trainer.optimizers[0]
            _LAST_WEIGHTING[self] = weighting_of(optimizer, self._balance_settings, self.parameters)
        if self not in _LAST_WEIGHTING:
            raise RuntimeError("There is no balancer until trainer.fit has built the optimizer.")
        return _LAST_WEIGHTING[self]

    def combine(self, losses: LossesLike) -> Tensor:
        """The balanced loss in training, and the plain sum elsewhere. It also logs the losses."""
        trainer = _trainer_of(self)
        if trainer is not None and trainer.training:
            balancer = self._find_balancer()
            if torch_private.logger_listens(trainer):
                self.log_dict(balancer.stats(), on_step=True, on_epoch=False)
            return balancer.combine(losses)

        if trainer is not None and (trainer.evaluating or trainer.sanity_checking):
            stage = "test" if trainer.testing else "val"
            logged = {}
            for task, loss in read_scalars(losses, metrics=True).items():
                if loss is not None:
                    logged[f"{stage}_loss/{task}"] = loss.detach()
            _evaluation_of(trainer).calls.append(logged)
        return plain_sum(losses, self.device)

    def log(self, *args: Any, **kwargs: Any) -> None:
        super().log(*args, **kwargs)
        trainer = _trainer_of(self)
        if trainer is not None and kwargs.get("batch_size"):
            _evaluation_of(trainer).stated_size = kwargs["batch_size"]

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "trainer" and value is not None:  # This is on every rank, before any hook.
            _evaluation_of(value, comes_first=True)

    def on_fit_start(self) -> None:
        """Build the balancer before a checkpoint is loaded, since loaders may only fill state."""
        super().on_fit_start()
        if self.trainer.optimizers:
            self._find_balancer()


def _trainer_of(module: _Module) -> Any:
    try:
        return module.trainer
    except RuntimeError:  # It is not attached to one.
        return None


class _Evaluation:
    """Logs the losses' means at an epoch's end. Lightning's own need the same keys on all ranks."""

    def __init__(self) -> None:
        self.calls: list[Mapping[str, Tensor]] = []  # The losses of the present batch.
        self.stated_size: int | None = None  # The user may state that batch's size.
        self._batches: list[Batch] = []

    def begin_batch(self, trainer: Any, module: Any, batch: Any, index: int, *loader: int) -> None:
        self.calls = []
        self.stated_size = None
        if index == 0 and not any(loader):  # An earlier evaluation may have been cut short.
            self._batches = []

    def end_batch(
        self, trainer: Any, module: Any, outputs: Any, batch: Any, index: int, *loader: int
    ) -> None:
        """Lightning passes the loader's index only if there are several."""
        suffix = f"/dataloader_idx_{loader[0]}" if loader else ""
        for losses in self.calls:
            size = self.stated_size or _size_of(trainer, batch, index, *loader)
            self._batches.append(Batch(size, {key + suffix: loss for key, loss in losses.items()}))

    def end_epoch(self, trainer: Any, module: Any) -> None:
        # A process group may be left over from an earlier Trainer, whose other ranks have gone.
        is_distributed = trainer.world_size > 1
        means = mean_losses(self._batches, is_distributed=is_distributed)
        self._batches = []
        # The means agree already, but Lightning warns unless it may reduce them.
        module.log_dict(means, sync_dist=is_distributed, add_dataloader_idx=False)


def _evaluation_of(trainer: Any, *, comes_first: bool = False) -> _Evaluation:
    """It is a callback, since users override the module's hooks without calling ``super()``.

    It comes first so that the other callbacks find the means. But where a `Tuner` has swapped the
    callbacks in mid-run, that expects its own to stay first.
    """
    for callback in trainer.callbacks:
        owner = getattr(callback.on_test_epoch_end, "__self__", None)
        if isinstance(owner, _Evaluation):
            return owner

    evaluation = _Evaluation()
    hooks: dict[str, Any] = {}
    for stage in ("validation", "test"):
        hooks[f"on_{stage}_batch_start"] = evaluation.begin_batch
        hooks[f"on_{stage}_batch_end"] = evaluation.end_batch
        hooks[f"on_{stage}_epoch_end"] = evaluation.end_epoch
    callback = _lightning_module(trainer, "callbacks").LambdaCallback(**hooks)
    position = 0 if comes_first else len(trainer.callbacks)
    trainer.callbacks.insert(position, callback)
    return evaluation


def _size_of(trainer: Any, batch: Any, index: int, loader_index: int = 0) -> int:
    """Ask the loader if possible. Lightning's guess is the length of the batch's first tensor."""
    loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
    loader = _lightning_module(trainer, "utilities").CombinedLoader(loaders).flattened[loader_index]
    batch_size = getattr(loader, "batch_size", None)
    sampler = getattr(loader, "sampler", None)
    if batch_size and isinstance(sampler, Sized):
        rows_left = len(sampler) - index * batch_size
        if rows_left > 0:
            return int(min(batch_size, rows_left))
    try:
        return int(_lightning_module(trainer, "utilities.data").extract_batch_size(batch))
    except Exception as error:
        raise ValueError(
            "The means of the losses that combine gets need each batch's size, which this loader "
            "does not tell. Pass batch_size to any self.log in the same step."
        ) from error


def _lightning_module(trainer: Any, name: str) -> Any:
    """A module of `lightning.pytorch` or of `pytorch_lightning`, whichever the trainer is from."""
    package = type(trainer.state).__module__.partition(".trainer.")[0]
    return import_module(f"{package}.{name}")
