"""`backward`: add up the tasks' gradients over a step's calls, and keep our part of `.grad` right.

The weights are those of all the calls together. So a later call takes the old combination out of
`.grad` and puts the new one in, which leaves there whatever else the user has added.
"""

import math
from dataclasses import dataclass, field

import torch
from torch.amp.grad_scaler import GradScaler

from torchmoo._basics import torch_private
from torchmoo._basics.losses import Losses, require_finite
from torchmoo._basics.tensors import Vectors, norm
from torchmoo._errors import NotFiniteError
from torchmoo._optim import grads
from torchmoo._optim.call import Call, read_call
from torchmoo._optim.choice import Choice, Chooser
from torchmoo._optim.jacobian import Jacobian
from torchmoo._optim.replay import buffers_restored
from torchmoo._optim.tasks import Batch


@dataclass
class Accumulation:
    """The calls of `backward` since the last step."""

    call: Call  # The last one. Its batch and its G include the earlier ones.
    scaler: GradScaler | None
    is_final: bool  # The last call was outside `no_sync`.
    choice: Choice | None = None  # It stays None inside `no_sync`, and after an overflow.
    _written: Vectors = field(default_factory=dict)  # The `.grad` tensors that we added to.
    _versions: list[int] = field(default_factory=list)  # Theirs, just after we wrote them.
    _hooked: Vectors = field(default_factory=dict)  # What we added, where a hook had a say.

    @property
    def batch(self) -> Batch:
        return self.call.batch

    def choose(self, chooser: Chooser) -> Vectors:
        """Return Gᵀθ. With a scaler, what is not finite makes it skip the step."""
        try:
            losses = self.batch.losses
            if not math.isfinite(sum(losses.values())):
                members = chooser.grouping(self.batch.listed).members
                used = [name for name in losses if name in members]
                require_finite("loss", used, [losses[name] for name in used])
            self.choice, gradient = self.call.choose(chooser)
        except NotFiniteError:
            if self.scaler is None:
                raise
            return self.gradient()
        if gradient is None:
            gradient = self.call.store().combine(self.choice.coefficients)
        return gradient

    def gradient(self) -> Vectors:
        """Gᵀθ. Without a choice it is zero or, after an overflow, infinite."""
        jacobian = self.call.store()
        if self.choice is not None:
            return jacobian.combine(self.choice.coefficients)
        value = math.inf if self.is_final else 0.0
        params = jacobian.space.params
        return {index: torch.full_like(params[index], value) for index in self.batch.users}

    def write(self, gradient: Vectors) -> None:
        """Add the gradient to `.grad`."""
        graph = self.call.graph
        params = graph.space.params
        grads.drop_stepped(params)
        if graph.loss_scale != 1:
            gradient = grads.scaled(gradient, graph.loss_scale)
        self._hooked = grads.add_to_grads(params, gradient, run_hooks=self.choice is not None)
        current = ((index, params[index].grad) for index in gradient)
        self._written = {index: grad for index, grad in current if grad is not None}
        if not self.is_final:
            grads.make_zeros_negative(list(self._written.values()))
        self._versions = list(map(torch_private.version, self._written.values()))

    def is_as_written(self) -> bool:
        params = self.call.graph.space.params
        is_same = all(params[index].grad is grad for index, grad in self._written.items())
        return is_same and self._versions == list(
            map(torch_private.version, self._written.values())
        )

    def take_back(self) -> None:
        """Subtract from `.grad` what `write` has added, since a new combination is to follow."""
        if self.choice is not None:
            graph = self.call.graph
            added = grads.scaled(self.gradient(), graph.loss_scale) | self._hooked
            grads.subtract_from_grads(graph.space.params, {i: added[i] for i in self._written})

    def drop_cleared(self) -> bool:
        """Leave out the parameters whose `.grad` was cleared. Return whether any are left."""
        if not self._written:
            return True
        params = self.call.graph.space.params
        kept = {index: grad for index, grad in self._written.items() if params[index].grad is grad}
        zeroed = grads.are_zeroed(kept)
        if kept and self.choice is not None:
            self._store_from_old_graph()
        if zeroed and self.choice is not None:
            # Where our own gradient is zero, a zero `.grad` does not prove a `zero_grad`. There we
            # go by the other parameters.
            ours = self.gradient()
            silent = grads.are_zeroed({index: ours[index].abs() for index in zeroed})
            if kept.keys() - zeroed or silent == self._written.keys():
                zeroed -= silent
        self._written = {index: grad for index, grad in kept.items() if index not in zeroed}
        users = {index: self.batch.users[index] for index in self._written}
        self.call.batch = self.batch._replace(users=users)
        return bool(self._written)

    def discard_if_skipped(self, scaler: GradScaler | None, loss_scale: float) -> bool:
        """Whether a scaler has skipped this step, and moved on to another scale."""
        graph = self.call.graph
        if scaler is None or self.scaler is None or loss_scale == graph.loss_scale:
            return False
        if not math.isfinite(norm(grads.dense_grads(graph.space.params).values())):
            for param in graph.space.params:  # The loop has no `zero_grad`.
                param.grad = None
        return True

    def was_cleared(self) -> bool:
        """At a step whose `.grad` is zero."""
        return not self.drop_cleared()

    def finish(self, length: float) -> Choice:
        """The step's choice, if the step may be taken."""
        if not self.is_final:
            raise RuntimeError("The last backward before step must be outside optimizer.no_sync().")
        if self.scaler is not None and not torch_private.has_unscaled(self.scaler):
            raise RuntimeError(
                "backward was given a GradScaler that has not unscaled the gradients. Call "
                "scaler.step(optimizer) and scaler.update() in place of optimizer.step()."
            )
        if self.choice is None or not math.isfinite(length):
            raise NotFiniteError(
                ".grad was made NaN or infinite before or after backward. Skip this batch."
            )
        return self.choice

    def close(self) -> None:
        self.call.close()

    def _store_from_old_graph(self) -> None:
        try:
            self.call.store()
        except RuntimeError as error:
            raise RuntimeError(
                "Adding to the last backward needs its graph again, but that failed; an input may "
                "have been overwritten since. Call zero_grad(), and make every call of a step but "
                f"the last inside `with optimizer.no_sync():`. The cause: {error}"
            ) from error


