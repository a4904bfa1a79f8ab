"""The two accelerated methods of Sonntag and Peitz (2024): AccG and AccG w/o Q.

The paper is "Fast Multiobjective Gradient Methods with Nesterov Acceleration via Inertial
Gradient-like Systems", J. Optim. Theory Appl. 201, 539–582. In its notation, x is the iterate, y is
the look-ahead point at which gradients are taken, and s is the step size. The rows of G are the
tasks' gradients at y. The parameters hold y, and the optimizer's state holds u = y − x. The entries
of G u are the *slopes*: how fast each loss changes along the momentum. Step k is

    θ = accg_weights(s G Gᵀ, G u)                Algorithm 1
    θ = accg_noq_weights(G u)                    Algorithm 2
    accg_update_(y, u, Gᵀθ, s, momentum_factor(k))

`minimize` calls the same functions, so tasks run along the last dimension, and any dimensions
before it are a batch.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.optimizer import ParamsT

from torchmoo._basics.tensors import Array
from torchmoo._errors import warn
from torchmoo._optim.groups import Group
from torchmoo._optim.heuristics import has_switched, momentum_cap
from torchmoo._optim.per_task import PerTaskOptimizer
from torchmoo._options import (
    GoalsLike,
    Normalize,
    Preference,
    Solver,
    WeightingFunction,
    check_greedy,
)
from torchmoo._qp import solve_gram

Count = TypeVar("Count", float, Tensor)
# One for all the tensors of a list, or one for each, which may be a tensor that broadcasts.
StepSizes: TypeAlias = float | list[Tensor]
Betas: TypeAlias = float | list[float] | list[Tensor]

ALPHA = 3  # The paper's damping.


def accg_weights(
    gram: Array, slopes: Array, scales: Array, solver: str, tell: Callable[[str], None] = warn
) -> Array:
    """Algorithm 1: the θ on the simplex that minimises ‖s Gᵀθ − u‖², from s G Gᵀ and G u.

    The rows of G are multiplied by ``scales``, which are 1 in the paper. A scale of 0 masks a task.
    """
    gram = gram * scales[..., :, None] * scales[..., None, :]
    mask = None if scales.all() else scales == 0
    return solve_gram(gram, -slopes * scales, solver, masked=mask, tell=tell)


def accg_noq_weights(slopes: Array, scales: Array) -> Array:
    """Algorithm 2: all the weight on the task with the largest slope, the first on a tie."""
    slowest = np.where(scales > 0, slopes * scales, -np.inf).argmax(-1, keepdims=True)
    return np.asarray(np.arange(slopes.shape[-1]) == slowest, float)


def momentum_factor(k: Count, alpha: float = ALPHA, cap: float = 1.0) -> Count:
    """β = k / (k + 3). The cap is ours, for minibatches."""
    beta = k / (k + alpha)
    if isinstance(beta, float):
        return min(beta, cap)
    return beta.clip(max=cap)


def accg_update_(
    y: list[Tensor], u: list[Tensor], gradient: list[Tensor], s: StepSizes, beta: Betas
) -> None:
    """The update of both algorithms, in place, for ``gradient`` = Gᵀθ."""
    gradient_step_(y, gradient, s)  # xₖ₊₁ = yₖ − s Gᵀθ
    momentum_step_(y, u, gradient, s, beta)  # yₖ₊₁ = xₖ₊₁ + β (xₖ₊₁ − xₖ)


def gradient_step_(z: list[Tensor], gradient: list[Tensor], s: StepSizes) -> None:
    """z ← z − s·gradient, for a point or for the momentum."""
    if isinstance(s, list):
        torch._foreach_addcmul_(z, s, gradient, value=-1)
    else:
        torch._foreach_add_(z, gradient, alpha=-s)


def momentum_step_(
    z: list[Tensor], u: list[Tensor], gradient: list[Tensor], s: StepSizes, beta: Betas
) -> None:
    """u ← β (u − s·gradient), and z ← z + u. In AccG, u − s·gradient is xₖ₊₁ − xₖ."""
    gradient_step_(u, gradient, s)
    torch._foreach_mul_(u, beta)
    torch._foreach_add_(z, u)


class QPOptimizer(PerTaskOptimizer):
    """An optimizer with Algorithm 1's weights."""

    def _weights(self, gram: Array, slopes: Array, scales: Array) -> Array:
        solver = self.param_groups[0]["solver"]
        return accg_weights(gram, slopes, scales, solver, self._status.warn_once)


class NesterovOptimizer(QPOptimizer):
    """An optimizer with the update of both algorithms."""

    _looks_ahead = True

    def _beta(self, group: Group, k: int) -> float:
        cap = momentum_cap(group["max_momentum"], self._normalizes())
        # OneCycleLR and CyclicLR need a "momentum" to cycle. Without them it is 1.
        cap = min(cap, group["momentum"])
        return momentum_factor(float(k), group["alpha"], cap)

    def _update(
        self, y: list[Tensor], u: list[Tensor], gradient: list[Tensor], s: float, beta: float, /
    ) -> None:
        accg_update_(y, u, gradient, s, beta)


