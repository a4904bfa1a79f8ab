"""The two methods that the paper compares AccG with. Both take Algorithm 1's weights."""

from collections.abc import Iterable

from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.optimizer import ParamsT

from torchmoo._optim.accg import SimplexQP, gradient_step_, momentum_step_
from torchmoo._optim.base import MultiTaskOptimizer
from torchmoo._optim.stages import Method
from torchmoo._optim.update import Group, Part, Update
from torchmoo._options import Normalize, Preference, Solver, check_inertial


class Inertia(Update):
    def beta(self, group: Group, k: int) -> float:
        return float(group["momentum"])

    def move(self, parts: Iterable[Part], age: int) -> int:
        for part in parts:
            beta = self.beta(part.group, age + 1) if part.step_size else 0.0
            momentum_step_(part.points, part.momenta, part.gradients, part.step_sizes, beta)
        return age + 1


class NoMomentum(Update):
    buffers = ()

    def beta(self, group: Group, k: int) -> float:
        return 0.0

    def move(self, parts: Iterable[Part], age: int) -> int:
        for part in parts:
            gradient_step_(part.points, part.gradients, part.step_sizes)
        return age + 1


class InertialG(MultiTaskOptimizer):
    """The inertial multiobjective gradient method, section 5 of Sonntag and Peitz (2024).

    With the task gradients at x as the rows of G, and u the last move:

        θ = argmin over the simplex of ‖lr Gᵀθ − u‖²
        x ← x + momentum (u − lr Gᵀθ)

    The arguments that are not listed are those of `AccG`.

    Args:
        lr: the paper's h².
        momentum: the paper's 1/(1 + αh). Its theorems need lr·L < 2 (1/momentum − 1).

    Examples:
        >>> import torch
        >>> x = torch.tensor(3.0, requires_grad=True)
        >>> optimizer = InertialG([x], lr=0.1, momentum=0.5)
        >>> losses = optimizer.step(lambda: [x**2, (x - 1) ** 2])
        >>> x.detach()
        tensor(2.8000)
    """

    _method = Method("InertialG", SimplexQP, Inertia)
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
        solver: Solver = "auto",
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

    It steps against the shortest vector in the convex hull of the tasks' gradients:

        θ = argmin over the simplex of ‖Gᵀθ‖²,    x ← x − lr Gᵀθ

    The arguments mean what they do for `AccG`.

    Examples:
        >>> import torch
        >>> x = torch.tensor(3.0, requires_grad=True)
        >>> optimizer = SteepestDescent([x], lr=0.1)
        >>> losses = optimizer.step(lambda: [x**2, (x - 1) ** 2])
        >>> x.detach()
        tensor(2.6000)
    """

    _method = Method("SteepestDescent", SimplexQP, NoMomentum)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        weight_decay: float = 0.0,
        backtracking: bool | float = False,
        normalize: Normalize = None,
        preference: Preference = None,
        solver: Solver = "auto",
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
