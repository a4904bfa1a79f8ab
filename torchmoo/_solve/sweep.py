"""The search for problems with many active constraints: one solve for each point.

There, a step of the batched descent costs as much as one of SLSQP's, and gains far less. So the
targets are chosen first, and each is solved by the ε-constraint method, from between its
neighbours.
"""

from collections.abc import Callable

import numpy as np

from torchmoo._basics.tensors import Array
from torchmoo._solve.constraints import FEASIBLE
from torchmoo._solve.ends import AUGMENTATION
from torchmoo._solve.front_search import FrontSearch
from torchmoo._solve.host_problem import Points, join
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.scalarized import MOST_FOR_SLSQP, STEPS, scalarized
from torchmoo._solve.subset import best_subset, ends_of

_MANY = 16  # With more constraints active at once, this search is the faster one.
_CANDIDATES = 10  # For each point that is wanted. They cost no call of f.
_GROWTH = 3  # Of the points in a round. The nearer its neighbours are, the sooner a solve ends.


class Sweep(FrontSearch):
    _polish_steps = ()

    @staticmethod
    def may_suit(problem: SmoothProblem) -> bool:
        variables = len(problem.box.lower)
        constraints = problem.start_values.shape[1] - problem.m
        return min(variables, constraints) > _MANY and variables <= MOST_FOR_SLSQP

    @staticmethod
    def suits(problem: SmoothProblem, front: Points) -> bool:
        is_active = problem.excess(front.values) > -FEASIBLE
        return bool(is_active.sum(1).max() > _MANY)

    def grow(self, front: Points, advance: Callable[[int], object]) -> Points:
        """From the ends alone, each round multiplies the points until there are enough."""
        grown = front.take(np.unique(ends_of(self._objectives(front))))
        for _ in range(self.rounds):
            if 1 < len(grown.x) < self._count:
                grown = self._filled(grown, min(_GROWTH * len(grown.x), self._count))
            advance(1)
        return self._best(join(front, grown), self._count)

    def _descend_from(self, starts: Points) -> Points:
        no_caps = np.full((len(starts.x), self._m), np.inf)
        return self._solved(starts, no_caps)

    def _filled(self, front: Points, count: int) -> Points:
        left, right = self._drawn_neighbours(front, _CANDIDATES * count)
        share = self._random.random((_CANDIDATES * count, 1))
        between = Points(*(a + share * (b - a) for a, b in zip(left, right, strict=True)))
        pool = join(front, between)
        rows = best_subset(self._objectives(pool), count)
        chosen = pool.take(rows[rows >= len(front.x)])
        if not len(chosen.x):
            return front
        caps = self._objectives(chosen).copy()
        caps[:, -1] = np.inf
        starts = self._host.evaluate(chosen.x, chosen.step_size, newton_steps=0)
        return self._best(join(front, self._solved(starts, caps)), count)

    def _solved(self, starts: Points, caps: Array) -> Points:
        """From each start, lower the objectives that have no cap."""
        weights = (AUGMENTATION + np.isinf(caps)) / self._unit
        budget = round(self._effort * STEPS)
        solved = []
        for row in range(len(caps)):
            point, _ = scalarized(self._host, starts.take([row]), weights[row], caps[row], budget)
            solved.append(point)
        return join(*solved)