class AccG(NesterovOptimizer):
    """The accelerated multiobjective gradient method of Sonntag and Peitz (2024).

    With the tasks' gradients at y as the rows of G, u = y − x and s = `lr`, step k is

        θ = argmin over the simplex of ‖s Gᵀθ − u‖²
        x ← y − s Gᵀθ
        y ← x + min(max_momentum, k / (k + alpha)) (x − previous x)

    **With `normalize=None` this is the paper's Algorithm 1, step for step.** That is for exact
    gradients, and may stop at a Pareto critical point where a task is still untrained.

    **The defaults are our variant for networks**, which has no proof. It divides each row of G by
    its running root-mean-square norm, so the losses' units do not matter. Each task keeps three
    quarters of an equal weight, θ is averaged over about ten steps, and the momentum is capped at
    0.9.

    Args:
        params: parameters or parameter groups, shared and task-specific alike.
        lr: the step size s. The paper's theorems need s ≤ 1/L for L-Lipschitz gradients.
        goals: the names or positions of the losses that are tasks. Any other loss, such as a
            penalty, is added to the first of them. By default, or with `"all"`, each is a task.
        preference: a number for each loss, 0 or more. A larger one makes that loss fall faster.
        normalize: `"gradient"` for our variant, or `None` for the paper's algorithm. `"auto"` is
            `"gradient"` unless `backtracking` or `weighting` is given.
        max_momentum: a cap on the momentum. `None` is 0.9 if gradients are normalised, and
            otherwise no cap.
        alpha: the damping; the paper's is 3.
        restart: drop the momentum whenever a move is uphill.
        weight_decay: adds `weight_decay`/2 ‖y‖² to every task, after any normalisation.
        backtracking: shrink the step size until it passes the paper's test, by half or by the
            given factor. It needs `step(closure)`.
        solver: `"auto"` or `"qpth"`, for the QP.
        weighting: a function that takes the QP's place. It maps the gradients' Gram matrix to one
            weight for each task, as TorchJD's Gramian weightings do.
        vectorize: get all the gradients from one batched backward pass. That is faster on small
            networks, but takes a pass's memory once for each task.
        process_group: the ranks to average over, if not all of them.

    Examples:
        >>> import torch
        >>> x = torch.tensor([0.5, 3.0], requires_grad=True)
        >>> left, right = torch.tensor([-1.0, 0.0]), torch.tensor([1.0, 0.0])
        >>> optimizer = AccG([x], lr=0.1, normalize=None)
        >>> for _ in range(100):
        ...     optimizer.backward([(x - left).square().sum(), (x - right).square().sum()])
        ...     optimizer.step()
        >>> x.detach().round(decimals=2).abs()
        tensor([0.5000, 0.0000])
    """

    _method = "AccG"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.1,
        *,
        goals: GoalsLike = None,
        preference: Preference = None,
        normalize: Normalize = "auto",
        max_momentum: float | None = None,
        alpha: float = ALPHA,
        restart: bool = False,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        solver: Solver = "auto",
        weighting: WeightingFunction | None = None,
        vectorize: bool = False,
        process_group: ProcessGroup | None = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "preference": preference,
            "normalize": normalize,
            "max_momentum": max_momentum,
            "momentum": 1.0,
            "alpha": alpha,
            "restart": restart,
            "weight_decay": weight_decay,
            "backtracking": backtracking,
            "solver": solver,
        }
        super().__init__(params, defaults, goals, weighting, vectorize, process_group)


class AccGNoQ(NesterovOptimizer):
    """AccG without quadratic subproblems, of Sonntag and Peitz (2024).

    In place of the QP, it picks the task whose loss the momentum u lowers least:

        j = argmax ⟨∇fᵢ(y), u⟩,    x ← y − s ∇fⱼ(y)

    That needs only G u, so its cost does not grow with the number of tasks.

    **With `normalize=None` this is the paper's Algorithm 2, step for step.** That is for exact
    gradients. The paper proves no convergence for it, and near the Pareto front it zigzags.

    **The defaults are our variant for networks**, as in `AccG`: every task keeps its floor, and
    task j gets the remaining quarter. With more than three tasks, it chooses j and estimates
    the gradients' norms in every fourth step. The arguments that are not listed are those of
    `AccG`.

    Args:
        switch: go on as `AccG` after this many steps or, with `"auto"`, once it zigzags.
        solver: the QP solver after the switch.

    Examples:
        >>> import torch
        >>> x = torch.tensor([0.5, 3.0], requires_grad=True)
        >>> ends = torch.tensor([[-1.0, 0.0], [1.0, 0.0]])
        >>> optimizer = AccGNoQ([x], lr=0.01, normalize=None, switch="auto")
        >>> for _ in range(300):
        ...     losses = optimizer.step(lambda: (x - ends).square().sum(1))
        >>> optimizer.stats()["criticality"] < 0.01
        True
    """

    _method = "AccGNoQ"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.1,
        *,
        goals: GoalsLike = None,
        preference: Preference = None,
        normalize: Normalize = "auto",
        max_momentum: float | None = None,
        alpha: float = ALPHA,
        restart: bool = False,
        switch: int | Literal["auto"] | None = None,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        solver: Solver = "auto",
        vectorize: bool = False,
        process_group: ProcessGroup | None = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "preference": preference,
            "normalize": normalize,
            "max_momentum": max_momentum,
            "momentum": 1.0,
            "alpha": alpha,
            "restart": restart,
            "switch": switch,
            "weight_decay": weight_decay,
            "backtracking": backtracking,
            "solver": solver,
        }
        super().__init__(params, defaults, goals, None, vectorize, process_group)

    def _solves_qp(self) -> bool:
        progress = self._run.progress
        return bool(has_switched(self.param_groups[0]["switch"], progress.steps, progress.stalls))

    def _weights(self, gram: Array, slopes: Array, scales: Array) -> Array:
        if self._solves_qp():
            return super()._weights(gram, slopes, scales)
        return accg_noq_weights(slopes, scales)

    def _check_options(self, group: Mapping[str, Any]) -> None:
        super()._check_options(group)
        check_greedy(group)
