"""`optimizer.combine`, which follows a step with the same `Step` as a `Balancer` does.

By default `AdamAccG` takes its coefficients from the loss weighting, in one backward pass. Where θ
needs the tasks' gradients, `MeasuredStep` makes a pass for each task before the real one.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.graph import TaskGraph
from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import (
    ByTask,
    Losses,
    Task,
    Tasks,
    add_by_task,
    join_tasks,
    not_finite,
)
from torchmoo._autodiff.modes import no_grad_or_autocast
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.stored import StoredRows
from torchmoo._autodiff.vectors import Vectors, lengths, norm, rank_norm_parts, to_host
from torchmoo._balance.limits import OTHERS
from torchmoo._balance.pooling import faults
from torchmoo._balance.step import Step
from torchmoo._errors import NotFiniteError
from torchmoo._optim import normalize
from torchmoo._optim.choice import Choice, must_measure, remembered
from torchmoo._optim.grads import read_grads
from torchmoo._optim.run import Finished, backward_and_combine_error
from torchmoo._optim.state import Draft

if TYPE_CHECKING:
    from torchmoo._optim.base import MultiTaskOptimizer


def coefficients(optimizer: "MultiTaskOptimizer", losses: Losses, incoming: Tensor) -> ByTask:
    """For one call of `combine`, when the backward pass of its loss begins."""
    run, options = optimizer._run, optimizer.param_groups[0]
    optimizer._refuse_inside_iterate("combine")
    if optimizer._is_one_pass():
        preference = run.loss_weighting.relative(options["preference"], losses.listed)
        if type(step := run.pending) is not Step:
            if run.current() is not None:
                raise backward_and_combine_error()
            run.draft = draft = optimizer._draft(combining=True)
            run.pending = step = Step(run.loss_weighting.balance, draft.space.params, run.ranks)
            step.choose_probe(losses, preference, options["measure_every"])
    else:
        step, preference = _measured_step(optimizer, losses), {}
    chosen = step.add(losses, incoming, preference)
    run.calls += 1
    return chosen


def finish_combine(draft: Draft, step: Step) -> Finished:
    gradient = read_grads(step.params)
    if isinstance(step, MeasuredStep):
        losses, square = step.read(gradient)
        with step.ranks.in_agreement():
            normalize.observe_losses(draft, losses)
        return Finished(step.choice, losses, gradient, normalize.clipping_factor(draft, square))

    # The clip needs this one number on the host, and so does an error in the same step.
    if draft.space.sharded:  # replicas hold the same gradient, and need no exchange
        mine = norm(rank_norm_parts(step.params, gradient, step.ranks.size))
        length = math.hypot(*step.ranks.gather(mine))
    else:
        length = norm(gradient.values())
    if not math.isfinite(square := length * length):
        with step.ranks.in_agreement():
            raise not_finite(faults(step.calls))
    factor = normalize.clipping_factor(draft, square) if step.probed is None else 0.0
    options, weighting = draft.options, draft.loss_weighting
    read = weighting.finish(step, options["preference"], [options], options["measure_every"])
    present = read.losses[-1] if read else {task for call in step.calls for task in call.present}
    draft.state.tasks = weighting.balance.listed
    norms = {step.probed: read.norm} if read and step.probed not in (None, OTHERS) else {}
    choice = Choice({}, dict.fromkeys(present, 1 / (len(present) or 1)), norms)
    return Finished(choice, None, gradient if step.probed is None else None, factor)


def _measured_step(optimizer: "MultiTaskOptimizer", losses: Losses) -> "MeasuredStep":
    """The ranks agree on whether a step is under way, and on the tasks of this call."""
    run = optimizer._run
    is_alive = run.pending is not None and not run.pending.was_cleared()
    message = losses.listed, tuple(losses.scalars), is_alive
    listings, presences, alive = zip(*run.ranks.gather(message), strict=True)
    with run.ranks.in_agreement():
        if not any(alive):
            run.clear()
            if optimizer.param_groups[0].get("backtracking"):
                raise RuntimeError(
                    "backtracking weights the tasks anew for each trial, which combine cannot. "
                    "Give step a closure that returns the losses."
                )
            optimizer._check_call("combine")
            run.draft = draft = optimizer._draft(combining=True)
            run.pending = MeasuredStep(draft, optimizer._choose, run.spare_rows)
        if not isinstance(step := run.pending, MeasuredStep):
            raise backward_and_combine_error()
        step.draft.state.tasks = join_tasks(step.draft.state.tasks, *listings)
    step.present = tuple(sorted(set().union(*presences)))
    return step


class MeasuredStep(Step):
    """The first call that has a task fixes that task's coefficient for the whole step."""

    def __init__(
        self, draft: Draft, choose: Callable[[Draft, Jacobian], Choice], spare: list[StoredRows]
    ) -> None:
        super().__init__(draft.loss_weighting.balance, draft.space.params, draft.space.ranks)
        self.draft, self.choice = draft, Choice({}, {}, {})
        self._choose, self._spare = choose, spare
        self.present: Tasks = ()  # in the latest call, on any rank
        self._counts: Counter[Task] = Counter()  # of the calls that have had each task
        self._first: Tasks = ()  # of the first call; later tasks are weighted in proportion
        self._fault: NotFiniteError | None = None

    def add(self, losses: Losses, incoming: Tensor, preference: ByTask) -> ByTask:
        self._record(losses, incoming)
        self._counts.update(self.present)
        fixed = self.choice
        if not (new := tuple(task for task in self.present if task not in fixed.coefficients)):
            return fixed.coefficients

        def values() -> ByTask:
            minimised = losses.negated() if incoming < 0 else losses
            return add_by_task(self.ranks.gather(minimised.values()))

        with self.ranks.in_agreement(), no_grad_or_autocast(self.params):
            try:
                choice = self._choice_for(new, losses, incoming, values)
            except NotFiniteError as error:
                self._fault = error  # NaN gradients make a GradScaler skip, and `step` raise
                return dict.fromkeys(self.present, math.nan)
            unseen = self._provisional(new, choice, values)
        self.choice = Choice(
            {t: c for t, c in choice.coefficients.items() if t not in unseen} | fixed.coefficients,
            choice.weights | {task: fixed.weights[task] for task in fixed.coefficients},
            fixed.norms | choice.norms,
            None if fixed.coefficients else choice.gram,
            choice.scales if choice.was_measured else fixed.scales,
            {**fixed.readings, **choice.readings},
        )
        self._first = self._first or tuple(self.choice.coefficients)
        return unseen | self.choice.coefficients

    def was_cleared(self) -> bool:
        if self._last_pass == (current := internals.current_backward_pass()):
            return False  # two losses in one backward pass
        if not (space := self.draft.space).has_gradients():
            return True
        # Only where the coefficients were measured on a batch do they have to go with it.
        is_checked = self.choice.was_measured and current != -1 and not space.sharded
        return is_checked and not norm(read_grads(space.params).values())

    def read(self, gradient: Vectors) -> tuple[ByTask, float]:
        """The mean losses and the gradient's squared norm, in one transfer and one exchange."""
        numbers = [number for call in self.calls for number in call.numbers]
        read = iter(to_host(numbers + lengths(gradient.values())).tolist())
        signed = ((math.copysign(1, next(read)), call.present) for call in self.calls)
        mine = add_by_task({task: sign * next(read) for task in tasks} for sign, tasks in signed)
        message = mine, sum(length * length for length in read)
        by_rank, squares = zip(*self.ranks.gather(message), strict=True)
        totals = add_by_task(by_rank, self.ranks.size)
        means = {task: total / self._counts[task] for task, total in totals.items()}
        if not math.isfinite(sum(squares)):
            with self.ranks.in_agreement():
                raise not_finite(means, self._fault)
        return means, sum(squares) / self.draft.space.replicas

    def _choice_for(
        self, new: Tasks, losses: Losses, incoming: Tensor, values: Callable[[], ByTask]
    ) -> Choice:
        draft = self.draft
        if not must_measure(draft, new, values):
            return remembered(draft, new, self._first or new, draft.state.tasks)
        choice = self._measure(losses, incoming.item())
        if not self.choice.coefficients:
            return choice
        later = remembered(draft, new, self._first, draft.state.tasks)
        return later._replace(norms=choice.norms, scales=choice.scales, readings=choice.readings)

    def _provisional(self, new: Tasks, choice: Choice, values: Callable[[], ByTask]) -> ByTask:
        """Coefficients for this call alone, of the tasks that have shown no gradient yet."""
        state, count = self.draft.state, len(self.present)
        since = state.steps if choice.was_measured else 0
        unseen = [task for task in new if state.schedule.seen.get(task, -1) < since]
        if not (unseen and choice.was_measured):
            return dict.fromkeys(unseen, 0.0)
        # A head that starts at zero must still get a gradient.
        return {t: 1 / max(1, abs(loss)) / count for t, loss in values().items() if t in unseen}

    def _measure(self, losses: Losses, scale: float) -> Choice:
        draft = self.draft
        if scale < 0:  # the user maximises
            losses, scale = losses.negated(), -scale
        with self.ranks.reporting_errors():
            graph = TaskGraph(losses, draft.space, keep=True, loss_scale=scale or 1.0)
        jacobian = Jacobian(graph, draft.state.routes, self._spare)
        try:
            with buffers_restored():  # the real pass is still to come
                choice = self._choose(draft, jacobian)
        finally:
            jacobian.release()
        draft.state.routes = jacobian.routes
        return choice
