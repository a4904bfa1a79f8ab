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
from torchmoo._optim.accg import Nesterov, SimplexQP, momentum_factor
from torchmoo._optim.base import MultiTaskOptimizer
from torchmoo._optim.stages import HEURISTICS, Method
from torchmoo._optim.update import MOMENTUM, Group, Part
from torchmoo._options import (
    GoalsLike,
    LimitsLike,
    Normalize,
    Preference,
    Solver,
    WeightingFunction,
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
    internals.reciprocal_each_(sizes)
    internals.mul_each_(sizes, [lr * (1 - beta1) * correction for correction in corrections])
    return sizes


class AdamNesterov(Nesterov):
    buffers = (_SECOND_MOMENT, MOMENTUM)
    is_adaptive = True

    def beta(self, group: Group, k: int) -> float:
        return momentum_factor(float(k), cap=float(group["betas"][0]))

    def prepared(self, part: Part, factor: float, age: int) -> Part:
        """v is the second moment of `.grad` itself, whatever the user has added to that."""
        group, lr = part.group, part.step_size
        gradients = [widened(gradient) for gradient in part.gradients]
        v, beta2 = self.tensors(_SECOND_MOMENT, part.indices), group["betas"][1]
        internals.mul_each_(v, beta2)
        internals.addcmul_each_(v, gradients, gradients, value=(1 - beta2) * factor**2)
        states = [self.state[self.space.params[index]] for index in part.indices]
        for state in states:
            state["step"] = int(state.get("step", 0)) + 1
        if group["normalize"] == "auto":  # while β is growing, the momentum adds up fewer steps
            factor *= (1 - self.beta(group, age)) / (1 - group["betas"][0])
        sizes = adam_step_sizes(group, v, [state["step"] for state in states], lr * factor)
        if group["weight_decay"]:
            internals.mul_each_(part.points, 1 - lr * group["weight_decay"])
        return part._replace(gradients=gradients, step_sizes=sizes)

    def qp_terms(self, u: Vectors, used: Container[int]) -> tuple[Vectors, Diagonal]:
        """The QP's u, and its relative step sizes by the last step's v."""
        groups, largest = list(self.by_group(used)), max(self.step_sizes)
        params, points = self.space.params, self.space.points
        kinds = {
            index: (position, int(self.state.get(params[index], {}).get("step", 0)))
            for position, (_, indices, _) in enumerate(groups)
            for index in indices
        }
        is_first = not any(steps for _, steps in kinds.values())

        def entries(indices: list[int]) -> Tensor:
            sizes = []
            # Parameters that are alike take one set of calls, since calls cost the most.
            for (position, steps), alike in groupby(indices, kinds.__getitem__):
                group, _, size = groups[position]
                share = size / largest if largest else 1.0
                if steps:  # a coordinate that has had no gradient has no step size yet
                    flat = internals.flatten_tensors(self.tensors(_SECOND_MOMENT, list(alike)))
                    sizes.append(adam_step_sizes(group, [flat], [steps], share)[0] * flat.sign())
                else:
                    sizes += [torch.full_like(points[index], share * is_first) for index in alike]
            joined: Tensor = internals.flatten_tensors(sizes)
            return joined

        return u, entries

    @classmethod
    def blank_state(cls, param: Tensor) -> dict[str, object]:
        return super().blank_state(param) | {"step": 0}


class AdamAccG(MultiTaskOptimizer):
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

    _method = Method("AdamAccG", SimplexQP, AdamNesterov, solvers=(*SOLVERS, *HEURISTICS))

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
        weighting: WeightingFunction | None = None,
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

    @property
    def limits(self) -> LimitsLike:
        """The most that each of some losses may be. It may be assigned between steps."""
        return self._run.loss_weighting.balance.limits.shown

    @limits.setter
    def limits(self, limits: LimitsLike) -> None:
        check_auto(self.param_groups[0]["normalize"], limits=limits)
        self._run.loss_weighting.set_limits(limits, self.preference)
