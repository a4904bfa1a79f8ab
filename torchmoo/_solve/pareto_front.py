"""`pareto_front`: check the arguments, run the search, and judge what it found."""

from collections.abc import Collection, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm.auto import tqdm

from torchmoo._basics.tensors import TINY, Array
from torchmoo._errors import warn
from torchmoo._options import SEARCH_RANGES, check_ranges
from torchmoo._solve.arrays import like, on_host
from torchmoo._solve.bounds import Bounds, Box, read_starts
from torchmoo._solve.front import Front
from torchmoo._solve.front_search import FrontSearch
from torchmoo._solve.function import Function
from torchmoo._solve.host_problem import HostProblem, Points
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.sweep import Sweep

_LEAST_POPULATION = 20  # Gaps show between neighbours, so a few points are too few.
_MOST_DRAWS = 200  # More random starts than these add little to the mutants.
_SWEEP_DRAWS = 3  # The random starts of a sweep, where each costs a solve of its own.
_FEW = 5  # So few distinct points are no front.
# A search's points may differ by so many roundings, up to that share, and still be the same point.
_GRAIN = 1e5
_LARGEST_GRAIN = 1e-6
_UNFINISHED = 0.25  # A smaller share of unfinished points does not spoil a front.


@torch.no_grad()
def pareto_front(
    f: Function,
    x0: Tensor | ArrayLike | None = None,
    points: int = 50,
    *,
    bounds: Bounds | None = None,
    constraints: Function | None = None,
    equalities: Function | None = None,
    maximize: Sequence[str | int] = (),
    effort: float = 1,
    seed: int = 0,
    vectorized: bool = False,
    progress: bool = False,
) -> Front:
    """Find up to ``points`` well-spread points of the Pareto front of a smooth ``f``.

    The search is local, apart from random starts and mutations inside finite bounds. Its result is
    never worse than its starts. It warns where the front should not be trusted.

    Args:
        f: maps a point ``(n,)`` to two or more values, with torch operations. A dict names them.
        x0: one start ``(n,)`` or many ``(starts, n)``. It may be left out if the bounds give n.
        points: the most points to return.
        bounds: ``(lower, upper)``, each a number or one for each variable, and possibly infinite.
        constraints: called as ``f`` is. A point is feasible where all its values are at most 0.
        equalities: the same for values that must be 0.
        maximize: the names or positions of the objectives to raise. The others are lowered.
        effort: multiplies the search's work.
        seed: of the search's own random numbers.
        vectorized: ``f`` maps a batch ``(batch, n)`` to ``(batch, m)``.
        progress: show a progress bar.

    Examples:
        >>> front = pareto_front(lambda x: [x[0] ** 2, (x[0] - 1) ** 2], [3.0], points=20)
        >>> len(front.x), front.values[[0, -1]].round(decimals=3).tolist()
        (20, [[0.0, 1.0], [1.0, 0.0]])
    """
    check_ranges({"points": points, "effort": effort, "seed": seed}, SEARCH_RANGES)
    if isinstance(maximize, str) or not isinstance(maximize, Collection):
        raise TypeError(f"maximize must be a list of names or positions, such as [{maximize!r}].")
    population = max(points, _LEAST_POPULATION)
    x, box = read_starts("x0", x0, bounds)
    x = box.clamp(x)
    sweep_starts = len(x) + round(effort * _SWEEP_DRAWS)
    if x0 is None or box.is_bounded:
        x = torch.cat([x, _drawn(box, x[0], min(population, _MOST_DRAWS), seed)])
    problem = SmoothProblem(f, box, x, constraints, equalities, vectorized, maximize)
    if problem.m < 2:
        raise ValueError("A front needs two objectives or more. For one, use minimize.")
    values, jacobian = problem.values_and_jacobian(x)
    usable = (values.isfinite() & jacobian.isfinite().all(2)).all(1)
    if not usable.any():
        raise problem.no_finite_start(values, jacobian)
    problem.refuse_hidden_dependence(x[usable], values[usable], jacobian[usable])
    problem.warn_if_looped("pareto_front")

    host = HostProblem(problem)
    starts = Points(on_host(x), on_host(values), np.ones((len(x), 1)))
    search: FrontSearch = Sweep(host, population, effort, seed)
    rows = np.flatnonzero(usable.numpy(force=True))
    with tqdm(total=search.rounds + 2, disable=not progress, unit="round") as bar:
        front = None
        if Sweep.may_suit(problem):
            front = search.first_front(starts.take(rows[:sweep_starts]), on_host(jacobian)[rows])
        if front is None or not Sweep.suits(problem, front):
            search = FrontSearch(host, population, effort, seed)
            front = search.first_front(starts.take(rows), on_host(jacobian)[rows])
        bar.update()
        grown = search.grow(front, bar.update)
        front = search.polish(grown, points)
        front = search.better_of(front, starts, points)
        bar.update()
    reason = _diagnosis(host, search, front, grown)
    if reason:
        warn(f"pareto_front: {reason}")
    return _as_front(problem, like(front.x, x), like(front.values[:, : problem.m], x))


