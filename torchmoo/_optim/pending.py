"""The work between two steps: take losses, choose weights, write `.grad`."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.amp.grad_scaler import GradScaler

from torchmoo._autodiff.graph import TaskGraph
from torchmoo._autodiff.implicit import ImplicitJacobian
from torchmoo._autodiff.losses import Losses, check_same_tasks, read_losses
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.vectors import Vectors, lengths
from torchmoo._optim.gathering import Gathered, Gatherer, NotFiniteError, require_finite
from torchmoo._optim.grads import GradWatch, any_nonzero, write_grads
from torchmoo._optim.method import Method
from torchmoo._optim.weighting import Choice, note_combined

# Up to here one pass a task is cheaper than double backward and a weighted pass.
_FEW_TASKS = 3


@dataclass(frozen=True)
class Pending:
    """What the calls to `backward` have left for `step`."""

    gathered: Gathered
    choice: Choice | None  # None after an overflow, or inside no_sync
    grads: GradWatch
    loss_scale: float | None
    synchronized: bool
    vanishes: bool  # the combined gradient is zero, so clipping it looks like zero_grad


class Accumulator:
    """Holds everything that `backward` may change.

    Lightning calls `backward` on a proxy of the optimizer, where an attribute that was
    assigned would be lost. This object is shared.
    """

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.pending: Pending | None = None
        self.synchronize = True
        self.in_closure = False
        self.forward_mode: ExitStack | None = None  # open while parameters carry tangents
        self.trial: list[Losses] | None = None  # while backtracking, losses only land here
        self.showing_iterate = False
        self._gatherer = Gatherer(ranks)

    def current(self, *, adding: bool = False) -> Pending | None:
        """What is pending, unless it has been cleared through `.grad`.

        Before a step, clearing some gradients only masks them. Before another backward,
        clearing most is a model's `zero_grad`, since an optimizer may hold a few others.
        """
        if self.pending is not None:
            gone = self.pending.grads.cleared(zeros_count=not self.pending.vanishes)
            if gone >= 1 or (adding and gone > 0.5):
                self.clear()
        return self.pending

    def clear(self) -> None:
        if self.trial is not None:
            self.trial.clear()
        elif self.pending is not None:
            self.pending.gathered.jacobian.release()
            self.pending = None

    def discard(self, params: Sequence[Tensor]) -> None:
        """Clear, and take back the `.grad` that went with it."""
        self.clear()
        write_grads(params, {})

    def add(
        self,
        given: object,
        method: Method,
        *,
        scaler: GradScaler | None,
        retain_graph: bool,
    ) -> None:
        """Add one call's losses. If that fails, the earlier calls still stand."""
        params, progress, sync = method.params, method.progress, self.synchronize
        loss_scale = _loss_scale(scaler, params[0].device)
        earlier = self.current(adding=True)
        if earlier is not None and earlier.loss_scale != loss_scale:
            if None in (earlier.loss_scale, loss_scale):
                raise ValueError("Pass the scaler to every call to backward of a step, or to none.")
            self.clear()  # the scaler has skipped that step and moved on
            earlier = None

        with self.ranks.reporting_errors() if sync else nullcontext():
            losses = read_losses(given)
            check_same_tasks(progress.tasks or losses.tasks, losses.tasks)
            tangents = self._leave_forward_mode(losses)
            graph = TaskGraph(losses, params, keep=retain_graph)
            before = None
            if earlier is not None:
                before = self._gatherer.stored(earlier.gathered)
                self.pending = replace(earlier, gathered=before)
            # Outside a closure, storing also lets the graph go at once.
            one_pass = tangents is not None or (self.in_closure and not method.needs_rates)
            few = len(graph.present) <= _FEW_TASKS and not one_pass
            store = method.must_store or few or loss_scale is not None or not sync
            tally = self._gatherer.tally(losses, graph, before, store=store)
        if sync:
            tally = self._gatherer.across_ranks(tally)

        with self._judging(params) if sync else nullcontext():
            if sync and not tally.present:
                raise ValueError("There are no losses: every task is None. Skip this batch.")
            if sync and loss_scale is None:  # early, while the graph is still whole
                require_finite("loss", tally.values, tally.tasks)
            gathered = self._gatherer.differentiate(
                graph,
                tally,
                before,
                progress,
                tangents=tangents,
                loss_scale=loss_scale or 1.0,
                synchronize=sync,
            )
            if sync:
                choice, gradient = _combine(gathered, method, loss_scale)
            else:
                choice, gradient = None, _filled(gathered, params, 0.0)
        self.clear()
        vanishes = sync and not any_nonzero(list(gradient.values()))
        grads = write_grads(params, gradient)
        self.pending = Pending(gathered, choice, grads, loss_scale, sync, vanishes)

    def _leave_forward_mode(self, losses: Losses) -> Tensor | None:
        """Collect G u, before a backward pass would be differentiated forward as well."""
        if self.forward_mode is None:
            return None
        tangents = losses.tangents()
        self.forward_mode.close()
        self.forward_mode = None
        return tangents

    @contextmanager
    def _judging(self, params: Sequence[Tensor]) -> Iterator[None]:
        try:
            with self.ranks.in_agreement():
                yield
        except NotFiniteError:
            # Nothing is checked inside no_sync, so the fault may lie in an earlier call.
            if self.pending is not None and not self.pending.synchronized:
                self.discard(params)
            raise


def _combine(
    gathered: Gathered, method: Method, loss_scale: float | None
) -> tuple[Choice | None, Vectors]:
    jacobian, tally = gathered.jacobian, gathered.tally
    try:
        require_finite("loss", tally.values, tally.tasks)
        require_finite("gradient", method.norms(gathered), tally.tasks)
    except NotFiniteError:
        if loss_scale is None:
            raise
        return None, _filled(gathered, method.params, math.inf)  # the scaler will skip the step

    choice = method.choose(gathered)
    gradient = jacobian.combine(choice.coefficients * (loss_scale or 1.0))
    if method.solves_qp:
        return choice, gradient
    sizes = {index: length / (loss_scale or 1.0) for index, length in lengths(gradient).items()}
    # Where G is not stored, this is the first sight of the gradients.
    if isinstance(jacobian, ImplicitJacobian) and not math.isfinite(sum(sizes.values())):
        require_finite(
            "gradient", jacobian.norms_and_rates(sorted(tally.present), {})[0], tally.tasks
        )
        raise NotFiniteError("The combined gradient is not finite. Skip this batch, or lower lr.")
    return note_combined(choice, sizes), gradient


def _filled(gathered: Gathered, params: Sequence[Tensor], value: float) -> Vectors:
    return {index: torch.full_like(params[index], value) for index in gathered.tally.reach}


def _loss_scale(scaler: GradScaler | None, device: torch.device) -> float | None:
    if scaler is None or not scaler.is_enabled():
        return None
    return scaler.scale(torch.ones((), device=device)).item()  # scale() also starts the scaler
