"""`optimizer.backward`: add up the tasks' gradients, choose weights for the sum, write `.grad`."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from torch.amp.grad_scaler import GradScaler

from torchmoo._autodiff import internals
from torchmoo._autodiff.graph import TaskGraph
from torchmoo._autodiff.jacobian import FEW_TASKS, Jacobian
from torchmoo._autodiff.losses import join_tasks, read_losses, require_finite
from torchmoo._autodiff.vectors import Vectors, norm, times
from torchmoo._errors import NotFiniteError
from torchmoo._optim import normalize
from torchmoo._optim.choice import Choice, must_measure, recalled
from torchmoo._optim.draft import Draft
from torchmoo._optim.grads import Grads, read_grads
from torchmoo._optim.run import Finished, Run, mixed_ways

Choose = Callable[[Draft, Jacobian], Choice]


@dataclass
class Gathered:
    """The calls of `backward` from one step to the next."""

    jacobian: Jacobian
    choice: Choice | None  # None after an overflow, or inside no_sync
    grads: Grads
    scaler: GradScaler | None
    loss_scale: float
    synchronized: bool

    def was_cleared(self) -> bool:
        return bool(self.jacobian.reach) and not self.grads.remaining(self.gradient)

    def gradient(self) -> Vectors:
        """Our share of `.grad`, unscaled."""
        if self.choice is None:
            return {}
        return self.jacobian.combine(np.array(list(self.choice.coefficients.values())))

    def close(self) -> None:
        self.jacobian.release()
        self.grads.close()


def add_losses(
    draft: Draft, choose: Choose, given: object, *, scaler: GradScaler | None, retain_graph: bool
) -> None:
    """Add one call's losses. If that fails, the earlier calls still stand."""
    run, space, state, options = draft.run, draft.space, draft.state, draft.options
    sync, loss_scale = run.synchronize, 1.0
    if scaler is not None:  # scale() also starts the scaler
        loss_scale = scaler.scale(torch.ones((), device=space.params[0].device)).item()
    with run.ranks.reporting_errors() if sync else nullcontext():
        earlier = _earlier(run, scaler, loss_scale)
        losses = read_losses(given)
        known = join_tasks(run.draft.state.tasks if earlier else state.tasks, losses.listed)
        run.check(losses._replace(listed=known), options)
        tangents = run.leave_forward_mode(losses)
        graph = TaskGraph(losses, space, keep=retain_graph, loss_scale=loss_scale)
        if earlier is not None:
            _store(earlier.jacobian)
    # Storing lets the graph go at once, and costs little with few tasks.
    is_cheap = len(graph.tasks) <= FEW_TASKS and not run.in_closure
    is_safer = scaler is not None or options.get("backtracking") or is_cheap
    store = not sync or state.routes.accumulates or (is_safer and not draft.is_periodic)
    jacobian = Jacobian(
        graph,
        state.routes,
        run.workspace,
        earlier=earlier.jacobian if earlier else None,
        tangents=tangents,
        synchronize=sync,
        store=store,
    )

    choice = None
    try:
        with run.ranks.in_agreement() if sync else nullcontext():
            state.tasks = join_tasks(state.tasks, jacobian.listed)
            if sync:
                choice, gradient = _combined(draft, choose, jacobian)
            else:
                jacobian.store()
                gradient = _filled(draft, jacobian, -0.0)
    except NotFiniteError:
        if scaler is None:
            # Nothing is checked inside no_sync, so the fault may lie in an earlier call.
            if earlier is not None and not earlier.synchronized:
                run.discard(space.params)
            raise
        jacobian.store()
        gradient = _filled(draft, jacobian, math.inf)  # the scaler will skip the step

    grads = earlier.grads if earlier else Grads(space.params, run.warn_once)
    grads.write(times(gradient, loss_scale), graph.accumulators, hooks=choice is not None)
    if earlier is not None:
        earlier.jacobian.release()
    state.routes = jacobian.routes
    run.draft, run.pending = draft, Gathered(jacobian, choice, grads, scaler, loss_scale, sync)
    run.calls += 1
    if graph.outsiders:
        run.warn_once(
            "the losses depend on trainable parameters outside this optimizer, and backward gives "
            "those no gradient. If another optimizer is to train them on these losses, use "
            "optimizer.combine(losses).backward(); if not, set their requires_grad to False."
        )


