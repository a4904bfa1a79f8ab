"""The differentiable solver: qpth, on a problem that it can be trusted with.

qpth needs a positive definite Q. A plain ridge would move the answer wherever large
gradients cancel, so the ridge is centred on the exact solution. That solution also checks
qpth's, which can be wrong without a word.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmoo._qp.exact import reduced_costs
from torchmoo._qp.scaling import Array, ScaledQP

_RIDGE = 1e-7
_ALLOWED_ERROR = 1e-3  # of the direction, in units of the smallest gradient

_MISSING = """\
solver="qpth" and gradients through simplex_qp need qpth, which could not be imported ({}).
qpth pins NumPy below 2, though it runs on NumPy 2. To keep the NumPy that you have:
    pip install cvxpy
    pip install --no-deps qpth
With NumPy 1, `pip install qpth` or the extra torchmoo[qpth] is enough."""


def solve_with_qpth(Q: Tensor, p: Tensor, problem: ScaledQP, exact: Array) -> Tensor:
    """Return θ for a float64 batch, given its scaled form and that form's solution."""
    slope, _ = reduced_costs(problem.H, problem.q, problem.a, exact)
    H, a, unit, centre, cost = (
        torch.as_tensor(array, device=Q.device)
        for array in (problem.H, problem.a, problem.unit, exact, slope)
    )
    # The values are the scaled problem's; these two terms are zero and carry the derivatives.
    dH = (Q - Q.detach()) / unit[:, :, None] * a[:, :, None] * a[:, None, :]
    dq = (p - p.detach()) / unit * a
    # A task that is held at zero affects neither the answer nor its derivative, so it gets
    # the cost, curvature and constraint coefficient that qpth handles best: about 1.
    cost = torch.where((centre == 0) & (cost > 1e-9), 1.0, 0.0).to(H)

    identity = torch.eye(Q.shape[-1], dtype=Q.dtype, device=Q.device).expand_as(H)
    normal = (a / (a * (cost == 0)).amax(1, keepdim=True)).clamp(max=1.0)
    offset = _qp_function()(
        H + dH + torch.diag_embed(_RIDGE + cost),
        cost + dq + (dH @ centre[:, :, None])[:, :, 0],
        -identity,
        centre.sign(),  # a bound that is not met does not matter, and qpth stalls on near ones
        normal[:, None, :],
        torch.zeros_like(unit),
    )
    error = torch.einsum("bi,bij,bj->b", offset, H, offset).abs().max().sqrt().item()
    if not error <= _ALLOWED_ERROR:
        raise RuntimeError(
            f"qpth missed the solution by {error:.2g} times the smallest gradient. "
            'Where no gradient is needed, solver="auto" solves this problem exactly.'
        )
    theta = a * (centre + offset)
    feasible = theta.detach().clamp(min=0)
    return theta + (feasible / feasible.sum(1, keepdim=True) - theta.detach())


def _qp_function() -> Callable[..., Tensor]:
    try:
        from qpth.qp import QPFunction
    except ImportError as error:
        raise ImportError(_MISSING.format(error)) from error
    function: Callable[..., Tensor] = QPFunction(verbose=-1, maxIter=50, notImprovedLim=5)
    return function
