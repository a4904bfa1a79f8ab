"""The life cycle that all the optimizers share, as a user sees it."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, TypeVar, overload

import torch
from torch import Tensor
from torch.amp.grad_scaler import GradScaler
from torch.distributed import ProcessGroup
from torch.optim.optimizer import Optimizer, ParamsT

from torchmoo._autodiff import internals
from torchmoo._autodiff.losses import ByTask, Losses, LossesLike, read_losses
from torchmoo._autodiff.modes import full_precision, keeping_modes
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.space import space_of
from torchmoo._autodiff.vectors import norm
from torchmoo._balance import saving
from torchmoo._balance.combination import combination, outside_compiled_graphs, plain_sum
from torchmoo._balance.masters import Originals
from torchmoo._method.method import Method, Progress, Stages
from torchmoo._method.setup import Setup, Weighting
from torchmoo._optim import checkpoint, groups, old_formats
from torchmoo._optim.backward import add_losses
from torchmoo._optim.balanced import in_one_pass
from torchmoo._optim.closures import Closure
from torchmoo._optim.combine import measured
from torchmoo._optim.grads import mark_spent, misplaced_backward, read_grads
from torchmoo._optim.run import Run
from torchmoo._optim.search import backtrack, restored_afterwards
from torchmoo._optim.stats import StepRecord
from torchmoo._options import (
    GoalsLike,
    Preference,
    check_auto,
    check_ranges,
    checked_preference,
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
        self._start(Ranks(process_group), weighting)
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
        self.param_groups[0][saving.KEY] = ""  # some loaders fill only the keys they find
        self._run.originals = Originals(self._params())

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
        if run.originals.behind(params):
            raise NotImplementedError(
                "DeepSpeed has given this optimizer flat pieces of the parameters, on which it "
                "cannot weigh tasks. Use torchmoo.Balancer with a torch optimizer."
            )
        if not torch.is_grad_enabled():
            return plain_sum(losses, params[0].device)
        found = read_losses(losses, metrics=run.weights.notices.metrics)
        run.check(found, self.param_groups[0])
        run.combines = True
        run.leave_forward_mode(found)
        return combination(
            found, partial(self._coefficients, params, found), params, run.ranks.size
        )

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
    @keeping_modes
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
                if norm((zeros := read_grads(params)).values()) != 0:
                    raise misplaced_backward()
                # So torch.distributed.checkpoint asks a fresh optimizer for state to fill.
                self.state.update(self._blanks(params[index] for index in zeros))
                return returned
            method, choice, losses, gradient, factor = pending.finish(new_method)
            if gradient is not None:
                method.apply(gradient, factor)
        mark_spent(params)
        run.clear()

        steps, first = run.progress.steps + 1, self.param_groups[0]
        routes = pending.routes.after(steps)
        run.progress = method.progress_at(steps, pending.listed, routes)
        beta = method.move.beta(first, float(run.progress.move.age))
        size = method.metric.step_size(first)
        run.record = StepRecord(pending.listed, choice, beta, size, routes.last)
        if losses is not None and method.setup.is_auto:
            run.weights.update(
                pending.listed, losses, dict(choice.readings), first["preference"], [first]
            )
        elif losses is not None:
            run.weights.observe(pending.listed, losses, first["preference"])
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
        run, options = self._run, self.param_groups[0]
        if run.record is None:
            return {}
        is_auto = options["normalize"] == "auto"
        found = run.weights.stats(options["preference"], run.ranks)
        if not is_auto:
            last = run.record.choice.coefficients
            found |= {f"coefficient/{task}": last.get(task, 0.0) for task in run.record.tasks}
        return run.record._replace(tasks=run.weights.tasks).as_stats() | found

    @property
    def goals(self) -> GoalsLike:
        """The losses that are balanced under ``normalize="auto"``. It may be assigned."""
        return self._run.weights.goals

    @goals.setter
    def goals(self, goals: GoalsLike) -> None:
        check_auto(self.param_groups[0]["normalize"], goals=goals)
        self._run.weights.set_goals(goals, self.preference)

    @property
    def preference(self) -> Preference:
        """How much each task matters. It may be assigned between steps."""
        preference: Preference = self.param_groups[0]["preference"]
        return preference

    @preference.setter
    def preference(self, preference: Preference) -> None:
        normalize = self.param_groups[0]["normalize"]
        shared = checked_preference(
            preference, self._run.weights.tasks or self._run.progress.tasks, normalize
        )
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
        def finish(optimizer: Optimizer, saved: dict[str, Any]) -> None:
            # Loaders that fill a fresh optimizer's state_dict in place need all of its tensors.
            params = self._params()
            blanks = self._blanks(params)
            saved["state"] |= {
                i: blanks[param] for i, param in enumerate(params) if param in blanks
            }
            checkpoint.write(self, self._name, self._run, saved)

        # Ours run closest to torch's own work, so that the user's hooks see the whole format.
        with self.register_state_dict_post_hook(finish, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._refuse_inside_iterate("load_state_dict")
        run, loaded = self._run, []

        def check(optimizer: Optimizer, saved: dict[str, Any]) -> None:
            progress, rule, weighted = checkpoint.read(self, self._name, saved)
            if weighted and run.weighting is None:
                run.warn_once(
                    "this state_dict was saved with a weighting, which it does not hold. Pass "
                    "weighting= again, or the run goes on with the QP."
                )
            for each in (run.weights.rule, rule):
                normalize = saved["param_groups"][0].get("normalize")
                check_auto(normalize, goals=each.named, limits=each.limits.given)
            loaded.append((saved, progress, rule))
            ours = {"measure_every": self.param_groups[0]["measure_every"]}  # format 1 has none
            saved["param_groups"] = [ours | group for group in saved["param_groups"]]
            self._check([groups.after_schedule(group) for group in saved["param_groups"]])

        def adopt(optimizer: Optimizer) -> None:
            saved, run.progress, rule = loaded.pop()
            run.weights.adopt(rule, self.preference)
            checkpoint.restore_types(self, saved)
            self.param_groups[0][saving.KEY] = ""
            if not run.progress.steps:  # blanks, which a move or a swap of parameters would strand
                self.state.clear()
            run.clear()
            run.record = None

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        run = self._run
        ours = {"header": checkpoint.as_text(self, self._name, run), "weighting": run.weighting}
        return {**super().__getstate__(), saving.KEY: ours | run.ranks.for_pickle()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "defaults" in state:
            if ours := state.pop(saving.KEY, None):
                self._start(ours.get("ranks") or Ranks(None), ours["weighting"])
                self._run.progress, self._run.weights.rule = checkpoint.from_text(ours["header"])
            else:
                ranks, weighting, progress = old_formats.from_pickle(state)
                self._start(ranks, weighting)
                self._run.progress = progress
            super().__setstate__(state)
            self.param_groups[0][saving.KEY] = ""
        else:  # from load_state_dict: in place, since self may be a proxy
            self.state.clear()
            self.state.update(state["state"])
            self.param_groups[:] = state["param_groups"]

    @staticmethod
    def _check_options(options: Mapping[str, Any]) -> None:
        """Refuse options that are in range, but not for this method."""

    def _start(self, ranks: Ranks, weighting: Weighting | None) -> None:
        internals.allow_repeated_compiled_backward()
        self._run = Run(ranks, weighting)

    def _blanks(self, params: Iterable[Tensor]) -> dict[Tensor, dict[str, object]]:
        """The state that trainable parameters without any would start from."""
        metric, move = self._stages.metric, self._stages.move
        missing = (param for param in params if param.requires_grad and not self.state.get(param))
        blanks = {param: metric.blank_state(param) | move.blank_state(param) for param in missing}
        return {param: blank for param, blank in blanks.items() if blank}

    def _coefficients(self, params: list[Tensor], losses: Losses, incoming: Tensor) -> ByTask:
        run, options = self._run, self.param_groups[0]
        self._refuse_inside_iterate("combine")
        is_auto = self._combines_periodically and options["normalize"] == "auto"
        wants_weights = options["solver"] != "auto" or run.weighting is not None
        if is_auto and not wants_weights and options["measure_every"] != 1:
            found = in_one_pass(run, params, options, losses, incoming)
        else:
            found = measured(run, self._combining_method, losses, incoming)
        run.calls += 1
        return found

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
            weights=run.weights,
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