def accumulate(
    earlier: Accumulation | None,
    losses: Losses,
    chooser: Chooser,
    spares: list[Jacobian],
    *,
    scaler: GradScaler | None,
    loss_scale: float,
    retain_graph: bool,
    is_final: bool,
) -> Accumulation:
    """Add a call. All that can fail comes first, and leaves the earlier calls as they were."""
    if chooser.space.is_sharded:
        raise NotImplementedError(
            "Under FSDP the gradients must come from autograd: use "
            "optimizer.combine(losses).backward() in place of optimizer.backward(losses)."
        )
    if earlier is not None and (scaler is None) != (earlier.scaler is None):
        raise ValueError("Pass the scaler to every call to backward of a step, or to none.")
    call = read_call(
        losses,
        losses.values(),
        chooser,
        spares,
        before=None if earlier is None else earlier.batch,
        loss_scale=loss_scale,
        keep_graph=retain_graph,
        synchronize=is_final,
    )
    if is_final and not call.batch.task_losses:
        raise ValueError("There are no losses: every task is None. Skip this batch.")
    if chooser.space.is_distributed and call.graph.has_other_parameters():
        raise RuntimeError(
            "The losses depend on trainable parameters outside this optimizer, whose gradients "
            "backward cannot average over the ranks. If another optimizer is to train them, "
            "use optimizer.combine(losses).backward(). If not, set their requires_grad to False."
        )

    if earlier is not None:
        call.store(earlier.call)
    accumulation = Accumulation(call, scaler, is_final)
    gradient = accumulation.choose(chooser) if is_final else accumulation.gradient()
    if call.graph.other_leaves:
        _backward_to_other_leaves(accumulation, chooser)

    if earlier is not None:
        earlier.take_back()
        earlier.close()
    accumulation.write(gradient)
    if call.jacobian is not None:  # Otherwise a later call would need the graph.
        call.graph.free()
    return accumulation


def _backward_to_other_leaves(accumulation: Accumulation, chooser: Chooser) -> None:
    """They get the gradient of the weighted sum, as they would from `combine`."""
    graph = accumulation.call.graph
    if accumulation.choice is not None:
        coefficients = accumulation.choice.coefficients
    elif accumulation.is_final:
        coefficients = dict.fromkeys(graph.tasks, math.inf)
    else:
        # Inside `no_sync`, the last step's stand in. A new task gets 0, since its units are
        # not known yet.
        coefficients = dict(chooser.progress.coefficients)
    with graph.guarded(), buffers_restored():
        gradient = graph.gradient_of_other_leaves(coefficients)
    copies = {position: part.clone() for position, part in gradient.items()}
    grads.add_to_grads(graph.other_leaves, copies, run_hooks=True)
