"""Our heuristic for covering a front: propose many points, and descend from the promising ones.

The search has three phases, `first_front`, `grow` and `polish`. Survivors are chosen by
hypervolume, as in SMS-EMOA (Beume et al., 2007).
"""

from collections.abc import Callable
from typing import Any

import moocore
import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from torchmoo._basics.tensors import Array
from torchmoo._solve import subset
from torchmoo._solve.bundle import bundle_descent
from torchmoo._solve.ends import AUGMENTATION, NEGLIGIBLE, Verdict, settled_ends, still_falls
from torchmoo._solve.feasible import feasible_starts, mutated
from torchmoo._solve.host_problem import HostProblem, Points, join
from torchmoo._solve.region import INDISTINCT
from torchmoo._solve.target_descent import Proposal, descend

# The new points in each round, as a share of the population. Among fewer newcomers the choice of
# the best is more exact, so late rounds have few.
_NEWCOMERS = (1.0,) * 6 + (0.5, 0.5, 0.25, 0.25, 0.1, 0.1, 0.1)
# Budgets of steps. A start has far to go, a proposal is near the front, and an end may lie at the
# far end of a flat valley.
_FIRST_STEPS, _ROUND_STEPS, _END_STEPS, _BUNDLE_STEPS = 35, 8, 3000, 200
_MARGIN = 0.05  # how far past the worst known values an open front may go
_SPANNED = 0.1  # of an open end's fall; if the starts leave less, they say how far the user cares
_MUTANTS = 6  # for each point of the population; they cost no gradient
_FAR = 1e6  # times an objective's size at the starts, beyond which it may have run off
_LEAST_SIZE = 1e-3  # of a new point's steps; its parents' may have shrunk at a kink
_NEW_BASIN, _QUANTILE = 0.02, 0.75  # of the front's extent, gained by a quarter of the points
_FREE_ROUNDS = 2.5  # times as many, since rounds without bounds or constraints cost far less
_LEAST_UNIT = 1e-30  # of an objective's first unit; a front that is narrower has collapsed
_LEAST_GAP = 1e-12  # so that neighbours can be drawn even if all coincide
_COMPARED = 200  # points at most, where each is compared with every other
_SAMPLE = 5  # points, at which the variables' scales are learnt
_TILT = 0.01  # of the other objectives in each, as in the augmented Chebyshev scalarization
_AT_KINKS = 1e-4  # the augmentation: there any small one finds the end, and a smaller costs digits
_POLISHED = 1e-4  # of the front's extent; a mean gain below it ends the descent
_UNFINISHED = 2e-4  # of the front's extent, which one more step still promised


