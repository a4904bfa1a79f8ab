"""`pareto_front`: check the arguments, run the search, and judge what it found."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm.auto import tqdm

from torchmoo._autodiff.vectors import Array
from torchmoo._options import check_ranges
from torchmoo._solve.objective import Function, like, on_host
from torchmoo._solve.program import Program
from torchmoo._solve.pursuit import Points, Pursuit
from torchmoo._solve.region import Bounds, Box, read_starts, steepest_step
from torchmoo._solve.search import Search

_BOLDNESS = (1.0,) * 6 + (0.5, 0.5, 0.25, 0.25, 0.1, 0.1, 0.1)  # of each round
_FAR_AWAY = 100  # times the size of the starts
_FEW = 5
_UNCRITICAL = 0.1  # of the criticality for unit gradients, which is at most 1
_PROBE = 1e-3  # the step, in sizes of the region, within which a boundary counts as reached


@dataclass(frozen=True)
class Front:
    """Non-dominated points, in order of the first objective."""

    x: Tensor
    values: Tensor
    criticality: Tensor  # as `metrics.criticality` gives it
    names: tuple[str, ...] | None = None  # of the columns of `values`, if f returns a dict


@torch.no_grad()
def pareto_front(
    f: Function,
    x0: Tensor | ArrayLike | None = None,
    points: int = 50,
    *,
    bounds: Bounds | None = None,
    constraints: Function | None = None,
    vectorized: bool = False,
    progress: bool = False,
) -> Front:
    """Find up to ``points`` well-spread points of the Pareto front of a smooth ``f``.

    The search is the same at every call. It is local, but for random starts inside finite
    bounds. A front without an end is cut off at the worst values among the starts. It warns
    if the points are far from critical, have run off, or have collapsed to a few.

    Args:
        f: maps a point ``(n,)`` to two or more values, with torch operations. A dict names them.
        x0: one start ``(n,)`` or many ``(starts, n)``. It may be left out if the bounds give n.
        points: the most points to return.
        bounds: ``(lower, upper)``, each a number or one for each variable, and possibly infinite.
        constraints: called as ``f`` is. A point is feasible where all its values are at most 0.
        vectorized: ``f`` maps a batch ``(batch, n)`` to ``(batch, m)``.
        progress: show a progress bar.

    Example:
        >>> front = pareto_front(lambda x: [x[0] ** 2, (x[0] - 1) ** 2], [3.0], points=20)
        >>> len(front.x), front.values[[0, -1]].round(decimals=3).tolist()
        (20, [[0.0, 1.0], [1.0, 0.0]])
    """
    check_ranges({"points": points})
    population = max(points, 20)  # gaps are found between neighbours, so a few are too few
    x, box = read_starts("x0", x0, bounds)
    x = box.clamp(x)
    if x0 is None or box.is_closed:
        x = torch.cat([x, _drawn(box, x[0], min(population, 200))])
    program = Program(f, constraints, box, x, vectorized)
    if program.m < 2:
        raise ValueError("A front needs two objectives or more. For one, use minimize.")
    values, jacobian = program.slopes(x)
    usable = values.isfinite().all(1) & jacobian.isfinite().flatten(1).all(1)
    if not usable.any():
        raise ValueError("f or its gradient is NaN or infinite at every start.")
    x, values, jacobian = x[usable], values[usable], jacobian[usable]
    program.refuse_hidden_dependence(x, values, jacobian)

    pursuit = Pursuit(program)
    starts = Points(on_host(x), on_host(values), np.ones((len(x), 1)))
    search = Search(pursuit, starts, on_host(jacobian) * pursuit.widths, population)
    rounds = np.repeat(_BOLDNESS, 3 if program.is_free else 1)  # such rounds cost far less
    with tqdm(total=len(rounds) + 2, disable=not progress, unit="round") as bar:
        front = search.land()
        bar.update()
        for boldness in rounds:
            front = search.grow(front, boldness)
            bar.update()
        grown, front = front, search.polish(front, points)
        bar.update()

    front = front.take(front.values[:, 0].argsort())
    if doubt := _doubt(pursuit, front, grown, search.length):
        warnings.warn(f"pareto_front: {doubt}", stacklevel=3)
    x = like(front.x, x)
    values, jacobian = program.slopes(x)
    criticality = program.criticality(x, values, jacobian.nan_to_num(0, 0, 0))
    criticality[~jacobian.isfinite().flatten(1).all(1)] = torch.nan
    return Front(x, like(front.values[:, : program.m], x), criticality, program.objective.names)


def _drawn(box: Box, centre: Tensor, count: int) -> Tensor:
    """Uniform points in the box, or as much of it as lies near the centre."""
    reach = 1 + centre.abs()
    lower = box.lower.where(box.lower.isfinite(), centre - reach)
    upper = box.upper.where(box.upper.isfinite(), centre + reach)
    shares = like(np.random.default_rng(1).random((count, len(centre))), centre)
    return box.clamp(lower.lerp(upper, shares))


def _doubt(pursuit: Pursuit, front: Points, population: Points, length: float) -> str | None:
    """Why the front should not be trusted, if there is a reason."""
    far = int((_relative_criticality(pursuit, front.x, length) > _UNCRITICAL).sum())
    distance = abs(front.x).max()
    is_far_out = distance > _FAR_AWAY * length and not pursuit.program.box.is_closed
    if is_far_out and far > len(front.x) / 2:
        return (
            f"the points have run off to |x| = {distance:.1e}. The objectives probably have no "
            "lower bound: give bounds or constraints. If that size is right, start nearer."
        )
    digits = (population.x / (abs(population.x).max(0) + 1e-300)).round(6)
    if (distinct := len(np.unique(digits, axis=0))) <= _FEW:
        return (
            f"the front has collapsed to {distinct} distinct point(s). The objectives may not "
            "conflict, or the starts may share one basin: spread them out, or give finite bounds."
        )
    if far > max(pursuit.m, len(front.x) // 4):  # an end may be any objective's own minimum
        return (
            f"{far} of {len(front.x)} points are far from Pareto critical, so the true front may "
            "be better. An objective is probably not smooth (abs, max, a norm at zero), or the "
            "variables are badly scaled: smooth it, or rescale them. See front.criticality."
        )
    return None


def _relative_criticality(pursuit: Pursuit, x: Array, length: float) -> Array:
    values, jacobian = map(np.nan_to_num, pursuit.slopes(x))
    G, normals = np.split(jacobian, [pursuit.m], axis=1)
    G = G / np.linalg.norm(G, axis=2, keepdims=True).clip(min=1e-150)
    low, high = ((side - x) / pursuit.widths for side in (pursuit.lower, pursuit.upper))
    size = np.full((len(x), 1), _PROBE * length)
    levels = values[:, pursuit.m :]
    move = steepest_step(G, size, low, high, normals, levels)
    if (is_flat := ~normals.any(2)).any():  # a hinge shows its wall only from the other side
        beyond, slopes = pursuit.slopes(pursuit.representable(x + move * pursuit.widths))
        is_wall = is_flat & (beyond[:, pursuit.m :] > 0)
        normals = np.where(is_wall[:, :, None], np.nan_to_num(slopes[:, pursuit.m :]), normals)
        move = steepest_step(G, size, low, high, normals, np.where(is_wall, 0, levels))
    found: Array = np.linalg.norm(move / size, axis=1)
    return found
