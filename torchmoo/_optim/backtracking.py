"""Backtracking, the paper's section 7.2: run the closure again until a step size passes."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchmoo._basics import torch_private
from torchmoo._basics.losses import ByTask, Losses, Tasks, add_by_task, join_tasks, read_losses
from torchmoo._basics.modes import without_grad_or_autocast
from torchmoo._basics.precision import precision_behind
from torchmoo._basics.tensors import ROUNDINGS, Array, Number, products, to_host
from torchmoo._optim.accumulation import Accumulation
from torchmoo._optim.choice import Chooser
from torchmoo._optim.replay import Snapshot, restored_afterwards
from torchmoo._optim.space import Space

_DEFAULT_SHRINK = 0.5  # The usual choice, which loses at most half of the best step size.
_SMALLEST = 1e-12  # Of the step size. A smooth loss would have passed by then.


def shrink_factors(backtracking: bool | float) -> list[float]:
    """The powers of the paper's σ to try."""
    shrink = _DEFAULT_SHRINK if backtracking is True else backtracking
    trials = 1 + math.ceil(math.log(_SMALLEST) / math.log(shrink))
    return [shrink**trial for trial in range(trials)]


def quadratic_term(square: Number, size: Number, weight_decay: float) -> Number:
    """‖Δ‖²/2s, less what L2 decay takes, since the losses leave the decay out."""
    return 0.5 * square * (1 / size - weight_decay)


def within_quadratic_bound(
    before: Array, after: Array, slopes: Array, scales: Array, quadratic: Number, eps: float
) -> NDArray[np.bool_]:
    """Whether every task obeys f(w + Δ) ≤ f(w) + ⟨∇f(w), Δ⟩ + ‖Δ‖²/2s.

    ``slopes`` is G Δ, and ``quadratic`` is the last term. The step size never grows back, so
    rounding in f alone must not shrink it.
    """
    # A loss near zero is often a difference of terms as large as the other losses.
    rounding = ROUNDINGS * eps * abs(before * scales).max(-1, keepdims=True)
    with np.errstate(invalid="ignore", over="ignore"):
        excess = (after - before - slopes) * scales - rounding
    holds = (excess <= quadratic) | (scales == 0)
    return np.asarray((np.isfinite(after) & holds).all(-1))


class Backtracking:
    """The search of one step. Each trial starts from the first call's random state and buffers."""

    def __init__(self, closure: Callable[[], object], space: Space) -> None:
        self._closure, _ = torch_private.split_closure(closure)
        self._space = space
        self._start = Snapshot(space.params, ())
        self._calls: list[tuple[Losses, float]] = []
        self.is_in_trial = False

    def first_call(self) -> RemovableHandle:
        """The context for the call of the closure that makes the gradients."""
        return self._start.buffers.watching()

    def take(self, given: object) -> None:
        """In a trial, this stands in for the optimizer's `backward`."""
        losses = read_losses(given)
        precision = precision_behind(losses.scalars.values())
        detached = {name: loss.detach() for name, loss in losses.scalars.items()}
        self._calls.append((Losses(losses.listed, detached, None, {}), precision))

    def clear(self) -> None:
        """In a trial, this stands in for the optimizer's `zero_grad`."""
        self._calls = []

    def search(
        self, gathered: Accumulation, chooser: Chooser, move: Callable[[Chooser], None]
    ) -> None:
        """Leave the accepted step in `.grad`, and all else as the first call has left it.

        ``move`` takes the parameters to the next iterate.
        """
        if not gathered.is_as_written():
            raise RuntimeError(
                "backtracking combines the gradients anew for each trial, so .grad must not change "
                "after backward. Remove the clipping, and add any penalty to the losses."
            )
        end = Snapshot(self._space.params, self._start.buffers.saved)
        try:
            for factor in shrink_factors(chooser.groups[0]["backtracking"]):
                step_factor = factor * chooser.progress.step_factor
                trial = replace(
                    chooser,
                    step_sizes=[factor * size for size in chooser.step_sizes],
                    progress=chooser.progress._replace(step_factor=step_factor),
                )
                if factor < 1:
                    _choose_again(gathered, trial)
                if self._passes(gathered, trial, move):
                    return
        finally:
            end.restore()
        raise RuntimeError(
            f"backtracking gave up at a step size of {max(trial.step_sizes):.3g}, with the "
            "parameters restored. The closure must compute the same smooth, finite losses on the "
            "same batch at every call."
        )

    def _passes(
        self, gathered: Accumulation, trial: Chooser, move: Callable[[Chooser], None]
    ) -> bool:
        """Move to the next iterate, test the losses there, and move back."""
        assert gathered.choice is not None
        batch = gathered.batch
        params = self._space.params
        grads = [param.grad for param in params]
        with restored_afterwards(self._space, params) as origins:
            move(trial)
            slopes, quadratic = _predicted_change(gathered, origins, trial)
            for param in params:  # Out of reach of the closure's `zero_grad`.
                param.grad = None
            losses, precision = self._evaluate(batch.listed)
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad

        moved = trial.grouping(batch.listed).task_values(losses)
        before = np.array(list(batch.task_losses.values()))
        after = np.array([moved.get(task, 0.0) for task in batch.task_losses])
        scales = np.array(list(gathered.choice.scales.values()))
        return bool(within_quadratic_bound(before, after, slopes, scales, quadratic, precision))

    def _evaluate(self, listed: Tasks) -> tuple[ByTask, float]:
        """The losses where the parameters are now, and the precision of their arithmetic."""
        self._start.restore()
        self.clear()
        try:
            self.is_in_trial = True
            with torch.enable_grad():
                returned = self._closure()
        finally:
            self.is_in_trial = False
        if not self._calls:
            self.take(returned)
        join_tasks(listed, *(losses.listed for losses, _ in self._calls))

        ranks = self._space.ranks
        values = add_by_task(losses.values() for losses, _ in self._calls)
        precision = max(precision for _, precision in self._calls)
        by_rank, precisions = zip(*ranks.gather((values, precision)), strict=True)
        return add_by_task(by_rank, ranks.size), max(precisions)


@without_grad_or_autocast
def _choose_again(gathered: Accumulation, trial: Chooser) -> None:
    """θ depends on the step size."""
    gathered.take_back()
    gathered.write(gathered.choose(trial))


@without_grad_or_autocast
def _predicted_change(
    gathered: Accumulation, origins: list[Tensor], trial: Chooser
) -> tuple[Array, float]:
    """G Δ and ‖Δ‖²/2s, for the move Δ that the parameters have made."""
    space = trial.space
    moves = {index: param - origins[index] for index, param in enumerate(space.params)}
    quadratic = 0.0
    for position, group in enumerate(trial.groups):
        own = {index: move for index, move in moves.items() if space.group_of[index] == position}
        square = float(to_host(products(own, own)).sum())
        if square:
            quadratic += quadratic_term(square, trial.step_sizes[position], group["weight_decay"])
    return gathered.call.store().measure(moves, trial.step_sizes).slopes, quadratic
