"""A step of the paper's methods, which look at each task's own gradient.

    losses → G → θ → .grad = Gᵀθ → update

`backward` or `combine` does all but the last, and `step` moves along whatever is in `.grad` by
then. A subclass says how θ is chosen, and how the parameters move.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.amp.grad_scaler import GradScaler
from torch.distributed import ProcessGroup
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.optim.optimizer import ParamsT

from torchmoo import _options as options
from torchmoo._basics import torch_private
from torchmoo._basics.combination import combination, outside_compiled_graphs, plain_sum
from torchmoo._basics.losses import (
    ByTask,
    Losses,
    LossesLike,
    Task,
    Tasks,
    note_metrics,
    read_losses,
)
from torchmoo._basics.modes import without_grad_or_autocast
from torchmoo._basics.tensors import Array, Vectors, to_host
from torchmoo._errors import NotFiniteError
from torchmoo._optim import grads, saving, slopes
from torchmoo._optim.accumulation import Accumulation, accumulate
from torchmoo._optim.backtracking import Backtracking
from torchmoo._optim.base import MOMENTUM, MultiTaskOptimizer, parts_of_update, state_tensors
from torchmoo._optim.choice import Choice, Chooser, Progress
from torchmoo._optim.combine import CombineCalls
from torchmoo._optim.groups import Group, learning_rates
from torchmoo._optim.heuristics import ascent
from torchmoo._optim.jacobian import Jacobian
from torchmoo._optim.report import TaskLog
from torchmoo._optim.space import Space
from torchmoo._options import GoalsLike, Preference, WeightingFunction
from torchmoo._qp import SOLVERS
from torchmoo._report import Report

Calls = TypeVar("Calls", Accumulation, CombineCalls)


@dataclass
class Run:
    """The optimizer's own attributes, in an object that Lightning's proxy shares."""

    goals: str | Tasks | None
    weighting: WeightingFunction | None
    vectorize: bool
    progress: Progress = field(default_factory=Progress)
    log: TaskLog = field(default_factory=TaskLog)
    pending: Accumulation | CombineCalls | None = None  # The calls since the last step.
    spares: list[Jacobian] = field(default_factory=list)  # Memory for G, from step to step.
    metrics: set[Task] = field(default_factory=set)
    backtracking: Backtracking | None = None  # While it searches.
    synchronizes: bool = True  # It is False inside `no_sync`.


class PerTaskOptimizer(MultiTaskOptimizer):
    def __init__(
        self,
        params: ParamsT,
        defaults: Mapping[str, Any],
        goals: GoalsLike,
        weighting: WeightingFunction | None,
        vectorize: bool,
        process_group: ProcessGroup | None,
    ) -> None:
        options.check_weighting(weighting)
        options.check_ranges({"vectorize": vectorize})
        self._run = Run(options.checked_goals(goals), weighting, vectorize)
        super().__init__(params, defaults, process_group)

    # What a subclass defines.

    def _weights(self, gram: Array, slopes: Array, scales: Array) -> Array:
        """θ, from s G Gᵀ, G u, and the factors on the rows of G."""
        raise NotImplementedError

    def _solves_qp(self) -> bool:
        """If not, `_weights` needs no Gram matrix."""
        return True

    def _beta(self, group: Group, k: int) -> float:
        """The momentum's factor in step k."""
        raise NotImplementedError

    def _update(
        self, y: list[Tensor], u: list[Tensor], gradient: list[Tensor], s: float, beta: float, /
    ) -> None:
        """Move some parameters and their momentum, in place."""
        raise NotImplementedError

    # From the losses to `.grad`.

    @torch_private.never_compiled
    @without_grad_or_autocast
    def backward(
        self, losses: LossesLike, *, scaler: GradScaler | None = None, retain_graph: bool = False
    ) -> None:
        run = self._run
        if run.backtracking is not None and run.backtracking.is_in_trial:
            run.backtracking.take(losses)
            return
        if scaler is not None and not scaler.is_enabled():
            scaler = None
        read = read_losses(losses)
        chooser = self._chooser("backward")
        loss_scale = 1.0
        if scaler is not None:
            if self.param_groups[0]["backtracking"]:
                raise ValueError("backtracking needs a closure, which a GradScaler cannot run.")
            loss_scale = scaler.scale(torch.ones((), device=chooser.space.params[0].device)).item()
            if isinstance(run.pending, Accumulation) and run.pending.discard_if_skipped(
                scaler, loss_scale
            ):
                self._forget_calls()
        earlier = self._earlier_calls(Accumulation) if run.pending else None
        try:
            run.pending = accumulate(
                earlier,
                read,
                chooser,
                run.spares,
                scaler=scaler,
                loss_scale=loss_scale,
                retain_graph=retain_graph,
                is_final=run.synchronizes,
            )
        except NotFiniteError:
            if earlier is not None and not earlier.is_final:
                self.zero_grad()  # Nothing is checked in `no_sync`, so the fault may lie there.
            raise
        self._status.calls += 1

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        before = self._run.synchronizes
        try:
            self._run.synchronizes = False
            yield
        finally:
            self._run.synchronizes = before

    @outside_compiled_graphs
    def combine(self, losses: LossesLike) -> Tensor:
        if not torch.is_grad_enabled():
            return plain_sum(losses, self.param_groups[0]["params"][0].device)
        space = self._checked_space("combine")
        if self.param_groups[0]["backtracking"]:
            raise RuntimeError(
                "backtracking weights the tasks anew for each trial, which combine cannot. "
                "Give step a closure that returns the losses."
            )
        read = read_losses(losses, metrics=self._run.metrics)
        note_metrics(read, self._run.metrics, self._status.warn_once)
        self._status.calls += 1
        return combination(read, self._coefficients, space.params, space.ranks.size)

    @without_grad_or_autocast
    def _coefficients(self, losses: Losses, incoming: Tensor) -> tuple[ByTask, None]:
        """For one call of `combine`, when the backward pass of its loss begins."""
        run = self._run
        chooser = self._chooser("combine")
        pending = self._earlier_calls(CombineCalls)
        if pending is None:
            pending = CombineCalls(chooser.space, Choice({}, {}, {}, {}, None, run.progress))
        coefficients = pending.coefficients(losses, incoming, chooser, run.spares)
        run.pending = pending
        return coefficients, None

    def _earlier_calls(self, kind: type[Calls]) -> Calls | None:
        """Those since the last step, unless their gradients were cleared."""
        pending = self._run.pending
        if pending is None or not pending.drop_cleared():
            self._forget_calls()
            return None
        if not isinstance(pending, kind):
            raise RuntimeError(
                "optimizer.backward and optimizer.combine were both used in this step, and each "
                "would choose weights without the other's gradients. Use one of them, or call "
                "zero_grad()."
            )
        return pending

    def _chooser(self, call: str) -> Chooser:
        run = self._run
        space = self._checked_space(call)
        step_sizes = learning_rates(self.param_groups, run.progress.step_factor)
        return Chooser(
            method=self._weights,
            solves_qp=self._solves_qp(),
            normalizes=self._normalizes(),
            weighting=run.weighting,
            vectorize=run.vectorize,
            goals=run.goals,
            groups=self.param_groups,
            step_sizes=step_sizes,
            u=self._momentum(space, step_sizes),
            space=space,
            progress=run.progress,
            warn_once=self._status.warn_once,
        )

    def _normalizes(self) -> bool:
        group = self.param_groups[0]
        if group["normalize"] == "auto":  # These two want the gradients as they are.
            return not group["backtracking"] and self._run.weighting is None
        return group["normalize"] is not None

    # From `.grad` to the parameters.

    @without_grad_or_autocast
    def _take_step(self, *, has_closure: bool) -> None:
        run = self._run
        space = self._checked_space("step")
        gradient = grads.dense_grads(space.params)
        length = space.norm(gradient)
        pending = run.pending
        if pending is None or (length == 0 and pending.was_cleared()):
            self._forget_calls()
            self._step_without_losses(space, gradient, length)
            return
        if self.param_groups[0]["backtracking"] and not has_closure:
            raise RuntimeError(
                "backtracking evaluates the losses at trial points, so it needs step(closure)."
            )
        choice = pending.finish(length)
        step_sizes = learning_rates(self.param_groups, choice.progress.step_factor)
        self._forget_calls()

        k = choice.progress.k + 1
        if self.param_groups[0].get("restart") and self._is_uphill(space, gradient, step_sizes):
            k = 0
        self._move(space, gradient, step_sizes, k, self.state)

        steps = choice.progress.steps + 1
        listed = pending.batch.listed
        run.progress = choice.progress._replace(
            steps=steps, k=k, listed=listed, coefficients=choice.coefficients
        )
        self._note_step(space, self._beta(self.param_groups[0], k), step_sizes[0])
        run.log.add(steps, pending.batch.losses, choice, self._status.warn_once)
        preference = self.param_groups[0]["preference"]
        if preference is not None:
            options.warn_of_unknown_preferences(preference, listed, self._status.warn_once)

    def _move(
        self,
        space: Space,
        gradient: Vectors,
        step_sizes: list[float],
        k: int,
        state: dict[Tensor, Any],
    ) -> None:
        for position, indices in parts_of_update(space, gradient):
            group = self.param_groups[position]
            points = [space.points[index] for index in indices]
            parts = [gradient[index] for index in indices]
            if group["weight_decay"]:
                parts = list(torch._foreach_add(parts, points, alpha=group["weight_decay"]))
            momenta = state_tensors(state, MOMENTUM, space, indices) if self._buffers else []
            size = step_sizes[position]
            beta = self._beta(group, k) if size else 0.0  # An lr of 0 stands still.
            self._update(points, momenta, parts, size, beta)

    def _is_uphill(self, space: Space, gradient: Vectors, step_sizes: list[float]) -> bool:
        u = self._momentum(space)
        terms = []
        for index, part in gradient.items():
            group = space.group_of[index]
            if step_sizes[group]:
                decayed = part + self.param_groups[group]["weight_decay"] * space.points[index]
                momentum = u[index] if index in u else torch.zeros_like(decayed)
                terms.append(ascent(decayed.reshape(-1), momentum.reshape(-1), step_sizes[group]))
        return bool(space.total(to_host(terms).sum(keepdims=True))[0] > 0)

    def _forget_calls(self) -> None:
        run = self._run
        if run.backtracking is not None and run.backtracking.is_in_trial:
            run.backtracking.clear()
        elif run.pending is not None:
            pending = run.pending
            run.pending = None
            pending.close()

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """`GradScaler.step` asks for this, which is our only chance to see that it is in use."""
        pending = self._run.pending
        is_unaware = isinstance(pending, Accumulation) and pending.scaler is None
        if is_unaware and torch_private.is_called_by("GradScaler.step"):
            raise RuntimeError(
                "A GradScaler takes this step, but backward did not know of it. Pass unscaled "
                "losses, as backward(losses, scaler=scaler), or use "
                "scaler.scale(optimizer.combine(losses)).backward()."
            )
        return False

    # Closures.

    def _run_closure(self, closure: Callable[[], Any]) -> Any:
        if self.param_groups[0]["backtracking"]:
            return self._backtrack(closure)
        if not self._solves_qp() and slopes.needs_second_derivative(self._chooser("step")):
            with sdpa_kernel(SDPBackend.MATH):  # Fused attention has none.
                return super()._run_closure(closure)
        return super()._run_closure(closure)

    def _backtrack(self, closure: Callable[[], Any]) -> Any:
        run = self._run
        if self._earlier_calls(Accumulation) is not None:
            raise RuntimeError(
                "backtracking can replay only the closure, but backward was called before it. "
                "Call zero_grad(), and compute all of the step's losses inside the closure."
            )
        backtracking = Backtracking(closure, self._checked_space("step"))
        # Compiled code would hide its modules, whose buffers each trial must restore.
        with torch.compiler.set_stance("force_eager"):
            with backtracking.first_call():
                returned = super()._run_closure(closure)
            try:
                run.backtracking = backtracking
                if isinstance(run.pending, Accumulation) and run.pending.choice is not None:
                    backtracking.search(run.pending, self._chooser("step"), self._move_to_iterate)
            except BaseException:
                run.backtracking = None
                self.zero_grad()
                raise
            run.backtracking = None
        return returned

    @without_grad_or_autocast
    def _move_to_iterate(self, trial: Chooser) -> None:
        """With k = 0 there is no look-ahead, so the parameters end at x. The state stays."""
        params = trial.space.params
        copies: dict[Tensor, Any] = {param: {} for param in params}
        for index, momentum in trial.u.items():
            copies[params[index]][MOMENTUM] = momentum.clone()
        self._move(trial.space, grads.dense_grads(params), trial.step_sizes, 0, copies)

    # Settings, figures and checkpoints.

    def stats(self) -> dict[str, float]:
        return self._run.log.stats(self._run.progress.listed) | self._status.last_step

    def report(self) -> Report:
        progress = self._run.progress
        return self._run.log.report(progress.steps, progress.listed, self._run.goals)

    @property
    def goals(self) -> GoalsLike:
        return cast(GoalsLike, self._run.goals)

    @goals.setter
    def goals(self, goals: GoalsLike) -> None:
        run = self._run
        new = options.checked_goals(goals)
        options.check_goals_are_listed(new, run.progress.listed)
        if new != run.goals and {new, run.goals} != {None, "all"}:
            run.progress = run.progress._replace(task_states={})  # They were of other tasks.
        run.goals = new

    @property
    def preference(self) -> Preference:
        preference: Preference = self.param_groups[0]["preference"]
        return preference

    @preference.setter
    def preference(self, preference: Preference) -> None:
        shared = options.checked_preference(preference, self._run.progress.listed)
        for group in self.param_groups:
            group["preference"] = shared

    def _check_options(self, group: Mapping[str, Any]) -> None:
        options.check_choice("solver", group["solver"], SOLVERS)
        if self._run.weighting is not None and group["solver"] != "auto":
            raise ValueError(
                f"solver={group['solver']!r} has no effect: weighting takes its place."
            )

    def _header(self) -> dict[str, Any]:
        run = self._run
        settings = {"goals": run.goals, "has_weighting": run.weighting is not None}
        return super()._header() | settings | saving.saved_run(run.progress, run.log)

    def _prepare_loading(self, header: Mapping[str, Any]) -> Callable[[], None]:
        run = self._run
        progress, log = saving.loaded_run(header)
        goals = options.checked_goals(header["goals"])
        given = run.goals
        if goals is None:
            options.check_goals_are_listed(given, progress.listed)
        misses_weighting = header["has_weighting"] and run.weighting is None

        def adopt() -> None:
            self._forget_calls()
            if misses_weighting:
                self._status.warn_once(
                    "this state_dict was saved with a weighting, which it does not hold. Pass "
                    "weighting= again, or the run goes on with the QP."
                )
            run.progress = progress
            run.log = log
            run.goals = goals
            if goals is None and given is not None:
                self.goals = cast(GoalsLike, given)
            elif given not in (None, goals):
                self._status.warn_once(options.saved_setting_wins("goals", given, goals))

        return adopt

    def _unsaved_settings(self) -> dict[str, Any]:
        return {"weighting": self._run.weighting, "vectorize": self._run.vectorize}

    def _start_unpickled(self, settings: Mapping[str, Any]) -> None:
        self._run = Run(None, settings["weighting"], settings["vectorize"])
