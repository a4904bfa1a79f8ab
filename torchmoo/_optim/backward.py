"""`optimizer.backward`: add up the tasks' gradients, choose weights for the sum, write `.grad`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import torch
from torch.amp.grad_scaler import GradScaler

from torchmoo._autodiff import internals
from torchmoo._autodiff.graph import TaskGraph
from torchmoo._autodiff.jacobian import FEW_TASKS, Jacobian
from torchmoo._autodiff.losses import join_tasks, read_losses, require_finite
from torchmoo._autodiff.vectors import Vectors, norm
from torchmoo._errors import NotFiniteError
from torchmoo._optim import normalize
from torchmoo._optim.choice import Choice, must_measure, remembered
from torchmoo._optim.grads import Grads, read_grads
from torchmoo._optim.run import Finished, Run, backward_and_combine_error
from torchmoo._optim.state import Draft


@dataclass
class Gathered:
    """The gradients from this step's calls of `backward` so far."""

    jacobian: Jacobian
    grads: Grads
    scaler: GradScaler | None
    loss_scale: float
    synchronized: bool
    choice: Choice | None = None  # stays None after an overflow, and inside no_sync

    def needs_weights(self, draft: Draft) -> bool:
        """Whether θ is to be chosen anew. If not, the last measurement's θ serves."""
        if not self.synchronized:
            return False
        if not (tasks := self.jacobian.tasks):
            raise ValueError("There are no losses: every task is None. Skip this batch.")
        losses = self.jacobian.losses
        require_finite("loss", tasks, losses.values())  # early, while the graph is still whole
        return must_measure(draft, tasks, lambda: losses)

    def was_cleared(self) -> bool:
        return bool(self.jacobian.reach) and not self.grads.remaining(self.gradient)

    def gradient(self) -> Vectors:
        """Our share of `.grad`, unscaled."""
        return self.jacobian.combine([*self.choice.coefficients.values()]) if self.choice else {}

    def close(self) -> None:
        self.jacobian.release()
        self.grads.close()


def gather(
    run: Run, draft: Draft, given: object, *, scaler: GradScaler | None, retain_graph: bool
) -> Gathered:
    """One call's losses, together with the earlier calls'. Those still stand if this one fails."""
    space, state, options = draft.space, draft.state, draft.options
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
        run.spare_rows,
        earlier=earlier.jacobian if earlier else None,
        tangents=tangents,
        synchronize=sync,
        store=store,
    )
    grads = earlier.grads if earlier else Grads(space.params, run.warn_once)
    return Gathered(jacobian, grads, scaler, loss_scale, sync)


@contextmanager
def writing_grads(run: Run, draft: Draft, call: Gathered) -> Iterator[None]:
    """Choose θ inside. On leaving, `.grad` becomes Gᵀθ, or infinite for a scaler to skip."""
    jacobian, tasks = call.jacobian, call.jacobian.tasks
    earlier = run.pending if isinstance(run.pending, Gathered) else None
    try:
        with run.ranks.in_agreement() if call.synchronized else nullcontext():
            draft.state.tasks = join_tasks(draft.state.tasks, jacobian.listed)
            yield
            if call.synchronized:
                call.choice = call.choice or remembered(draft, tasks, tasks, jacobian.listed)
                jacobian.require_finite(gradient := call.gradient())
            else:
                gradient = _placeholder(draft, jacobian, -0.0)
    except NotFiniteError:
        if call.scaler is None:
            # Nothing is checked inside no_sync, so the fault may lie in an earlier call.
            if earlier is not None and not earlier.synchronized:
                run.discard(draft.space.params)
            raise
        call.choice, gradient = None, _placeholder(draft, jacobian, math.inf)

    if call.loss_scale != 1:
        gradient = {index: part * call.loss_scale for index, part in gradient.items()}
    call.grads.write(gradient, jacobian.graph.accumulators, hooks=call.choice is not None)
    if earlier is not None:
        earlier.jacobian.release()
    draft.state.routes = jacobian.routes
    run.draft, run.pending = draft, call
    run.calls += 1
    if jacobian.graph.outsiders:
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
    warn_once = draft.loss_weighting.notices.warn_once
    if gathered.scaler is not None:
        if internals.has_unscaled(gathered.scaler):
            return 1.0
        warn_once(
            "backward was given a GradScaler that has not unscaled the gradients. Call "
            "scaler.step(optimizer) and scaler.update() in place of optimizer.step()."
        )
        return 1.0 if is_edited else 1 / gathered.loss_scale
    if (scaler := internals.caller("GradScaler")) is None or not scaler.is_enabled():
        return 1.0
    warn_once(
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
            raise backward_and_combine_error()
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


def _placeholder(draft: Draft, jacobian: Jacobian, value: float) -> Vectors:
    """For `.grad`, while the gradients themselves wait in G."""
    jacobian.store()
    params = draft.space.params
    return {index: torch.full_like(params[index], value) for index in jacobian.reach}
