"""The two accelerated methods of Sonntag and Peitz (2024): AccG and AccG w/o Q.

The paper is "Fast Multiobjective Gradient Methods with Nesterov Acceleration via Inertial
Gradient-like Systems", J. Optim. Theory Appl. 201, 539–582. In its notation, x is the iterate, y is
the look-ahead point at which gradients are taken, and s is the step size. The rows of G are the
tasks' gradients at y. The parameters hold y, and the optimizer's state holds u = y − x. Step k is

    θ = accg_weights(s G Gᵀ, G u)                Algorithm 1
    θ = accg_noq_weights(G u)                    Algorithm 2
    accg_update_(y, u, Gᵀθ, s, momentum_factor(k))

An optimizer's `backward` chooses θ by a weighting, `SimplexQP` or `Greedy`, and its `step` makes
the update, `Nesterov`. pipeline.py joins such stages. `minimize` calls the same functions, so there
tasks run along the last dimension, and any dimensions before it are a batch.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.optimizer import ParamsT

from torchmoo._autodiff import internals
from torchmoo._autodiff.vectors import Array
from torchmoo._errors import warn
from torchmoo._optim.base import MultiTaskOptimizer
from torchmoo._optim.pipeline import NOTHING, Memory, Progress, Rows, Weighting, preference_as_rates
from torchmoo._optim.stages import HEURISTICS, Method
from torchmoo._optim.update import Group, Part, StepSizes, Update
from torchmoo._options import (
    GoalsLike,
    Normalize,
    Preference,
    Solver,
    WeightingFunction,
    check_greedy,
)
from torchmoo._qp import SOLVERS, solve_gram

Count = TypeVar("Count", float, Tensor, Array)
ALPHA = 3  # the paper's damping


def accg_weights(
    gram: Array, rates: Array, scales: Array, solver: str, tell: Callable[[str], None] = warn
) -> Array:
    """Algorithm 1: the θ on the simplex that minimises ‖s Gᵀθ − u‖².

    ``gram`` is s G Gᵀ, and ``rates`` is G u: how fast each loss changes along the momentum. The
    rows of G are multiplied by ``scales``, which are 1 in the paper. A scale of 0 bars a task.
    """
    gram, barred = gram * scales[..., :, None] * scales[..., None, :], scales == 0
    return solve_gram(
        gram, -rates * scales, solver, barred=barred if barred.any() else None, tell=tell
    )


def accg_noq_weights(rates: Array, scales: Array) -> Array:
    """Algorithm 2: all the weight on the task with the largest ⟨∇fᵢ(y), u⟩, the first on a tie."""
    slowest = np.where(scales > 0, rates * scales, -np.inf).argmax(-1, keepdims=True)
    return np.asarray(np.arange(rates.shape[-1]) == slowest, float)


def momentum_factor(k: Count, alpha: float = ALPHA, cap: float = 1.0) -> Count:
    """β = k / (k + 3). The cap is ours, for minibatches."""
    beta = k / (k + alpha)
    return min(beta, cap) if isinstance(beta, float) else beta.clip(max=cap)


def accg_update_(
    y: list[Tensor], u: list[Tensor], gradient: list[Tensor], s: StepSizes, beta: float | Tensor
) -> None:
    """The update of both algorithms, in place, for ``gradient`` = Gᵀθ."""
    gradient_step_(y, gradient, s)  # xₖ₊₁ = yₖ − s Gᵀθ
    momentum_step_(y, u, gradient, s, beta)  # yₖ₊₁ = xₖ₊₁ + β (xₖ₊₁ − xₖ)


def gradient_step_(z: list[Tensor], gradient: list[Tensor], s: StepSizes) -> None:
    """z ← z − s·gradient, for a point or for the momentum."""
    if isinstance(s, list):
        internals.addcmul_each_(z, s, gradient, value=-1)
    else:
        internals.add_each_(z, gradient, alpha=-s)


def momentum_step_(
    z: list[Tensor], u: list[Tensor], gradient: list[Tensor], s: StepSizes, beta: float | Tensor
) -> None:
    """u ← β (u − s·gradient), and z ← z + u. In AccG, u − s·gradient is xₖ₊₁ − xₖ."""
    gradient_step_(u, gradient, s)
    internals.mul_each_(u, [beta] * len(u) if isinstance(beta, Tensor) else beta)
    internals.add_each_(z, u)


def ascent(gradient: Tensor, u: Tensor, s: float | Tensor) -> Tensor:
    """⟨gradient, xₖ₊₁ − xₖ⟩. Our `restart` drops the momentum when this is positive."""
    return (gradient * (u - s * gradient)).sum(-1)


def count_stalls(stalls: NDArray[np.int64] | int, rates: Array) -> NDArray[np.int64]:
    """For how many steps in a row the momentum has raised some loss. Our `switch` goes by it.

    At a Pareto critical point every direction does, so a long run means that Algorithm 2
    is zigzagging at the front.
    """
    return np.where(rates.max(-1) > 0, stalls + 1, 0)


class SimplexQP(Weighting):
    """Algorithm 1's weights."""

    def __init__(self, solver: str, warn_once: Callable[[str], None]) -> None:
        self._solver, self._warn_once = solver, warn_once

    def __call__(self, rows: Rows, progress: Progress) -> tuple[Array, Memory]:
        gram = rows.step_size * rows.gram
        return accg_weights(
            gram, rows.rates, rows.preferred, self._solver, self._warn_once
        ), NOTHING

    def preference_factors(self, scales: Array, preference: Array) -> Array:
        return preference_as_rates(scales, preference)