def finish_backward(draft: Draft, gathered: Gathered) -> Finished:
    if not gathered.synchronized:
        raise RuntimeError("The last backward before step must be outside optimizer.no_sync().")
    if gathered.choice is None:
        raise NotFiniteError(
            "A loss or gradient overflowed. Call scaler.step(optimizer), which skips the step."
        )
    jacobian, grads = gathered.jacobian, gathered.grads
    gradient, edited = read_grads(draft.space.params), grads.edited()
    ours_alone = jacobian.reach.keys() - edited.keys() - grads.foreign.keys()
    touched = [part for index, part in gradient.items() if index not in ours_alone]
    if touched and not math.isfinite(norm(touched)):
        raise NotFiniteError(
            ".grad was made NaN or infinite before or after backward. Skip this batch."
        )
    factor = _scaler_correction(draft, gathered, bool(edited))
    if normalize.is_clipped(draft):
        normalize.observe_losses(draft, jacobian.losses)
        factor *= normalize.clipping_factor(draft, (factor * norm(gradient.values())) ** 2)
    return Finished(gathered.choice, jacobian.losses, gradient, factor)


def _scaler_correction(draft: Draft, gathered: Gathered, is_edited: bool) -> float:
    """The factor that undoes a misuse of a `GradScaler`, as far as one can."""
    if gathered.scaler is not None:
        if internals.has_unscaled(gathered.scaler):
            return 1.0
        draft.run.warn_once(
            "backward was given a GradScaler that has not unscaled the gradients. Call "
            "scaler.step(optimizer) and scaler.update() in place of optimizer.step()."
        )
        return 1.0 if is_edited else 1 / gathered.loss_scale
    if (scaler := internals.caller("GradScaler")) is None or not scaler.is_enabled():
        return 1.0
    draft.run.warn_once(
        "a GradScaler takes this step, but backward did not know of it, so the weights and "
        "any clipping may be off. Pass unscaled losses, as backward(losses, scaler=scaler), "
        "or use scaler.scale(optimizer.combine(losses)).backward()."
    )
    return float(scaler.get_scale()) if draft.options["normalize"] in ("gradient", "loss") else 1.0


def _earlier(run: Run, scaler: GradScaler | None, loss_scale: float) -> Gathered | None:
    """The step's earlier calls, as far as their gradients have not been cleared."""
    earlier = run.pending
    if not isinstance(earlier, Gathered):
        if run.current() is not None:
            raise mixed_ways()
        return None
    cleared = earlier.grads.drop_cleared(earlier.gradient)
    is_gone = bool(cleared) and cleared >= earlier.jacobian.reach.keys()
    if not is_gone and (earlier.scaler is None) != (scaler is None):
        raise ValueError("Pass the scaler to every call to backward of a step, or to none.")
    # With another scale, the scaler has skipped that step and moved on.
    if is_gone or earlier.loss_scale != loss_scale:
        earlier.grads.abandon()
        run.clear()
        return None
    if cleared:
        _store(earlier.jacobian)
        earlier.jacobian.forget(cleared)
    return earlier


def _store(earlier: Jacobian) -> None:
    try:
        earlier.store()
    except RuntimeError as error:
        raise RuntimeError(
            "Adding to the last backward needs its graph again, but that failed; an input may "
            "have been overwritten since. Call zero_grad(), and make every call of a step but "
            f"the last inside `with optimizer.no_sync():`. The cause: {error}"
        ) from error


def _combined(draft: Draft, choose: Choose, jacobian: Jacobian) -> tuple[Choice, Vectors]:
    tasks = jacobian.tasks
    if not tasks:
        raise ValueError("There are no losses: every task is None. Skip this batch.")
    require_finite("loss", tasks, jacobian.values)  # early, while the graph is still whole
    if must_measure(draft, tasks, lambda: jacobian.losses):
        choice = choose(draft, jacobian)
    else:
        choice = recalled(draft, tasks, tasks, jacobian.listed)
    gradient = jacobian.combine(np.array(list(choice.coefficients.values())))
    jacobian.require_finite(gradient)
    return choice, gradient


def _filled(draft: Draft, jacobian: Jacobian, value: float) -> Vectors:
    params = draft.space.params
    return {index: torch.full_like(params[index], value) for index in jacobian.reach}
