"""One call to `step`, from the closure to the update."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchmoo._autodiff.implicit import FORWARD_MODE, ImplicitJacobian
from torchmoo._autodiff.replay import Buffers, Snapshot
from torchmoo._autodiff.vectors import Vectors, norm
from torchmoo._optim.backtracking import search
from torchmoo._optim.closures import Closure, Outcome
from torchmoo._optim.gathering import NotFiniteError
from torchmoo._optim.grads import any_nonzero, misplaced_backward, write_grads
from torchmoo._optim.method import Method
from torchmoo._optim.parts import full_precision
from torchmoo._optim.pending import Accumulator, Pending
from torchmoo._optim.progress import Progress
from torchmoo._optim.stats import StepRecord
from torchmoo._optim.weighting import Choice


def take_step(
    method: Method,
    accumulator: Accumulator,
    function: Callable[[], Any] | None,
    backward: Callable[[Any], None],
) -> tuple[Any, tuple[Progress, StepRecord] | None]:
    """Return what the closure returned and, if there were gradients, what the step leaves."""
    closure = None if function is None else Closure(function, backward, accumulator, method.params)
    if method.backtracks:
        if closure is None:
            raise RuntimeError(
                "backtracking evaluates the losses at trial points, so it needs step(closure)."
            )
        return _backtracking_step(method, accumulator, closure)

    outcome = Outcome(None) if closure is None else _run(method, accumulator, closure)
    ready = _ready(method, accumulator)
    if ready is None:
        return outcome.returned, None
    pending, choice = ready
    edited = dict(enumerate(grad.to_dense() for grad in pending.grads.edited()))
    with full_precision(method.params):
        if edited and not math.isfinite(norm(edited)):
            raise NotFiniteError(".grad was made NaN or infinite after backward. Skip this batch.")
    gradient = {i: p.grad.to_dense() for i, p in enumerate(method.params) if p.grad is not None}
    progress, record = _update(method, pending, choice, gradient)
    accumulator.clear()
    if outcome.forward_mode_failed:
        progress = replace(progress, routes=progress.routes.without(FORWARD_MODE))
    return outcome.returned, (progress, record)


def _run(method: Method, accumulator: Accumulator, closure: Closure) -> Outcome:
    if (
        method.wants_forward_mode
        and FORWARD_MODE not in method.progress.routes.ruled_out
        and accumulator.current() is None
        and (momenta := method.momenta())
    ):
        return closure.run_in_forward_mode(momenta)
    return closure.run()


def _backtracking_step(
    method: Method, accumulator: Accumulator, closure: Closure
) -> tuple[Any, tuple[Progress, StepRecord] | None]:
    if accumulator.current() is not None:
        raise RuntimeError(
            "backtracking can replay only the closure, but backward was called before it. "
            "Call zero_grad(), and compute all of the step's losses inside the closure."
        )
    start = Snapshot(method.params, Buffers())
    with start.buffers.watching():
        returned = closure.run().returned
    end = Snapshot(method.params, start.buffers.as_they_are_now())
    try:
        ready = _ready(method, accumulator)
        if ready is None:
            return returned, None
        pending, choice = ready
        if pending.grads.edited():
            raise RuntimeError(
                "backtracking combines the gradients anew for each trial, so it cannot honour "
                "changes to .grad. Remove the clipping, or turn backtracking off."
            )
        method, choice, gradient = search(method, pending.gathered, choice, closure, start)
    except BaseException:
        accumulator.discard(method.params)
        raise
    finally:
        end.restore()
    write_grads(method.params, gradient)
    taken = _update(method, pending, choice, gradient)
    accumulator.clear()
    return returned, taken


def _ready(method: Method, accumulator: Accumulator) -> tuple[Pending, Choice] | None:
    """What there is to apply. As in torch.optim, a step without gradients does nothing."""
    pending = accumulator.current()
    if pending is None:
        if any_nonzero([param.grad for param in method.params if param.grad is not None]):
            raise misplaced_backward()
        return None
    if not pending.synchronized:
        raise RuntimeError("The last backward before step must be outside optimizer.no_sync().")
    if pending.choice is None:
        raise NotFiniteError(
            "A loss or gradient overflowed. Call scaler.step(optimizer), which skips such steps."
        )
    return pending, pending.choice


def _update(
    method: Method, pending: Pending, choice: Choice, gradient: Vectors
) -> tuple[Progress, StepRecord]:
    with full_precision(method.params):
        age = method.apply(method.parts(gradient), choice)
    jacobian, tally = pending.gathered.jacobian, pending.gathered.tally
    steps = method.progress.steps + 1
    if isinstance(jacobian, ImplicitJacobian):
        routes, norms = jacobian.routes, None
    else:
        routes, norms = method.progress.routes, jacobian.norms()
    progress = replace(
        choice.progress,
        tasks=tally.tasks,
        steps=steps,
        age=age,
        accumulates=pending.gathered.accumulated,
        routes=routes.after(steps),
    )
    record = StepRecord(
        tally.tasks,
        tally.present,
        choice.weights,
        momentum=method.beta(method.options, age),
        step_size=method.step_size(method.options),
        route=jacobian.route,
        norms=norms,
        gram=choice.gram,
    )
    return progress, record
