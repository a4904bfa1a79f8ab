"""Backtracking, the paper's section 7.2: run the closure again until a step size passes."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmoo._autodiff.modes import OwnArithmetic
from torchmoo._autodiff.replay import Snapshot
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.vectors import ROUNDINGS, Array, Number, Vectors, products
from torchmoo._optim.backward import Gathered
from torchmoo._optim.closures import Closure
from torchmoo._optim.grads import deliver, read_grads
from torchmoo._optim.pipeline import Progress
from torchmoo._optim.update import MOMENTUM, Update

_DEFAULT_SHRINK = 0.5  # the usual choice, which loses at most half of the best step size
_SMALLEST = 1e-12  # of the step size; a smooth loss would have passed by then


def shrink_factors(backtracking: bool | float) -> list[float]:
    """The powers of the paper's σ to try."""
    shrink = _DEFAULT_SHRINK if backtracking is True else backtracking
    return [shrink**trial for trial in range(1 + math.ceil(math.log(_SMALLEST) / math.log(shrink)))]


def allowance(square: Number, size: Number, weight_decay: float) -> Number:
    """‖Δ‖²/2s, less what L2 decay takes: the losses leave the decay out."""
    return 0.5 * square * (1 / size - weight_decay)


def within_quadratic_bound(
    before: Array, after: Array, rates: Array, scales: Array, allowance: Number, eps: float
) -> NDArray[np.bool_]:
    """Whether every task obeys f(w + Δ) ≤ f(w) + ⟨∇f(w), Δ⟩ + ‖Δ‖²/2s.

    ``rates`` is G Δ and ``allowance`` is the last term. The step size never grows back, so
    rounding in f alone must not shrink it.
    """
    # A loss near zero is often a difference of terms as large as the other losses.
    rounding = ROUNDINGS * eps * abs(before * scales).max(-1, keepdims=True)
    with np.errstate(invalid="ignore", over="ignore"):
        excess = (after - before - rates) * scales - rounding
    return np.asarray((np.isfinite(after) & ((excess <= allowance) | (scales == 0))).all(-1))


@contextmanager
def restored_afterwards(space: Space, points: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Put the points back bit for bit. Through `.data`, so that live graphs stay valid."""
    copies = [point.detach().clone() for point in points]
    space.forget_copies()
    try:
        yield copies
    finally:
        for point, copy in zip(points, copies, strict=True):
            point.data.copy_(copy)
        space.forget_copies()


def backtrack(
    closure: Closure, updates: Callable[[], Update], progress: Progress, shrink: bool | float
) -> Any:
    """Leave the accepted step pending, and all else as one call of the closure would."""
    pending = closure.pending
    if pending.current() is not None:
        raise RuntimeError(
            "backtracking can replay only the closure, but backward was called before it. "
            "Call zero_grad(), and compute all of the step's losses inside the closure."
        )
    start = closure.snapshot()
    with start.buffers.watching():
        returned = closure()
    if not isinstance(call := pending.current(), Gathered) or call.choice is None:
        return returned
    update = updates()  # only now, since the closure may have changed lr
    end = Snapshot(update.space.params, start.buffers.saved)
    try:
        if call.grads.edited():
            raise RuntimeError(
                "backtracking combines the gradients anew for each trial, so it cannot honour "
                "changes to .grad. Remove the clipping, or turn backtracking off."
            )
        call.grads.close()
        foreign = {index: part.clone() for index, part in call.grads.foreign.items()}
        progress = progress._replace(tasks=call.progress.tasks, routes=call.progress.routes)
        for factor in shrink_factors(shrink):
            trial = replace(update, step_sizes=[factor * size for size in update.step_sizes])
            if factor < 1:  # θ depends on the step size
                shrunk = progress._replace(step_factor=factor * progress.step_factor)
                with OwnArithmetic():
                    call.choice, call.progress = call.pipeline.measure(call.jacobian, trial, shrunk)
                    deliver(update.space.params, call.gradient(), foreign, hooks=True)
            if _passes(closure, call, trial, start, end):
                return returned
        raise RuntimeError(
            f"backtracking gave up at a step size of {max(trial.step_sizes):.3g}, with the "
            "parameters restored. The closure must compute the same smooth, finite losses on the "
            "same batch at every call."
        )
    except BaseException:
        pending.discard(update.space.params)
        raise
    finally:
        end.restore()


def _passes(
    closure: Closure, call: Gathered, trial: Update, start: Snapshot, end: Snapshot
) -> bool:
    """Move to the next iterate, test the losses there, and move back."""
    jacobian, params = call.jacobian, trial.space.params
    grads = [param.grad for param in params]
    with restored_afterwards(trial.space, params) as origins:
        with OwnArithmetic():
            moves, allowed = _move_to_next_iterate(trial, origins)
            rates = jacobian.store().products(moves).rates
        for param in params:  # out of reach of the closure's zero_grad
            param.grad = None
        if closure.may_hide_modules(jacobian.reach):
            start.restore()
            with closure.finding_modules(end, jacobian.reach):
                closure.replay(jacobian.listed)
        start.restore()
        after, eps = closure.replay(jacobian.listed)
    for param, grad in zip(params, grads, strict=True):
        param.grad = grad
    assert call.choice is not None
    pairs = [(loss, after.get(task, 0.0)) for task, loss in jacobian.losses.items()]
    scales = np.array([*call.choice.scales.values()])
    before, moved = np.array(pairs).T
    return bool(within_quadratic_bound(before, moved, rates, scales, allowed, eps))


def _move_to_next_iterate(update: Update, origins: list[Tensor]) -> tuple[Vectors, float]:
    """Move the parameters but not the state. Return the move Δ and ‖Δ‖²/2s."""
    params, momenta = update.space.params, update.momentum().items()
    copies = defaultdict(dict, {params[index]: {MOMENTUM: u.clone()} for index, u in momenta})
    update = replace(update, state=copies)
    parts = list(update.parts(read_grads(params), 1.0, -1))
    update.move(parts, -1)  # k = 0 and so β = 0, which leaves the parameters at x and not at y
    moves: Vectors = {}
    allowed = 0.0
    for part in parts:
        move = {index: params[index] - origins[index] for index in part.indices}
        moves |= move
        if square := update.space.sum(products(move, move)):
            allowed += allowance(square, part.step_size, part.group["weight_decay"])
    return moves, allowed
