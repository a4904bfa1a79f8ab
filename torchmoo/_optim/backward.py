"""`optimizer.backward`: add up the tasks' gradients, choose weights for the sum, write `.grad`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch.amp.grad_scaler import GradScaler

from torchmoo._autodiff import internals
from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import join_tasks, require_finite
from torchmoo._autodiff.vectors import Vectors, norm
from torchmoo._errors import NotFiniteError
from torchmoo._optim.grads import Grads, read_grads
from torchmoo._optim.pending import Pending
from torchmoo._optim.pipeline import Choice, Finished, Pipeline, Progress
from torchmoo._optim.update import Update


@dataclass
class Gathered:
    """The gradients from this step's calls of `backward` so far."""

    jacobian: Jacobian
    grads: Grads
    pipeline: Pipeline
    progress: Progress
    scaler: GradScaler | None
    loss_scale: float
    synchronized: bool  # the last call was outside no_sync
    warn_once: Callable[[str], None]
    choice: Choice | None = None  # stays None after an overflow, and inside no_sync

    def write_grads(self, update: Update) -> None:
        """`.grad` becomes Gᵀθ; inside no_sync a placeholder; or infinite, for a scaler to skip."""
        jacobian = self.jacobian
        try:
            gradient = self._weigh(update) if self.synchronized else self._placeholder(-0.0)
        except Exception as error:
            if self.synchronized:  # every rank has the same losses and G
                jacobian.graph.space.ranks.on_all(error)
            if self.scaler is None or not isinstance(error, NotFiniteError):
                raise
            self.choice, gradient = None, self._placeholder(math.inf)
        if self.loss_scale != 1:
            scaled = (
                internals.mul_each(list(gradient.values()), self.loss_scale) if gradient else ()
            )
            gradient = dict(zip(gradient, scaled, strict=True))
        self.grads.write(gradient, jacobian.graph.accumulators, hooks=self.choice is not None)
        if jacobian.stores:
            jacobian.graph.release()

    def gradient(self) -> Vectors:
        """Our share of `.grad`, unscaled."""
        return self.jacobian.combine([*self.choice.coefficients.values()]) if self.choice else {}

    def store(self) -> None:
        """Before another call is added."""
        try:
            self.jacobian.store()
        except RuntimeError as error:
            raise RuntimeError(
                "Adding to the last backward needs its graph again, but that failed; an input may "
                "have been overwritten since. Call zero_grad(), and make every call of a step but "
                f"the last inside `with optimizer.no_sync():`. The cause: {error}"
            ) from error

    def was_cleared(self) -> bool:
        return bool(self.jacobian.reach) and not self.grads.remaining(self.gradient)

    def finish(self) -> Finished:
        if not self.synchronized:
            raise RuntimeError("The last backward before step must be outside optimizer.no_sync().")
        if self.choice is None:
            raise NotFiniteError(
                "A loss or gradient overflowed. Call scaler.step(optimizer), which skips the step."
            )
        gradient, edited = read_grads(self.jacobian.graph.space.params), self.grads.edited()
        ours_alone = self.jacobian.reach.keys() - edited.keys() - self.grads.foreign.keys()
        touched = [part for index, part in gradient.items() if index not in ours_alone]
        if touched and not math.isfinite(norm(touched)):
            raise NotFiniteError(
                ".grad was made NaN or infinite before or after backward. Skip this batch."
            )
        scaler = self.scaler or internals.caller("GradScaler.")
        unscale = 1.0 if scaler is None else self._scaler_correction(scaler, bool(edited))
        done = Finished(self.choice, self.progress, self.jacobian.losses, gradient, unscale)
        if self.pipeline.clip is None:  # nor is there a loss that the scaling has yet to see
            return done
        return self.pipeline.finish(done, (unscale * norm(gradient.values())) ** 2)

    def close(self) -> None:
        self.jacobian.release()
        self.grads.close()

    def _weigh(self, update: Update) -> Vectors:
        jacobian, pipeline, tasks = self.jacobian, self.pipeline, self.jacobian.tasks
        if not tasks:
            raise ValueError("There are no losses: every task is None. Skip this batch.")
        if not math.isfinite(sum(jacobian.losses.values())):
            require_finite("loss", tasks, jacobian.losses.values())
        progress = self.progress
        if jacobian.listed != progress.tasks:
            progress = progress._replace(tasks=join_tasks(progress.tasks, jacobian.listed))
        if not pipeline.is_periodic or pipeline.is_due(tasks, jacobian.losses.copy, progress):
            self.choice, self.progress = pipeline.measure(jacobian, update, progress)
        else:
            self.choice = pipeline.recall(tasks, tasks, progress)
            self.progress = progress._replace(routes=jacobian.routes)
        gradient = jacobian.combine([*self.choice.coefficients.values()])
        if len(jacobian.known_norms) < len(tasks):
            jacobian.require_finite(gradient)
        return gradient

    def _placeholder(self, value: float) -> Vectors:
        """For `.grad`, while the gradients themselves wait in G."""
        self.jacobian.store()
        params = self.jacobian.graph.space.params
        return {index: torch.full_like(params[index], value) for index in self.jacobian.reach}

    def _scaler_correction(self, scaler: GradScaler, is_edited: bool) -> float:
        """The factor that undoes a misuse of a `GradScaler`, as far as one can."""
        if self.scaler is not None:
            if internals.has_unscaled(self.scaler):
                return 1.0
            self.warn_once(
                "backward was given a GradScaler that has not unscaled the gradients. Call "
                "scaler.step(optimizer) and scaler.update() in place of optimizer.step()."
            )
            return 1.0 if is_edited else 1 / self.loss_scale
        if not scaler.is_enabled():
            return 1.0
        self.warn_once(
            "a GradScaler takes this step, but backward did not know of it, so the weights and "
            "any clipping may be off. Pass unscaled losses, as backward(losses, scaler=scaler), "
            "or use scaler.scale(optimizer.combine(losses)).backward()."
        )
        return float(scaler.get_scale()) if self.pipeline.scaling.cancels_units else 1.0


def earlier_calls(
    pending: Pending, scaler: GradScaler | None, loss_scale: float
) -> Gathered | None:
    """The step's earlier calls of `backward`, as far as their gradients have not been cleared."""
    if not isinstance(earlier := pending.calls, Gathered):
        pending.refuse_the_other_way()
        return None
    cleared = earlier.grads.drop_cleared(earlier.gradient)
    is_gone = bool(cleared) and cleared >= earlier.jacobian.reach.keys()
    if not is_gone and (earlier.scaler is None) != (scaler is None):
        raise ValueError("Pass the scaler to every call to backward of a step, or to none.")
    # With another scale, the scaler has skipped that step and moved on.
    if is_gone or earlier.loss_scale != loss_scale:
        earlier.grads.abandon()
        pending.clear()
        return None
    if cleared:
        earlier.store()
        earlier.jacobian.forget(cleared)
    return earlier
