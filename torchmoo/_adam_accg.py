"""`AdamAccG`: the paper's update with Adam's step sizes, and a `Balancer` for the weights."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.amp.grad_scaler import GradScaler
from torch.distributed import ProcessGroup
from torch.optim.optimizer import Optimizer, ParamsT

from torchmoo._balance import saving
from torchmoo._balance.balancer import Balancer, hooks_of
from torchmoo._balance.hooks import Hooks
from torchmoo._balance.pooling import losses_not_finite
from torchmoo._basics import torch_private
from torchmoo._basics.combination import outside_compiled_graphs
from torchmoo._basics.losses import LossesLike, not_finite, read_scalars
from torchmoo._basics.modes import without_grad_or_autocast
from torchmoo._basics.ranks import Ranks
from torchmoo._basics.tensors import grads_of, widened
from torchmoo._checkpoint.current import KEY
from torchmoo._optim import grads
from torchmoo._optim.accg import accg_update_, momentum_factor
from torchmoo._optim.base import MOMENTUM, MultiTaskOptimizer, parts_of_update, state_tensors
from torchmoo._optim.groups import Group, learning_rates
from torchmoo._optim.sharded import space_of
from torchmoo._options import GoalsLike, LimitsLike, Preference
from torchmoo._report import Report

_SECOND_MOMENT = "exp_avg_sq"  # Adam's own name for it.


class _Update(Optimizer):
    """The update alone, as a plain optimizer. It shares its owner's groups and state."""

    is_adaptive = True  # Its steps do not grow with the gradient.

    def __init__(self, owner: Optimizer, ranks: Ranks) -> None:
        super().__init__([{"params": []}], {})
        self.param_groups = owner.param_groups
        self.state = owner.state
        # These are the first group's, in the last step.
        self.momentum = 0.0
        self.step_size = 0.0
        self._ranks = ranks

    def step(self, closure: Any = None) -> Any:
        space = space_of(self.param_groups, self._ranks)
        gradient = grads.dense_grads(space.params)
        rates = learning_rates(self.param_groups)
        self.momentum = 0.0
        self.step_size = rates[0]
        for position, indices in parts_of_update(space, gradient):
            group = self.param_groups[position]
            counts = []
            for index in indices:
                state = self.state[space.params[index]]
                state["step"] = int(state.get("step", 0)) + 1
                counts.append(state["step"])
            beta = _adam_accg_update_(
                [space.points[index] for index in indices],
                state_tensors(self.state, MOMENTUM, space, indices),
                state_tensors(self.state, _SECOND_MOMENT, space, indices),
                [widened(gradient[index]) for index in indices],
                counts,
                group,
                rates[position],
            )
            if position == 0:
                self.momentum = beta


def _adam_accg_update_(
    y: list[Tensor],
    u: list[Tensor],
    v: list[Tensor],
    gradient: list[Tensor],
    counts: list[int],
    group: Group,
    lr: float,
) -> float:
    """The equations of `AdamAccG`, for parameters that have had these numbers of steps."""
    beta1, beta2 = group["betas"]
    torch._foreach_mul_(v, beta2)
    torch._foreach_addcmul_(v, gradient, gradient, value=1 - beta2)

    # Momentum adds up 1/(1 − β) steps, so the factor 1 − β gives a step of Adam's length.
    corrections = [math.sqrt(1 - beta2**k) for k in counts]
    shortenings = [1 - momentum_factor(k - 1.0, cap=beta1) for k in counts]
    step_sizes = list(torch._foreach_sqrt(v))
    torch._foreach_add_(step_sizes, [group["eps"] * correction for correction in corrections])
    torch._foreach_reciprocal_(step_sizes)
    factors = zip(shortenings, corrections, strict=True)
    torch._foreach_mul_(step_sizes, [lr * short * correction for short, correction in factors])

    if group["weight_decay"]:
        torch._foreach_mul_(y, 1 - lr * group["weight_decay"])
    # An lr of 0 stands still.
    betas = [momentum_factor(float(k), cap=beta1) if lr else 0.0 for k in counts]
    accg_update_(y, u, gradient, step_sizes, betas)
    return betas[0]


