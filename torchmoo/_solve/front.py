"""`pareto_front`: our heuristic for covering a front with AccG.

Independent starts cluster. So find the ends with lopsided weighted sums, then restart AccG
between and beyond neighbours, keeping the best subset after each round.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from tqdm.auto import tqdm

from torchmoo._options import check_ranges
from torchmoo._solve.batch_step import Settings
from torchmoo._solve.descent import descend
from torchmoo._solve.objective import Function, Objective, as_rows, values_and_jacobian
from torchmoo._solve.subset import best_subset, unit_scaled

_SETTINGS = Settings("accg", restart=True, backtracking=True)
_TOLERANCE = 1e-11  # of objectives that are scaled to a range of about 1
_LANDING = (
    3,
    5,
    10,
    20,
    50,
)  # steps in each leg from far away; the step size may grow between legs
_ROUNDS, _ROUND_STEPS, _POLISH_STEPS = 14, 8, 60
_GROWTH = 2
_LEAST_WEIGHT = 1e-6  # keeps an end off the weakly optimal points beside it
_MARGIN = 0.05  # how far past the worst known values the search may go
_RUNAWAY = 0.1  # an end that still moves by this share of the range has no end


@dataclass(frozen=True)
class Front:
    """Non-dominated points, in order of the first objective."""

    x: Tensor
    values: Tensor


class _Points(NamedTuple):
    x: Tensor
    values: Tensor
    size: Tensor  # a step size that worked there

    def take(self, rows: Tensor | NDArray[np.intp] | slice) -> "_Points":
        return _Points(*(column[rows] for column in self))

    def array(self) -> NDArray[np.float64]:
        return self.values.cpu().double().numpy()


@torch.no_grad()
def pareto_front(
    f: Function,
    x0: Tensor | ArrayLike,
    points: int = 50,
    *,
    vectorized: bool = False,
    progress: bool = False,
) -> Front:
    """Find up to ``points`` well-spread points of the Pareto front of a smooth ``f``.

    The search is local, and the same at every call. A front without an end is cut off at
    the worst values among the starts.

    Args:
        f: maps a point ``(n,)`` to two or more values, with torch operations.
        x0: one start ``(n,)`` or many ``(starts, n)``.
        points: the most points to return.
        vectorized: ``f`` maps a batch ``(batch, n)`` to ``(batch, m)``.
        progress: show a progress bar.

    Example:
        >>> front = pareto_front(lambda x: [x[0] ** 2, (x[0] - 1) ** 2], [3.0], points=20)
        >>> len(front.x), front.values[[0, -1]].round(decimals=3).tolist()
        (20, [[0.0, 1.0], [1.0, 0.0]])
    """
    check_ranges({"points": points})
    search = _Search(Objective(f, vectorized), as_rows("x0", x0))
    population = max(points, 20)  # gaps are found between neighbours, so a few are too few
    with tqdm(total=_ROUNDS + 2, disable=not progress, unit="round") as bar:
        front = search.land(population)
        bar.update()
        for _ in range(_ROUNDS):
            grown = _join(front, search.offspring(front, 2 * population))
            front = search.best(_join(search.descend(grown, _ROUND_STEPS), front), population)
            bar.update()
        front = search.best(_join(search.descend(front, _POLISH_STEPS), front), points)
        bar.update()
    front = front.take(front.values[:, 0].argsort())
    return Front(front.x, front.values)


class _Search:
    def __init__(self, objective: Objective, x0: Tensor) -> None:
        self._objective = objective
        self._random = np.random.default_rng(0)
        values, jacobian = values_and_jacobian(objective, x0, torch.arange(len(x0)))
        if values.shape[1] < 2:
            raise ValueError("A front needs two objectives or more. For one, use minimize.")
        usable = values.isfinite().all(1) & jacobian.isfinite().flatten(1).all(1)
        if not usable.any():
            raise ValueError("f or its gradient is NaN or infinite at every start.")
        x0, values, norms = x0[usable], values[usable], jacobian[usable].norm(dim=2)

        # Until the front's extent is known, an objective's unit is its change over the region.
        length = 1 + x0.norm(dim=1).median()
        self._unit = _positive(norms.amax(0) * length)
        self._limit = values.amax(0)
        self._starts = _Points(x0, values, length.square().expand(len(x0)))

    def land(self, count: int) -> _Points:
        """A first front, from the starts, the ends, and random weighted sums."""
        front = self._starts
        for steps in _LANDING:
            front = self.descend(front, steps)
        landed = front = front.take(best_subset(front.array(), count))

        objectives = front.values.shape[1]
        ends = np.full((objectives, objectives), _LEAST_WEIGHT) + np.eye(objectives)
        mixes = self._random.dirichlet(np.ones(objectives), count)
        weights = torch.from_numpy(np.concatenate([ends, mixes])).to(front.x)
        sums = front.take((front.values / self._unit @ weights.T).argmin(0))
        for steps in (*_LANDING, sum(_LANDING)):
            halfway, sums = sums, self.descend(sums, steps, weights)

        front = _join(sums, landed)
        extent = front.values.amax(0) - front.values.amin(0)
        motion = ((sums.values - halfway.values) / _positive(extent)).amax(1)[:objectives]
        settled = sums.values[:objectives][motion < _RUNAWAY]
        worst = torch.cat([settled, landed.values, self._limit[None]]).amax(0)
        self._limit = worst + _MARGIN * (worst - front.values.amin(0))
        front = self.best(front, count)

        extent = front.values.amax(0) - front.values.amin(0)
        unit = torch.where(extent > 1e-6 * self._unit, extent, self._unit)
        front = front._replace(size=front.size * (unit / self._unit).max())
        self._unit = unit
        return front

    def descend(self, points: _Points, steps: int, weights: Tensor | None = None) -> _Points:
        """Run AccG on the objectives, or on one weighted sum of them for each point."""

        def scaled(x: Tensor, rows: Tensor) -> Tensor:
            values = self._objective(x) / self._unit
            return values if weights is None else (values * weights[rows]).sum(1, keepdim=True)

        start = scaled(points.x, torch.arange(len(points.x)))
        result = descend(
            scaled,
            points.x,
            start,
            _GROWTH * points.size,
            _SETTINGS,
            max_iter=steps,
            tol=_TOLERANCE,
        )
        # A point that stopped at once has learnt nothing about its step size.
        size = torch.where(result.iterations > 1, result.step_size, points.size)
        return _Points(result.x, self._objective(result.x), size)

    def offspring(self, front: _Points, count: int) -> _Points:
        """New points on the lines through neighbours, most of them in the widest gaps."""
        if len(front.x) == 1:
            return front.take(slice(0))
        scaled = unit_scaled(front.array())
        distance = np.linalg.norm(scaled[:, None] - scaled, axis=2)
        nearest = distance.argsort(1)[:, 1 : 2 * scaled.shape[1] + 1]
        first = np.arange(len(scaled)).repeat(nearest.shape[1])
        second = nearest.ravel()
        width = distance[first, second] + 1e-12
        pairs = self._random.choice(len(width), count, p=width / width.sum())
        a, b = front.take(first[pairs]), front.take(second[pairs])
        share = torch.from_numpy(self._random.uniform(-0.5, 1, (count, 1))).to(front.x)
        x = torch.lerp(a.x, b.x, share)
        return _Points(x, self._objective(x), a.size.minimum(b.size))

    def best(self, points: _Points, count: int) -> _Points:
        points = points.take(((points.values <= self._limit) & points.values.isfinite()).all(1))
        return points.take(best_subset(points.array(), count))


def _join(first: _Points, second: _Points) -> _Points:
    return _Points(*(torch.cat(pair) for pair in zip(first, second, strict=True)))


def _positive(sizes: Tensor) -> Tensor:
    return torch.where(sizes > 0, sizes, 1.0)
