"""Move a picked point along the front, up to the user's limits."""

import numpy as np
import torch
from torch import Tensor

from torchmoo._autodiff.vectors import Array
from torchmoo._errors import warn
from torchmoo._solve.ends import NEGLIGIBLE, TRACE
from torchmoo._solve.function import like, on_host
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.scalarized import scalarized
from torchmoo._solve.target_descent import TargetDescent

_RESTARTS = 30  # each in the units of its own start, since a front may span many decades


@torch.inference_mode(False)  # in which f would have no gradient, and the point would not move
@torch.no_grad()
def refined(
    problem: SmoothProblem | None, x: Tensor, at: Array, weights: Array, caps: Array, extent: Array
) -> tuple[Tensor, Array]:
    """Return the new point and its values. ``at`` are those that the front has for x."""
    own = "so the answer is one of the front's own points. Pass refine=False to ask for that."
    if problem is None:
        warn(f"pick: a front that was saved or copied no longer has f, {own}")
        return x, at
    descent, m = TargetDescent(problem), problem.m
    point = descent.points(on_host(x[None]), np.ones((1, 1)), attempts=0)
    if not np.allclose(point.values[0, :m], at, NEGLIGIBLE, TRACE * extent):
        warn(f"pick: f has changed since the front was found, {own}")
        return x, at
    for _ in range(_RESTARTS):
        at = point.values[0, :m]
        held = np.where((weights > 0) & (at <= caps).all(), at, caps)  # what counts may not rise
        unit = np.minimum(np.maximum(abs(at), np.nan_to_num(abs(held - at), posinf=0)), extent)
        descent.scales.unit = unit = np.where(unit > 0, unit, extent + (extent == 0))
        descent.scales.learn(point.x, np.random.default_rng(0))
        before, (point, _) = point, scalarized(descent, point, (TRACE + weights) / unit, held)
        if (abs(point.values - before.values)[0, :m] < TRACE * unit).all():
            break
    return like(point.x[0], x), point.values[0, :m]
