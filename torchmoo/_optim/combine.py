"""`optimizer.combine`: an ordinary loss, whose backward pass weights the tasks.

The coefficients are chosen when that pass begins. By then `zero_grad` has been called and a
GradScaler's factor has arrived, and a loss that is never used has cost and changed nothing.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.graph import TaskGraph
from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import (
    ByTask,
    Losses,
    NotFiniteError,
    Task,
    Tasks,
    add_by_task,
    join_tasks,
    read_losses,
    read_scalars,
    require_finite,
)
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.vectors import (
    Vectors,
    full_precision,
    lengths,
    norm,
    times,
    to_host,
    working_dtype,
)
from torchmoo._method.method import Choice, Method
from torchmoo._optim.grads import read_grads
from torchmoo._optim.run import NewMethod, Run, mixed_ways


def combine(run: Run, new_method: NewMethod, given: object, device: torch.device) -> Tensor:
    if not torch.is_grad_enabled():
        return _total([loss for loss in read_scalars(given).values() if loss is not None], device)
    losses = read_losses(given)
    join_tasks(run.progress.tasks, losses.listed)
    run.combines = True
    run.leave_forward_mode(losses)
    # Without any task, this rank must still answer the others from inside the backward pass.
    terms = list(losses.scalars.values()) or [torch.zeros((), device=device, requires_grad=True)]
    total: Tensor = _Combination.apply(partial(_coefficients, run, new_method, losses), *terms)
    return total


def _total(terms: list[Tensor], device: torch.device) -> Tensor:
    return sum(terms[1:], terms[0].clone()) if terms else torch.zeros((), device=device)


class _Combination(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, coefficients: Callable[[Tensor], list[float]], *terms: Tensor) -> Tensor:
        ctx.coefficients = coefficients
        return _total(list(terms), terms[0].device)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        found = ctx.coefficients(incoming) or [0.0]
        coefficients = incoming.new_tensor(found, dtype=working_dtype(incoming))
        return None, *(coefficients * incoming).unbind()


@internals.never_compiled
def _coefficients(run: Run, new_method: NewMethod, losses: Losses, incoming: Tensor) -> list[float]:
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
    run.calls += 1
    return [found[task] for task in losses.scalars]


class Combined:
    """The `Pending` of calls to `combine`. The first call with a task fixes its coefficient."""

    def __init__(self, run: Run, method: Method) -> None:
        self.method = method
        self.listed = run.progress.tasks
        self.routes = run.progress.routes
        self._run = run
        self._choice = Choice({}, {}, {})
        self._calls: list[tuple[Tasks, dict[Task, Tensor]]] = []
        self._first: Tasks = ()  # of the first call; later tasks are weighted in proportion
        self._pass = -1
        self._fault: NotFiniteError | None = None

    def add(self, losses: Losses, present: Tasks, incoming: Tensor) -> ByTask:
        """The coefficients of a call whose tasks, on any rank, are ``present``."""
        self._pass = internals.current_backward_pass()
        self._calls.append((present, {t: loss.detach() for t, loss in losses.scalars.items()}))
        fixed = self._choice
        if not (new := tuple(task for task in present if task not in fixed.coefficients)):
            return fixed.coefficients

        def values() -> ByTask:
            return add_by_task(self._run.ranks.gather(losses.values()))

        steps, schedule = self._run.progress.steps, self._run.progress.schedule
        if self.method.must_measure(new, schedule, values):
            try:
                choice = self._measure(losses, incoming)
            except NotFiniteError as error:
                self._fault = error  # NaN gradients make a GradScaler skip, and `step` raise
                return dict.fromkeys(present, math.nan)
            if fixed.coefficients:
                recalled = self.method.recall(new, self._first, self.listed)
                choice = recalled._replace(norms=choice.norms, scales=choice.scales)
        else:
            choice = self.method.recall(new, self._first or new, self.listed)
        # A task that has shown nothing yet is left to a later call.
        seen, since = self.method.progress.schedule.seen, steps if choice.was_measured else 0
        unseen = {task: 0.0 for task in new if seen.get(task, -1) < since}
        if unseen and choice.was_measured:  # a head that starts at zero must still get a gradient
            unseen = {
                t: 1 / max(1, abs(v)) / len(present) for t, v in values().items() if t in unseen
            }
        self._choice = Choice(
            {t: c for t, c in choice.coefficients.items() if t not in unseen} | fixed.coefficients,
            choice.weights | {task: fixed.weights[task] for task in fixed.coefficients},
            fixed.norms | choice.norms,
            None if fixed.coefficients else choice.gram,
            choice.scales if choice.was_measured else fixed.scales,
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

    def finish(self) -> tuple[Choice, Vectors]:
        gradient, ranks = read_grads(self.method.setup.space.params), self._run.ranks
        scalars = [loss for _, call in self._calls for loss in call.values()]
        read = iter(to_host(scalars + lengths(gradient.values())).tolist())
        mine = add_by_task({task: next(read) for task in call} for _, call in self._calls)
        by_rank, squares = zip(
            *ranks.gather((mine, sum(length * length for length in read))), strict=True
        )
        values = add_by_task(by_rank, ranks.size)
        for task in values:
            values[task] /= sum(task in present for present, _ in self._calls)
        with ranks.in_agreement():
            if not math.isfinite(sum(squares)):
                require_finite("loss", values, values.values())
                raise self._fault or NotFiniteError(
                    "The gradient is not finite (NaN or infinite). Nothing was changed: skip "
                    "this batch. If it recurs, lower lr. In float16 use a GradScaler."
                )
            factor = self.method.review(values, sum(squares) / self.method.setup.space.replicas)
        return self._choice, times(gradient, factor)

    def release(self) -> None:
        self._calls = []

    def _measure(self, losses: Losses, incoming: Tensor) -> Choice:
        run, scale = self._run, abs(incoming.item())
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