class Greedy(Weighting):
    """Algorithm 2's weights."""

    blank: ClassVar[Memory] = {"stalls": 0}
    needs_gram = False

    def needs_rates(self, progress: Progress) -> bool:
        return True

    def __call__(self, rows: Rows, progress: Progress) -> tuple[Array, Memory]:
        stalls = int(count_stalls(progress.memory["stalls"], rows.rates))
        return accg_noq_weights(rows.rates, rows.preferred), {"stalls": stalls}


class Nesterov(Update):
    """The update of both algorithms."""

    looks_ahead = True

    def beta(self, group: Group, k: int) -> float:
        # OneCycleLR and CyclicLR need a "momentum" to cycle; without them it is 1.
        cap = min(group["max_momentum"], group["momentum"])
        return momentum_factor(float(k), float(group["alpha"]), float(cap))

    def move(self, parts: Iterable[Part], age: int) -> int:
        k = age + 1
        if self.groups[0].get("restart"):
            parts = list(parts)
            k = 0 if self.space.sum([term for part in parts for term in _ascents(part)]) > 0 else k
        for part in parts:
            beta = self.beta(part.group, k) if part.step_size else 0.0  # an lr of 0 stands still
            accg_update_(part.points, part.momenta, part.gradients, part.step_sizes, beta)
        return k


def _ascents(part: Part) -> list[Tensor]:
    pairs = zip(part.gradients, part.momenta, strict=True)
    return [
        ascent(g.reshape(-1), u.reshape(-1), part.step_size) for g, u in pairs if part.step_size
    ]


