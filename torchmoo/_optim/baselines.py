"""The two methods that the paper compares AccG with. Both take Algorithm 1's weights."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.optimizer import ParamsT

from torchmoo._optim.accg import QPOptimizer, gradient_step_, momentum_step_
from torchmoo._optim.groups import Group
from torchmoo._options import Normalize, Preference, Solver, check_inertial


class InertialG(QPOptimizer):
    """The inertial multiobjective gradient method, section 5 of Sonntag and Peitz (2024).

    With the task gradients at x as the rows of G, and u the last move:

        θ = argmin over the simplex of ‖lr Gᵀθ − u‖²
        x ← x + momentum (u − lr Gᵀθ)

    By default it is the published method. The arguments that are not listed are those of `AccG`.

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

    _method = "InertialG"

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
        vectorize: bool = False,
        process_group: ProcessGroup | None = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "backtracking": backtracking,
            "normalize": normalize,
            "preference": preference,
            "solver": solver,
        }
        super().__init__(params, defaults, None, None, vectorize, process_group)

    def _beta(self, group: Group, k: int) -> float:
        return float(group["momentum"])

    def _update(
        self, x: list[Tensor], u: list[Tensor], gradient: list[Tensor], s: float, beta: float, /
    ) -> None:
        momentum_step_(x, u, gradient, s, beta)

    def _check_options(self, group: Mapping[str, Any]) -> None:
        super()._check_options(group)
        check_inertial(group)


class SteepestDescent(QPOptimizer):
    """Fliege and Svaiter's multiobjective steepest descent, also known as MGDA.

    It steps against the shortest vector in the convex hull of the tasks' gradients:

        θ = argmin over the simplex of ‖Gᵀθ‖²,    x ← x − lr Gᵀθ

    By default it is the published method. The arguments mean what they do for `AccG`.

    Examples:
        >>> import torch
        >>> x = torch.tensor(3.0, requires_grad=True)
        >>> optimizer = SteepestDescent([x], lr=0.1)
        >>> losses = optimizer.step(lambda: [x**2, (x - 1) ** 2])
        >>> x.detach()
        tensor(2.6000)
    """

    _method = "SteepestDescent"
    _buffers = ()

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
        vectorize: bool = False,
        process_group: ProcessGroup | None = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "weight_decay": weight_decay,
            "backtracking": backtracking,
            "normalize": normalize,
            "preference": preference,
            "solver": solver,
        }
        super().__init__(params, defaults, None, None, vectorize, process_group)

    def _beta(self, group: Group, k: int) -> float:
        return 0.0

    def _update(
        self, x: list[Tensor], u: list[Tensor], gradient: list[Tensor], s: float, beta: float, /
    ) -> None:
        gradient_step_(x, gradient, s)
