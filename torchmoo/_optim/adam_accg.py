"""`AdamAccG`: the paper's update, with a step size for each coordinate."""

import math
from collections.abc import Container, Mapping
from itertools import groupby
from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.optimizer import ParamsT

from torchmoo._autodiff import internals
from torchmoo._autodiff.stored import Diagonal
from torchmoo._autodiff.vectors import Vectors, widened
from torchmoo._balance.report import Report
from torchmoo._optim.accg import Accelerated, momentum_factor
from torchmoo._optim.parts import Part, buffers, zeros_for
from torchmoo._optim.state import Draft, Group, Kind, State
from torchmoo._optim.weighting import heuristic_kind
from torchmoo._options import (
    GoalsLike,
    LimitsLike,
    Normalize,
    Preference,
    Solver,
    Weighting,
    check_auto,
)
from torchmoo._qp import SOLVERS

_SECOND_MOMENT = "exp_avg_sq"  # Adam's own name for it


def adam_step_sizes(group: Group, v: list[Tensor], steps: list[int], lr: float) -> list[Tensor]:
    """S = lr (1 − β₁) / (√v̂ + eps). Momentum adds up 1/(1 − β₁) such steps, which gives Adam's."""
    beta1, beta2 = group["betas"]
    corrections = [math.sqrt(1 - beta2**count) for count in steps]
    sizes = list(internals.sqrt_each(v))
    internals.add_each_(sizes, [group["eps"] * correction for correction in corrections])
    for size, correction in zip(sizes, corrections, strict=True):
        torch.div(lr * (1 - beta1) * correction, size, out=size)
    return sizes


def adam_qp_terms(draft: Draft, u: Vectors, used: Container[int]) -> tuple[Vectors, Diagonal]:
    """The QP's u, and its relative step sizes by the last step's v."""
    groups, v = draft.relative_step_sizes(used), draft.state_tensors(_SECOND_MOMENT)
    params, points = draft.space.params, draft.space.points
    kinds = {
        index: (position, int(draft.param_state.get(params[index], {}).get("step", 0)))
        for position, (_, indices, _) in enumerate(groups)
        for index in indices
    }
    is_first = not any(steps for _, steps in kinds.values())

    def entries(indices: list[int]) -> Tensor:
        sizes = []
        # Parameters that are alike take one set of calls, since calls cost the most.
        for (position, steps), alike in groupby(indices, kinds.__getitem__):
            group, _, share = groups[position]
            if steps:  # a coordinate that has had no gradient has no step size yet
                flat = internals.flatten_tensors([v[index] for index in alike])
                sizes.append(adam_step_sizes(group, [flat], [steps], share)[0] * flat.sign())
            else:
                sizes += [torch.full_like(points[index], share * is_first) for index in alike]
        return internals.flatten_tensors(sizes)

    return u, entries


class AdamAccG(Accelerated):
    """AccG's update with Adam's step sizes. It is ours, not the paper's.

    It weights the losses as a `Balancer` does: goals are balanced, a limit is held, and every
    other loss keeps its weight. With g the weighted gradient, and v̂ Adam's second moment of g,
    step k is

        S = lr (1 − β₁) / (√v̂ + eps)
        u ← min(β₁, k / (k + 3)) (u − S g)
        y ← (1 − lr·weight_decay) y − S g + u

    By default `combine` takes one backward pass and solves no QP. `backward` takes a pass for each
    task, and lets a QP move a quarter of the weight. The arguments that are not listed are those
    of `AccG`.

    Args:
        lr: of the size that it has for AdamW.
        betas: the cap on the momentum, and the decay of the second moment.
        eps: added to √v̂.
        weight_decay: decoupled, as in AdamW.
        normalize: `"gradient"` and `"loss"` balance all the losses, whatever their weights.
        goals: as for `Balancer`.
        limits: as for `Balancer`.
        measure_every: with `None`, `backward` measures in every step, and `combine` seldom.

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

    _name = "AdamAccG"
    _solvers = (*SOLVERS, "tracked")
    _combines_in_one_pass = True
    _qp_terms = staticmethod(adam_qp_terms)

    @staticmethod
    def _check_options(options: Mapping[str, Any]) -> None:
        if options["solver"] == "tracked" and options["betas"][0] == 0:
            raise ValueError('solver="tracked" follows the momentum, so betas[0] cannot be 0.')

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        betas: tuple[float, float] = (0.95, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        normalize: Normalize = "auto",
        preference: Preference = None,
        goals: GoalsLike = None,
        limits: LimitsLike = None,
        solver: Solver | Literal["tracked"] = "auto",
        weighting: Weighting | None = None,
        measure_every: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            weighting,
            lr=lr,
            betas=betas,
            eps=eps,
            weight_decay=weight_decay,
            normalize=normalize,
            preference=preference,
            solver=solver,
            measure_every=measure_every,
        )
        self.goals, self.limits = goals, limits

    def report(self) -> Report:
        """What the weighting has done. Print it, or take its `weights` or its `plot()`."""
        check_auto(self.param_groups[0]["normalize"], reports=True)
        return self._run.loss_weighting.report(self.preference, self._run.ranks)

    @property
    def limits(self) -> LimitsLike:
        """The most that each of some losses may be. It may be assigned between steps."""
        return self._run.loss_weighting.balance.limits.shown

    @limits.setter
    def limits(self, limits: LimitsLike) -> None:
        check_auto(self.param_groups[0]["normalize"], limits=limits)
        self._run.loss_weighting.set_limits(limits, self.preference)

    def _beta(self, group: Mapping[str, Any], k: int) -> float:
        return momentum_factor(float(k), cap=float(group["betas"][0]))

    def _kind(self, state: State, is_periodic: bool) -> Kind:
        return heuristic_kind(self.param_groups[0], self._run.custom_weighting, is_periodic)

    def _blank_state(self, param: Tensor) -> dict[str, object]:
        return {_SECOND_MOMENT: zeros_for(param), "step": 0} | super()._blank_state(param)

    def _prepared(self, draft: Draft, part: Part, factor: float, k: int) -> Part:
        """v is the second moment of `.grad` itself, whatever the user has added to that."""
        group, lr = part.group, draft.step_size(part.group)
        gradients = [widened(gradient) for gradient in part.gradients]
        v, beta2 = buffers(draft, _SECOND_MOMENT, part.indices), group["betas"][1]
        internals.mul_each_(v, beta2)
        internals.addcmul_each_(v, gradients, gradients, value=(1 - beta2) * factor**2)
        states = [draft.param_state[draft.space.params[index]] for index in part.indices]
        for state in states:
            state["step"] = int(state.get("step", 0)) + 1
        if draft.is_auto:  # while β is still growing, the momentum adds up fewer steps
            factor *= (1 - self._beta(group, k)) / (1 - group["betas"][0])
        sizes = adam_step_sizes(group, v, [state["step"] for state in states], lr * factor)
        if group["weight_decay"]:
            internals.mul_each_(part.points, 1 - lr * group["weight_decay"])
        return Part(group, part.indices, part.points, part.momenta, gradients, sizes)
