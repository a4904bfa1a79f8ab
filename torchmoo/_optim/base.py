"""The life cycle that all the optimizers share, as a user sees it."""

import json
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar, overload

from torch import Tensor
from torch.amp.grad_scaler import GradScaler
from torch.distributed import ProcessGroup
from torch.optim.optimizer import Optimizer, ParamsT

from torchmoo._autodiff import internals
from torchmoo._autodiff.losses import LossesLike, read_losses
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.space import space_of
from torchmoo._autodiff.vectors import full_precision, norm
from torchmoo._method.method import Method, Progress, Stages
from torchmoo._method.setup import Setup, Weighting
from torchmoo._optim import checkpoint, groups
from torchmoo._optim.backward import add_losses
from torchmoo._optim.closures import Closure
from torchmoo._optim.combine import combine
from torchmoo._optim.grads import mark_spent, misplaced_backward, read_grads
from torchmoo._optim.run import Run
from torchmoo._optim.search import backtrack, restored_afterwards
from torchmoo._optim.stats import StepRecord
from torchmoo._options import (
    Preference,
    check_ranges,
    plain,
    preference_by_task,
    unknown_preferences,
)
from torchmoo._qp import SOLVERS

T = TypeVar("T")


class MultiTaskOptimizer(Optimizer):
    """An optimizer that takes one loss for each task."""

    _name: ClassVar[str]  # in checkpoints, also of subclasses and proxies
    _stages: ClassVar[Stages]
    _solvers: ClassVar[tuple[str, ...]] = SOLVERS
    _combines_periodically: ClassVar[bool] = False  # with measure_every=None

    def __init__(
        self,
        params: ParamsT,
        process_group: ProcessGroup | None,
        weighting: Weighting | None = None,
        **defaults: Any,
    ) -> None:
        self._start(Ranks(process_group), weighting, Progress())
        if weighting is not None and not callable(weighting):
            raise TypeError(f"weighting must be callable on a Gram matrix, not {weighting!r}.")
        if self._run.ranks.size > 1 and internals.caller("ZeroRedundancyOptimizer") is not None:
            raise NotImplementedError(
                "ZeroRedundancyOptimizer shows each rank a part of the parameters, but the weights "
                "depend on all of them. To shard the state, use fully_shard and optimizer.combine."
            )
        defaults = groups.plain_options(defaults)
        check_ranges(defaults)
        super().__init__(params, defaults)

    @internals.never_compiled
    def combine(self, losses: LossesLike) -> Tensor:
        """Return an ordinary loss to use in place of ``sum(losses)``.

        Its value is that sum, and its gradient is the method's combination of the tasks'.
        Without grad mode it is only the sum.

        Args:
            losses: a sequence of scalars, a 1-D tensor, or a dict of named scalars. ``None``, a
                constant zero or a name that is left out marks a task that is absent.
        """
        return combine(self._run, self._combining_method, losses, self._params()[0].device)

    @internals.never_compiled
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
        if run.trial is not None:
            run.trial.append(read_losses(losses).detached())
            return
        method = self._checked_method("backward", run.progress)
        scaler = scaler if scaler is not None and scaler.is_enabled() else None
        if scaler is not None and method.setup.options.get("backtracking"):
            raise ValueError("backtracking needs a closure, which a GradScaler cannot run.")
        if method.setup.space.sharded:
            raise NotImplementedError(
                "Under FSDP the gradients must come from autograd: use "
                "optimizer.combine(losses).backward() in place of optimizer.backward(losses)."
            )
        with full_precision(method.setup.space.params):
            add_losses(run, method, losses, scaler=scaler, retain_graph=retain_graph)

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], T]) -> T: ...

    @internals.never_compiled
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Apply `.grad`.

        Args:
            closure: a function that returns the losses, or makes the gradients itself.

        Returns:
            What the closure returned.
        """
        run, returned = self._run, None
        new_method = partial(self._checked_method, "step")
        backtracks = self.param_groups[0].get("backtracking")
        if closure is not None:
            bound = Closure(closure, self.backward, run, new_method(run.progress))
            returned = backtrack(run, new_method, bound) if backtracks else bound()
        elif backtracks and run.current() is not None:
            raise RuntimeError(
                "backtracking evaluates the losses at trial points, so it needs step(closure)."
            )

        params = self._params()
        with full_precision(params):
            if (pending := run.current()) is None:  # as in torch.optim, there is nothing to do
                new_method(run.progress)
                if norm(read_grads(params).values()) != 0:
                    raise misplaced_backward()
                return returned
            choice, gradient = pending.finish()
            method = new_method(pending.method.progress)
            method.apply(gradient)
        mark_spent(params)
        run.clear()

        steps, first = run.progress.steps + 1, self.param_groups[0]
        routes = pending.routes.after(steps)
        run.progress = replace(method.progress, steps=steps, tasks=pending.listed, routes=routes)
        beta = method.move.beta(first, float(run.progress.move.age))
        size = method.metric.step_size(first)
        run.record = StepRecord(pending.listed, choice, beta, size, routes.last)
        if unknown := unknown_preferences(first["preference"], pending.listed):
            run.warn_once(f"{unknown} Check the spelling, unless the others join later.")
        return returned

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Forget the gathered gradients, and clear `.grad`."""
        self._run.clear()
        super().zero_grad(set_to_none)
        if not set_to_none:
            mark_spent(self._params(), zero=True)

    @contextmanager
    def iterate(self) -> Iterator[None]:
        """Inside, the parameters hold the paper's iterate x in place of the look-ahead point y."""
        run, nested = self._run, self._run.showing_iterate
        method = self._method(run.progress)
        space, lead = method.setup.space, {} if nested else method.move.lead()
        with restored_afterwards(space, [space.points[index] for index in lead]):
            for index, momentum in lead.items():
                space.points[index].data.sub_(momentum)
            run.showing_iterate = True
            try:
                yield
            finally:
                run.showing_iterate = nested

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """Inside, `backward` only gathers: it neither talks to other ranks nor chooses weights.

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
        return {} if self._run.record is None else self._run.record.as_stats()

    @property
    def preference(self) -> Preference:
        """How much each task matters. It may be assigned between steps."""
        preference: Preference = self.param_groups[0]["preference"]
        return preference

    @preference.setter
    def preference(self, preference: Preference) -> None:
        check_ranges({"preference": preference})
        if tasks := self._run.progress.tasks:
            if unknown := unknown_preferences(preference, tasks):
                raise ValueError(unknown)
            preference_by_task(preference, tasks, tasks)
        shared = plain(preference)
        for group in self.param_groups:
            group["preference"] = shared

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups and isinstance(param_group, dict):
            param_group = groups.shared_options(self.param_groups[0]) | param_group
        super().add_param_group(param_group)
        try:
            group = self.param_groups[-1]
            group |= groups.plain_options({name: group[name] for name in self.defaults})
            groups.prepare_new(group, self.defaults)
            self._check(self.param_groups)
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        header = checkpoint.header(
            self, self._name, self._run.progress, self._run.weighting is not None
        )
        self.param_groups[0][checkpoint.HEADER_COPY] = json.dumps(header)

        # Loaders that fill a fresh optimizer's state_dict in place need all of its tensors there.
        metric, move = self._stages.metric, self._stages.move
        for param in self._params():
            is_missing = param.requires_grad and not self.state.get(param)
            if is_missing and (blank := metric.blank_state(param) | move.blank_state(param)):
                self.state[param] = blank

        def finish(optimizer: Optimizer, saved: dict[str, Any]) -> None:
            checkpoint.steps_as_tensors(saved)
            saved |= header

        # Ours run closest to torch's own work, so that the user's hooks see the whole format.
        with self.register_state_dict_post_hook(finish, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._refuse_inside_iterate("load_state_dict")
        run, loaded = self._run, []

        def check(optimizer: Optimizer, saved: dict[str, Any]) -> None:
            progress, weighted = checkpoint.read_progress(self, self._name, saved)
            if weighted and run.weighting is None:
                run.warn_once(
                    "this state_dict was saved with a weighting, which it does not hold. Pass "
                    "weighting= again, or the run goes on with the QP."
                )
            loaded.append((saved, progress))
            ours = {"measure_every": self.param_groups[0]["measure_every"]}  # format 1 has none
            saved["param_groups"] = [ours | group for group in saved["param_groups"]]
            self._check([groups.after_schedule(group) for group in saved["param_groups"]])

        def adopt(optimizer: Optimizer) -> None:
            saved, run.progress = loaded.pop()
            checkpoint.restore_types(self, saved)
            run.clear()
            run.record = None

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        run = self._run
        return {**super().__getstate__(), "_run": (run.ranks, run.weighting, run.progress)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_run" in state:
            self._start(*state.pop("_run"))
            super().__setstate__(state)
        else:  # from load_state_dict: in place, since self may be a proxy
            self.state.clear()
            self.state.update(state["state"])
            self.param_groups[:] = state["param_groups"]

    @staticmethod
    def _check_options(options: Mapping[str, Any]) -> None:
        """Refuse options that are in range, but not for this method."""

    def _start(self, ranks: Ranks, weighting: Weighting | None, progress: Progress) -> None:
        internals.allow_repeated_compiled_backward()
        self._run = Run(ranks, weighting, progress)

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _method(self, progress: Progress, *, combining: bool = False) -> Method:
        """The method as it stands now: schedulers and users edit the groups at any time."""
        run, every = self._run, self.param_groups[0]["measure_every"]
        setup = Setup(
            self.param_groups,
            self.state,
            space_of(self._params(), run.ranks),
            progress.steps,
            periodic=combining and self._combines_periodically if every is None else every > 1,
            weighting=run.weighting,
            warn_once=run.warn_once,
        )
        return Method(self._stages, setup, progress)

    def _checked_method(self, call: str, progress: Progress) -> Method:
        self._refuse_inside_iterate(call)
        # A check costs as much as the update of a small model, so it waits for a change.
        names = [name for name in self.defaults if name != "lr"]
        options = [group.get(name) for group in self.param_groups for name in names]
        for group in self.param_groups:
            check_ranges({"lr": group.get("lr")})
        checked, self._run.checked = self._run.checked, []
        if len(options) != len(checked) or any(map(operator.is_not, options, checked)):
            self._check(self.param_groups)
        self._run.checked = options
        return self._method(progress, combining=call == "combine")

    def _combining_method(self, progress: Progress) -> Method:
        if self.param_groups[0].get("backtracking"):
            raise RuntimeError(
                "backtracking weights the tasks anew for each trial, which combine cannot. Give "
                "step a closure that returns the losses."
            )
        return self._checked_method("combine", progress)

    def _check(self, given: list[dict[str, Any]]) -> None:
        for group in given:
            groups.check_one(group, self.defaults, self._solvers)
            self._check_options(group)
        groups.check_shared(given, weighted=self._run.weighting is not None)

    def _refuse_inside_iterate(self, call: str) -> None:
        if self._run.showing_iterate:
            raise RuntimeError(
                f"{call}() was called inside `with optimizer.iterate():`, where the parameters "
                "are only on show. Call it after the block."
            )
