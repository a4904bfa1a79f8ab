"""The search for problems with many active constraints: one solve for each point.

There, a step of the batched descent costs as much as one of SLSQP's, and gains far less. So the
targets are chosen first, and each is solved by the ε-constraint method, from between its
neighbours.
"""

from collections.abc import Callable

import numpy as np

from torchmoo._basics.tensors import Array
from torchmoo._solve.ends import AUGMENTATION
from torchmoo._solve.front_search import FrontSearch
from torchmoo._solve.host_problem import Points, join
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.region import FEASIBLE
from torchmoo._solve.scalarized import MOST_FOR_SLSQP, STEPS, scalarized
from torchmoo._solve.subset import best_subset, ends_of

_MANY = 16  # constraints that are active at once
_CANDIDATES = 10  # for each point wanted; they cost no call of f
_GROWTH = 3  # of the points in a round; the nearer its neighbours, the sooner a solve ends


class Sweep(FrontSearch):
    _polish_steps = ()

    @staticmethod
    def may_suit(problem: SmoothProblem) -> bool:
        n, constraints = len(problem.box.lower), problem.start_values.shape[1] - problem.m
        return min(n, constraints) > _MANY and n <= MOST_FOR_SLSQP

    @staticmethod
    def suits(problem: SmoothProblem, front: Points) -> bool:
        return bool((problem.excess(front.values) > -FEASIBLE).sum(1).max() > _MANY)

    def _descend_from(self, starts: Points) -> Points:
        return self._solved(starts, np.full((len(starts.x), self._m), np.inf))

    def grow(self, front: Points, advance: Callable[[int], object]) -> Points:
        """From the ends alone, each round multiplies the points until there are enough."""
        first, front = front, front.take(np.unique(ends_of(self._objectives(front))))
        for _ in range(self.rounds):
            if 1 < len(front.x) < self._count:
                front = self._filled(front, min(_GROWTH * len(front.x), self._count))
            advance(1)
        return self._best(join(first, front), self._count)

    def _filled(self, front: Points, count: int) -> Points:
        ends = self._drawn_neighbours(front, _CANDIDATES * count)
        share = self._random.random((_CANDIDATES * count, 1))
        pool = join(front, Points(*(a + share * (b - a) for a, b in zip(*ends, strict=True))))
        rows = best_subset(self._objectives(pool), count)
        chosen = pool.take(rows[rows >= len(front.x)])
        if not len(chosen.x):
            return front
        caps = self._objectives(chosen).copy()
        caps[:, -1] = np.inf
        solved = self._solved(self._host.evaluate(chosen.x, chosen.size, 0), caps)
        return self._best(join(front, solved), count)

    def _solved(self, starts: Points, caps: Array) -> Points:
        weights, budget = (AUGMENTATION + np.isinf(caps)) / self._unit, round(self._effort * STEPS)
        each = (
            scalarized(self._host, starts.take([row]), weights[row], cap, budget)[0]
            for row, cap in enumerate(caps)
        )
        return join(*each)