def _diagnosis(
    host: HostProblem, search: FrontSearch, front: Points, population: Points
) -> str | None:
    """Why the front should not be trusted."""
    verdicts = search.verdicts
    if "unbounded" in verdicts and search.has_run_off(front):
        return (
            f"the points have run off to |x| = {abs(front.x).max():.1e}. The objectives probably "
            "have no lower bound: give bounds or constraints."
        )
    if "unbounded" in verdicts:
        return (
            f"{host.problem.name_of(verdicts.index('unbounded'))} seems to improve without "
            "bound, so the front was cut at the worst values of the starts and the other ends. "
            "Give bounds or constraints, or a start that lies as far out as you care for."
        )
    if "moving" in verdicts:
        return (
            f"the end with the best {host.problem.name_of(verdicts.index('moving'))} was still "
            "moving when its budget ran out, so the front may go on. Raise effort, pass front.x "
            "as the starts to go on from here, or give bounds."
        )
    distinct = min(
        _distinct(population.x, host.problem.eps),
        _distinct(population.values[:, : host.m], host.problem.eps),
    )
    if distinct <= _FEW:
        return (
            f"the front has collapsed to {distinct} distinct point(s). The objectives may not "
            "conflict, or the starts may share one basin: spread them out, or give finite bounds."
        )
    # Each end may be an objective's own minimum, at a kink.
    if search.unfinished > max(host.m, _UNFINISHED * len(front.x)):
        return (
            f"{search.unfinished} of {len(front.x)} points are far from Pareto critical, so the "
            "true front may be better. A function probably has many kinks (abs, max, a norm at "
            "zero) and is not smooth enough: smooth it, or raise effort."
        )
    return None


def _distinct(rows: Array, eps: float) -> int:
    """How many differ by more than rounding."""
    grain = min(_GRAIN * eps, _LARGEST_GRAIN) * abs(rows).max(0) + TINY
    return len(np.unique((rows / grain).round(), axis=0))


def _as_front(problem: SmoothProblem, x: Tensor, objectives: Tensor) -> Front:
    objectives = problem.signed(objectives)
    order = objectives[:, 0].argsort()
    values, jacobian = problem.values_and_jacobian(x[order])
    criticality = problem.criticality(x[order], values, jacobian.nan_to_num(0, 0, 0))
    criticality[~jacobian.isfinite().flatten(1).all(1)] = torch.nan
    front = Front(
        x=x[order],
        values=objectives[order],
        criticality=criticality,
        names=problem.objective.names,
        maximized=tuple(problem.maximized),
    )
    object.__setattr__(front, "_problem", problem)
    return front


def _drawn(box: Box, centre: Tensor, count: int, seed: int) -> Tensor:
    """Uniform points in the box, or as much of it as lies near the centre."""
    radius = 1 + centre.abs()
    lower = box.lower.where(box.lower.isfinite(), centre - radius)
    upper = box.upper.where(box.upper.isfinite(), centre + radius)
    shares = like(np.random.default_rng([1, seed]).random((count, len(centre))), centre)
    return box.clamp(lower.lerp(upper, shares))
