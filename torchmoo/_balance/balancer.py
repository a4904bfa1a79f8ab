"""Loss weighting beside any torch optimizer, whose steps it follows through hooks."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, ref

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim import Optimizer

from torchmoo._autodiff import internals
from torchmoo._autodiff.losses import ByTask, Losses, LossesLike, read_losses
from torchmoo._autodiff.modes import keeping_modes, refuse_capture
from torchmoo._autodiff.ranks import Ranks
from torchmoo._balance import saving
from torchmoo._balance.combination import combination, outside_compiled_graphs, plain_sum
from torchmoo._balance.loss_weighting import LossWeighting
from torchmoo._balance.notices import MissedSteps
from torchmoo._balance.optimizers import DeepSpeedStep, OriginalParams, params_of, unwrapped
from torchmoo._balance.report import Report
from torchmoo._balance.state import BalanceState
from torchmoo._balance.step import Step
from torchmoo._checkpoint import current as checkpoint
from torchmoo._options import GoalsLike, LimitsLike, Preference, checked_preference

_BALANCED: WeakKeyDictionary[Optimizer, "ref[Balancer]"] = WeakKeyDictionary()


class Balancer:
    """Weights the losses for any torch optimizer, at one backward pass a step.

    Goals are balanced, a limit is held, and every other loss keeps its weight. The optimizer stays
    your own, and its `state_dict` also carries the balancer's state. It can have only one balancer.

    Args:
        optimizer: any without a line search. A framework's wrapper around it will do.
        goals: ``"all"``, or the names or positions of the losses that you want low for their own
            sake, whatever their units. ``None`` guesses cautiously, and warns if it raises a loss.
        preference: a number for each task, 0 or more, that multiplies its coefficient.
        limits: by name, or as a sequence with ``None`` for no limit. The other losses are
            lowered while the mean of each of these stays at or below its limit.
        process_group: the ranks that train the model together, if not all of them.

    Examples:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = torch.optim.SGD([x], lr=0.01)
        >>> balancer = Balancer(optimizer, goals="all")
        >>> for _ in range(10):
        ...     optimizer.zero_grad()
        ...     balancer.combine([(x[0] - 9).abs(), 0.001 * (x[1] - 9).abs()]).backward()
        ...     optimizer.step()
        >>> stats = balancer.stats()
        >>> round(stats["coefficient/1"] / stats["coefficient/0"], -3)
        1000.0
    """

    _preference: Preference

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        goals: GoalsLike = None,
        preference: Preference = None,
        limits: LimitsLike = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        if (optimizer := unwrapped(optimizer)) in _BALANCED:
            raise ValueError(
                "This optimizer has a Balancer already, and can save only one. Use that."
            )
        loaded = optimizer.param_groups[0].get(checkpoint.KEY)  # from a checkpoint, if any
        self._start(Ranks(process_group), loaded)
        if preference is not None:
            self._preference = checked_preference(preference, self._weighting.tasks, "auto")
        if goals is not None:
            self._weighting.set_goals(goals, self._preference, in_run=False)
        if limits is not None:
            self._weighting.set_limits(limits, self._preference, in_run=False)
        self._attach(optimizer)

    @outside_compiled_graphs
    @keeping_modes
    def combine(self, losses: LossesLike) -> Tensor:
        """Return an ordinary loss to use in place of ``sum(losses)``.

        Its value is that sum, and its gradient is the balanced one. Without grad mode it is
        only the sum.

        Args:
            losses: a sequence of scalars, a 1-D tensor, or a dict of named scalars. ``None``, a
                constant zero or a name that is left out marks a task that is absent.
        """
        params = params_of(self._optimizer)
        originals = self._originals.if_swapped(params)
        params, kind = (originals, DeepSpeedStep) if originals else (params, Step)
        if not torch.is_grad_enabled():
            return plain_sum(losses, params[0].device)
        refuse_capture(params[0].device)
        weighting = self._current()
        read = read_losses(losses, metrics=weighting.notices.metrics)
        weighting.check(read, self._preference)
        choose = partial(self._coefficients, kind, params)
        return combination(read, choose, params, self._ranks.size)

    def stats(self) -> dict[str, float]:
        """Each task's mean loss, coefficient and excess over a limit; empty before a step."""
        return self._current().stats(self._preference)

    def report(self) -> Report:
        """What the weighting has done. Print it, or take its ``weights`` or its ``plot()``."""
        return self._current().report(self._preference)

    @property
    def goals(self) -> GoalsLike:
        """The losses that are balanced. It may be assigned between steps."""
        return self._current().goals

    @goals.setter
    def goals(self, goals: GoalsLike) -> None:
        self._current().set_goals(goals, self._preference)
        self._write()

    @property
    def preference(self) -> Preference:
        """How much each task matters. It may be assigned in every step."""
        self._current()
        return self._preference

    @preference.setter
    def preference(self, preference: Preference) -> None:
        self._preference = checked_preference(preference, self._current().tasks, "auto")
        self._write()

    @property
    def limits(self) -> LimitsLike:
        """The most that each of some losses may be. It may be assigned in every step."""
        return self._current().balance.limits.shown

    @limits.setter
    def limits(self, limits: LimitsLike) -> None:
        self._current().set_limits(limits, self._preference)
        self._write()

    def __getstate__(self) -> dict[str, Any]:
        return {"optimizer": self._optimizer, "saved": self._saved(), **self._ranks.for_pickle()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start(state.get("ranks") or Ranks(None), state["saved"])
        self._attach(state["optimizer"])

    def _start(self, ranks: Ranks, text: str | None) -> None:
        self._weighting, self._ranks, self._missed_steps = (
            LossWeighting(ranks),
            ranks,
            MissedSteps(),
        )
        self._preference = None
        self._has_losses = False  # a pipeline's earlier stages never do
        self._is_in_deepspeed_probe = False
        self._hidden: dict[Tensor, Tensor] = {}
        self._loads = 0
        self._adopt(text)

    def _attach(self, optimizer: Optimizer) -> None:
        self._optimizer, self._originals = optimizer, OriginalParams(params_of(optimizer))
        optimizer.register_step_pre_hook(self._before_step)
        optimizer.register_step_post_hook(self._after_step)
        optimizer.register_state_dict_post_hook(self._after_saving)
        optimizer.register_load_state_dict_pre_hook(self._before_loading)
        optimizer.register_load_state_dict_post_hook(self._after_loading)
        if type(optimizer).load_state_dict is not Optimizer.load_state_dict:  # it may run no hooks
            vars(optimizer)["load_state_dict"] = partial(self._load_by, optimizer.load_state_dict)
        self._group = optimizer.param_groups[0]
        self._write()
        _BALANCED[optimizer] = ref(self)  # the optimizer's hooks keep it alive

    # A step.

    def _coefficients(
        self, kind: type[Step], params: list[Tensor], losses: Losses, incoming: Tensor
    ) -> ByTask:
        weighting, self._has_losses, self._is_in_deepspeed_probe = self._weighting, True, False
        if weighting.step is not None and self._missed_steps.misses_steps(weighting.step):
            weighting.notices.warn_once(
                "the optimizer's steps do not reach this Balancer, so it cannot balance, and its "
                "coefficients stay as they are. Give it the very optimizer whose step() is called."
            )
            weighting.drop_step()
            weighting.step = kind(weighting.balance, params, self._ranks)  # with no endless probe
        self._missed_steps.note(params)
        return weighting.coefficients(losses, incoming, params, self._preference, kind=kind)

    @internals.never_compiled
    def _before_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        if not self._has_losses and self._ranks.size > 1:  # it must still join the exchanges
            weighting, params = self._current(), params_of(optimizer)
            weighting.step = Step(weighting.balance, params, self._ranks.use_device_of(params))
            weighting.step.choose_probe(None, weighting.relative(self._preference), None)
        if callable(kwargs.get("closure")):
            kwargs = kwargs | {"closure": partial(self._hide_after, kwargs["closure"])}
        elif len(args) > 1 and callable(args[1]):
            args = (args[0], partial(self._hide_after, args[1]), *args[2:])
        else:
            self._hide_a_probe()
        return args, kwargs

    def _hide_after(self, closure: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        returned = closure(*args, **kwargs)
        self._hide_a_probe()
        return returned

    def _hide_a_probe(self) -> None:
        """An optimizer leaves a parameter and its state alone if that has no gradient."""
        if (step := self._weighting.step) is not None and step.probed is not None:
            step.read_if_missed()
            # ZeRO steps once for each group.
            self._is_in_deepspeed_probe = isinstance(step, DeepSpeedStep)
        elif not self._is_in_deepspeed_probe:
            return
        for param in params_of(self._optimizer):
            if param.grad is not None:
                self._hidden[param], param.grad = param.grad, None

    @internals.never_compiled
    def _after_step(self, optimizer: Optimizer, args: object, kwargs: object) -> None:
        self._missed_steps.reset()
        while self._hidden:
            param, grad = self._hidden.popitem()
            param.grad = grad
        weighting = self._weighting
        # Where nothing is read anyway, a step that a fused optimizer skips counts as one.
        is_read = weighting.balance.wants_losses
        if weighting.step is None or (is_read and internals.step_overflowed(optimizer)):
            weighting.drop_step()
        elif weighting.finish(self._preference, [self._group]) is None:
            self._write(checkpoint.with_steps(self._text, weighting.balance.steps))
        else:
            self._write()

    # The state is kept in the first parameter group at all times. A wrapper such as SAM shares the
    # groups, and saves and loads them without running this optimizer's hooks.

    def _write(self, text: str | None = None) -> None:
        text = text or saving.balancer_text(self._weighting.balance, self._preference)
        self._text = self._group[checkpoint.KEY] = text

    def _current(self) -> LossWeighting:
        """The weighting, after any load that no hook has told of."""
        self._group = self._optimizer.param_groups[0]
        if self._group.get(checkpoint.KEY) != self._text:
            self._after_loading(self._optimizer)
        return self._weighting

    def _saved(self) -> str:
        self._current().catch_up()
        self._write()
        return self._text

    def _after_saving(self, optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
        state_dict["param_groups"][0][checkpoint.KEY] = self._saved()

    def _before_loading(self, optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
        saving.read_balancer(state_dict["param_groups"][0].get(checkpoint.KEY))

    def _after_loading(self, optimizer: Optimizer) -> None:
        self._group, self._loads = optimizer.param_groups[0], self._loads + 1
        self._adopt(self._group.get(checkpoint.KEY))
        self._write()

    def _load_by(self, load: Callable[..., Any], state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        groups = state_dict.get("param_groups") if isinstance(state_dict, Mapping) else None
        text = groups[0].get(checkpoint.KEY) if isinstance(groups, list) else None
        saving.read_balancer(text)
        loads, returned = self._loads, load(state_dict, *args, **kwargs)
        self._current()
        if loads == self._loads and text:
            self._group[checkpoint.KEY] = text
            self._current()
        elif loads == self._loads:
            self._weighting.notices.warn_once(
                f"{type(self._optimizer).__name__}.load_state_dict has not restored the Balancer, "
                "whose entry is not in the param_groups of that state_dict. Unless it is from "
                "before the Balancer, save and restore optimizer.param_groups[0]['torchmoo'] "
                "yourself."
            )
        return returned

    def _adopt(self, text: str | None) -> None:
        """A checkpoint from before the balancer starts it afresh."""
        given = self._preference
        balance, self._preference = saving.read_balancer(text) or (BalanceState(), given)
        self._weighting.adopt(balance, self._preference)
        if given not in (None, self._preference):
            self._weighting.notices.about_saved_setting("preference", given, self._preference)


def balancer_of(optimizer: Any, parameters: Callable[[], Iterable[Tensor]]) -> Balancer:
    """The one that it has, or a new one. DeepSpeed may have taken ``parameters`` out of it."""
    if (known := _BALANCED.get(optimizer := unwrapped(optimizer))) and (balancer := known()):
        return balancer
    balancer = Balancer(optimizer)
    balancer._originals = OriginalParams(list(parameters()))
    return balancer
