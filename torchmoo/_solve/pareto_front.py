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
from torchmoo._solve.front import Front
from torchmoo._solve.front_search import FrontSearch
from torchmoo._solve.function import Function, like, on_host
from torchmoo._solve.host_problem import HostProblem, Points
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.region import Bounds, Box, read_starts
from torchmoo._solve.sweep import Sweep

_LEAST_POPULATION = 20  # gaps show between neighbours, so a few points are too few
_MOST_DRAWS = 200  # random starts; more add little to the mutants
_SWEEP_DRAWS = 3  # random starts, where each costs a solve of its own
_FEW = 5  # distinct points, which are no front
_GRAIN, _LARGEST_GRAIN = 1e5, 1e-6  # roundings by which a search's points differ, up to that share
_UNFINISHED = 0.25  # of the points; fewer do not spoil a front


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
    few = len(x) + round(effort * _SWEEP_DRAWS)
    if x0 is None or box.is_bounded:
        x = torch.cat([x, _drawn(box, x[0], min(population, _MOST_DRAWS), seed)])
    problem = SmoothProblem(f, box, x, constraints, equalities, vectorized, maximize)
    if problem.m < 2:
        raise ValueError("A front needs two objectives or more. For one, use minimize.")
    values, jacobian = problem.values_and_jacobian(x)
    if not (usable := (values.isfinite() & jacobian.isfinite().all(2)).all(1)).any():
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
            front = search.first_front(starts.take(rows[:few]), on_host(jacobian)[rows])
        if front is None or not Sweep.suits(problem, front):
            search = FrontSearch(host, population, effort, seed)
            front = search.first_front(starts.take(rows), on_host(jacobian)[rows])
        bar.update()
        grown = search.grow(front, bar.update)
        front = search.better_of(search.polish(grown, points), starts, points)
        bar.update()
    if reason := _diagnosis(host, search, front, grown):
        warn(f"pareto_front: {reason}")
    return _as_front(problem, like(front.x, x), like(front.values[:, : problem.m], x))


def _diagnosis(
    host: HostProblem, search: FrontSearch, front: Points, population: Points
) -> str | None:
    """Why the front should not be trusted."""
    verdicts, far = search.verdicts, search.unfinished
    eps = host.problem.eps
    distinct = min(_distinct(a, eps) for a in (population.x, population.values[:, : host.m]))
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
    if distinct <= _FEW:
        return (
            f"the front has collapsed to {distinct} distinct point(s). The objectives may not "
            "conflict, or the starts may share one basin: spread them out, or give finite bounds."
        )
    if far > max(host.m, _UNFINISHED * len(front.x)):  # an end may be any objective's own minimum
        return (
            f"{far} of {len(front.x)} points are far from Pareto critical, so the true front may "
            "be better. A function probably has many kinks (abs, max, a norm at zero) and is "
            "not smooth enough: smooth it, or raise effort."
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
    names, maximized = problem.objective.names, tuple(problem.maximized)
    front = Front(x[order], objectives[order], criticality, names, maximized)
    object.__setattr__(front, "_problem", problem)
    return front


def _drawn(box: Box, centre: Tensor, count: int, seed: int) -> Tensor:
    """Uniform points in the box, or as much of it as lies near the centre."""
    reach = 1 + centre.abs()
    lower = box.lower.where(box.lower.isfinite(), centre - reach)
    upper = box.upper.where(box.upper.isfinite(), centre + reach)
    shares = like(np.random.default_rng([1, seed]).random((count, len(centre))), centre)
    return box.clamp(lower.lerp(upper, shares))
