"""The rule beside any torch optimizer, which it follows through that optimizer's hooks."""

import json
from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim import LBFGS, Optimizer

from torchmoo._autodiff import internals
from torchmoo._autodiff.losses import ByTask, Losses, LossesLike, join_tasks, read_losses
from torchmoo._autodiff.modes import keeping_modes
from torchmoo._autodiff.ranks import Ranks
from torchmoo._balance import saving
from torchmoo._balance.combination import combination, plain_sum
from torchmoo._balance.masters import Originals, TappedStep
from torchmoo._balance.notices import Notices, Watch
from torchmoo._balance.one_pass import Step
from torchmoo._balance.rule import Rule
from torchmoo._options import LimitsLike, Preference, checked_preference, relative_preference

_BALANCED: WeakSet[Optimizer] = WeakSet()


class Balancer:
    """Balances the losses that can fall together, for any torch optimizer.

    Losses that pull against each other keep the weights that you gave them. The optimizer stays
    your own, and its `state_dict` also carries the balancer's state.

    Args:
        optimizer: any but L-BFGS. A framework's wrapper around it will do.
        preference: a number for each task, 0 or more, that multiplies its coefficient.
        limits: by name, or as a sequence with ``None`` for no limit. The other losses are
            lowered while the mean of each of these stays at or below its limit.
        process_group: the ranks that train the model together, if not all of them.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = torch.optim.SGD([x], lr=0.01)
        >>> balancer = Balancer(optimizer)
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     balancer.combine([(x[0] - 9).abs(), 0.001 * (x[1] - 9).abs()]).backward()
        ...     optimizer.step()
        >>> stats = balancer.stats()
        >>> round(stats["coefficient/1"] / stats["coefficient/0"], -3)
        1000.0
    """

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        preference: Preference = None,
        limits: LimitsLike = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        optimizer = _unwrapped(optimizer)
        self._rule, self._ranks = Rule(), Ranks(process_group)
        self._preference: Preference = None
        self._step: Step | None = None
        self._adopt(_parsed(optimizer.param_groups[0]))  # it may have been loaded already
        if preference is not None:
            self.preference = preference
        if limits is not None:
            self._rule.set_limits(limits, in_run=False)
        self._attach(optimizer)

    @internals.never_compiled
    @keeping_modes
    def combine(self, losses: LossesLike) -> Tensor:
        """Return an ordinary loss to use in place of ``sum(losses)``.

        Its value is that sum, and its gradient is the balanced one. Without grad mode it is
        only the sum.

        Args:
            losses: a sequence of scalars, a 1-D tensor, or a dict of named scalars. ``None``, a
                constant zero or a name that is left out marks a task that is absent.
        """
        params = _params(self._optimizer)
        originals = self._originals.behind(params)
        params, kind = (originals, TappedStep) if originals else (params, Step)
        if not torch.is_grad_enabled():
            return plain_sum(losses, params[0].device)
        found = read_losses(losses, metrics=True)
        listed = join_tasks(self._rule.listed, found.listed)
        relative_preference(self._preference, listed)
        self._rule.limits.check(found, listed, self._rule.steps, self._preference)
        self._notices.of_metrics(found)
        choose = partial(self._coefficients, kind, found, params)
        return combination(found, choose, params, self._ranks.size)

    def stats(self) -> dict[str, float]:
        """Each task's mean loss, coefficient and excess over a limit; empty before a step."""
        return self._rule.stats(relative_preference(self._preference, self._rule.listed))

    @property
    def preference(self) -> Preference:
        """How much each task matters. It may be assigned in every step."""
        return self._preference

    @preference.setter
    def preference(self, preference: Preference) -> None:
        self._preference = checked_preference(preference, self._rule.listed, "auto")

    @property
    def limits(self) -> LimitsLike:
        """The most that each of some losses may be. It may be assigned in every step."""
        return self._rule.limits.shown

    @limits.setter
    def limits(self, limits: LimitsLike) -> None:
        self._rule.set_limits(limits)

    def __getstate__(self) -> dict[str, Any]:
        return {"optimizer": self._optimizer, "saved": self._saved(), **self._ranks.for_pickle()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._rule, self._ranks = Rule(), state.get("ranks") or Ranks(None)
        self._adopt(json.loads(state["saved"]))
        self._attach(state["optimizer"])

    def _attach(self, optimizer: Optimizer) -> None:
        self._optimizer, self._notices, self._watch = optimizer, Notices(), Watch()
        self._originals = Originals(_params(optimizer))
        optimizer.register_step_post_hook(self._after_step)
        optimizer.register_state_dict_post_hook(self._save)
        optimizer.register_load_state_dict_pre_hook(self._check)
        optimizer.register_load_state_dict_post_hook(self._load)
        optimizer.param_groups[0][saving.KEY] = ""  # some loaders fill only the keys they find
        _BALANCED.add(optimizer)

    def _coefficients(
        self, kind: type[Step], losses: Losses, params: list[Tensor], incoming: Tensor
    ) -> ByTask:
        if self._step is None:
            self._step = kind(self._rule, params, self._ranks.beside(params))
            self._step.begin(losses, self._preference, None)
        elif self._watch.misses_steps(self._step):
            self._notices.of_missing_steps()
            self._step = kind(self._rule, params, self._ranks)  # and no probe that never ends
        self._watch.note(params)
        return self._step.add(losses, incoming, self._preference)

    @internals.never_compiled
    def _after_step(self, optimizer: Optimizer, args: object, kwargs: object) -> None:
        step, self._step = self._step, None
        self._watch.reset()
        if step is None or internals.step_overflowed(optimizer):
            return
        listed, losses, readings, *_ = step.finish()
        self._rule.limits.steps_are_bounded = _is_adaptive(optimizer)
        self._rule.update(listed, losses, readings, relative_preference(self._preference, listed))
        self._notices.after_step(self._rule, self._preference, readings)

    def _saved(self) -> str:
        state = {"preference": self._preference, "rule": saving.saved(self._rule)}
        return json.dumps({"format_version": saving.FORMAT_VERSION, "method": "Balancer", **state})

    def _save(self, optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
        state_dict["param_groups"][0][saving.KEY] = self._saved()

    def _check(self, optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
        _parsed(state_dict["param_groups"][0])

    def _load(self, optimizer: Optimizer) -> None:
        self._adopt(_parsed(optimizer.param_groups[0]))
        optimizer.param_groups[0][saving.KEY] = ""

    def _adopt(self, state: dict[str, Any] | None) -> None:
        """A checkpoint from before the balancer starts it afresh."""
        self._step = None
        loaded = Rule() if state is None else saving.loaded(state["rule"])
        self._rule = saving.keep_limits(self._rule, loaded)
        if state is not None:
            self._preference = checked_preference(state["preference"], (), "auto")


def _params(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def _is_adaptive(optimizer: Optimizer) -> bool:
    """Optimizers that divide by the gradient's size, or take its sign, have these options."""
    return all("eps" in group or "betas" in group for group in optimizer.param_groups)


def _parsed(group: dict[str, Any]) -> dict[str, Any] | None:
    if not group.get(saving.KEY):
        return None
    try:
        state: dict[str, Any] = json.loads(group[saving.KEY])
        saving.check_version(state["format_version"])
        if state["method"] != "Balancer":
            raise ValueError(f"This state_dict was saved by torchmoo's {state['method']}.")
        saving.loaded(state["rule"])
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"The balancer's part of this state_dict is damaged: {error!r}."
        ) from error
    return state


def _unwrapped(optimizer: object) -> Optimizer:
    if "DeepSpeed" in type(optimizer).__name__ and hasattr(optimizer, "optimizer"):
        raise TypeError("Build the Balancer on your own optimizer, before DeepSpeed takes it over.")
    while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = inner
    if not isinstance(optimizer, Optimizer) or not internals.takes_hooks(optimizer):
        raise TypeError(
            "Balancer needs a torch.optim.Optimizer whose __init__ has run, to follow its steps, "
            f"not {type(optimizer).__name__}."
        )
    if isinstance(optimizer, LBFGS):
        raise TypeError(
            "L-BFGS needs an objective that stays the same, and a Balancer changes it. Balance "
            "with Adam first. Then give L-BFGS the sum of "
            'stats[f"coefficient/{task}"] * loss, with stats = balancer.stats().'
        )
    if hasattr(optimizer, "combine"):
        raise TypeError(f"{type(optimizer).__name__} balances by itself: use optimizer.combine.")
    if optimizer in _BALANCED:
        raise ValueError("This optimizer has a Balancer already, and can save only one. Use that.")
    return optimizer
