"""What all our optimizers share: torch's protocol, around each method's weights and update."""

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
from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import LossesLike, read_losses
from torchmoo._autodiff.modes import keeping_modes, no_grad_or_autocast
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.space import space_of
from torchmoo._autodiff.vectors import Vectors, norm
from torchmoo._balance.combination import combination, outside_compiled_graphs, plain_sum
from torchmoo._balance.optimizers import OriginalParams, params_of
from torchmoo._checkpoint import current as checkpoint
from torchmoo._checkpoint import legacy
from torchmoo._optim import groups
from torchmoo._optim.backtracking import backtrack, restored_afterwards
from torchmoo._optim.backward import Gathered, finish_backward, gather, writing_grads
from torchmoo._optim.choice import Choice
from torchmoo._optim.closures import Closure
from torchmoo._optim.combine import coefficients, finish_combine
from torchmoo._optim.grads import foreign_gradients_error, mark_spent, read_grads
from torchmoo._optim.parts import Part, parts_of, plain_qp_terms, with_l2_decay, zeros_for
from torchmoo._optim.run import Run
from torchmoo._optim.state import MOMENTUM, Draft, Kind, State
from torchmoo._optim.weighting import heuristic_kind
from torchmoo._options import (
    GoalsLike,
    Preference,
    Weighting,
    check_auto,
    check_ranges,
    checked_preference,
)
from torchmoo._qp import SOLVERS

T = TypeVar("T")


