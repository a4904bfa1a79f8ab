"""Loss weighting beside any torch optimizer."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim import Optimizer

from torchmoo._balance.hooks import Hooks
from torchmoo._balance.optimizers import OriginalParams, params_of, unwrapped
from torchmoo._basics.combination import combination, outside_compiled_graphs, plain_sum
from torchmoo._basics.losses import LossesLike, read_losses
from torchmoo._basics.modes import refuse_capture
from torchmoo._basics.ranks import Ranks
from torchmoo._checkpoint import current as checkpoint
from torchmoo._options import GoalsLike, LimitsLike, Preference
from torchmoo._report import Report

_HOOKED: WeakKeyDictionary[Optimizer, Hooks] = WeakKeyDictionary()


class Balancer:
    """Weights the losses for any torch optimizer, at one backward pass a step.

    Goals are balanced, a limit is held, and every other loss keeps its weight. The optimizer stays
    your own, and its `state_dict` also carries the balancer's state. It can have only one balancer.

    Args:
        optimizer: any without a line search. A framework's wrapper around it will do.
        goals: ``"all"``, or the names or positions of the losses that you want low for their own
            sake, whatever their units. ``[]`` is the plain sum. Give these, ``limits`` or a
            ``preference`` before the first `combine`.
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

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        goals: GoalsLike = None,
        preference: Preference = None,
        limits: LimitsLike = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        optimizer = unwrapped(optimizer)
        if optimizer in _HOOKED:
            raise ValueError(
                "This optimizer has a Balancer already, and can save only one. Use that."
            )
        loaded = optimizer.param_groups[0].get(checkpoint.KEY)  # A checkpoint may have left it.
        hooks = Hooks(Ranks(process_group), loaded, goals)
        if preference is not None:
            hooks.set_preference(preference)
        if goals is not None:
            hooks.weighting.set_goals(goals, hooks.preference, in_run=False)
        if limits is not None:
            hooks.weighting.set_limits(limits, hooks.preference, in_run=False)
        self._optimizer = optimizer
        _HOOKED[optimizer] = hooks.attached_to(optimizer)

    @outside_compiled_graphs
    def combine(self, losses: LossesLike) -> Tensor:
        """Return an ordinary loss to use in place of ``sum(losses)``.

        Its value is that sum, and its gradient is the balanced one. Without grad mode it is
        only the sum.

        Args:
            losses: a sequence of scalars, a 1-D tensor, or a dict of named scalars. ``None``, a
                constant zero or a name that is left out marks a task that is absent.
        """
        hooks = self._hooks
        params = params_of(self._optimizer)
        originals = hooks.originals.if_swapped(params)
        params = originals or params
        if not torch.is_grad_enabled():
            return plain_sum(losses, params[0].device)
        refuse_capture(params[0].device)
        has_limits = bool(hooks.weighting.balance.limits.levels)
        if has_limits and any(group.get("maximize") for group in self._optimizer.param_groups):
            raise ValueError(
                "With maximize=True, a limit would drive its loss up. Leave maximize out, and "
                "negate the terms that you want high."
            )
        read = read_losses(losses, metrics=hooks.weighting.notices.metrics)
        hooks.weighting.check(read, hooks.preference)
        is_in_deepspeed = bool(originals)
        choose = partial(hooks.coefficients, params, is_in_deepspeed)
        return combination(read, choose, params, hooks.weighting.ranks.size)

    def stats(self) -> dict[str, float]:
        """Each task's mean loss, coefficient and excess over a limit; empty before a step."""
        return self._hooks.weighting.stats(self.preference)

    def report(self) -> Report:
        """What the weighting has done. Print it, or take its ``weights`` or its ``plot()``."""
        return self._hooks.weighting.report(self.preference)

    @property
    def goals(self) -> GoalsLike:
        """The losses that are balanced. It may be assigned between steps."""
        return self._hooks.weighting.goals

    @goals.setter
    def goals(self, goals: GoalsLike) -> None:
        self._hooks.weighting.set_goals(goals, self.preference)
        self._hooks.write()

    @property
    def preference(self) -> Preference:
        """How much each task matters. It may be assigned in every step."""
        return self._hooks.preference

    @preference.setter
    def preference(self, preference: Preference) -> None:
        self._hooks.set_preference(preference)
        self._hooks.write()

    @property
    def limits(self) -> LimitsLike:
        """The most that each of some losses may be. It may be assigned in every step."""
        return self._hooks.weighting.balance.limits.shown

    @limits.setter
    def limits(self, limits: LimitsLike) -> None:
        self._hooks.weighting.set_limits(limits, self.preference)
        self._hooks.write()

    def __getstate__(self) -> dict[str, Any]:
        ranks = self._hooks.weighting.ranks
        return {"optimizer": self._optimizer, "saved": self._hooks.saved(), **ranks.for_pickle()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        optimizer = state["optimizer"]
        hooks = Hooks(state.get("ranks") or Ranks(None), state["saved"])
        self._optimizer = optimizer
        _HOOKED[optimizer] = hooks.attached_to(optimizer)

    @property
    def _hooks(self) -> Hooks:
        return hooks_of(self._optimizer)


def hooks_of(optimizer: Optimizer) -> Hooks:
    return _HOOKED[optimizer].following(optimizer)


def balancer_of(optimizer: Any, parameters: Callable[[], Iterable[Tensor]]) -> Balancer:
    """The optimizer's balancer, or a new one. DeepSpeed may have swapped its ``parameters``."""
    optimizer = unwrapped(optimizer)
    if optimizer not in _HOOKED:
        Balancer(optimizer)
        _HOOKED[optimizer].originals = OriginalParams(list(parameters()))
    balancer = Balancer.__new__(Balancer)
    balancer._optimizer = optimizer
    return balancer
