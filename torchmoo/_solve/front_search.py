"""Our heuristic for covering a front: propose many points, and descend from the promising ones.

The search has three phases, `first_front`, `grow` and `polish`. Survivors are chosen by
hypervolume, as in SMS-EMOA (Beume et al., 2007).
"""

from collections.abc import Callable

import moocore
import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from torchmoo._basics.tensors import Array, Indices, Mask
from torchmoo._solve import subset
from torchmoo._solve.bundle import bundle_descent
from torchmoo._solve.ends import AUGMENTATION, NEGLIGIBLE, Verdict, settled_ends, still_falls
from torchmoo._solve.feasible import feasible_starts, mutated
from torchmoo._solve.host_problem import HostProblem, Points, join
from torchmoo._solve.problem import INDISTINCT
from torchmoo._solve.target_descent import Proposal, descend

# The new points in each round, as a share of the population. Among fewer newcomers the choice of
# the best is more exact, so late rounds have few.
_NEWCOMERS = (1.0,) * 6 + (0.5, 0.5, 0.25, 0.25, 0.1, 0.1, 0.1)
_UNCONSTRAINED_ROUNDS = 2.5  # Times as many, since those rounds cost far less.
_MANY_OBJECTIVES_ROUNDS = 2  # Times as many, since there is more front to cover.
_MUTANTS = 6  # For each point of the population. They cost no gradient.

# These are budgets of steps.
_FIRST_STEPS = 35  # A start has far to go.
_ROUND_STEPS = 8  # A proposal is near the front.
_END_STEPS = 3000  # An end may lie at the far end of a flat valley.
_BUNDLE_STEPS = 200

# These are shares of the front's extent.
_MARGIN = 0.05  # An open front may go so far past the worst known values.
_NEW_BASIN = 0.02  # If a quarter of the points gain so much in a round, they are in a new basin.
_POLISHED = 1e-4  # A smaller mean gain ends the descent.
_UNFINISHED = 2e-4  # A point is unfinished if one more step still promised so much.

_QUANTILE = 0.75  # It leaves that quarter of the points above it.
_SPANNED = 0.1  # If the starts leave less of an open end's fall, they say how far the user cares.
_FAR = 1e6  # An objective may have run off if it is so many times its size at the starts.
_LEAST_STEP_SIZE = 1e-3  # For a new point, whose parents' step sizes may have shrunk at a kink.
_LEAST_UNIT = 1e-30  # A front that is narrower than this share of the first unit has collapsed.
_LEAST_GAP = 1e-12  # With it, neighbours can be drawn even if all coincide.
_COMPARED = 200  # The most points of which each is compared with every other.
_SAMPLE = 5  # The variables' units are learnt at so many points.
_TILT = 0.01  # The others' weight in each objective, as in the augmented Chebyshev scalarization.
_AT_KINKS = 1e-4  # There any small augmentation finds the end, and a smaller one costs digits.