class FrontSearch:
    """Keeps a population of ``count`` points."""

    _polish_steps: tuple[int, ...] = 30, 60, 120  # doubling, for as long as they gain

    def __init__(self, host: HostProblem, count: int, effort: float, seed: int) -> None:
        self._host, self._m, self._count, self._effort = host, host.m, count, effort
        self._random = np.random.default_rng([0, seed])
        self._is_bounded = host.problem.box.is_bounded
        self._has_many_objectives = self._m > subset.MOST_FOR_HYPERVOLUME
        multiple = _FREE_ROUNDS if host.problem.is_free else 2 if self._has_many_objectives else 1
        self.rounds = max(1, round(len(_NEWCOMERS) * effort * multiple))
        self.verdicts: list[Verdict] = []  # on each objective's end
        self.unfinished = 0  # points that the polish left far from critical
        # A front without an end is cut where it is past both of these.
        self._worst, self._floor = np.full(self._m, np.inf), np.full(self._m, -np.inf)

    def first_front(self, starts: Points, jacobian: Array) -> Points:
        """Descend from the starts, follow each end, and cut the front where it has none."""
        m, host = self._m, self._host
        # Until the front's extent is known, an objective's unit is its change over the region.
        reach = host.units.box + (not self._is_bounded) * abs(starts.x).mean(0)
        norms = np.linalg.norm(jacobian[:, :m] * reach, axis=2)
        host.units.objectives = _positive(np.median(norms, axis=0), _positive(norms.max(0), 1))
        first_unit, self._least_unit = self._unit, _LEAST_UNIT * self._unit
        self._far = _FAR * (abs(starts.values[:, :m]).max(0) + self._unit)
        self._learn_units(starts)
        starts = feasible_starts(host, starts, self._random, self._effort)
        descended = self._descend_from(starts)
        front = self._eligible(join(descended, starts))
        ends = self._follow_ends(front, starts)
        if set(self.verdicts) != {"settled"} and not self._is_bounded:
            known = self._eligible(join(descended.take(range(len(starts.x))), starts))
            if "unbounded" in self.verdicts:  # so the other ends were followed in huge units
                host.units.objectives = first_unit
                ends = self._follow_ends(known, starts)
            self._cut_open_ends(front, ends, known.values[:, :m])
        return self._best(join(front, ends), self._count)

    def _descend_from(self, starts: Points) -> Points:
        """Toward the front from each start; and on weighted sums, for the ends and at random."""
        shares = self._random.dirichlet(np.ones(self._m), self._count)
        sums = self._sums(starts, np.concatenate([AUGMENTATION + np.eye(self._m), shares]))
        proposal = _merged(self._toward(starts), sums)
        halfway = descend(self._host, proposal, _FIRST_STEPS)  # the momentum restarts there
        return descend(self._host, proposal._replace(points=halfway), _FIRST_STEPS)

    def _follow_ends(self, front: Points, starts: Points) -> Points:
        self._learn_units(best := self._best(front, self._count))
        ends, self.verdicts = settled_ends(self._host, best, round(self._effort * _END_STEPS))
        for column in np.flatnonzero(self._is_far(ends)).tolist():
            start = starts.take([starts.values[:, column].argmin()])
            if still_falls(self._host, start, ends.take([column]), column):
                self.verdicts[column] = "unbounded"
        return ends

    def _is_far(self, points: Points) -> NDArray[np.bool_]:
        return np.asarray((abs(self._objectives(points)) > self._far).any(1) & ~self._is_bounded)

    def grow(self, front: Points, advance: Callable[[int], object]) -> Points:
        """In a new basin, the rounds start over. ``advance`` hears how many more are done."""
        done, spare = 0, 2 * self.rounds
        while done < self.rounds:
            if done in (0, self.rounds // 3):  # by then the points have spread over the front
                self._learn_units(front)
            newcomers = _NEWCOMERS[done * len(_NEWCOMERS) // self.rounds]
            before, front = front, self._round(front, newcomers)
            repeated = min(done + 1, spare) if self._is_new_basin(before, front) else 0
            done, spare = done + 1 - repeated, spare - repeated
            advance(1 - repeated)
        return front

    def polish(self, front: Points, count: int) -> Points:
        """Descend as far as it goes, and keep ``count`` points."""
        polished = front
        for steps in self._polish_steps:
            before = polished
            polished = descend(self._host, self._toward(before), steps)
            if ((before.values - polished.values)[:, : self._m] / self._unit).mean() < _POLISHED:
                break
        front = self._best(join(polished, front), count)
        ends = self._sums(front, _AT_KINKS + np.eye(self._m))
        proposal = _merged(self._toward(front), ends._replace(mix=ends.mix / _AT_KINKS))
        steps = max(1, round(self._effort * _BUNDLE_STEPS))
        polished, promised = bundle_descent(self._host, proposal, steps)
        self.unfinished = int((promised[: len(front.x)] > _UNFINISHED).sum())
        return self._best(join(polished, front), count)

    def better_of(self, front: Points, starts: Points, count: int) -> Points:
        """The starts themselves, if they are a front that the search has not surely bettered."""
        starts = starts.take(self._host.is_feasible(starts))
        if len(starts.x):
            starts = starts.take(subset.best_subset(self._objectives(starts), count))
        values = self._objectives(front), self._objectives(starts)
        return front if len(starts.x) < 2 or subset.is_better(*values) else starts

    def has_run_off(self, front: Points) -> bool:
        return not self._is_bounded and bool((self._objectives(front) < -self._far).any())

    @property
    def _unit(self) -> Array:
        return self._host.units.objectives

    def _objectives(self, points: Points) -> Array:
        return points.values[:, : self._m]

    def _learn_units(self, points: Points) -> None:
        self._host.units.learn(self._random.permutation(points.x)[:_SAMPLE], self._random)

    def _round(self, front: Points, newcomers: float) -> Points:
        """One round: into the gaps, past the ends, and in a box also to other basins."""
        count = max(1, round(newcomers * self._count))
        proposals = [
            self._toward(front),
            self._between_neighbours(front, 2 * count),
            self._sums(front, AUGMENTATION + np.eye(self._m)),
        ]
        if self._has_many_objectives:  # each objective's worst point, on the sum of the others
            sums = self._sums(front, AUGMENTATION + 1 - np.eye(self._m))
            proposals.append(
                sums._replace(points=front.take(subset.corners_of(self._objectives(front))))
            )
        if self._is_bounded:
            proposals.append(self._mutants(front, count))
        descended = descend(self._host, proposal := _merged(*proposals), _ROUND_STEPS)
        return self._best(join(descended, proposal.points), self._count)

    def _is_new_basin(self, before: Points, after: Points) -> bool:
        """Whether mutants have reached a better basin, so that there may be more."""
        if not self._is_bounded:
            return False
        old, new = (points.values[:_COMPARED, : self._m] / self._unit for points in (before, after))
        return bool(np.quantile((old[:, None] - new).min(2).max(1), _QUANTILE) > _NEW_BASIN)

    def _best(self, points: Points, count: int) -> Points:
        """The ``count`` best points. Their extent becomes the objectives' unit."""
        points = self._without_weak_ends(self._eligible(points))
        best = points.take(subset.best_subset(self._objectives(points), count, proper=True))
        extent = np.ptp(self._objectives(best), axis=0)
        rounding = INDISTINCT * self._host.problem.eps * abs(self._objectives(best)).max(0)
        is_real = extent > rounding + self._least_unit
        self._host.units.objectives = np.where(is_real, extent, self._unit)
        return best

    def _without_weak_ends(self, points: Points) -> Points:
        """Drop an end that leads by rounding or by the constraints' tolerance, at a real cost."""
        points = points.take(moocore.is_nondominated(self._objectives(points)))
        values = self._objectives(points)
        ties = AUGMENTATION * np.minimum(abs(values), self._unit)
        ties += self._host.gain_from_tolerance(points)
        rows = np.flatnonzero((values - ties <= values.min(0)).any(1))
        gains = values[rows, None] - values
        is_no_worse = (gains + ties[rows, None]).min(2) >= 0
        beats = is_no_worse & ((gains / self._unit).max(2) > NEGLIGIBLE)
        return points.take(np.delete(np.arange(len(values)), rows[beats.any(1)]))

    def _cut_open_ends(self, front: Points, ends: Points, known: Array) -> None:
        """At the worst ``known`` values if they span most of the fall, or else near its end."""
        verdicts, least = np.array(self.verdicts), self._objectives(ends).diagonal()
        known = np.concatenate([known, ends.values[verdicts == "settled", : self._m]])
        self._worst = known.max(0) + _MARGIN * np.ptp(known, axis=0)
        if "unbounded" in verdicts:
            self._floor[verdicts == "unbounded"] = np.inf
            return
        values, fall = self._objectives(front), known.max(0) - least
        is_spanned = values[(values <= self._worst).all(1)].min(0) - least < _SPANNED * fall
        self._floor[verdicts == "open"] = (least + NEGLIGIBLE * fall)[verdicts == "open"]
        self._floor[is_spanned & (verdicts != "settled")] = np.inf

    def _is_eligible(self, points: Points) -> NDArray[np.bool_]:
        values = self._objectives(points)
        is_worse: NDArray[np.bool_] = values > self._worst
        is_cut = ((is_worse.sum(1, keepdims=True) > is_worse) & (values < self._floor)).sum(1) > 0
        return np.asarray(self._host.is_feasible(points) & ~is_cut)

    def _eligible(self, points: Points) -> Points:
        return points.take(self._is_eligible(points))

    def _toward(self, points: Points, targets: Array | None = None) -> Proposal:
        """By default, the points' own values. The tilt lets others fall where one cannot."""
        targets = (points.values if targets is None else targets)[:, : self._m]
        mix = (np.eye(self._m) + _TILT * (self._m > 2)) / self._unit
        return Proposal(points, np.broadcast_to(mix, (len(targets), *mix.shape)), targets @ mix.T)

    def _drawn_neighbours(self, front: Points, count: int) -> tuple[Points, Points]:
        """Pairs of neighbours, each drawn in proportion to the gap between them."""
        first, second, widths = _neighbours(
            subset.unit_scaled(self._objectives(front)), self._random
        )
        drawn = self._random.choice(len(widths), count, p=widths / widths.sum())
        return front.take(first[drawn]), front.take(second[drawn])

    def _between_neighbours(self, front: Points, count: int) -> Proposal:
        """Points on the lines through neighbours, most of them in the widest gaps."""
        if len(front.x) == 1:
            return self._toward(front)
        a, b = self._drawn_neighbours(front, count)
        share = self._random.uniform(-0.5, 1, (count, 1))
        size = np.minimum(a.size, b.size).clip(min=_LEAST_SIZE)
        points = self._host.evaluate(a.x + share * (b.x - a.x), size)
        return self._toward(points, a.values + share * (b.values - a.values))

    def _sums(self, points: Points, shares: Array) -> Proposal:
        """Each weighted sum, from the point that is best in it."""
        weights = shares / self._unit
        best = points.take((self._objectives(points) @ weights.T).argmin(0))
        return Proposal(best, weights[:, None, :].repeat(self._m, 1), np.zeros_like(weights))

    def _mutants(self, front: Points, count: int) -> Proposal:
        host, m = self._host, self._m
        drawn = self._random.integers(len(front.x), size=(2, _MUTANTS * self._count))
        parents, others = map(front.take, drawn)
        x = mutated(host, parents.x, others.x, self._random)
        mutants = host.evaluate(x, np.maximum(parents.size, others.size))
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
        return self._toward(chosen, ideal + self._unit * ray)


def _merged(*proposals: Proposal) -> Proposal:
    points, mixes, targets = zip(*proposals, strict=True)
    return Proposal(join(*points), np.concatenate(mixes), np.concatenate(targets))


def _neighbours(scaled: Array, random: np.random.Generator) -> tuple[Any, Any, Array]:
    """Pairs of rows, and their distances. A spanning tree adds those across the widest gaps."""
    ranks = range(2, min(2 * scaled.shape[1] + 1, len(scaled)) + 1)  # the first is the point
    distances, nearest = KDTree(scaled).query(scaled, ranks)
    some = random.permutation(len(scaled))[:_COMPARED]
    tree = minimum_spanning_tree(cdist(scaled[some], scaled[some])).tocoo()
    first = np.concatenate([np.arange(len(scaled)).repeat(len(ranks)), some[tree.row]])
    second = np.concatenate([nearest.ravel(), some[tree.col]])
    return first, second, np.concatenate([distances.ravel(), tree.data]) + _LEAST_GAP


def _positive(sizes: Array, otherwise: Array | float) -> Array:
    return np.where(sizes > 0, sizes, otherwise)
