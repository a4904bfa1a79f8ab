"""How good results are. Points have values of shape (points, m), which are all minimised."""

from collections.abc import Sequence

import moocore
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmoo._errors import NotFiniteError
from torchmoo._solve.arrays import as_rows
from torchmoo._solve.bounds import Bounds, read_starts
from torchmoo._solve.function import Function
from torchmoo._solve.problem import SmoothProblem

__all__ = ["criticality", "delta_m", "hypervolume", "merit", "nondominated"]

_CHUNK = 1 << 20  # So many differences are in memory at a time.


def criticality(
    f: Function,
    x: Tensor | ArrayLike,
    *,
    bounds: Bounds | None = None,
    constraints: Function | None = None,
    equalities: Function | None = None,
    vectorized: bool = False,
) -> Tensor:
    """The least norm in the convex hull of the gradients: 0 at a Pareto critical point.

    With bounds or constraints, it is the length of the steepest descent step of size 1 that
    keeps to the bounds and the linearised constraints and equalities. It is also 0 where a point
    is only weakly optimal: where some objectives can still fall, but not all.

    >>> criticality(lambda x: [x[0] ** 2, (x[0] - 1) ** 2], [[0.5], [2.0]]).round().tolist()
    [0.0, 2.0]
    """
    points, box = read_starts("x", as_rows("x", x), bounds)
    outside = (box.clamp(points) != points).nonzero()
    if len(outside):
        raise ValueError(f"Variable {outside[0, 1]} of point {outside[0, 0]} is out of bounds.")
    problem = SmoothProblem(f, box, points, constraints, equalities, vectorized)
    values, jacobian = problem.values_and_jacobian(points)
    not_finite = (~jacobian.isfinite()).nonzero().tolist()
    if not_finite:
        point, column, _ = not_finite[0]
        raise NotFiniteError(
            f"The gradient of {problem.name_of(column)} at point {point} is not finite."
        )
    problem.refuse_hidden_dependence(points, values, jacobian)
    return problem.criticality(points, values, jacobian)


def merit(values: Tensor | ArrayLike, reference_front: Tensor | ArrayLike) -> Tensor:
    """The paper's u₀(x) = sup over z of minᵢ fᵢ(x) − fᵢ(z), for z in a reference front.

    It is how much all objectives could still fall together, and never above the true u₀.

    >>> merit([[3.0, 2.0], [0.0, 4.0]], [[1.0, 1.0]]).tolist()
    [1.0, 0.0]
    """
    points, reference = _comparable(values, "reference_front", reference_front)
    chunks = points.split(max(1, _CHUNK // reference.numel()))
    gains = [(chunk[:, None] - reference).amin(2).amax(1) for chunk in chunks]
    merits = torch.cat(gains).clamp(min=0)  # z = x is always a candidate.
    if isinstance(values, Tensor) and values.is_floating_point():
        return merits.to(values)
    return merits.to(points)


def hypervolume(values: Tensor | ArrayLike, reference: Tensor | ArrayLike) -> float:
    """The volume that the points dominate, up to a reference point. More is better.

    >>> hypervolume([[1.0, 2.0], [2.0, 1.0]], [3.0, 3.0])
    3.0
    """
    points, corner = _comparable(values, "reference", reference)
    if len(corner) != 1:
        raise ValueError(f"reference must be one point, not {len(corner)}.")
    return float(moocore.hypervolume(points.numpy(), ref=corner[0].numpy()))


def nondominated(values: Tensor | ArrayLike) -> Tensor:
    """A mask of the points that no other point dominates. Of equal points it keeps the first.

    >>> nondominated([[1.0, 2.0], [2.0, 1.0], [2.0, 2.0]]).tolist()
    [True, True, False]
    """
    points = as_rows("values", values)
    return torch.as_tensor(moocore.is_nondominated(points.cpu().numpy()), device=points.device)


def delta_m(
    values: Tensor | ArrayLike,
    baselines: Tensor | ArrayLike,
    higher_is_better: bool | Sequence[bool] = False,
) -> float:
    """Δm%: by how much a model's metrics are worse than the baselines, in percent and on average.

    The baselines are usually those of one network for each task (Maninis et al., 2019). Below 0,
    the model is the better. ``higher_is_better`` is one flag, or one for each metric.

    >>> round(delta_m([0.55, 0.76], [0.5, 0.8], higher_is_better=[False, True]), 6)
    7.5
    """
    ours, theirs = _comparable(values, "baselines", baselines)
    if len(ours) != 1 or len(theirs) != 1:
        raise ValueError("values and baselines must each be one model's metrics, of shape (m,).")
    flags = np.asarray(higher_is_better)
    if flags.dtype != bool or flags.shape not in ((), tuple(ours.shape[1:])):
        raise ValueError(f"higher_is_better must be one bool or {ours.shape[1]}, not {flags}.")
    zeros = (theirs[0] == 0).nonzero()
    if len(zeros):
        raise ValueError(f"Baseline {zeros[0, 0]} is 0, so a relative change has no meaning.")
    changes = ((ours - theirs) / theirs.abs()).numpy()
    signs = np.where(flags, -1, 1)
    return float(100 * np.mean(signs * changes))


def _comparable(
    values: Tensor | ArrayLike, name: str, other: Tensor | ArrayLike
) -> tuple[Tensor, Tensor]:
    points = as_rows("values", values)
    others = as_rows(name, other)
    if points.shape[1] != others.shape[1]:
        raise ValueError(f"values has {points.shape[1]} objectives, and {name} {others.shape[1]}.")
    return points.cpu(), others.cpu()  # Not every device has float64.