class MultiTaskOptimizer(Optimizer):
    """The base class of our optimizers, which take one loss for each task.

    Use it in type annotations and with `isinstance`. It is not meant to be built directly.
    """

    _name: ClassVar[str]  # in checkpoints, also of subclasses and proxies
    _solvers: ClassVar[tuple[str, ...]] = SOLVERS
    _has_momentum: ClassVar[bool] = True
    _looks_ahead: ClassVar[bool] = False  # the parameters hold y, and not the iterate x
    _combines_in_one_pass: ClassVar[bool] = False  # with its default options
    _choose: Callable[[Draft, Jacobian], Choice]  # the weights θ
    _qp_terms = staticmethod(plain_qp_terms)

    def __init__(
        self,
        params: ParamsT,
        process_group: ProcessGroup | None,
        weighting: Weighting | None = None,
        **defaults: Any,
    ) -> None:
        self._run = Run(Ranks(process_group), weighting)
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
        self._run.originals = OriginalParams(self._params())
        self._prepare()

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
        read = read_losses(losses, metrics=run.loss_weighting.notices.metrics)
        run.check(read, self.param_groups[0])
        run.combines = True
        run.leave_forward_mode(read)
        return combination(read, partial(coefficients, self), params, run.ranks.size)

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
        self._check_call("backward")
        draft = self._draft()
        scaler = scaler if scaler is not None and scaler.is_enabled() else None
        if scaler is not None and draft.options.get("backtracking"):
            raise ValueError("backtracking needs a closure, which a GradScaler cannot run.")
        if draft.space.sharded:
            raise NotImplementedError(
                "Under FSDP the gradients must come from autograd: use "
                "optimizer.combine(losses).backward() in place of optimizer.backward(losses)."
            )
        with no_grad_or_autocast(draft.space.params):
            call = gather(run, draft, losses, scaler=scaler, retain_graph=retain_graph)
            with writing_grads(run, draft, call):
                if call.needs_weights(draft):
                    call.choice = self._choose(draft, call.jacobian)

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
        run, returned = self._run, None
        backtracks = self.param_groups[0].get("backtracking")
        if closure is not None:
            self._check_call("step")
            bound = Closure(closure, self.backward, run, self._draft())
            returned = backtrack(self, bound) if backtracks else bound()
        elif backtracks and run.current() is not None:
            raise RuntimeError(
                "backtracking evaluates the losses at trial points, so it needs step(closure)."
            )

        self._check_call("step")
        params = self._params()
        with no_grad_or_autocast(params):
            if (pending := run.current()) is None:  # as in torch.optim, there is nothing to do
                if norm((zeros := read_grads(params)).values()) != 0:
                    raise foreign_gradients_error()
                # So torch.distributed.checkpoint asks a fresh optimizer for state to fill.
                self.state.update(self._blanks(params[index] for index in zeros))
                return returned
            draft = run.draft
            draft.groups, draft.param_state = self.param_groups, self.state  # either may be new
            if isinstance(pending, Gathered):
                choice, losses, gradient, factor = finish_backward(draft, pending)
            else:
                choice, losses, gradient, factor = finish_combine(draft, pending)
            if gradient is not None:
                self._update(draft, self._parts(draft, gradient, factor))
        mark_spent(params)
        run.clear()

        state, first = draft.state, draft.options
        state.steps += 1
        state.routes = state.routes.after(state.steps)
        route = f"route/{state.routes.last if choice.was_measured else 'remembered'}"
        figures = {"momentum": self._beta(first, state.age), "step_size": draft.step_size(first)}
        run.state, run.last = state, (choice, figures | {route: 1.0})
        if losses is not None and draft.is_auto:
            norms = dict(choice.readings)
            run.loss_weighting.update(state.tasks, losses, norms, first["preference"], [first])
        elif losses is not None:
            run.loss_weighting.observe(state.tasks, losses, first["preference"])
        return returned

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Forget the gathered gradients, and clear `.grad`."""
        self._run.clear()
        super().zero_grad(set_to_none)
        if not set_to_none:
            mark_spent(self._params(), zero=True)

    @contextmanager
    def iterate(self) -> Iterator[None]:
        """A context in which the parameters hold the iterate x, and not the look-ahead point y."""
        run, nested, draft = self._run, self._run.showing_iterate, self._draft()
        space = draft.space
        lead = draft.state_tensors(MOMENTUM) if self._looks_ahead and not nested else {}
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
        run, options = self._run, self.param_groups[0]
        if run.last is None:
            return {}
        choice, figures = run.last
        stats = run.loss_weighting.stats(options["preference"], run.ranks)
        if options["normalize"] != "auto":
            stats |= {f"coefficient/{t}": choice.coefficients.get(t, 0.0) for t in run.state.tasks}
        return choice.stats(run.loss_weighting.tasks) | figures | stats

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
        normalize = self.param_groups[0]["normalize"]
        shared = checked_preference(
            preference, self._run.loss_weighting.tasks or self._run.state.tasks, normalize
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
            checkpoint.write_optimizer(saved, self._header(), self._run.loss_weighting.balance)

        # Ours run closest to torch's own work, so that the user's hooks see the whole format.
        with self.register_state_dict_post_hook(finish, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._refuse_inside_iterate("load_state_dict")
        run, loaded = self._run, []

        def check(optimizer: Optimizer, saved: dict[str, Any]) -> None:
            state, balance, weighted = checkpoint.read_optimizer(self, self._name, saved)
            if weighted and run.custom_weighting is None:
                run.warn_once(
                    "this state_dict was saved with a weighting, which it does not hold. Pass "
                    "weighting= again, or the run goes on with the QP."
                )
            for each in (run.loss_weighting.balance, balance):
                normalize = saved["param_groups"][0].get("normalize")
                check_auto(normalize, goals=each.named, limits=each.limits.given)
            loaded.append((saved, state, balance))
            saved["param_groups"] = [dict(group) for group in saved["param_groups"]]
            legacy.add_missing_options(saved["param_groups"], self.param_groups[0]["measure_every"])
            self._check([groups.after_schedule(group) for group in saved["param_groups"]])

        def adopt(optimizer: Optimizer) -> None:
            saved, run.state, balance = loaded.pop()
            run.loss_weighting.adopt(balance, self.preference)
            checkpoint.restore_types(self, saved)
            if not run.state.steps:  # blanks, which a move or a swap of parameters would strand
                self.state.clear()
            run.clear()
            run.last = None
            self._prepare()

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        run = self._run
        text = checkpoint.as_text(self._header(), run.loss_weighting.balance)
        ours = {"header": text, "weighting": run.custom_weighting} | run.ranks.for_pickle()
        return {**super().__getstate__(), checkpoint.KEY: ours}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" not in state:  # from load_state_dict: in place, since self may be a proxy
            self.state.clear()
            self.state.update(state["state"])
            self.param_groups[:] = state["param_groups"]
            return
        ours, progress, balance = checkpoint.read_pickle(state := dict(state))
        self._run = Run(ours.get("ranks") or Ranks(None), ours["weighting"])
        self._run.state, self._run.loss_weighting.balance = progress, balance
        super().__setstate__(state)
        self._prepare()

    # What a method defines, besides the attributes at the top.

    def _update(self, draft: Draft, parts: Iterable[Part]) -> None:
        """Move the parameters and the momentum."""
        raise NotImplementedError

    def _beta(self, group: Mapping[str, Any], k: int) -> float:
        """The momentum's factor in step k."""
        raise NotImplementedError

    @staticmethod
    def _check_options(options: Mapping[str, Any]) -> None:
        """Refuse options that are in range, but not for this method."""

    def _kind(self, state: State, is_periodic: bool) -> Kind:
        options, weighting = self.param_groups[0], self._run.custom_weighting
        if options["normalize"] is None and options["solver"] in SOLVERS and weighting is None:
            return "algorithm 1"
        return heuristic_kind(options, weighting, is_periodic)

    def _blank_state(self, param: Tensor) -> dict[str, object]:
        return {MOMENTUM: zeros_for(param)} if self._has_momentum else {}

    def _prepared(self, draft: Draft, part: Part, factor: float, k: int) -> Part:
        """The part as `_update` takes it: with ``factor``, the weight decay and its step sizes."""
        return with_l2_decay(part, factor)

    # What all methods share.

    def _draft(self, *, combining: bool = False) -> Draft:
        """A new step. Schedulers and users edit the groups at any time, so it reads them anew."""
        run, every = self._run, self.param_groups[0]["measure_every"]
        is_periodic = combining and self._combines_in_one_pass if every is None else every > 1
        return Draft(
            self.param_groups,
            self.state,
            space_of(self._params(), run.ranks),
            run.state.copy(),
            run.state.schedule,
            is_periodic,
            self._kind(run.state, is_periodic),
            self._qp_terms,
            run.custom_weighting,
            run.loss_weighting,
        )

    def _parts(self, draft: Draft, gradient: Vectors, factor: float) -> Iterator[Part]:
        """For `_update`. Each is made only when its turn comes, to stay in the cache."""
        k, parts = draft.state.age, parts_of(draft, gradient, self._has_momentum)
        return (self._prepared(draft, part, factor, k) for part in parts)

    def _is_one_pass(self) -> bool:
        """Whether `combine` needs no backward pass for each task."""
        options = self.param_groups[0]
        is_default = (options["normalize"], options["solver"]) == ("auto", "auto")
        wants_rows = self._run.custom_weighting is not None or options["measure_every"] == 1
        return self._combines_in_one_pass and is_default and not wants_rows

    def _prepare(self) -> None:
        self.param_groups[0][checkpoint.KEY] = ""  # some loaders fill only the keys they find
        if not self._is_one_pass():
            internals.allow_repeated_compiled_backward()

    def _header(self) -> dict[str, Any]:
        run = self._run
        run.loss_weighting.catch_up(run.ranks)
        return checkpoint.header(self, self._name, run.state, run.custom_weighting is not None)

    def _blanks(self, params: Iterable[Tensor]) -> dict[Tensor, dict[str, object]]:
        """The state that trainable parameters without any would start from."""
        missing = (param for param in params if param.requires_grad and not self.state.get(param))
        return {param: blank for param in missing if (blank := self._blank_state(param))}

    def _params(self) -> list[Tensor]:
        return params_of(self)

    def _check_call(self, call: str) -> None:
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

    def _check(self, given: list[dict[str, Any]]) -> None:
        for group in given:
            groups.check_one(group, self.defaults, self._solvers)
            self._check_options(group)
        groups.check_shared(given, weighted=self._run.custom_weighting is not None)

    def _refuse_inside_iterate(self, call: str) -> None:
        if self._run.showing_iterate:
            raise RuntimeError(
                f"{call}() was called inside `with optimizer.iterate():`, where the parameters "
                "hold x and not y. Call it after the block."
            )
