"""Our heuristic for covering a front: propose many points, descend from the promising ones."""

import moocore
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from torchmoo._autodiff.vectors import Array
from torchmoo._solve.pursuit import Points, Pursuit, join
from torchmoo._solve.region import FEASIBLE, no_feasible_point
from torchmoo._solve.subset import best_subset, unit_scaled

_LANDING_STEPS = 35  # twice over, to see which ends have settled
_ROUND_STEPS, _POLISH_STEPS = 8, 30
_LEAST_WEIGHT = 1e-6  # keeps an end off the weakly optimal points beside it
_MARGIN = 0.05  # how far past the worst known values the search may go
_RUNAWAY = 0.02  # an end that still moves by this share of the range has no end
_MUTANTS = 6  # for each point of the population; they cost no gradient


class Search:
    """Keeps ``count`` points. A proposal is points, with the mix and the target of each."""

    def __init__(self, pursuit: Pursuit, starts: Points, jacobian: Array, count: int) -> None:
        self._pursuit, self._m, self._count = pursuit, pursuit.m, count
        self._random = np.random.default_rng(0)
        self._is_closed = pursuit.program.box.is_closed
        # Until the front's extent is known, an objective's unit is its change over the region.
        self.length = 1 if self._is_closed else 1 + np.median(np.linalg.norm(starts.x, axis=1))
        norms = np.linalg.norm(jacobian[:, : self._m], axis=2)
        self._unit = _positive(np.median(norms, axis=0), _positive(norms.max(0), 1)) * self.length
        self._first_unit = self._unit
        # A constraint in tiny units would hold everywhere to within an absolute tolerance.
        self._slack = FEASIBLE * abs(starts.values[:, self._m :]).mean(0).clip(max=1)
        self._limit = np.full(self._m, np.inf)
        self._starts = starts._replace(size=np.full_like(starts.size, self.length**2))

    def land(self) -> Points:
        """A first front, from the starts, lopsided weighted sums for the ends, and random ones."""
        m, starts = self._m, self._feasible_starts()
        mixes = self._random.dirichlet(np.ones(m), self._count)
        weights = np.concatenate([_LEAST_WEIGHT + np.eye(m), mixes]) / self._unit
        sums = starts.take((starts.values[:, :m] @ weights.T).argmin(0))
        mix, targets = self._own_targets(starts)
        mix = np.concatenate([weights[:, None, :].repeat(m, 1), mix])
        targets = np.concatenate([np.zeros_like(weights), targets])
        halfway = self._pursuit(join(sums, starts), mix, targets, _LANDING_STEPS)
        front = self._pursuit(halfway, mix, targets, _LANDING_STEPS)

        if not self._is_closed:
            ends, landed = front.values[:m, :m], front.values[len(weights) :, :m]
            extent = _positive(np.ptp(np.concatenate([ends, landed]), axis=0), 1)
            motion = ((ends - halfway.values[:m, :m]) / extent).max(1)
            settled = np.concatenate([ends[motion < _RUNAWAY], landed, starts.values[:, :m]])
            self._limit = settled.max(0) + _MARGIN * np.ptp(settled, axis=0)
        return self.best(front, self._count)

    def grow(self, front: Points, boldness: float) -> Points:
        """One round: into the gaps, past the ends, and in a box also to other basins.

        Late rounds are less bold: among fewer newcomers, the choice of the best is more exact.
        """
        count = max(1, round(boldness * self._count))
        front = self._with_new_unit(front)
        proposals = [
            (front, *self._own_targets(front)),
            self._between_neighbours(front, 2 * count),
            self._ends(front),
        ]
        if self._is_closed:
            proposals.append(self._explorers(front, count))
        points, mixes, targets = zip(*proposals, strict=True)
        start = join(*points)
        found = self._pursuit(start, np.concatenate(mixes), np.concatenate(targets), _ROUND_STEPS)
        return self.best(join(found, start), self._count)

    def polish(self, front: Points, count: int) -> Points:
        found = self._pursuit(front, *self._own_targets(front), _POLISH_STEPS)
        return self.best(join(found, front), count)

    def best(self, points: Points, count: int) -> Points:
        points = points.take(self._is_eligible(points))
        return points.take(best_subset(points.values[:, : self._m], count))

    def _feasible_starts(self) -> Points:
        is_outside = (self._starts.values[:, self._m :] > 0).any(1)
        inside, outside = self._starts.take(~is_outside), self._starts.take(is_outside)
        starts = join(inside, self._pursuit.restore(outside)._replace(size=outside.size))
        if not self._is_eligible(starts).any():
            raise no_feasible_point(np.nanmin(starts.values[:, self._m :].max(1, initial=0)))
        return starts.take(self._is_eligible(starts))

    def _is_eligible(self, points: Points) -> NDArray[np.bool_]:
        objectives, constraints = np.split(points.values, [self._m], axis=1)
        is_sound = np.isfinite(points.values).all(1) & (constraints <= self._slack).all(1)
        return np.asarray(is_sound & (objectives <= self._limit).all(1))

    def _with_new_unit(self, front: Points) -> Points:
        extent = np.ptp(front.values[:, : self._m], axis=0)
        before = self._unit
        self._unit = np.where(extent > 1e-6 * self._first_unit, extent, before)
        return front._replace(size=front.size * (self._unit / before).max())

    def _toward(self, values: Array) -> tuple[Array, Array]:
        mix = np.broadcast_to(np.diag(1 / self._unit), (len(values), self._m, self._m))
        return mix, values[:, : self._m] / self._unit

    def _own_targets(self, points: Points) -> tuple[Array, Array]:
        return self._toward(points.values)

    def _between_neighbours(self, front: Points, count: int) -> tuple[Points, Array, Array]:
        """Points on the lines through neighbours, most of them in the widest gaps."""
        if len(front.x) == 1:
            return front, *self._own_targets(front)
        scaled = unit_scaled(front.values[:, : self._m])
        neighbours = range(2, min(2 * self._m + 1, len(scaled)) + 1)  # the first is the point
        distance, nearest = KDTree(scaled).query(scaled, neighbours)
        width = distance.ravel() + 1e-12
        pairs = self._random.choice(len(width), count, p=width / width.sum())
        a, b = front.take(pairs // nearest.shape[1]), front.take(nearest.ravel()[pairs])
        share = self._random.uniform(-0.5, 1, (len(pairs), 1))
        points = self._pursuit.points(a.x + share * (b.x - a.x), np.minimum(a.size, b.size))
        return points, *self._toward(a.values + share * (b.values - a.values))

    def _ends(self, front: Points) -> tuple[Points, Array, Array]:
        """Each objective's best point, on a lopsided sum again."""
        weights = (_LEAST_WEIGHT + np.eye(self._m)) / self._unit
        ends = front.take(front.values[:, : self._m].argmin(0))
        return ends, weights[:, None, :].repeat(self._m, 1), np.zeros_like(weights)

    def _explorers(self, front: Points, count: int) -> tuple[Points, Array, Array]:
        """Points of the front with a few variables drawn afresh, or taken from another point."""
        random, pursuit, m = self._random, self._pursuit, self._m
        drawn = random.integers(len(front.x), size=(2, _MUTANTS * self._count))
        parents, others = map(front.take, drawn)
        shape = parents.x.shape
        # A little beyond the box, so that its faces are drawn too.
        fresh = pursuit.lower + pursuit.widths * random.uniform(-0.1, 1.1, shape)
        fresh = np.where(random.random((shape[0], 1)) < 0.25, others.x, fresh)
        lots = random.random(shape)
        rate = random.choice([0, 0, 1 / shape[1], 0.5], (shape[0], 1))
        changed = lots <= np.maximum(rate, lots.min(1, keepdims=True))
        size = np.maximum(parents.size, others.size)
        mutants = pursuit.points(np.where(changed, fresh, parents.x), size)
        mutants = mutants.take(np.isfinite(mutants.values).all(1))

        # Descend from those that are good as they stand, and from a sample of the others.
        rows = np.flatnonzero(self._is_eligible(mutants))
        pool = np.concatenate([front.values, mutants.values[rows]])[:, :m]
        good = rows[moocore.is_nondominated(pool)[len(front.x) :]]
        chosen = mutants.take(np.union1d(good[:count], np.arange(len(mutants.x))[:count]))
        # A dominated point's own diagonal may pass the front by, so aim along its ray instead.
        ideal = front.values[:, :m].min(0)
        ray = (chosen.values[:, :m] - ideal) / self._unit
        ray /= ray.max(1, keepdims=True).clip(min=1)
        return chosen, *self._toward(ideal + self._unit * ray)


def _positive(sizes: Array, otherwise: Array | float) -> Array:
    return np.where(sizes > 0, sizes, otherwise)
