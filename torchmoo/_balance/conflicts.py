"""Which losses pull against each other. One that does follows a leader, and shares its factor.

A wrong tie only gives the sum, while a missed one ruins the run. So doubt is enough for a tie,
and only falling together ends one.
"""

import math
from dataclasses import dataclass, field

from torchmoo._autodiff.losses import ByTask, Task
from torchmoo._balance.angles import KEPT, Angles
from torchmoo._balance.trace import START, Trace

OPPOSED = -0.6  # a mean cosine that proves a conflict
_OPPOSED_IF_STALLED = -0.25  # noise in the batches hides most of an angle
_RISE = 2.0  # over its start, for doubt
_FALL = 30.0  # of the tied losses' sum, to end a tie
_OFF_PEAK = 0.7
_PATIENCE = 20  # steps of harm in a row, or a tenth of the run


@dataclass
class Conflicts:
    traces: dict[Task, Trace] = field(default_factory=dict)
    angles: Angles = field(default_factory=Angles)
    harmful_steps: int = 0

    def root(self, task: Task) -> Task:
        while (leader := self.traces[task].leader) is not None:
            task = leader
        return task

    def groups(self) -> dict[Task, list[Task]]:
        found: dict[Task, list[Task]] = {}
        for task in self.traces:
            found.setdefault(self.root(task), []).append(task)
        return found

    def remove(self, task: Task, step: int) -> None:
        """Its followers go to its own leader, or start afresh."""
        gone = self.traces.pop(task)
        self.angles.samples.pop(task, None)
        self.angles.forget(task)
        for trace in self.traces.values():
            if trace.leader == task:
                trace.leader, trace.bar, trace.since = gone.leader, None, step

    def review_losses(self, squares: ByTask, step: int) -> None:
        """Tie the tasks that are in doubt, and free those that have fallen with their leaders."""
        rivals = self._possible_rivals(squares)
        highest = max(self.traces.values(), key=lambda trace: trace.start)
        for task, trace in self.traces.items():
            if trace.leader is None:
                if task in squares and not trace.cleared and _is_in_doubt(trace, highest):
                    trace.leader = self._likeliest_rival(task, rivals)
                    trace.since = trace.since if trace.leader is None else step
            elif self._has_fallen_too(trace):
                trace.cleared = not trace.signed
                trace.leader, trace.bar, trace.since = None, None, step
                self.angles.forget(task)
                for other in self.angles.samples:
                    self.traces[other].drop_stale_readings(step)

    def review_angles(self, task: Task, squares: ByTask, step: int) -> None:
        """After a reading: tie a task to one that opposes it, and look again for rivals."""
        for other, cosine in self.angles.cosines.get(task, {}).items():
            is_stalled = _is_stalled(self.traces[task]) and _is_stalled(self.traces[other])
            if cosine < (_OPPOSED_IF_STALLED if is_stalled else OPPOSED):
                self._tie(*sorted((task, other), key=lambda t: squares.get(t, 0.0)), step=step)
        rivals = self._possible_rivals(squares)
        for other in self.angles.samples:
            if (trace := self.traces[other]).leader is not None and trace.bar is None:
                rival = self._likeliest_rival(other, rivals)
                trace.leader = trace.leader if rival is None else rival

    def review_sum(
        self,
        losses: ByTask,
        weights: ByTask,
        factors: ByTask,
        priced: list[tuple[float, Trace]],
        step: int,
    ) -> None:
        """If the user's sum stays above its best, tie a raised task to the one that suffers.

        A rise that buys a lower loss with a limit, at its ``priced`` multiplier, is no harm.
        """
        now = mean = (
            sum(price * (trace.loss - trace.best) for price, trace in priced if price) + 0.0
        )
        best = size = start = 0.0
        for task, weight in weights.items():
            trace = self.traces[task]
            now += weight * losses.get(task, trace.loss)
            mean, start = mean + weight * trace.loss, start + weight * trace.start
            best, size = best + weight * trace.best, size + weight * abs(trace.best)
        # A sum that has come a long way also has large bursts, which are no harm of ours.
        is_harmed = now > best + 0.1 * size + 0.01 * max(start - best, 0)
        self.harmful_steps = self.harmful_steps + 1 if is_harmed else 0
        if mean < best or step <= 10:
            for trace in (*self.traces.values(), *(trace for _, trace in priced)):
                trace.best = trace.loss
        if self.harmful_steps > max(_PATIENCE, step / 10):
            self.harmful_steps = 0
            rises = {t: w * (self.traces[t].loss - self.traces[t].best) for t, w in weights.items()}
            victim = max(rises, key=rises.__getitem__)
            if raised := [t for t in weights if factors.get(t, 1) > 1.5 * factors.get(victim, 1)]:
                culprit = min(raised, key=lambda task: self.angles.cosine(victim, task))
                self._tie(culprit, victim, step=step)

    def _tie(self, task: Task, leader: Task, *, step: int) -> None:
        """For a proven conflict, which joins the tasks' whole groups."""
        if (root := self.root(task)) != self.root(leader):
            trace, other = self.traces[root], self.traces[leader]
            trace.leader, trace.since = leader, step
            trace.bar = (trace.loss + min(other.loss, other.best)) / _FALL

    def _leads(self, task: Task, other: Task | None) -> bool:
        while other is not None and other != task:
            other = self.traces[other].leader
        return other is not None

    def _possible_rivals(self, squares: ByTask) -> ByTask:
        """Of many tasks only a few, so that the search does not grow with their square."""
        if len(squares) <= KEPT:
            return squares
        few = [max(squares, key=squares.__getitem__), *self.angles.samples]
        return {task: squares[task] for task in few if task in squares}

    def _likeliest_rival(self, task: Task, squares: ByTask) -> Task | None:
        """It has the task's parameters, and opposes it. Of several, the largest raises it least."""
        covers = {t: self.angles.cover(task, t) for t in squares if not self._leads(task, t)}
        if not covers:
            return None
        enough = max(covers.values()) - 0.1
        cosines = {t: self.angles.cosine(task, t) for t in covers if covers[t] >= enough}
        least = min(cosines.values())
        bound = least / 4 if least < -0.1 else math.inf
        return max((t for t in cosines if cosines[t] <= bound), key=squares.__getitem__)

    def _has_fallen_too(self, trace: Trace) -> bool:
        assert trace.leader is not None
        leader = self.traces[trace.leader]
        if trace.bar is not None:
            return not (trace.signed or leader.signed) and trace.loss + leader.loss < trace.bar
        if trace.signed:
            return _has_fallen(trace)

        def fell(other: Trace) -> bool:
            return (
                not other.signed and _FALL * (other.loss + trace.loss) < other.height + trace.height
            )

        # The leader may be the wrong one, so every larger loss must have fallen as well.
        larger = (t for t in self.traces.values() if t.leader is None and t.height > trace.peak)
        return trace.loss < _OFF_PEAK * trace.peak and fell(leader) and all(map(fell, larger))


def _is_in_doubt(trace: Trace, highest: Trace) -> bool:
    """Whether a loss looks like a regulariser: a bonus, or one that starts at its minimum."""
    if trace.seen <= START:
        return False
    if trace.signed:
        return not _has_fallen(trace)
    # A loss that is small only by its units has a curvature that is just as small.
    starts_solved = (
        100 * trace.start < highest.start and 10 * trace.curvature > highest.curvature > 0
    )
    return starts_solved or trace.loss > _RISE * trace.start


def _is_stalled(trace: Trace) -> bool:
    """Whether it has fallen by less than a fifth since a quarter to half of its age."""
    return trace.loss > trace.marks[1] - 0.2 * abs(trace.marks[1])


def _has_fallen(trace: Trace) -> bool:
    return trace.loss < trace.start - 0.1 * abs(trace.start)
