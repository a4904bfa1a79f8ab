"""`combine` with a backward pass for each task: for a QP, a `weighting` or a free scale."""

import math
from collections.abc import Callable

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
from torchmoo._autodiff.modes import full_precision
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.vectors import lengths, norm, to_host
from torchmoo._errors import NotFiniteError
from torchmoo._method.method import Choice, Method
from torchmoo._optim.grads import read_grads
from torchmoo._optim.run import Finished, NewMethod, Run, mixed_ways


def measured(run: Run, new_method: NewMethod, losses: Losses, incoming: Tensor) -> ByTask:
    """A call's coefficients."""
    earlier = run.pending
    is_alive = earlier is not None and not earlier.was_cleared()
    message = losses.listed, tuple(losses.scalars), is_alive
    listings, presences, alive = zip(*run.ranks.gather(message), strict=True)
    with run.ranks.in_agreement():
        if not any(alive):
            run.clear()
            run.pending = Combined(run, new_method(run.progress))
        if not isinstance(step := run.pending, Combined):
            raise mixed_ways()
        step.listed = join_tasks(step.listed, *listings)
        with full_precision(step.method.setup.space.params):
            found = step.add(losses, tuple(sorted(set().union(*presences))), incoming)
    return found


class Combined:
    """The `Pending` of calls to `combine`. The first call with a task fixes its coefficient."""

    def __init__(self, run: Run, method: Method) -> None:
        self.method = method
        self.listed = run.progress.tasks
        self.routes = run.progress.routes
        self._run = run
        self._choice = Choice({}, {}, {})
        self._calls: list[tuple[Tasks, dict[Task, Tensor], Tensor]] = []
        self._first: Tasks = ()  # of the first call; later tasks are weighted in proportion
        self._pass = -1
        self._fault: NotFiniteError | None = None

    def add(self, losses: Losses, present: Tasks, incoming: Tensor) -> ByTask:
        """The coefficients of a call whose tasks, on any rank, are ``present``."""
        self._pass = internals.current_backward_pass()
        self._calls.append((present, losses.detached().scalars, incoming.detach()))
        fixed = self._choice
        if not (new := tuple(task for task in present if task not in fixed.coefficients)):
            return fixed.coefficients

        def values() -> ByTask:
            minimised = losses.negated() if incoming < 0 else losses
            return add_by_task(self._run.ranks.gather(minimised.values()))

        try:
            choice = self._choose(new, losses, incoming, values)
        except NotFiniteError as error:
            self._fault = error  # NaN gradients make a GradScaler skip, and `step` raise
            return dict.fromkeys(present, math.nan)
        unseen = self._stand_ins(new, choice, len(present), values)
        self._choice = Choice(
            {t: c for t, c in choice.coefficients.items() if t not in unseen} | fixed.coefficients,
            choice.weights | {task: fixed.weights[task] for task in fixed.coefficients},
            fixed.norms | choice.norms,
            None if fixed.coefficients else choice.gram,
            choice.scales if choice.was_measured else fixed.scales,
            {**fixed.readings, **choice.readings},
        )
        self._first = self._first or tuple(self._choice.coefficients)
        return unseen | self._choice.coefficients

    def was_cleared(self) -> bool:
        if self._pass == internals.current_backward_pass():  # two losses in one backward pass
            return False
        space = self.method.setup.space
        if not space.has_gradients():
            return True
        # Only where the coefficients were measured on a batch do they have to go with it.
        is_checked = self._choice.was_measured and internals.current_backward_pass() != -1
        return is_checked and not space.sharded and not norm(read_grads(space.params).values())

    def finish(self, new_method: NewMethod) -> Finished:
        gradient, ranks = read_grads(self.method.setup.space.params), self._run.ranks
        scalars = [t for _, call, incoming in self._calls for t in (incoming, *call.values())]
        read = iter(to_host(scalars + lengths(gradient.values())).tolist())
        signed = ((math.copysign(1, next(read)), call) for _, call, _ in self._calls)
        mine = add_by_task({task: sign * next(read) for task in call} for sign, call in signed)
        by_rank, squares = zip(
            *ranks.gather((mine, sum(length * length for length in read))), strict=True
        )
        values = add_by_task(by_rank, ranks.size)
        for task in values:
            values[task] /= sum(task in present for present, *_ in self._calls)
        with ranks.in_agreement():
            if not math.isfinite(sum(squares)):
                raise not_finite(values, self._fault)
            factor = self.method.review(values, sum(squares) / self.method.setup.space.replicas)
        return Finished(new_method(self.method.progress), self._choice, values, gradient, factor)

    def release(self) -> None:
        self._calls = []

    def _choose(
        self, new: Tasks, losses: Losses, incoming: Tensor, values: Callable[[], ByTask]
    ) -> Choice:
        """For the tasks that this step has not had yet."""
        if not self.method.must_measure(new, self._run.progress.schedule, values):
            return self.method.recall(new, self._first or new, self.listed)
        choice = self._measure(losses, incoming)
        if not self._choice.coefficients:
            return choice
        recalled = self.method.recall(new, self._first, self.listed)
        return recalled._replace(norms=choice.norms, scales=choice.scales, readings=choice.readings)

    def _stand_ins(
        self, new: Tasks, choice: Choice, count: int, values: Callable[[], ByTask]
    ) -> ByTask:
        """Coefficients for this call alone, of the tasks that have shown no gradient yet."""
        since = self._run.progress.steps if choice.was_measured else 0
        unseen = [task for task in new if self.method.progress.schedule.seen.get(task, -1) < since]
        if not (unseen and choice.was_measured):
            return dict.fromkeys(unseen, 0.0)
        # A head that starts at zero must still get a gradient.
        return {t: 1 / max(1, abs(loss)) / count for t, loss in values().items() if t in unseen}

    def _measure(self, losses: Losses, incoming: Tensor) -> Choice:
        run, scale = self._run, incoming.item()
        if scale < 0:  # the user maximises
            losses, scale = losses.negated(), -scale
        with run.ranks.reporting_errors():
            graph = TaskGraph(losses, self.method.setup.space, keep=True, loss_scale=scale or 1.0)
        jacobian = Jacobian(graph, self.routes, run.workspace)
        try:
            with buffers_restored():  # the real pass is still to come
                choice = self.method.choose(jacobian)
        finally:
            jacobian.release()
        self.routes = jacobian.routes
        return choice
