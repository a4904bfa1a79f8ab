"""Loss weighting in DeepXDE, with its PyTorch backend."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import deepxde as dde
import numpy as np
import torch
from torch import Tensor

from torchmoo._balance.optimizers import has_line_search
from torchmoo._basics.tensors import Array
from torchmoo._options import GoalsLike, LimitsLike, Preference, levels_by_task
from torchmoo.integrations._shared import Settings, Weighting, weighting_of

__all__ = ["Balance"]

# Under L-BFGS, a loss that exceeds its limit by this share costs all that could be gained.
_EXCESS = 0.1


class Balance(dde.callbacks.Callback):  # type: ignore[misc]
    """A callback for ``model.train``. The losses are numbered as DeepXDE prints them.

    Args:
        goals: as for `torchmoo.Balancer`. An L1 regulariser keeps its weight.
        limits: as for `torchmoo.Balancer`.
        preference: as for `torchmoo.Balancer`.
        hand_over: whether a later ``model.compile`` with L-BFGS or NNCG gets the weights found.

    Attributes:
        balancer: the `Balancer`, once training has begun.
    """

    balancer: Weighting

    def __init__(
        self,
        goals: GoalsLike = "all",
        limits: LimitsLike = None,
        preference: Preference = None,
        hand_over: bool = True,
    ) -> None:
        if dde.backend.backend_name != "pytorch":
            raise RuntimeError(
                f"Balance needs DeepXDE's PyTorch backend, not {dde.backend.backend_name}. Set "
                "DDE_BACKEND=pytorch before you import deepxde."
            )
        super().__init__()
        self._settings = Settings(goals, limits, preference).checked()
        self._hand_over = hand_over
        self._own_step: Callable[..., None] | None = None

    def on_train_begin(self) -> None:
        model = self.model
        if has_line_search(model.opt):
            if not isinstance(model.compile, _HandOver):
                raise ValueError(
                    f"Balance cannot find weights under {model.opt_name}, whose objective must "
                    "stay the same. Train with Adam and Balance first, or after restoring Adam's "
                    "checkpoint call model.train(iterations=0, callbacks=[Balance()])."
                )
            return
        self._settings = _beside_a_regulariser(self._settings, model)
        self.balancer = weighting_of(model.opt, self._settings, model.net.parameters)
        self._own_step = model.train_step
        model.train_step = partial(_step, model, self.balancer.combine)
        if isinstance(model.compile, _HandOver):  # An earlier `train` has left it.
            model.compile = model.compile.own_compile
        if self._hand_over:
            model.compile = _HandOver(model, self.balancer)

    def on_batch_end(self) -> None:
        """Record the coefficients whenever DeepXDE has recorded the losses."""
        history = self.model.losshistory
        if self._own_step is None or history.steps[-1] != self.model.train_state.step:
            return
        coefficients = list(self.balancer.report().weights.values())
        vars(history).setdefault("coefficients", {})[history.steps[-1]] = coefficients
        if dde.display.training_display.is_header_print:
            print(f"{'':10}{dde.utils.list_to_str(np.array(coefficients))}    coefficients")

    def on_train_end(self) -> None:
        if self._own_step is not None:
            self.model.train_step = self._own_step
            self._own_step = None


class _HandOver:
    """Takes the place of ``model.compile``, which discards the optimizer and the training step."""

    def __init__(self, model: Any, balancer: Weighting) -> None:
        self.own_compile = model.compile
        self._model = model
        self._balancer = balancer
        self._loss_weights = model.loss_weights

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        model = self._model
        self.own_compile(*args, **kwargs)
        weights = np.array(list(self._balancer.report().weights.values()))
        if not has_line_search(model.opt) or not weights.any():
            model.compile = self.own_compile
            return

        # L-BFGS has absolute tolerances, and would stop early on a loss that is scaled down.
        weights /= weights[weights > 0].min()
        before = _padded_with_ones(self._loss_weights, len(weights))
        now = _padded_with_ones(model.loss_weights, len(weights))
        if model.loss_weights is None:  # Adam's loss weights were part of what was found.
            weights *= before
        limits = {}
        for task, level in levels_by_task(getattr(self._balancer, "limits", None)).items():
            position = int(task)
            if level < np.inf and before[position]:
                limits[position] = level * now[position] / before[position]

        model.train_step = partial(_step, model, _Penalised(weights, limits))
        if kwargs.get("verbose", 1):
            listed = dde.utils.list_to_str(weights)
            print(f"{model.opt_name} gets the weights that Balance found: {listed}\n")


def _padded_with_ones(loss_weights: Sequence[float] | None, count: int) -> Array:
    padded = np.ones(count)
    if loss_weights is not None:
        padded[: len(loss_weights)] = loss_weights
    return padded


class _Penalised:
    """A fixed weighted sum, with a quadratic penalty on any loss above its limit.

    The multiplier alone would not do: it is 0 whenever Adam ends below the limit.
    """

    def __init__(self, weights: Array, limits: dict[int, float]) -> None:
        self._weights = weights
        self._limits = limits
        self._first_losses: Tensor | None = None

    def __call__(self, losses: Tensor) -> Tensor:
        if self._first_losses is None:
            self._first_losses = losses.detach()
        weights = losses.new_tensor(self._weights)
        total = losses @ weights
        for task, limit in self._limits.items():
            size = abs(limit) or abs(float(self._first_losses[task])) or 1
            excess = (losses[task] - limit).relu() / size
            possible_gain = self._first_losses.abs() @ weights
            total = total + possible_gain * (excess / _EXCESS).square()
        return total


def _step(model: Any, join: Callable[[Tensor], Tensor], *batch: Any) -> None:
    """DeepXDE's training step, with ``join`` in place of the sum."""
    is_nncg = model.opt_name == "NNCG"  # That one differentiates the loss by itself.
    is_mixed = dde.config.mixed and not is_nncg

    def closure() -> Tensor:
        with torch.autocast(torch.get_default_device().type, torch.float16, enabled=is_mixed):
            loss = join(model.outputs_losses_train(*batch)[1])
            model.opt.zero_grad()
            if not is_nncg:
                loss.backward()
        return loss

    model.opt.step(closure)
    if model.lr_scheduler is not None:
        model.lr_scheduler.step()


def _beside_a_regulariser(settings: Settings, model: Any) -> Settings:
    """DeepXDE appends an L1 regulariser to the losses. It is no goal, and needs no entry."""
    kind, factor = (model.net.regularizer or (None, 0))[:2]
    if kind != "l1" or factor <= 0:
        return settings
    count = len(model.train_state.loss_train) - 1

    def padded(given: Any, entry: float | None) -> Any:
        if isinstance(given, Sequence) and len(given) == count:
            return (*given, entry)
        return given

    goals = settings.goals
    limits = padded(settings.limits, None)
    if isinstance(goals, str):
        limited = levels_by_task(limits)
        goals = [task for task in range(count) if task not in limited]
    preference = padded(settings.preference, 1.0)
    # The very same settings are not applied again, over what the user has assigned since.
    if all(map(operator.is_, (goals, limits, preference), settings)):
        return settings
    return Settings(goals, limits, preference)
