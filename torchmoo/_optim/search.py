"""A step with backtracking: run the closure again until a step size passes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchmoo._autodiff.modes import full_precision
from torchmoo._autodiff.replay import Snapshot
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.vectors import Vectors, products
from torchmoo._method import backtracking
from torchmoo._method.method import Method
from torchmoo._method.metric import MetricState
from torchmoo._optim.backward import Gathered
from torchmoo._optim.closures import Closure
from torchmoo._optim.grads import deliver, read_grads
from torchmoo._optim.run import NewMethod, Run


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


def backtrack(run: Run, new_method: NewMethod, closure: Closure) -> Any:
    """Leave the accepted step pending, and all else as one call of the closure would."""
    if run.current() is not None:
        raise RuntimeError(
            "backtracking can replay only the closure, but backward was called before it. "
            "Call zero_grad(), and compute all of the step's losses inside the closure."
        )
    start = closure.snapshot()
    with start.buffers.watching():
        returned = closure.plainly()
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
        _search(run, new_method, pending, closure, start)
    except BaseException:
        run.trial = None  # a Ctrl-C may have come just as a trial ended
        run.discard(pending.method.setup.space.params)
        raise
    finally:
        end.restore()
    return returned


def _search(
    run: Run, new_method: NewMethod, pending: Gathered, closure: Closure, start: Snapshot
) -> None:
    space, jacobian = pending.method.setup.space, pending.jacobian
    pending.grads.close()
    foreign = {index: part.clone() for index, part in pending.grads.foreign.items()}
    for factor in backtracking.shrink_factors(pending.method.setup.options["backtracking"]):
        with restored_afterwards(space, space.params) as origins:
            with full_precision(space.params):
                if factor < 1:  # θ depends on the step size
                    shrunk = MetricState(run.progress.metric.step_factor * factor)
                    pending.method = new_method(replace(run.progress, metric=shrunk))
                    pending.choice = pending.method.choose(jacobian)
                    deliver(space.params, pending.gradient(), foreign, hooks=True)
                grads = [param.grad for param in space.params]
                moves, allowance = _move_to_next_iterate(pending.method, dict(enumerate(origins)))
                rates = jacobian.store().products(moves).rates
            start.restore()
            for param in space.params:  # out of reach of the closure's zero_grad
                param.grad = None
            after, eps = closure.measure(jacobian.listed)
        assert pending.choice is not None
        assert pending.choice.scales is not None
        values = np.array([after.get(task, 0.0) for task in jacobian.tasks])
        if backtracking.within_quadratic_bound(
            jacobian.values, values, rates, pending.choice.scales, allowance, eps
        ):
            for param, grad in zip(space.params, grads, strict=True):
                param.grad = grad
            return
    method = pending.method
    raise RuntimeError(
        f"backtracking gave up at a step size of {method.metric.unit():.3g}, with the parameters "
        "restored. The closure must compute the same smooth, finite losses on the same batch at "
        "every call."
    )


def _move_to_next_iterate(method: Method, origins: Vectors) -> tuple[Vectors, float]:
    """Move the parameters but not the state. Return the move Δ and ‖Δ‖²/2s."""
    space, momentum = method.setup.space, method.move.momentum()
    moves: Vectors = {}
    allowance = 0.0
    for part in method.metric(read_grads(space.params)):
        pairs = zip(part.indices, part.points, strict=True)
        scratch = [momentum[i].clone() if i in momentum else 0 * point for i, point in pairs]
        method.move.move_(part, scratch, method.move.beta(part.group, 0.0))
        move = {index: space.params[index] - origins[index] for index in part.indices}
        moves |= move
        if square := space.sum(products(move, move)):
            size, decay = method.metric.step_size(part.group), part.group["weight_decay"]
            allowance += backtracking.allowance(square, size, decay) if size else math.inf
    return moves, allowance