class FrontSearch:
    """Keeps a population of ``count`` points."""

    _polish_steps: tuple[int, ...] = (30, 60, 120)  # They double for as long as they gain.

    def __init__(self, host: HostProblem, count: int, effort: float, seed: int) -> None:
        self._host = host
        self._m = host.m
        self._count = count
        self._effort = effort
        self._random = np.random.default_rng([0, seed])
        self._is_bounded = host.problem.box.is_bounded
        self._has_many_objectives = self._m > subset.MOST_FOR_HYPERVOLUME

        rounds = len(_NEWCOMERS) * effort
        if host.problem.is_unconstrained:
            rounds *= _UNCONSTRAINED_ROUNDS
        elif self._has_many_objectives:
            rounds *= _MANY_OBJECTIVES_ROUNDS
        self.rounds = max(1, round(rounds))
        self.verdicts: list[Verdict] = []  # One for each objective's end.
        self.unfinished = 0  # The points that the polish has left far from critical.

        # A front without an end is cut where it is past both of these.
        self._worst = np.full(self._m, np.inf)
        self._floor = np.full(self._m, -np.inf)
        # These follow from the starts.
        self._least_unit = np.zeros(self._m)
        self._far = np.full(self._m, np.inf)

    def first_front(self, starts: Points, jacobian: Array) -> Points:
        """Descend from the starts, follow each end, and cut the front where it has none."""
        first_unit = self._first_unit(starts, jacobian)
        self._host.units.objectives = first_unit
        self._least_unit = _LEAST_UNIT * first_unit
        self._far = _FAR * (abs(self._objectives(starts)).max(0) + first_unit)
        self._learn_units(starts)

        starts = feasible_starts(self._host, starts, self._random, self._effort)
        descended = self._descend_from(starts)
        front = self._eligible(join(descended, starts))
        ends = self._follow_ends(front, starts)
        if set(self.verdicts) != {"settled"} and not self._is_bounded:
            known = self._eligible(join(descended.take(range(len(starts.x))), starts))
            if "unbounded" in self.verdicts:  # Then the other ends were followed in huge units.
                self._host.units.objectives = first_unit
                ends = self._follow_ends(known, starts)
            self._cut_open_ends(front, ends, self._objectives(known))
        return self._best(join(front, ends), self._count)

    def grow(self, front: Points, advance: Callable[[int], object]) -> Points:
        """In a new basin, the rounds start over. ``advance`` hears how many more are done."""
        done = 0
        spare = 2 * self.rounds
        while done < self.rounds:
            # After a third of the rounds, the points have spread over the front.
            if done in (0, self.rounds // 3):
                self._learn_units(front)
            before = front
            front = self._round(front, _NEWCOMERS[done * len(_NEWCOMERS) // self.rounds])
            done += 1
            repeated = min(done, spare) if self._is_new_basin(before, front) else 0
            done -= repeated
            spare -= repeated
            advance(1 - repeated)
        return front

    def polish(self, front: Points, count: int) -> Points:
        """Descend as far as it goes, and keep ``count`` points."""
        polished = front
        for steps in self._polish_steps:
            before = polished
            polished = descend(self._host, self._toward(before), steps)
            gains = (self._objectives(before) - self._objectives(polished)) / self._unit
            if gains.mean() < _POLISHED:
                break
        front = self._best(join(polished, front), count)

        ends = self._sums(front, _AT_KINKS + np.eye(self._m))
        ends = ends._replace(mix=ends.mix / _AT_KINKS)
        steps = max(1, round(self._effort * _BUNDLE_STEPS))
        polished, promised = bundle_descent(self._host, _merged(self._toward(front), ends), steps)
        self.unfinished = int((promised[: len(front.x)] > _UNFINISHED).sum())
        return self._best(join(polished, front), count)

    def better_of(self, front: Points, starts: Points, count: int) -> Points:
        """The starts themselves, if they are a front that the search has not surely bettered."""
        starts = starts.take(self._host.is_feasible(starts))
        if len(starts.x):
            starts = starts.take(subset.best_subset(self._objectives(starts), count))
        if len(starts.x) < 2 or subset.is_better(self._objectives(front), self._objectives(starts)):
            return front
        return starts

    def has_run_off(self, front: Points) -> bool:
        return not self._is_bounded and bool((self._objectives(front) < -self._far).any())

    @property
    def _unit(self) -> Array:
        return self._host.units.objectives

    def _objectives(self, points: Points) -> Array:
        return points.values[:, : self._m]

    def _first_unit(self, starts: Points, jacobian: Array) -> Array:
        """Until the front's extent is known, an objective's unit is its change over the region."""
        widths = self._host.units.box
        if not self._is_bounded:
            widths = widths + abs(starts.x).mean(0)
        changes = np.linalg.norm(jacobian[:, : self._m] * widths, axis=2)
        median = np.median(changes, axis=0)
        largest = changes.max(0)
        return np.asarray(np.select([median > 0, largest > 0], [median, largest], 1.0))

    def _learn_units(self, points: Points) -> None:
        self._host.units.learn(self._random.permutation(points.x)[:_SAMPLE], self._random)

    def _descend_from(self, starts: Points) -> Points:
        """Toward the front from each start; and on weighted sums, for the ends and at random."""
        shares = self._random.dirichlet(np.ones(self._m), self._count)
        sums = self._sums(starts, np.concatenate([AUGMENTATION + np.eye(self._m), shares]))
        proposal = _merged(self._toward(starts), sums)
        halfway = descend(self._host, proposal, _FIRST_STEPS)  # The momentum restarts there.
        return descend(self._host, proposal._replace(points=halfway), _FIRST_STEPS)

    def _follow_ends(self, front: Points, starts: Points) -> Points:
        best = self._best(front, self._count)
        self._learn_units(best)
        ends, self.verdicts = settled_ends(self._host, best, round(self._effort * _END_STEPS))
        if self._is_bounded:
            return ends
        is_far = (abs(self._objectives(ends)) > self._far).any(1)
        for column in np.flatnonzero(is_far).tolist():
            start = starts.take([starts.values[:, column].argmin()])
            if still_falls(self._host, start, ends.take([column]), column):
                self.verdicts[column] = "unbounded"
        return ends

    def _cut_open_ends(self, front: Points, ends: Points, known: Array) -> None:
        """At the worst ``known`` values if they span most of the fall, or else near its end."""
        verdicts = np.array(self.verdicts)
        known = np.concatenate([known, self._objectives(ends)[verdicts == "settled"]])
        self._worst = known.max(0) + _MARGIN * np.ptp(known, axis=0)
        if "unbounded" in verdicts:
            self._floor[verdicts == "unbounded"] = np.inf
            return
        least = self._objectives(ends).diagonal()
        fall = known.max(0) - least
        values = self._objectives(front)
        within = values[(values <= self._worst).all(1)]
        is_spanned = within.min(0) - least < _SPANNED * fall
        is_open = verdicts == "open"
        self._floor[is_open] = (least + NEGLIGIBLE * fall)[is_open]
        self._floor[is_spanned & (verdicts != "settled")] = np.inf

    def _round(self, front: Points, newcomers: float) -> Points:
        """One round: into the gaps, past the ends, and in a box also to other basins."""
        count = max(1, round(newcomers * self._count))
        proposals = [
            self._toward(front),
            self._between_neighbours(front, 2 * count),
            self._sums(front, AUGMENTATION + np.eye(self._m)),
        ]
        if self._has_many_objectives:
            # Each objective's worst point descends on the sum of the others.
            sums = self._sums(front, AUGMENTATION + 1 - np.eye(self._m))
            corners = front.take(subset.corners_of(self._objectives(front)))
            proposals.append(sums._replace(points=corners))
        if self._is_bounded:
            proposals.append(self._mutants(front, count))
        proposal = _merged(*proposals)
        descended = descend(self._host, proposal, _ROUND_STEPS)
        return self._best(join(descended, proposal.points), self._count)

    def _is_new_basin(self, before: Points, after: Points) -> bool:
        """Whether mutants have reached a better basin, so that there may be more."""
        if not self._is_bounded:
            return False
        old = self._objectives(before)[:_COMPARED] / self._unit
        new = self._objectives(after)[:_COMPARED] / self._unit
        gains = (old[:, None] - new).min(2).max(1)
        return bool(np.quantile(gains, _QUANTILE) > _NEW_BASIN)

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
        ends = np.flatnonzero((values - ties <= values.min(0)).any(1))
        # These compare every point with each of those ends.
        gains = values[ends, None] - values
        is_no_worse = (gains + ties[ends, None]).min(2) >= 0
        is_much_better = (gains / self._unit).max(2) > NEGLIGIBLE
        beaten = ends[(is_no_worse & is_much_better).any(1)]
        return points.take(np.delete(np.arange(len(values)), beaten))

    def _is_eligible(self, points: Points) -> Mask:
        """Feasible, and not on the part of an open front that has been cut off."""
        values = self._objectives(points)
        is_worse = values > self._worst
        is_another_worse = is_worse.sum(1, keepdims=True) > is_worse
        is_cut = (is_another_worse & (values < self._floor)).any(1)
        return np.asarray(self._host.is_feasible(points) & ~is_cut)

    def _eligible(self, points: Points) -> Points:
        return points.take(self._is_eligible(points))

    def _toward(self, points: Points, targets: Array | None = None) -> Proposal:
        """The targets are by default the points' own values."""
        if targets is None:
            targets = points.values
        mix = np.eye(self._m)
        if self._m > 2:  # The tilt lets the others fall where one objective cannot.
            mix += _TILT
        mix /= self._unit
        mixes = np.broadcast_to(mix, (len(targets), *mix.shape))
        return Proposal(points, mixes, targets[:, : self._m] @ mix.T)

    def _sums(self, points: Points, shares: Array) -> Proposal:
        """Each weighted sum, from the point that is best in it."""
        weights = shares / self._unit
        best = points.take((self._objectives(points) @ weights.T).argmin(0))
        return Proposal(best, weights[:, None, :].repeat(self._m, 1), np.zeros_like(weights))

    def _drawn_neighbours(self, front: Points, count: int) -> tuple[Points, Points]:
        """Pairs of neighbours, each drawn in proportion to the gap between them."""
        scaled = subset.unit_scaled(self._objectives(front))
        first, second, gaps = _neighbours(scaled, self._random)
        drawn = self._random.choice(len(gaps), count, p=gaps / gaps.sum())
        return front.take(first[drawn]), front.take(second[drawn])

    def _between_neighbours(self, front: Points, count: int) -> Proposal:
        """Points on the lines through neighbours, most of them in the widest gaps."""
        if len(front.x) == 1:
            return self._toward(front)
        left, right = self._drawn_neighbours(front, count)
        share = self._random.uniform(-0.5, 1, (count, 1))
        step_size = np.minimum(left.step_size, right.step_size).clip(min=_LEAST_STEP_SIZE)
        points = self._host.evaluate(left.x + share * (right.x - left.x), step_size)
        return self._toward(points, left.values + share * (right.values - left.values))

    def _mutants(self, front: Points, count: int) -> Proposal:
        drawn = self._random.integers(len(front.x), size=(2, _MUTANTS * self._count))
        parents = front.take(drawn[0])
        others = front.take(drawn[1])
        x = mutated(self._host, parents.x, others.x, self._random)
        mutants = self._host.evaluate(x, np.maximum(parents.step_size, others.step_size))
        mutants = mutants.take(np.isfinite(mutants.values).all(1))

        # Descend from those that are good as they stand, and from a sample of the others.
        eligible = np.flatnonzero(self._is_eligible(mutants))
        pool = self._objectives(join(front, mutants.take(eligible)))
        good = eligible[moocore.is_nondominated(pool)[len(front.x) :]]
        sample = np.arange(len(mutants.x))[:count]
        chosen = mutants.take(np.union1d(good[:count], sample))

        # A dominated point's own diagonal may pass the front by, so aim along its ray instead.
        ideal = self._objectives(front).min(0)
        ray = (self._objectives(chosen) - ideal) / self._unit
        ray /= ray.max(1, keepdims=True).clip(min=1)
        return self._toward(chosen, ideal + self._unit * ray)


def _merged(*proposals: Proposal) -> Proposal:
    points, mixes, targets = zip(*proposals, strict=True)
    return Proposal(join(*points), np.concatenate(mixes), np.concatenate(targets))


def _neighbours(scaled: Array, random: np.random.Generator) -> tuple[Indices, Indices, Array]:
    """Pairs of rows, and their distances. A spanning tree adds those across the widest gaps."""
    count, m = scaled.shape
    ranks = range(2, min(2 * m + 1, count) + 1)  # The nearest to a point is the point itself.
    distances, nearest = KDTree(scaled).query(scaled, ranks)
    some = random.permutation(count)[:_COMPARED]
    tree = minimum_spanning_tree(cdist(scaled[some], scaled[some])).tocoo()
    first = np.concatenate([np.arange(count).repeat(len(ranks)), some[tree.row]])
    second = np.concatenate([nearest.ravel(), some[tree.col]])
    gaps = np.concatenate([distances.ravel(), tree.data]) + _LEAST_GAP
    return first, second, gaps