class AdamAccG(MultiTaskOptimizer):
    """AccG's update with Adam's step sizes. It is ours, not the paper's.

    It owns a `Balancer`, so a step takes one backward pass: goals are balanced, a limit is held,
    and every other loss keeps its weight. With g the weighted gradient, v̂ Adam's second moment of
    g, and βₖ = min(β₁, k / (k + 3)), step k is

        S = lr (1 − βₖ₋₁) / (√v̂ + eps)
        u ← βₖ (u − S g)
        y ← (1 − lr·weight_decay) y − S g + u

    `backward(losses)` is `combine(losses).backward()`.

    Args:
        params: parameters or parameter groups.
        lr: of the size that it has for AdamW.
        goals: as for `Balancer`. Give these, `limits` or a `preference`.
        limits: as for `Balancer`.
        preference: as for `Balancer`.
        betas: the cap on the momentum, and the decay of the second moment.
        eps: added to √v̂.
        weight_decay: decoupled, as in AdamW.
        process_group: the ranks that train the model together, if not all of them.

    Examples:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = AdamAccG([x], lr=0.01, goals="all")
        >>> for _ in range(10):
        ...     optimizer.zero_grad()
        ...     optimizer.combine([(x[0] - 9).abs(), 0.001 * (x[1] - 9).abs()]).backward()
        ...     optimizer.step()
        >>> stats = optimizer.stats()
        >>> round(stats["coefficient/1"] / stats["coefficient/0"], -3)
        1000.0
    """

    _method = "AdamAccG"
    _buffers = (MOMENTUM, _SECOND_MOMENT)
    _looks_ahead = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        goals: GoalsLike = None,
        limits: LimitsLike = None,
        preference: Preference = None,
        betas: tuple[float, float] = (0.95, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        process_group: ProcessGroup | None = None,
    ) -> None:
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        super().__init__(params, defaults, process_group)
        self._own_balancer(goals=goals, limits=limits, preference=preference)

    @outside_compiled_graphs
    def combine(self, losses: LossesLike) -> Tensor:
        if torch.is_grad_enabled():
            self._note_call()
        return self._balancer.combine(losses)

    @torch_private.never_compiled
    def backward(
        self, losses: LossesLike, *, scaler: GradScaler | None = None, retain_graph: bool = False
    ) -> None:
        space = self._checked_space("backward")
        self._refuse_a_limit_in_pieces(losses)
        with torch.enable_grad():
            loss = self.combine(losses)
            if scaler is not None:
                loss = scaler.scale(loss)
        grads.drop_stepped(space.params)
        loss.backward(retain_graph=retain_graph)

    def no_sync(self) -> AbstractContextManager[None]:
        """`backward` computes no weights and averages nothing here, so there is nothing to skip."""
        return nullcontext()

    def stats(self) -> dict[str, float]:
        return self._balancer.stats() | self._status.last_step

    def report(self) -> Report:
        return self._balancer.report()

    @property
    def goals(self) -> GoalsLike:
        return self._balancer.goals

    @goals.setter
    def goals(self, goals: GoalsLike) -> None:
        self._balancer.goals = goals

    @property
    def preference(self) -> Preference:
        return self._balancer.preference

    @preference.setter
    def preference(self, preference: Preference) -> None:
        self._balancer.preference = preference

    @property
    def limits(self) -> LimitsLike:
        """The most that each of some losses may be. It may be assigned between steps."""
        return self._balancer.limits

    @limits.setter
    def limits(self, limits: LimitsLike) -> None:
        self._balancer.limits = limits

    @property
    def _hooks(self) -> Hooks:
        return hooks_of(self._update)

    def _own_balancer(self, **settings: Any) -> None:
        self._update = _Update(self, self._status.ranks)
        self._balancer = Balancer(self._update, process_group=self._status.ranks.group, **settings)

    def _note_call(self) -> None:
        if self._hooks.originals.if_swapped(self.param_groups[0]["params"]):
            raise NotImplementedError(
                "DeepSpeed has given this optimizer flat pieces of the parameters, on which it "
                "cannot weigh tasks. Use torchmoo.Balancer with a torch optimizer."
            )
        self._status.calls += 1

    def _refuse_a_limit_in_pieces(self, losses: LossesLike) -> None:
        """A loop with `backward` divides each micro-batch's losses, which would loosen a limit."""
        weighting = self._hooks.weighting
        limited = weighting.balance.limits.levels.keys()
        if not limited or weighting.step is None or weighting.step.was_cleared():
            return
        earlier = {task for call in weighting.step.calls for task in call.present}
        for task, loss in read_scalars(losses, metrics=True).items():
            if task in limited and task in earlier and loss is not None:
                raise RuntimeError(
                    f"Task {task!r} has a limit, which applies to the mean of the values that you "
                    "pass. To accumulate gradients, leave the losses in their own units, and call "
                    "(optimizer.combine(losses) / micro_batches).backward()."
                )

    @without_grad_or_autocast
    def _take_step(self, *, has_closure: bool) -> None:
        space = self._checked_space("step")
        gradient = grads_of(space.params)
        length = space.norm(gradient)
        step = self._hooks.weighting.step
        if step is None or not space.has_gradients():
            self._forget_calls()
            self._step_without_losses(space, gradient, length)
            return
        if not math.isfinite(length):
            raise not_finite(losses_not_finite(step.calls))
        # A wrapper may have put other objects in their place.
        self._update.param_groups = self.param_groups
        self._update.state = self.state
        self._update.step()
        self._note_step(space, self._update.momentum, self._update.step_size)

    def _forget_calls(self) -> None:
        self._hooks.weighting.drop_step()

    def _header(self) -> dict[str, Any]:
        hooks = self._hooks
        return super()._header() | {
            "balancer": hooks.saved(),
            "steps": hooks.weighting.balance.steps,
        }

    def _prepare_loading(self, header: Mapping[str, Any]) -> Callable[[], None]:
        text = header["balancer"]
        saving.read_checkpoint(text, self.goals)
        hooks = self._hooks

        def adopt() -> None:
            self.param_groups[0][KEY] = text
            hooks.after_loading(self._update)

        return adopt

    def _start_unpickled(self, settings: Mapping[str, Any]) -> None:
        self.param_groups[0][KEY] = ""
        self._own_balancer()

    def _initial_state(self, param: Tensor) -> dict[str, Any]:
        return super()._initial_state(param) | {"step": 0}
