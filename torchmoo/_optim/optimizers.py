"""The five optimizers: each names its stages and its options.

All but `AdamAccG` are from Sonntag and Peitz, "Fast Multiobjective Gradient Methods with Nesterov
Acceleration via Inertial Gradient-like Systems", J. Optim. Theory Appl. 201 (2024) 539–582.
"""

from collections.abc import Mapping
from typing import Any, Literal

from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.optimizer import ParamsT

from torchmoo._balance.report import Report
from torchmoo._method import weigh
from torchmoo._method.method import Stages
from torchmoo._method.metric import Adam, LearningRate
from torchmoo._method.move import Descent, Inertial, Nesterov
from torchmoo._method.setup import Weighting
from torchmoo._optim.base import MultiTaskOptimizer
from torchmoo._options import (
    GoalsLike,
    LimitsLike,
    Normalize,
    Preference,
    check_auto,
    check_greedy,
    check_inertial,
)
from torchmoo._qp import SOLVERS


class AccG(MultiTaskOptimizer):
    """The accelerated multiobjective gradient method, Algorithm 1 of Sonntag and Peitz (2024).

    With the task gradients at y as the rows of G, u = y − x and s = ``lr``, step k is::

        θ = argmin over the simplex of ‖s Gᵀθ − u‖²
        x ← y − s Gᵀθ
        y ← x + min(max_momentum, k / (k + alpha)) (x − previous x)

    The paper's uncapped momentum is for exact gradients. On minibatches, set ``max_momentum``.

    Args:
        params: parameters or parameter groups, shared and task-specific alike.
        lr: the step size s. The paper's theorems need s ≤ 1/L.
        alpha: the damping; the paper's is 3.
        max_momentum: a cap on the momentum; 0.9 suits minibatches.
        restart: drop the momentum whenever a move is uphill.
        weight_decay: adds ``weight_decay``/2 ‖y‖² to every loss.
        backtracking: shrink the step as in section 7.2, by half or by the given factor.
            It needs ``step(closure)``.
        normalize: ``"auto"`` weights the losses as a `Balancer` does. ``"gradient"`` and
            ``"loss"`` divide every task by a running mean of its norm or loss. All three put
            a floor under the QP's weights, as `AdamAccG` does.
        preference: a positive number for each task, or with ``"auto"`` also 0. A larger one
            makes it fall faster.
        solver: ``"auto"`` or ``"qpth"`` for the QP, or ``"tracked"`` for a heuristic whose
            cost does not grow with the number of tasks.
        weighting: takes the QP's place. It maps the Gram matrix of the rescaled gradients to
            one weight for each task, as TorchJD's Gramian weightings do.
        measure_every: the steps from one measurement of the tasks' gradients to the next.
            In between, a step is one backward pass. ``None`` is every step.
        process_group: the ranks to average over, if not all of them.

    Example:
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

    _name = "AccG"
    _stages = Stages(LearningRate, weigh.papers_or_anchored, Nesterov)
    _solvers = (*SOLVERS, "tracked")

    @staticmethod
    def _check_options(options: Mapping[str, Any]) -> None:
        if options["solver"] == "tracked" and 0 in (options["max_momentum"], options["momentum"]):
            raise ValueError('solver="tracked" follows the momentum, so max_momentum cannot be 0.')

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        alpha: float = 3,
        max_momentum: float = 1.0,
        restart: bool = False,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        normalize: Normalize = None,
        preference: Preference = None,
        solver: Literal["auto", "qpth", "tracked"] = "auto",
        weighting: Weighting | None = None,
        measure_every: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            weighting,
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


class AccGNoQ(MultiTaskOptimizer):
    """AccG without quadratic subproblems, Algorithm 2 of Sonntag and Peitz (2024).

    Each step follows the one task that the momentum u serves worst::

        j = argmax ⟨∇fᵢ(y), u⟩,    x ← y − s ∇fⱼ(y)

    That needs G u alone, so its cost does not grow with the number of tasks. The paper
    proves no convergence for it, and near the front it zigzags.

    Args:
        switch: go on as `AccG` after this many steps or, with ``"auto"``, once it zigzags.
        solver: the QP solver after the switch.

    The other arguments are those of `AccG`.

    Example:
        >>> import torch
        >>> x = torch.tensor([0.5, 3.0], requires_grad=True)
        >>> ends = torch.tensor([[-1.0, 0.0], [1.0, 0.0]])
        >>> optimizer = AccGNoQ([x], lr=0.01, switch="auto")
        >>> for _ in range(300):
        ...     losses = optimizer.step(lambda: (x - ends).square().sum(1))
        >>> optimizer.stats()["criticality"] < 0.01
        True
    """

    _name = "AccGNoQ"
    _stages = Stages(LearningRate, weigh.greedy_until_switch, Nesterov)
    _check_options = staticmethod(check_greedy)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        alpha: float = 3,
        max_momentum: float = 1.0,
        restart: bool = False,
        switch: int | Literal["auto"] | None = None,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        normalize: Normalize = None,
        preference: Preference = None,
        solver: Literal["auto", "qpth"] = "auto",
        measure_every: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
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


class InertialG(MultiTaskOptimizer):
    """The inertial multiobjective gradient method, section 5 of Sonntag and Peitz (2024).

    With the task gradients at x as the rows of G, and u the last move::

        θ = argmin over the simplex of ‖lr Gᵀθ − u‖²
        x ← x + momentum (u − lr Gᵀθ)

    Args:
        lr: the paper's h².
        momentum: the paper's 1/(1 + αh). Its theorems need lr·L < 2 (1/momentum − 1).

    The other arguments are those of `AccG`.

    Example:
        >>> import torch
        >>> x = torch.tensor(3.0, requires_grad=True)
        >>> optimizer = InertialG([x], lr=0.1, momentum=0.5)
        >>> losses = optimizer.step(lambda: [x**2, (x - 1) ** 2])
        >>> x.detach()
        tensor(2.8000)
    """

    _name = "InertialG"
    _stages = Stages(LearningRate, weigh.papers_or_anchored, Inertial)
    _check_options = staticmethod(check_inertial)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        normalize: Normalize = None,
        preference: Preference = None,
        solver: Literal["auto", "qpth"] = "auto",
        measure_every: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            lr=lr,
            momentum=momentum,
            weight_decay=weight_decay,
            backtracking=backtracking,
            normalize=normalize,
            preference=preference,
            solver=solver,
            measure_every=measure_every,
        )


class SteepestDescent(MultiTaskOptimizer):
    """Fliege and Svaiter's multiobjective steepest descent, also known as MGDA.

    It steps against the shortest vector in the hull of the task gradients::

        θ = argmin over the simplex of ‖Gᵀθ‖²,    x ← x − lr Gᵀθ

    The arguments are those of `AccG`.

    Example:
        >>> import torch
        >>> x = torch.tensor(3.0, requires_grad=True)
        >>> optimizer = SteepestDescent([x], lr=0.1)
        >>> losses = optimizer.step(lambda: [x**2, (x - 1) ** 2])
        >>> x.detach()
        tensor(2.6000)
    """

    _name = "SteepestDescent"
    _stages = Stages(LearningRate, weigh.papers_or_anchored, Descent)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        normalize: Normalize = None,
        preference: Preference = None,
        solver: Literal["auto", "qpth"] = "auto",
        measure_every: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            lr=lr,
            weight_decay=weight_decay,
            backtracking=backtracking,
            normalize=normalize,
            preference=preference,
            solver=solver,
            measure_every=measure_every,
        )


class AdamAccG(MultiTaskOptimizer):
    """AccG with its QP and its step in Adam's metric. It is ours, not the paper's.

    It weights the losses as a `Balancer` does: goals are balanced, a limit is held, and every
    other loss keeps its weight. With those gradients as the rows of G, and v̂
    Adam's second moment of Gᵀθ, step k is::

        S = lr (1 − β₁) / (√v̂ + eps)
        θ = a running mean of the argmin of ½ θᵀ(G S Gᵀ)θ − θᵀ(G u), over the simplex
            with every θᵢ ≥ 3/4m
        u ← min(β₁, k / (k + 3)) (u − S Gᵀθ)
        y ← (1 − lr·weight_decay) y − S Gᵀθ + u

    `combine` needs no QP by default: θ is equal, and a step is one backward pass.

    Args:
        lr: of the size that it has for AdamW.
        betas: the cap on the momentum, and the decay of the second moment.
        eps: added to √v̂.
        weight_decay: decoupled, as in AdamW.
        normalize: ``"gradient"`` and ``"loss"`` balance all the losses, whatever their weights.
        goals: ``"all"``, or the names or positions of the losses that you want low for their own
            sake, whatever their units. ``None`` guesses cautiously, and warns if it raises a loss.
        limits: by name, or as a sequence with ``None`` for no limit. The other losses are
            lowered while the mean of each of these stays at or below its limit.
        measure_every: with ``None``, `backward` measures in every step, and `combine` seldom.

    The other arguments are those of `AccG`.

    Example:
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
    _stages = Stages(Adam, weigh.anchored, Nesterov)
    _solvers = (*SOLVERS, "tracked")
    _combines_periodically = True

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
        solver: Literal["auto", "qpth", "tracked"] = "auto",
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
        """What the weighting has done. Print it, or take its ``weights`` or its ``plot()``."""
        check_auto(self.param_groups[0]["normalize"], reports=True)
        return self._run.weights.report(self.preference, self._run.ranks)

    @property
    def limits(self) -> LimitsLike:
        """The most that each of some losses may be. It may be assigned between steps."""
        return self._run.weights.rule.limits.shown

    @limits.setter
    def limits(self, limits: LimitsLike) -> None:
        check_auto(self.param_groups[0]["normalize"], limits=limits)
        self._run.weights.set_limits(limits, self.preference)
