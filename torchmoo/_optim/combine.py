"""`optimizer.combine`: each loss gets its coefficient when the user's backward pass begins.

`OnePass` leaves that to the loss weighting, as a `Balancer` does. Where θ needs the tasks'
gradients, `Measured` first makes a pass for each task.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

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
from torchmoo._autodiff.modes import OwnArithmetic
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.stored import StoredRows
from torchmoo._autodiff.vectors import lengths, norm, rank_norm_parts, to_host
from torchmoo._balance.limits import OTHERS
from torchmoo._balance.loss_weighting import LossWeighting
from torchmoo._balance.pooling import Call, call_of, faults
from torchmoo._balance.sharing import square_of
from torchmoo._errors import NotFiniteError
from torchmoo._optim.grads import read_grads
from torchmoo._optim.pending import Pending
from torchmoo._optim.pipeline import Choice, Finished, Pipeline, Progress
from torchmoo._optim.update import Group, Update


@dataclass
class OnePass:
    """A step of the loss weighting, as a `Balancer` takes it, with a clip before the update."""

    loss_weighting: LossWeighting
    space: Space
    options: Group
    pipeline: Pipeline
    progress: Progress

    def add(self, losses: Losses, incoming: Tensor) -> ByTask:
        preference, every = self.options["preference"], self.options["measure_every"]
        return self.loss_weighting.coefficients(
            losses, incoming, self.space.params, preference, every
        )

    def was_cleared(self) -> bool:
        return self.loss_weighting.step is None or self.loss_weighting.step.was_cleared()

    def finish(self) -> Finished:
        step, ranks, gradient = (
            self.loss_weighting.step,
            self.space.ranks,
            read_grads(self.space.params),
        )
        assert step is not None
        # The clip needs this one number on the host, and so does an error in the same step.
        if self.space.sharded:  # replicas hold the same gradient, and need no exchange
            mine = norm(rank_norm_parts(step.params, gradient, ranks.size))
            length = math.hypot(*ranks.gather(mine))
        else:
            length = norm(gradient.values())
        if not math.isfinite(square := length * length):
            raise ranks.on_all(not_finite(faults(step.calls)))
        if step.probed is not None:
            gradient, square = {}, 0.0
        done = self.pipeline.finish(Finished(Choice({}, {}), self.progress, None, gradient), square)

        options = self.options
        read = self.loss_weighting.finish(
            options["preference"], [options], every=options["measure_every"]
        )
        present = (
            read.losses[-1] if read else {task for call in step.calls for task in call.present}
        )
        norms = (
            {step.probed: math.sqrt(square_of(read.probed))}
            if read and step.probed not in (None, OTHERS)
            else {}
        )
        choice = Choice({}, dict.fromkeys(present, 1 / (len(present) or 1)), norms=norms)
        return done._replace(
            choice=choice, progress=done.progress._replace(tasks=self.loss_weighting.balance.listed)
        )

    def close(self) -> None:
        self.loss_weighting.drop_step()


@dataclass
class Measured:
    """The first call that has a task fixes that task's coefficient for the whole step."""

    pipeline: Pipeline
    update: Update
    progress: Progress
    spare: list[StoredRows]
    warn_once: Callable[[str], None]
    choice: Choice = field(default_factory=lambda: Choice({}, {}))
    _calls: list[Call] = field(default_factory=list)
    _counts: Counter[Task] = field(default_factory=Counter)  # of the calls that have had each task
    _first: Tasks = ()  # of the first call; later tasks are weighted in proportion
    _fault: NotFiniteError | None = None
    _last_pass: int = -1

    def __post_init__(self) -> None:
        self._start = self.progress  # by which every call of the step is due, or not

    def add(self, losses: Losses, incoming: Tensor, present: Tasks) -> ByTask:
        """A call's coefficients. ``present`` are its tasks on any rank."""
        self._last_pass, ranks = internals.current_backward_pass(), self.update.space.ranks
        self._calls.append(call_of(losses, incoming))
        self._counts.update(present)
        if not (new := tuple(task for task in present if task not in self.choice.coefficients)):
            return self.choice.coefficients

        def values() -> ByTask:
            minimised = losses.negated() if incoming < 0 else losses
            return add_by_task(ranks.gather(minimised.values()))

        with ranks.in_agreement(), OwnArithmetic():
            try:
                choice = self._choose(new, losses, values)
            except NotFiniteError as error:
                self._fault = error  # NaN gradients make a GradScaler skip, and `step` raise
                return dict.fromkeys(present, math.nan)
            for_this_call = self._provisional(new, choice, values, len(present))
        self._fix(choice, but=for_this_call)
        return for_this_call | self.choice.coefficients

    def was_cleared(self) -> bool:
        if self._last_pass == (current := internals.current_backward_pass()):
            return False  # two losses in one backward pass
        if not (space := self.update.space).has_gradients():
            return True
        # Only where the coefficients were measured on a batch do they have to go with it.
        is_checked = bool(self.choice.scales) and current != -1 and not space.sharded
        return is_checked and not norm(read_grads(space.params).values())

    def finish(self) -> Finished:
        """Reads the mean losses and the gradient's norm, in one transfer and one exchange."""
        space, gradient = self.update.space, read_grads(self.update.space.params)
        numbers = [number for call in self._calls for number in call.numbers]
        read = iter(to_host(numbers + lengths(gradient.values())).tolist())
        signed = ((math.copysign(1, next(read)), call.present) for call in self._calls)
        mine = add_by_task({task: sign * next(read) for task in tasks} for sign, tasks in signed)
        message = mine, sum(length * length for length in read)
        by_rank, squares = zip(*space.ranks.gather(message), strict=True)
        totals = add_by_task(by_rank, space.ranks.size)
        means = {task: total / self._counts[task] for task, total in totals.items()}
        with space.ranks.in_agreement():
            if not math.isfinite(square := sum(squares) / space.replicas):
                raise not_finite(means, self._fault)
            return self.pipeline.finish(
                Finished(self.choice, self.progress, means, gradient), square
            )

    def close(self) -> None:
        pass

    def _choose(self, new: Tasks, losses: Losses, values: Callable[[], ByTask]) -> Choice:
        is_due = self.pipeline.is_due(new, values, self._start)
        choice = self._measure(losses) if is_due else Choice({}, {})
        if is_due and not self.choice.coefficients:
            return choice
        later = self.pipeline.recall(new, self._first or new, self.progress)
        return later._replace(scales=choice.scales, norms=choice.norms)

    def _provisional(
        self, new: Tasks, choice: Choice, values: Callable[[], ByTask], count: int
    ) -> ByTask:
        """Coefficients of the tasks that have shown no gradient yet, which a later call may fix."""
        if not choice.scales:
            return {task: 0.0 for task in new if task not in self.progress.memory["weights"]}
        flat = [task for task in new if choice.norms.get(task) == 0 and not choice.scales[task]]
        # A head that starts at zero, in another optimizer, must still get a gradient.
        losses = values() if flat else {}
        return {task: 1 / max(1, abs(losses[task])) / count for task in flat}

    def _fix(self, choice: Choice, but: ByTask) -> None:
        fixed = self.choice
        self.choice = Choice(
            {t: c for t, c in choice.coefficients.items() if t not in but} | fixed.coefficients,
            choice.weights | {task: fixed.weights[task] for task in fixed.coefficients},
            {**fixed.scales, **choice.scales},
            {**fixed.norms, **choice.norms},
            choice.gram,
        )
        self._first = self._first or tuple(self.choice.coefficients)

    def _measure(self, losses: Losses) -> Choice:
        scale, *read = to_host(self._calls[-1].numbers).tolist()
        sign = math.copysign(1, scale)  # it is negative if the user maximises
        values = {task: sign * value for task, value in zip(losses.scalars, read, strict=True)}
        losses, scale = losses if sign > 0 else losses.negated(), abs(scale)
        try:
            graph = TaskGraph(losses, self.update.space, keep=True, loss_scale=scale or 1.0)
        except Exception as error:
            self.update.space.ranks.report(error)
            raise
        jacobian = Jacobian(graph, self.progress.routes, self.spare, self.warn_once, values=values)
        sizes = self.progress.memory["sizes"]
        try:
            with buffers_restored():  # the real pass is still to come
                choice, self.progress = self.pipeline.measure(jacobian, self.update, self.progress)
        finally:
            jacobian.release()
        # A running mean takes in a task once in a step, by the first call that measures it.
        earlier = {task: sizes[task] for task in self.choice.scales if task in sizes}
        self.progress = self.progress.remembering(
            {"sizes": self.progress.memory["sizes"] | earlier}
        )
        return choice


def measured_coefficients(
    losses: Losses, incoming: Tensor, pending: Pending, ranks: Ranks, begin: Callable[[], Measured]
) -> ByTask:
    """The ranks first agree on whether a step is under way, and on the tasks of this call."""
    is_alive = pending.calls is not None and not pending.calls.was_cleared()
    message = losses.listed, tuple(losses.scalars), is_alive
    listings, presences, alive = zip(*ranks.gather(message), strict=True)
    with ranks.in_agreement():
        if not any(alive):
            pending.clear()
        if not isinstance(step := pending.calls, Measured):
            pending.refuse_the_other_way()
            pending.calls = step = begin()
        step.progress = step.progress._replace(tasks=join_tasks(step.progress.tasks, *listings))
    return step.add(losses, incoming, tuple(sorted(set().union(*presences))))
