"""Backtracking, the paper's section 7.2: run the closure again until a step size passes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmoo._autodiff.modes import no_grad_or_autocast
from torchmoo._autodiff.replay import Snapshot
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.vectors import ROUNDINGS, Array, Number, Vectors, products
from torchmoo._optim.backward import Gathered
from torchmoo._optim.closures import Closure
from torchmoo._optim.grads import deliver, read_grads
from torchmoo._optim.state import MOMENTUM

if TYPE_CHECKING:
    from torchmoo._optim.base import MultiTaskOptimizer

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


def backtrack(optimizer: "MultiTaskOptimizer", closure: Closure) -> Any:
    """Leave the accepted step pending, and all else as one call of the closure would."""
    run = optimizer._run
    if run.current() is not None:
        raise RuntimeError(
            "backtracking can replay only the closure, but backward was called before it. "
            "Call zero_grad(), and compute all of the step's losses inside the closure."
        )
    start = closure.snapshot()
    with start.buffers.watching():
        returned = closure.run_once()
    if not isinstance(pending := run.current(), Gathered) or pending.choice is None:
        return returned
    end = closure.snapshot()
    end.buffers.include(start.buffers.saved)
    try:
        if pending.grads.edited():
            raise RuntimeError(
                "backtracking combines the gradients anew for each trial, so it cannot honour "
                "changes to .grad. Remove the clipping, or turn backtracking off."
            )
        _search(optimizer, pending, closure, start)
    except BaseException:
        run.trial = None  # a Ctrl-C may have come just as a trial ended
        run.discard(optimizer._params())
        raise
    finally:
        end.restore()
    return returned


def _search(
    optimizer: "MultiTaskOptimizer", pending: Gathered, closure: Closure, start: Snapshot
) -> None:
    run, jacobian = optimizer._run, pending.jacobian
    space, first = run.draft.space, run.draft.state
    pending.grads.close()
    foreign = {index: part.clone() for index, part in pending.grads.foreign.items()}
    for factor in shrink_factors(run.draft.options["backtracking"]):
        with restored_afterwards(space, space.params) as origins:
            with no_grad_or_autocast(space.params):
                if factor < 1:  # θ depends on the step size
                    run.draft = optimizer._draft()
                    state = run.draft.state
                    state.tasks, state.routes = first.tasks, first.routes
                    state.step_factor *= factor
                    pending.choice = optimizer._choose(run.draft, jacobian)
                    deliver(space.params, pending.gradient(), foreign, hooks=True)
                grads = [param.grad for param in space.params]
                moves, allowed = _move_to_next_iterate(optimizer, dict(enumerate(origins)))
                rates = jacobian.store().products(moves).rates
            start.restore()
            for param in space.params:  # out of reach of the closure's zero_grad
                param.grad = None
            after, eps = closure.measure(jacobian.listed)
        assert pending.choice is not None
        scales = pending.choice.scales
        assert scales is not None
        values = np.array([(loss, after.get(task, 0.0)) for task, loss in jacobian.losses.items()])
        if within_quadratic_bound(values[:, 0], values[:, 1], rates, scales, allowed, eps):
            for param, grad in zip(space.params, grads, strict=True):
                param.grad = grad
            return
    raise RuntimeError(
        f"backtracking gave up at a step size of {run.draft.largest_step_size():.3g}, with the "
        "parameters restored. The closure must compute the same smooth, finite losses on the same "
        "batch at every call."
    )


def _move_to_next_iterate(
    optimizer: "MultiTaskOptimizer", origins: Vectors
) -> tuple[Vectors, float]:
    """Move the parameters but not the state. Return the move Δ and ‖Δ‖²/2s."""
    draft = optimizer._run.draft
    params, momenta = draft.space.params, draft.state_tensors(MOMENTUM)
    copies = defaultdict(dict, {params[i]: {MOMENTUM: u.clone()} for i, u in momenta.items()})
    # The update then has k = 0 and so β = 0, which leaves the parameters at x and not at y.
    trial = replace(draft, param_state=copies, state=replace(draft.state, age=-1))
    parts = list(optimizer._parts(trial, read_grads(params), 1.0))
    optimizer._update(trial, parts)
    moves: Vectors = {}
    allowed = 0.0
    for part in parts:
        move = {index: params[index] - origins[index] for index in part.indices}
        moves |= move
        if square := draft.space.sum(products(move, move)):
            size, decay = draft.step_size(part.group), part.group["weight_decay"]
            allowed += allowance(square, size, decay) if size else math.inf
    return moves, allowed
