"""AccG in Adam's metric."""

from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.optimizer import ParamsT

from torchmoo import _rules as rules
from torchmoo._autodiff.stored import StoredJacobian
from torchmoo._autodiff.vectors import Vectors
from torchmoo._optim.base import MultiTaskOptimizer
from torchmoo._optim.gathering import Gathered
from torchmoo._optim.paper import Accelerated
from torchmoo._optim.parts import Part
from torchmoo._optim.weighting import Choice, row_scales
from torchmoo._options import Normalize, Preference

_ALPHA = 3


class AdamMetric(Accelerated):
    name = "AdamAccG"

    @staticmethod
    def check(options: Mapping[str, Any]) -> None:
        if options["solver"] == "tracked" and options["betas"][0] == 0:
            raise ValueError('solver="tracked" follows the momentum, so betas[0] cannot be 0.')

    def norms(self, gathered: Gathered) -> Tensor:
        return gathered.jacobian.norms()

    def choose(self, gathered: Gathered) -> Choice:
        if not self.solves_qp:
            return super().choose(gathered)
        jacobian = gathered.jacobian
        assert isinstance(jacobian, StoredJacobian)
        scales = row_scales(gathered, self.options)
        mean = jacobian.combine(scales / scales.count_nonzero().clamp(min=1))
        moments: Vectors = {}
        metric: Vectors = {}
        for group, indices in self.by_group(mean):
            proposed = [self.buffer(self.params[index], "exp_avg_sq").clone() for index in indices]
            rules.second_moments_(proposed, [mean.pop(i) for i in indices], group["betas"][1])
            moments.update(zip(indices, proposed, strict=True))
            metric.update(zip(indices, self._sizes(group, indices, proposed), strict=True))
        gram, rates = jacobian.weighted_gram(metric), jacobian.rates(self.momenta())
        weights = rules.qp_weights(gram, rates, scales, self.options["solver"])
        return Choice(weights, scales, self.progress, moments=moments)

    def apply(self, parts: list[Part], choice: Choice) -> int:
        sized = []
        for part in parts:
            group = part.group
            moments = self._moments(part, choice)
            sizes = self._sizes(group, part.indices, moments)
            for param, moment in zip(part.params, moments, strict=True):
                self.state[param].update(exp_avg_sq=moment, step=self._next_step(param))
            if group["weight_decay"]:
                torch._foreach_mul_(part.params, 1 - self.step_size(group) * group["weight_decay"])
            sized.append(part._replace(sizes=sizes))
        return super().apply(sized, choice)

    def beta(self, group: Mapping[str, Any], age: int) -> float:
        return rules.momentum_factor(float(age), _ALPHA, float(group["betas"][0]))

    def l2_decay(self, group: Mapping[str, Any]) -> float:
        return 0.0

    def _moments(self, part: Part, choice: Choice) -> list[Tensor]:
        """Those that `choose` proposed. Tracked weights propose none, and use `.grad` itself."""
        moments, stale, gradients = [], [], []
        for index, param, gradient in zip(part.indices, part.params, part.gradients, strict=True):
            if index in choice.moments:
                moments.append(choice.moments[index])
            else:
                moments.append(self.buffer(param, "exp_avg_sq"))
                stale.append(moments[-1])
                gradients.append(gradient)
        if stale:
            rules.second_moments_(stale, gradients, part.group["betas"][1])
        return moments

    def _sizes(
        self, group: Mapping[str, Any], indices: list[int], moments: list[Tensor]
    ) -> list[Tensor]:
        steps = [self._next_step(self.params[index]) for index in indices]
        lr = self.step_size(group)
        return rules.adam_step_sizes(moments, steps, lr, group["betas"], group["eps"])

    def _next_step(self, param: Tensor) -> int:
        steps: int = self.state.get(param, {}).get("step", 0)
        return steps + 1


class AdamAccG(MultiTaskOptimizer):
    """AccG with its QP and its step in Adam's metric. It is ours, not the paper's.

    With the normalised task gradients as the rows of G, and v̂ Adam's second moment of
    their mean, step k is::

        S = lr (1 − β₁) / (√v̂ + eps)
        θ = argmin over the simplex of ½ θᵀ(G S Gᵀ)θ − θᵀ(G u)
        u ← min(β₁, k / (k + 3)) (u − S Gᵀθ)
        y ← (1 − lr·weight_decay) y − S Gᵀθ + u

    Args:
        lr: of the size that it has for AdamW.
        betas: the cap on the momentum, and the decay of the second moment.
        eps: added to √v̂.
        weight_decay: decoupled, as in AdamW.
        normalize: by default each gradient has norm 1, so the losses need no weights.

    The other arguments are those of `AccG`.

    Example:
        >>> import torch
        >>> x = torch.tensor([0.0, 3.0], requires_grad=True)
        >>> left, right = torch.tensor([-1.0, 0.0]), torch.tensor([1.0, 0.0])
        >>> optimizer = AdamAccG([x], lr=0.01)
        >>> optimizer.backward([(x - left).square().sum(), 1e6 * (x - right).square().sum()])
        >>> optimizer.step()
        >>> round(optimizer.stats()["weight/0"], 3)
        0.5
    """

    _method_type = AdamMetric

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        normalize: Normalize = "gradient",
        preference: Preference = None,
        solver: Literal["auto", "qpth", "tracked"] = "auto",
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            lr=lr,
            betas=betas,
            eps=eps,
            weight_decay=weight_decay,
            normalize=normalize,
            preference=preference,
            solver=solver,
        )
