"""The paper's four methods.

Sonntag and Peitz, "Fast Multiobjective Gradient Methods with Nesterov Acceleration via
Inertial Gradient-like Systems", J. Optim. Theory Appl. 201 (2024) 539–582.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from torch.distributed import ProcessGroup
from torch.optim.optimizer import ParamsT

from torchmoo import _rules as rules
from torchmoo._optim.base import MultiTaskOptimizer
from torchmoo._optim.gathering import Gathered
from torchmoo._optim.method import Method
from torchmoo._optim.parts import Part
from torchmoo._optim.weighting import Choice, choose_greedy, choose_tracked
from torchmoo._options import Normalize, Preference, check_greedy, check_inertial
from torchmoo._qp import SOLVERS


class Inertial(Method):
    name = "InertialG"
    has_momentum = True
    check = staticmethod(check_inertial)

    def beta(self, group: Mapping[str, Any], age: int) -> float:
        return float(group["momentum"])

    def move(self, part: Part, beta: float) -> None:
        rules.coast_(part.params, part.momenta, part.gradients, part.sizes, beta)


class Accelerated(Method):
    name = "AccG"
    solvers: ClassVar[tuple[str, ...]] = (*SOLVERS, "tracked")
    has_momentum = True
    looks_ahead = True

    @staticmethod
    def check(options: Mapping[str, Any]) -> None:
        if options["solver"] == "tracked" and 0 in (options["max_momentum"], options["momentum"]):
            raise ValueError('solver="tracked" follows the momentum, so max_momentum cannot be 0.')

    @property
    def solves_qp(self) -> bool:
        return bool(self.options["solver"] != "tracked")

    @property
    def needs_rates(self) -> bool:
        return self.options["solver"] != "tracked" or rules.tracking_is_due(self.progress.steps)

    def choose(self, gathered: Gathered) -> Choice:
        if self.solves_qp:
            return super().choose(gathered)
        return choose_tracked(gathered, self.momenta(), self.options, self.progress)

    def beta(self, group: Mapping[str, Any], age: int) -> float:
        # OneCycleLR and CyclicLR need a "momentum" to cycle; without them it is 1.
        cap = min(group["max_momentum"], group["momentum"])
        return rules.momentum_factor(float(age), group["alpha"], float(cap))

    def move(self, part: Part, beta: float) -> None:
        rules.descend_(part.params, part.gradients, part.sizes)
        rules.coast_(part.params, part.momenta, part.gradients, part.sizes, beta)


class Greedy(Accelerated):
    name = "AccGNoQ"
    solvers = SOLVERS
    check = staticmethod(check_greedy)

    @property
    def solves_qp(self) -> bool:
        progress = self.progress
        return bool(rules.has_switched(self.options["switch"], progress.steps, progress.stalls))

    @property
    def wants_forward_mode(self) -> bool:
        # Exact norms take a pass for each task, which gives G u as well.
        return super().wants_forward_mode and self.options["normalize"] != "gradient"

    def choose(self, gathered: Gathered) -> Choice:
        if self.solves_qp:
            return super().choose(gathered)
        return choose_greedy(gathered, self.momenta(), self.options, self.progress)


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
        normalize: divide each task by its ``"gradient"`` norm or by its ``"loss"``.
        preference: a positive number for each task. A larger one makes it fall faster.
        solver: ``"auto"`` or ``"qpth"`` for the QP, or ``"tracked"`` for a heuristic whose
            cost does not grow with the number of tasks.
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

    _method_type = Accelerated

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        alpha: float = 3,
        max_momentum: float = 1.0,
        restart: bool = False,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        normalize: Normalize = None,
        preference: Preference = None,
        solver: Literal["auto", "qpth", "tracked"] = "auto",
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
            weight_decay=weight_decay,
            backtracking=backtracking,
            normalize=normalize,
            preference=preference,
            solver=solver,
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

    _method_type = Greedy

    def __init__(
        self,
        params: ParamsT,
        lr: float,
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

    _method_type = Inertial

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        normalize: Normalize = None,
        preference: Preference = None,
        solver: Literal["auto", "qpth"] = "auto",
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

    _method_type = Method

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        normalize: Normalize = None,
        preference: Preference = None,
        solver: Literal["auto", "qpth"] = "auto",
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
        )
