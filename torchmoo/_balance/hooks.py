"""How a `Balancer` follows an optimizer's steps, saves and loads.

The optimizer owns its hooks, and they do not refer to it. So there is no cycle, and a dropped
optimizer is freed at once. The state is kept in the first parameter group at all times: a wrapper
such as SAM shares the groups, and saves and loads them without running this optimizer's hooks.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchmoo._balance import saving
from torchmoo._balance.loss_weighting import LossWeighting
from torchmoo._balance.notices import MissedSteps
from torchmoo._balance.optimizers import OriginalParams, params_of, wrap_method
from torchmoo._balance.state import BalanceState
from torchmoo._balance.step import Step
from torchmoo._basics import torch_private
from torchmoo._basics.losses import ByTask, Losses
from torchmoo._basics.ranks import Ranks
from torchmoo._checkpoint import current as checkpoint
from torchmoo._options import Preference, checked_preference, saved_setting_wins

_Arguments: TypeAlias = tuple[tuple[Any, ...], dict[str, Any]]
# This stands in for the state during a compiled step, which a changed entry would compile anew.
_IN_A_STEP = "in a step"


class Hooks:
    def __init__(self, ranks: Ranks, text: str | None, goals: object = None) -> None:
        """``goals`` are those that the balancer is about to be given."""
        self.weighting = LossWeighting(ranks)
        self.preference: Preference = None
        self._missed_steps = MissedSteps()
        self._has_losses = False  # A pipeline's earlier stages never have any.
        self._is_in_deepspeed_probe = False
        self._hidden: dict[Tensor, Tensor] = {}  # The gradients of a step that is being skipped.
        self._loads = 0
        self._adopt(text, goals)

    def attached_to(self, optimizer: Optimizer) -> Self:
        self.originals = OriginalParams(params_of(optimizer))
        self._group = optimizer.param_groups[0]
        self._step_hooks = (
            optimizer.register_step_pre_hook(self._before_step),
            optimizer.register_step_post_hook(self._after_step),
        )
        optimizer.register_state_dict_post_hook(self._after_saving)
        optimizer.register_load_state_dict_pre_hook(self._before_loading)
        optimizer.register_load_state_dict_post_hook(self.after_loading)
        # Another library's optimizer may run no hooks when it loads, or insist on a gradient.
        if type(optimizer).load_state_dict is not Optimizer.load_state_dict:
            wrap_method(optimizer, "load_state_dict", self._around_load)
        if not type(optimizer).__module__.startswith("torch."):
            wrap_method(optimizer, "step", self._around_step)
        self.write()
        return self

    def following(self, optimizer: Optimizer) -> Self:
        """Catch up with any load that no hook has told of."""
        self._group = optimizer.param_groups[0]
        if self._group.get(checkpoint.KEY) not in (self._text, _IN_A_STEP):
            self.after_loading(optimizer)
        return self

    def set_preference(self, preference: Preference) -> None:
        checked = checked_preference(preference, self.weighting.tasks)
        if checked != self.preference:
            self.weighting.balance.scale = 1.0
        self.preference = checked

    # A step.

    def coefficients(
        self, params: list[Tensor], is_in_deepspeed: bool, losses: Losses, incoming: Tensor
    ) -> tuple[ByTask, Tensor | None]:
        """For one call of `combine`, when the backward pass of its loss begins."""
        weighting = self.weighting
        self._has_losses = True
        self._is_in_deepspeed_probe = False
        may_probe = True
        if weighting.step is not None and self._missed_steps.misses_steps(weighting.step):
            weighting.notices.warn_once(
                "the optimizer's steps do not reach this Balancer, so it cannot balance, and its "
                "coefficients stay as they are. Give it the very optimizer whose step() is called."
            )
            weighting.drop_step()
            may_probe = False  # Without a step, a probe would never end.
        self._missed_steps.note(params)
        if weighting.step is None:
            ranks = weighting.ranks.use_device_of(params)
            weighting.step = Step(weighting.balance, params, ranks, is_in_deepspeed, may_probe)
        chosen = weighting.coefficients(weighting.step, losses, incoming, self.preference)
        if weighting.step.is_skipped:
            # We hide `.grad` after the user's step hooks, and restore it before their later ones.
            torch_private.make_hooks_innermost(*self._step_hooks)
        return chosen

    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> _Arguments:
        return self._prepare_step(optimizer, args, kwargs, torch.compiler.is_compiling())

    @torch_private.never_compiled
    def _prepare_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any], is_compiled: bool
    ) -> _Arguments:
        weighting = self.following(optimizer).weighting
        if not self._has_losses and weighting.ranks.size > 1:  # It must still join the exchanges.
            params = params_of(optimizer)
            weighting.step = Step(weighting.balance, params, weighting.ranks.use_device_of(params))
            weighting.step.join_without_losses(weighting.relative(self.preference))
        if is_compiled:
            self._group[checkpoint.KEY] = _IN_A_STEP
        wrapped = partial(self._call_then_hide, optimizer)
        if callable(kwargs.get("closure")):
            return args, kwargs | {"closure": partial(wrapped, kwargs["closure"])}
        if len(args) > 1 and callable(args[1]):
            return (args[0], partial(wrapped, args[1]), *args[2:]), kwargs
        self._hide_gradients_to_skip(optimizer)
        return args, kwargs

    def _call_then_hide(
        self, optimizer: Optimizer, closure: Any, /, *args: Any, **kwargs: Any
    ) -> Any:
        returned = closure(*args, **kwargs)
        self._hide_gradients_to_skip(optimizer)
        return returned

    def _hide_gradients_to_skip(self, optimizer: Optimizer) -> None:
        """An optimizer leaves a parameter and its state alone if that has no gradient."""
        step = self.weighting.step
        is_skipped = step is not None and step.is_skipped
        if not is_skipped and not self._is_in_deepspeed_probe:
            return
        if step is not None and is_skipped:
            step.close()
            self._is_in_deepspeed_probe = step.is_in_deepspeed  # ZeRO steps once for each group.
        for param in params_of(optimizer):
            if param.grad is not None:
                self._hidden[param] = param.grad
                param.grad = None

    def _around_step(self, optimizer: Optimizer, step: Any, /, *args: Any, **kwargs: Any) -> Any:
        try:
            return step(*args, **kwargs)
        except Exception as error:
            if self._hidden:
                self._hidden.clear()
                error.add_note(
                    "This step was a probe of torchmoo's Balancer, in which no parameter has a "
                    f"gradient. If {type(optimizer).__name__} needs one in every step, find the "
                    "weights with another optimizer, and use balancer.report().weights in a sum."
                )
            raise

    @torch_private.never_compiled
    def _after_step(self, optimizer: Optimizer, args: object, kwargs: object) -> None:
        self._missed_steps.reset()
        while self._hidden:
            param, grad = self._hidden.popitem()
            param.grad = grad
        weighting = self.weighting
        has_changed = False
        if weighting.step is not None:
            # Where nothing is read anyway, a step that a fused optimizer skips counts as one.
            if weighting.reads_step and torch_private.step_overflowed(optimizer):
                weighting.drop_step()
            else:
                has_changed = weighting.finish(self.preference, optimizer)
        if has_changed:
            self.write()
        else:
            self._write_steps()

    # Checkpoints.

    def write(self) -> None:
        """Put the state into the optimizer's first group."""
        self._state_text = saving.state_text(self.weighting.balance, self.preference)
        self._write_steps()

    def _write_steps(self) -> None:
        self._text = saving.checkpoint_text(self.weighting.balance.steps, self._state_text)
        self._group[checkpoint.KEY] = self._text

    def saved(self) -> str:
        self.weighting.catch_up()
        self.write()
        return self._text

    def _after_saving(self, optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
        state_dict["param_groups"][0][checkpoint.KEY] = self.following(optimizer).saved()

    def _before_loading(self, optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
        saving.read_checkpoint(state_dict["param_groups"][0].get(checkpoint.KEY), None)

    def after_loading(self, optimizer: Optimizer) -> None:
        self._group = optimizer.param_groups[0]
        self._loads += 1
        self._adopt(self._group.get(checkpoint.KEY), self.weighting.goals)
        self.write()

    def _around_load(
        self,
        optimizer: Optimizer,
        load: Callable[..., Any],
        state_dict: Any,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        text = None
        if isinstance(state_dict, Mapping) and isinstance(state_dict.get("param_groups"), list):
            text = state_dict["param_groups"][0].get(checkpoint.KEY)
        saving.read_checkpoint(text, None)  # If it is damaged, this raises before any change.
        loads = self._loads
        returned = load(state_dict, *args, **kwargs)
        self.following(optimizer)
        if self._loads > loads:
            return returned

        if text:
            self._group[checkpoint.KEY] = text
            self.following(optimizer)
        else:
            self.weighting.notices.warn_once(
                f"{type(optimizer).__name__}.load_state_dict has not restored the Balancer, "
                "whose entry is not in the param_groups of that state_dict. Unless it is from "
                "before the Balancer, save and restore optimizer.param_groups[0]['torchmoo'] "
                "yourself."
            )
        return returned

    def _adopt(self, text: str | None, goals: object) -> None:
        """A checkpoint from before the balancer starts it afresh."""
        given = self.preference
        loaded = saving.read_checkpoint(text, goals)
        if loaded is None:
            loaded = saving.Loaded(BalanceState(), given, [])
        checkpoint.warn_of_changes(loaded.changes)
        self.preference = loaded.preference
        self.weighting.adopt(loaded.balance, self.preference)
        if given not in (None, self.preference):
            self.weighting.notices.warn_once(
                saved_setting_wins("preference", given, self.preference)
            )
