"""A step of any of our optimizers: `backward` or `combine`, and then `step`."""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, overload

import torch
import torch.distributed as dist
from torch import Tensor
from torch.amp.grad_scaler import GradScaler

from torchmoo._autodiff import internals
from torchmoo._autodiff.graph import TaskGraph
from torchmoo._autodiff.jacobian import FEW_TASKS, Jacobian
from torchmoo._autodiff.losses import ByTask, Losses, LossesLike, join_tasks, read_losses
from torchmoo._autodiff.modes import OwnArithmetic, keeping_modes, refuse_capture
from torchmoo._autodiff.space import Space, space_of
from torchmoo._autodiff.vectors import norm, to_host
from torchmoo._balance.combination import combination, outside_compiled_graphs, plain_sum
from torchmoo._balance.report import Report
from torchmoo._balance.task_log import WINDOW, Entry
from torchmoo._errors import NotFiniteError
from torchmoo._optim.backtracking import backtrack, restored_afterwards
from torchmoo._optim.backward import Gathered, earlier_calls
from torchmoo._optim.by_goals import READINGS
from torchmoo._optim.closures import Closure
from torchmoo._optim.combine import Measured, OnePass, measured_coefficients
from torchmoo._optim.grads import Grads, foreign_gradients_error, mark_spent, read_grads
from torchmoo._optim.pipeline import Finished, Progress
from torchmoo._optim.protocol import OptimizerProtocol, inside_iterate
from torchmoo._optim.stages import (
    Stages,
    stages_for,
)
from torchmoo._optim.update import Update
from torchmoo._options import (
    GoalsLike,
    Preference,
    check_auto,
    check_ranges,
    checked_preference,
)

T = TypeVar("T")

_OUTSIDERS = (
    "the losses depend on trainable parameters outside this optimizer, and backward gives those no "
    "gradient. If another optimizer is to train them on these losses, use "
    "optimizer.combine(losses).backward(); if not, set their requires_grad to False."
)


