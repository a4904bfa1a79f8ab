"""Loss weighting in the Hugging Face `Trainer`, and in its subclasses."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from transformers.trainer_pt_utils import find_batch_size
from transformers.trainer_utils import default_compute_objective

from torchmoo._basics.combination import plain_sum
from torchmoo._errors import warn
from torchmoo._options import GoalsLike, LimitsLike, Preference
from torchmoo.integrations._shared import Batch, Settings, Weighting, mean_losses, weighting_of

if TYPE_CHECKING:
    from transformers import Trainer as _Trainer
else:
    _Trainer = object

__all__ = ["BalancedLosses"]

_OUR_KEY = re.compile(r"(^|_)loss/")  # The Trainer lets a key's "eval_" be left out.


class BalancedLosses(_Trainer):
    """A mixin, to be listed before the `Trainer`. Override `compute_losses`.

    The arguments that are not listed are the Trainer's.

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
        self._balance_settings = Settings(goals, limits, preference).checked()
        self._num_items: Any = None
        self._evaluated: list[Batch] | None = None
        self._has_computed_losses = False
        super().__init__(*args, **kwargs)
        # The Trainer takes any name that does not end in "loss" for a score.
        if self.args.greater_is_better and _OUR_KEY.search(self.args.metric_for_best_model or ""):
            self.args.greater_is_better = False
            warn(
                f"{self.args.metric_for_best_model!r} is a loss, so the best model is the one "
                "where it is lowest. Pass greater_is_better=False to say so."
            )

    @property
    def balancer(self) -> Weighting:
        """That of the present optimizer, from the start of `train` on."""
        if self.optimizer is None or self.model is None:
            raise RuntimeError("There is no balancer until trainer.train has built the optimizer.")
        return weighting_of(self.optimizer, self._balance_settings, self.model.parameters)

    def compute_losses(
        self, model: nn.Module, inputs: dict[str, Any]
    ) -> tuple[Mapping[str, Tensor | None], Any]:
        """Return the named losses, each a mean over this micro-batch, and the model's outputs.

        Here it is the loss that the Trainer would have had, as ``"main"``. Call it through
        ``super()`` to add to that.
        """
        loss, outputs = super().compute_loss(model, dict(inputs), True, self._num_items)
        return {"main": loss.mean() * self._micro_batches(model)}, outputs

    def compute_loss(
        self,
        model: nn.Module,
        inputs: dict[str, Any],
        return_outputs: bool = False,
        num_items_in_batch: Any = None,
    ) -> Any:
        self._num_items = num_items_in_batch
        returned = self.compute_losses(model, inputs)
        is_pair = isinstance(returned, tuple) and len(returned) == 2
        if not is_pair or not isinstance(returned[0], Mapping):
            raise TypeError("compute_losses must return a dict of losses, and the model's outputs.")
        losses, outputs = returned
        self._has_computed_losses = True
        if self._evaluated is not None:
            self._evaluated.append(Batch(find_batch_size(inputs) or 1, losses))

        if model.training:
            loss = self.balancer.combine(losses) / self._micro_batches(model)
        else:
            loss = plain_sum(losses, self.args.device)
        if return_outputs:
            return loss, outputs
        return loss

    def prediction_step(
        self, model: nn.Module, inputs: dict[str, Any], *args: Any, **kwargs: Any
    ) -> Any:
        """A `Seq2SeqTrainer` that generates takes the model's loss, without `compute_loss`."""
        self._has_computed_losses = False
        loss, logits, labels = super().prediction_step(model, inputs, *args, **kwargs)
        if loss is not None and not self._has_computed_losses:
            with torch.no_grad(), self.compute_loss_context_manager():
                loss = self.compute_loss(model, self._prepare_inputs(inputs))
        return loss, logits, labels

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        """Build the balancer before a checkpoint is loaded, since loaders may only fill state."""
        optimizer = super().create_optimizer(*args, **kwargs)
        if isinstance(optimizer, Optimizer):  # A DeepSpeed config gives a mere stand-in.
            _ = self.balancer
        return optimizer

    def evaluation_loop(self, *args: Any, metric_key_prefix: str = "eval", **kwargs: Any) -> Any:
        """Adds each loss's mean, as ``eval_loss/<name>``."""
        batches: list[Batch] = []
        self._evaluated = batches
        try:
            output = super().evaluation_loop(*args, metric_key_prefix=metric_key_prefix, **kwargs)  # type: ignore[misc]
        finally:
            self._evaluated = None
        means = mean_losses(
            batches,
            is_distributed=self.args.world_size > 1,
            finite_only=self.args.logging_nan_inf_filter,  # The Trainer's own mean follows this.
        )
        for task, mean in means.items():
            cast(dict[str, float], output.metrics)[f"{metric_key_prefix}_loss/{task}"] = mean
        return output

    def hyperparameter_search(
        self, hp_space: Any = None, compute_objective: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """The default objective is a sum of all metrics, which must leave our losses out."""
        objective = compute_objective or _default_objective
        return super().hyperparameter_search(hp_space, objective, *args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs and self.optimizer is not None:  # It is a log of training.
            logs = logs | self.balancer.stats()
        super().log(logs, *args, **kwargs)

    def _micro_batches(self, model: nn.Module) -> int:
        """The number of micro-batches, where the Trainer leaves the division by it to the loss."""
        is_left_to_loss = self.loss_is_scaled_for_ga
        if is_left_to_loss is None:
            counts_items = self.model_accepts_loss_kwargs and self._num_items is not None
            is_left_to_loss = counts_items or self.compute_loss_func is not None
        if model.training and is_left_to_loss:
            return self.current_gradient_accumulation_steps
        return 1


def _default_objective(metrics: dict[str, float]) -> float:
    theirs = {key: value for key, value in metrics.items() if not _OUR_KEY.search(key)}
    return default_compute_objective(theirs)
