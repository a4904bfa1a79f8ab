"""Each loss's mean over an evaluation, in which a batch or a whole rank may lack a task."""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sized
from importlib import import_module
from typing import Any

from torch import Tensor

from torchmoo._basics.ranks import Ranks

Named = Mapping[str, Tensor | None]


def means_over_ranks(batches: Iterable[tuple[int, Named]]) -> dict[str, float]:
    """``batches`` has sizes and losses. Every rank gets the same names in the same order."""
    mine = [(t, float(v), size) for size, of in batches for t, v in of.items() if v is not None]
    by_task = defaultdict(list)
    for some in Ranks(None).gather(mine):
        for task, *weighted in some:
            by_task[task].append(weighted)
    return {task: statistics.fmean(*zip(*by_task[task], strict=True)) for task in sorted(by_task)}


class LightningEvaluation:
    """Logs the means at an epoch's end. Lightning's own need the same keys on all ranks."""

    def __init__(self) -> None:
        self.losses: list[Named] = []  # of this batch
        self.batch_size: int | None = None  # if the user has stated it
        self._batches: list[tuple[int, Named]] = []

    @classmethod
    def of(cls, trainer: Any) -> "LightningEvaluation":
        """A callback, since users override the module's hooks without calling ``super()``."""
        for callback in trainer.callbacks:
            if isinstance(found := getattr(callback.on_test_epoch_end, "__self__", None), cls):
                return found
        new = cls()
        hooks = {"batch_start": new.begin, "batch_end": new.add, "epoch_end": new.log}
        named = {f"on_{s}_{h}": call for s in ("validation", "test") for h, call in hooks.items()}
        # First, so that the other callbacks find the means.
        trainer.callbacks.insert(0, _part_of(trainer, "callbacks").LambdaCallback(**named))
        return new

    def begin(self, trainer: Any, module: Any, batch: Any, index: int, loader: int = 0) -> None:
        self.losses, self.batch_size = [], None
        if index == loader == 0:  # an earlier evaluation may have been cut short
            self._batches = []

    def add(self, trainer: Any, _: Any, __: Any, batch: Any, index: int, *loader: int) -> None:
        suffix = f"/dataloader_idx_{loader[0]}" if loader else ""
        for losses in self.losses:
            size = self.batch_size or _size_of(trainer, batch, index, *loader)
            self._batches.append((size, {task + suffix: loss for task, loss in losses.items()}))

    def log(self, trainer: Any, module: Any) -> None:
        batches, self._batches = self._batches, []
        # The means agree already, but Lightning warns unless it may reduce them.
        options = {"sync_dist": trainer.world_size > 1, "add_dataloader_idx": False}
        module.log_dict(means_over_ranks(batches), **options)


def _size_of(trainer: Any, batch: Any, index: int, loader_index: int = 0) -> int:
    """From the loader if possible: Lightning's guess is the length of the batch's first tensor."""
    loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
    loader = _part_of(trainer, "utilities").CombinedLoader(loaders).flattened[loader_index]
    full, rows = getattr(loader, "batch_size", None), getattr(loader, "sampler", None)
    if full and isinstance(rows, Sized) and (left := len(rows) - index * full) > 0:
        return int(min(full, left))
    try:
        return int(_part_of(trainer, "utilities.data").extract_batch_size(batch))
    except Exception as error:
        raise ValueError(
            "The means of the losses that combine gets need each batch's size, which this loader "
            "does not tell. Pass batch_size to any self.log in the same step."
        ) from error


def _part_of(trainer: Any, name: str) -> Any:
    """Of `lightning.pytorch` or of `pytorch_lightning`, whichever the trainer is from."""
    package = type(trainer.state).__module__.partition(".trainer.")[0]
    return import_module(f"{package}.{name}")