class MultiTaskOptimizer(OptimizerProtocol):
    """The base class of our optimizers, which take one loss for each task.

    Use it in type annotations and with `isinstance`. It is not meant to be built directly.
    """

    @internals.never_compiled
    @keeping_modes
    def backward(
        self, losses: LossesLike, *, scaler: GradScaler | None = None, retain_graph: bool = False
    ) -> None:
        """Add the tasks' gradients to those gathered so far, and set `.grad` to their combination.

        Args:
            losses: as for `combine`.
            scaler: the `GradScaler`, if there is one. Pass the losses unscaled.
            retain_graph: keep the graph for another backward pass.
        """
        run = self._run
        if run.closure is not None and run.closure.trial is not None:
            run.closure.take(losses)
            return
        update = self._checked_update("backward")
        with OwnArithmetic():
            call = self._gather(losses, update.space, scaler, retain_graph)
            earlier = run.pending.calls
            try:
                call.write_grads(update)
            except NotFiniteError:
                # Nothing is checked inside no_sync, so the fault may lie in an earlier call.
                if isinstance(earlier, Gathered) and not earlier.synchronized:
                    run.pending.discard(update.space.params)
                raise
        if isinstance(earlier, Gathered):
            earlier.jacobian.release()
        run.pending.calls = call
        run.pending.count += 1
        if call.jacobian.graph.outsiders:
            run.warn_once(_OUTSIDERS)

    @outside_compiled_graphs
    @keeping_modes
    def combine(self, losses: LossesLike) -> Tensor:
        """Return an ordinary loss to use in place of ``sum(losses)``.

        Its value is that sum, and its gradient is the method's combination of the tasks'.
        Without grad mode it is only the sum.

        Args:
            losses: a sequence of scalars, a 1-D tensor, or a dict of named scalars. ``None``, a
                constant zero or a name that is left out marks a task that is absent.
        """
        run, params = self._run, self._params()
        if run.originals.if_swapped(params):
            raise NotImplementedError(
                "DeepSpeed has given this optimizer flat pieces of the parameters, on which it "
                "cannot weigh tasks. Use torchmoo.Balancer with a torch optimizer."
            )
        if not torch.is_grad_enabled():
            return plain_sum(losses, params[0].device)
        refuse_capture(params[0].device)
        read = read_losses(losses, metrics=run.loss_weighting.notices.metrics)
        run.loss_weighting.check(read, self.preference, run.progress.tasks)
        run.combines = True
        if run.closure is not None:
            run.closure.leave_forward_mode(read)
        return combination(read, self._coefficients, params, run.ranks.size)

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], T]) -> T: ...

    @internals.never_compiled
    @keeping_modes
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters along `.grad`. Without gradients it does nothing.

        Args:
            closure: a function that returns the losses, or makes the gradients itself.

        Returns:
            What the closure returned.
        """
        run = self._run
        returned = None if closure is None else self._run_closure(closure)
        with OwnArithmetic():
            calls = run.pending.current()
            update = self._checked_update("step", calls.progress if calls else None)
            params = update.space.params
            if calls is None:  # as in torch.optim, there is nothing to do
                if norm((zeros := read_grads(params)).values()) != 0:
                    raise foreign_gradients_error()
                # So torch.distributed.checkpoint asks a fresh optimizer for state to fill.
                self.state.update(self._blanks(params[index] for index in zeros))
                return returned
            if closure is None and self.param_groups[0].get("backtracking"):
                raise RuntimeError(
                    "backtracking evaluates the losses at trial points, so it needs step(closure)."
                )
            done = calls.finish()
            run.pending.clear()
            age = done.progress.age
            if done.gradient:
                age = update.move(update.parts(done.gradient, done.factor, age), age)
        mark_spent(params)
        self._adopt(done, update, age)
        return returned

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Forget the gathered gradients, and clear `.grad`."""
        run = self._run
        if run.closure is not None and run.closure.trial is not None:
            run.closure.trial.clear()
        else:
            run.pending.clear()
        if set_to_none:  # as torch does, whose profiling of this would show on a small model
            for group in self.param_groups:
                for param in group["params"]:
                    param.grad = None
        else:
            super().zero_grad(set_to_none)
            mark_spent(self._params(), zero=True)

    @contextmanager
    def iterate(self) -> Iterator[None]:
        """A context in which the parameters hold the iterate x, and not the look-ahead point y."""
        run, nested, space = self._run, self._run.shows_iterate, self._space()
        update = self._method.update(
            self.param_groups, self.state, space, [1.0] * len(self.param_groups)
        )
        lead = update.momentum() if update.looks_ahead and not nested else {}
        versions = enumerate(zip(run.versions, map(internals.version, space.params), strict=False))
        if edited := [index for index, (then, now) in versions if then != now and index in lead]:
            run.warn_once(
                f"{len(edited)} parameter(s) were changed after the last step, as by a clamp. "
                "Their momentum no longer leads back to an iterate, so iterate() leaves them as "
                "they are. For bounds that the method itself keeps, use torchmoo.minimize."
            )
            lead = {index: u for index, u in lead.items() if index not in edited}
        with restored_afterwards(space, [space.points[index] for index in lead]):
            for index, momentum in lead.items():
                space.points[index].data.sub_(momentum)
            run.shows_iterate = True
            try:
                yield
            finally:
                run.shows_iterate = nested

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """A context in which `backward` only adds up: it needs no all-reduce and no weights.

        Use it for every call of a step but the last. `combine` goes with DDP's own `no_sync`.
        """
        run = self._run
        before, run.synchronize = run.synchronize, False
        try:
            yield
        finally:
            run.synchronize = before

    def stats(self) -> dict[str, float]:
        """The last step's figures, as a flat dict for a logger; empty before the first step."""
        run = self._run
        if run.last is None:
            return {}
        run.log.catch_up()
        choice, figures = run.last
        stats = run.loss_weighting.stats(self.preference)
        if not self._has_goals():
            stats |= {
                f"coefficient/{t}": choice.coefficients.get(t, 0.0) for t in run.progress.tasks
            }
        return choice.stats(run.loss_weighting.tasks) | figures | stats

    def report(self) -> Report:
        """What the weighting has done. Print it, or take its `weights` or its `plot()`."""
        run = self._run
        return run.loss_weighting.report(self.preference) if self._has_goals() else run.log.report()

    @property
    def goals(self) -> GoalsLike:
        """The losses that are balanced under ``normalize="auto"``. It may be assigned."""
        return self._run.loss_weighting.goals

    @goals.setter
    def goals(self, goals: GoalsLike) -> None:
        check_auto(self.param_groups[0]["normalize"], goals=goals)
        self._run.loss_weighting.set_goals(goals, self.preference)

    @property
    def preference(self) -> Preference:
        """How much each task matters. It may be assigned between steps."""
        preference: Preference = self.param_groups[0]["preference"]
        return preference

    @preference.setter
    def preference(self, preference: Preference) -> None:
        tasks = self._run.loss_weighting.tasks if self._has_goals() else self._run.progress.tasks
        shared = checked_preference(preference, tasks, self.param_groups[0]["normalize"])
        for group in self.param_groups:
            group["preference"] = shared

    # A step.

    def _gather(
        self, given: LossesLike, space: Space, scaler: GradScaler | None, retain_graph: bool
    ) -> Gathered:
        """One call's Jacobian, with the earlier calls'. Those still stand if this one fails."""
        run, backtracks, loss_scale = self._run, self.param_groups[0].get("backtracking"), 1.0
        if space.sharded:
            raise NotImplementedError(
                "Under FSDP the gradients must come from autograd: use "
                "optimizer.combine(losses).backward() in place of optimizer.backward(losses)."
            )
        if scaler := scaler if scaler is not None and scaler.is_enabled() else None:
            if backtracks:
                raise ValueError("backtracking needs a closure, which a GradScaler cannot run.")
            # scale() also starts the scaler.
            loss_scale = scaler.scale(torch.ones((), device=space.params[0].device)).item()
        try:
            earlier = earlier_calls(run.pending, scaler, loss_scale) if run.pending.calls else None
            losses, known = read_losses(given), run.progress.tasks
            if losses.listed != known or earlier or run.stages.has_goals:
                known = join_tasks(known, earlier.jacobian.listed if earlier else (), losses.listed)
                run.loss_weighting.check(losses._replace(listed=known), self.preference)
            tangents = run.closure.leave_forward_mode(losses) if run.closure else None
            graph = TaskGraph(losses, space, keep=retain_graph, loss_scale=loss_scale)
            if earlier is not None:
                earlier.store()
        except Exception as error:
            if run.synchronize:
                run.ranks.report(error)
            raise
        pipeline, routes = run.stages.for_backward, run.progress.routes
        # Storing G lets the graph go at once, and costs little with few tasks.
        should_store = scaler or backtracks or (len(graph.tasks) <= FEW_TASKS and not run.closure)
        jacobian = Jacobian(
            graph,
            routes,
            run.spare_rows,
            run.warn_once,
            earlier=earlier.jacobian if earlier else None,
            tangents=tangents,
            synchronize=run.synchronize,
            store=routes.accumulates or bool(should_store and not pipeline.is_periodic),
        )
        grads = earlier.grads if earlier else Grads(space.params, run.warn_once)
        return Gathered(
            jacobian,
            grads,
            pipeline,
            run.progress,
            scaler,
            loss_scale,
            run.synchronize,
            run.warn_once,
        )

    def _coefficients(self, losses: Losses, incoming: Tensor) -> ByTask:
        """For one call of `combine`, when the backward pass of its loss begins."""
        run, pending, options = self._run, self._run.pending, self.param_groups[0]
        with run.ranks.in_agreement():
            stages = self._checked_stages("combine")
        if not stages.is_one_pass:
            coefficients = measured_coefficients(
                losses, incoming, pending, run.ranks, self._measured
            )
        else:
            if not isinstance(calls := pending.calls, OnePass):
                pending.refuse_the_other_way()
                calls = OnePass(
                    run.loss_weighting, self._space(), options, stages.for_combine, run.progress
                )
                pending.calls = calls
            coefficients = calls.add(losses, incoming)
        pending.count += 1
        return coefficients

    def _measured(self) -> Measured:
        if self.param_groups[0].get("backtracking"):
            raise RuntimeError(
                "backtracking weights the tasks anew for each trial, which combine cannot. "
                "Give step a closure that returns the losses."
            )
        run, update = self._run, self._checked_update("combine")
        return Measured(run.stages.for_combine, update, run.progress, run.spare_rows, run.warn_once)

    def _run_closure(self, function: Callable[[], Any]) -> Any:
        run, update = self._run, self._checked_update("step")
        closure = Closure(function, self.backward, run.pending, update.space, run.modules)
        try:
            run.closure = closure
            if shrink := self.param_groups[0].get("backtracking"):
                return backtrack(
                    closure, partial(self._checked_update, "step"), run.progress, shrink
                )
            if (
                run.stages.for_backward.wants_forward_mode(run.progress)
                and not (run.combines or update.space.sharded or run.progress.routes.accumulates)
                and run.pending.current() is None
                and (u := update.momentum())
            ):
                return closure.with_rates(u, run.progress)
            return closure()
        finally:
            run.closure = None

    def _adopt(self, done: Finished, update: Update, age: int) -> None:
        """Make the step part of the run."""
        run, first, choice, losses = self._run, self.param_groups[0], done.choice, done.losses
        memory, steps, tasks, _, step_factor, routes = done.progress
        route = f"route/{routes.last if choice.scales else 'remembered'}"
        figures = {"momentum": update.beta(first, age), "step_size": update.step_sizes[0]}
        run.last = choice, figures | {route: 1.0}
        run.versions = list(map(internals.version, update.space.params))

        steps += 1
        memory = dict(memory)
        readings = memory.pop(READINGS, {})
        routes = routes.after(steps) if routes.verified else routes
        run.progress = Progress(memory, steps, tasks, age, step_factor, routes)
        if losses is not None and run.stages.has_goals:
            run.log.catch_up()
            run.loss_weighting.update(tasks, losses, readings, first["preference"], [first])
        elif losses is not None:
            entry = Entry(tasks, losses, choice.coefficients, choice.weights, choice.norms)
            run.log.unread.append(entry)
            if first["preference"] is not None:
                run.loss_weighting.notices.about_preferences(first["preference"], tasks)
            if steps % WINDOW == 0:
                run.log.catch_up()

    # The options. Schedulers and users edit the groups at any time, so each call reads them anew.

    def _checked_update(self, call: str, progress: Progress | None = None) -> Update:
        self._checked_stages(call)
        if not (space := self._space()).params[0].is_cpu:
            refuse_capture(space.params[0].device)
        lrs: list[Any] = [group.get("lr") for group in self.param_groups]
        if on_device := [lr for lr in lrs if isinstance(lr, Tensor) and lr.numel() == 1]:
            read = iter(to_host(on_device).tolist())
            lrs = [next(read) if any(lr is each for each in on_device) else lr for lr in lrs]
        for lr in lrs:
            if not (type(lr) is float and 0 <= lr < math.inf):
                check_ranges({"lr": lr})
        backtracks = self.param_groups[0].get("backtracking")
        factor = (progress or self._run.progress).step_factor if backtracks else 1.0
        sizes = [float(lr) * factor for lr in lrs]
        return self._method.update(self.param_groups, self.state, space, sizes)

    def _checked_stages(self, call: str) -> Stages:
        """A check costs as much as the update of a small model, so it waits for a change."""
        run, names = self._run, [name for name in self.defaults if name != "lr"]
        if run.shows_iterate:
            raise inside_iterate(call)
        options = [group.get(name) for group in self.param_groups for name in names]
        if len(options) != len(run.checked) or any(map(operator.is_not, options, run.checked)):
            self._check(self.param_groups)
            first, balance = self.param_groups[0], run.loss_weighting.balance
            check_auto(first["normalize"], goals=balance.named, limits=balance.limits.given)
            run.stages = stages_for(first, self._method, run.weighting, run.loss_weighting)
            run.checked = options
        return run.stages

    def _has_goals(self) -> bool:
        return bool(self.param_groups[0]["normalize"] == "auto")

    def _space(self) -> Space:
        """A single process keeps it for as long as the parameters are the same."""
        run, kept = self._run, self._run.space.params
        params = [param for group in self.param_groups for param in group["params"]]
        is_same = len(params) == len(kept) and all(map(operator.is_, params, kept))
        has_ranks = run.space.is_distributed or (dist.is_available() and dist.is_initialized())
        if has_ranks or not is_same:
            run.space = space_of(params, run.ranks)
        return run.space