class AccG(MultiTaskOptimizer):
    """The accelerated multiobjective gradient method, Algorithm 1 of Sonntag and Peitz (2024).

    With the tasks' gradients at y as the rows of G, u = y − x and s = `lr`, step k is

        θ = argmin over the simplex of ‖s Gᵀθ − u‖²
        x ← y − s Gᵀθ
        y ← x + min(max_momentum, k / (k + alpha)) (x − previous x)

    The defaults are the paper's, which are for exact gradients. It stops at the first Pareto
    critical point, where a task may still be untrained. For a network, set `max_momentum=0.9` and
    `normalize="gradient"`.

    Args:
        params: parameters or parameter groups, shared and task-specific alike.
        lr: the step size s. The paper's theorems need s ≤ 1/L for L-Lipschitz gradients.
        alpha: the damping; the paper's is 3.
        max_momentum: a cap on the momentum; 0.9 suits minibatches.
        restart: drop the momentum whenever a move is uphill.
        weight_decay: adds `weight_decay`/2 ‖y‖² to every loss.
        backtracking: shrink the step size until it passes the paper's test, by half or by the
            given factor. It needs `step(closure)`.
        normalize: `"gradient"` and `"loss"` divide each task's gradient by a running mean of its
            norm, or of its loss. `"auto"` weights the losses as a `Balancer` does. With any of
            them it is no longer Algorithm 1: each task keeps three quarters of an equal weight.
        goals: as for `Balancer`. They imply `normalize="auto"`.
        preference: a positive number for each task, or with `normalize="auto"` also 0. A larger
            one makes that loss fall faster.
        solver: `"auto"` or `"qpth"` for the QP, or `"tracked"` for a heuristic whose cost does
            not grow with the number of tasks.
        weighting: a function that takes the QP's place. It maps the gradients' Gram matrix to one
            weight for each task, as TorchJD's Gramian weightings do.
        measure_every: compute the per-task gradients only in every so-many-th step. In between,
            a step is one backward pass. `None` means every step.
        process_group: the ranks to average over, if not all of them.

    Examples:
        >>> import torch
        >>> x = torch.tensor([0.5, 3.0], requires_grad=True)
        >>> left, right = torch.tensor([-1.0, 0.0]), torch.tensor([1.0, 0.0])
        >>> optimizer = AccG([x], lr=0.1)
        >>> for _ in range(100):
        ...     optimizer.backward([(x - left).square().sum(), (x - right).square().sum()])
        ...     optimizer.step()
        >>> x.detach().round(decimals=2).abs()
        tensor([0.5000, 0.0000])
    """

    _method = Method("AccG", SimplexQP, Nesterov, solvers=(*SOLVERS, *HEURISTICS))

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        alpha: float = ALPHA,
        max_momentum: float = 1.0,
        restart: bool = False,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        normalize: Normalize = None,
        goals: GoalsLike = None,
        preference: Preference = None,
        solver: Solver | Literal["tracked"] = "auto",
        weighting: WeightingFunction | None = None,
        measure_every: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            weighting,
            goals=goals,
            lr=lr,
            alpha=alpha,
            max_momentum=max_momentum,
            momentum=1.0,
            restart=restart,
            weight_decay=weight_decay,
            backtracking=backtracking,
            normalize=normalize,
            preference=preference,
            solver=solver,
            measure_every=measure_every,
        )

    @staticmethod
    def _check_options(options: Mapping[str, Any]) -> None:
        if options["solver"] == "tracked" and 0 in (options["max_momentum"], options["momentum"]):
            raise ValueError('solver="tracked" follows the momentum, so max_momentum cannot be 0.')


class AccGNoQ(MultiTaskOptimizer):
    """AccG without quadratic subproblems, Algorithm 2 of Sonntag and Peitz (2024).

    Each step follows the one task whose loss the momentum u lowers least:

        j = argmax ⟨∇fᵢ(y), u⟩,    x ← y − s ∇fⱼ(y)

    That needs only G u, so its cost does not grow with the number of tasks. The paper proves no
    convergence for it, and near the Pareto front it zigzags. It is for exact gradients. The
    arguments that are not listed are those of `AccG`.

    Args:
        switch: go on as `AccG` after this many steps or, with `"auto"`, once it zigzags.
        solver: the QP solver after the switch.

    Examples:
        >>> import torch
        >>> x = torch.tensor([0.5, 3.0], requires_grad=True)
        >>> ends = torch.tensor([[-1.0, 0.0], [1.0, 0.0]])
        >>> optimizer = AccGNoQ([x], lr=0.01, switch="auto")
        >>> for _ in range(300):
        ...     losses = optimizer.step(lambda: (x - ends).square().sum(1))
        >>> optimizer.stats()["criticality"] < 0.01
        True
    """

    _method = Method("AccGNoQ", SimplexQP, Nesterov, before_switch=Greedy())
    _check_options = staticmethod(check_greedy)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        alpha: float = ALPHA,
        max_momentum: float = 1.0,
        restart: bool = False,
        switch: int | Literal["auto"] | None = None,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        normalize: Normalize = None,
        goals: GoalsLike = None,
        preference: Preference = None,
        solver: Solver = "auto",
        measure_every: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            goals=goals,
            lr=lr,
            alpha=alpha,
            max_momentum=max_momentum,
            momentum=1.0,
            restart=restart,
            switch=switch,
            weight_decay=weight_decay,
            backtracking=backtracking,
            normalize=normalize,
            preference=preference,
            solver=solver,
            measure_every=measure_every,
        )
