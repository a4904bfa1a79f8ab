"""Losses that can fall together are balanced, and losses that pull against each other keep the
weights that the user gave them.

The rule is ours, not the paper's. It sees each step's losses and now and then a reading of one
task's gradient, and never a network. conflicts.py decides which tasks form a group, and
limits.py has the tasks with a limit.
"""

import math
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torchmoo._autodiff.losses import ByTask, Task, Tasks
from torchmoo._autodiff.vectors import Array
from torchmoo._balance.conflicts import OPPOSED, Conflicts
from torchmoo._balance.limits import Limits
from torchmoo._balance.trace import Trace
from torchmoo._options import LimitsLike

_RAMP = 150  # steps from the user's weights to balance, in which a conflict can show
_LONGEST_GAP = 31  # steps between readings; a prime, for tasks that take turns
_FEW = 16  # tasks, which all get a first reading at once


class Reading(NamedTuple):
    """Of one task's own gradient."""

    norm: float
    sample: Array


@dataclass
class Rule:
    steps: int = 0
    listed: Tasks = ()
    factors: ByTask = field(default_factory=dict)  # what balancing multiplies each loss by
    due: int = 1  # the step of the next reading
    conflicts: Conflicts = field(default_factory=Conflicts)
    limits: Limits = field(default_factory=Limits)

    @property
    def traces(self) -> dict[Task, Trace]:
        """Of the tasks without a limit."""
        return self.conflicts.traces

    @property
    def is_blind(self) -> bool:
        """Whether there have been readings, and none has shown a gradient."""
        traces = self.traces.values()
        return not any(t.square for t in traces) and any(t.read_at >= 0 for t in traces)

    def trace(self, task: Task) -> Trace:
        return self.traces.get(task) or self.limits.pushes[task].trace

    def is_in_every_step(self, task: Task) -> bool:
        push = self.limits.pushes.get(task)
        return push.share > 0.9 if push else self.traces[task].is_regular

    def set_limits(self, given: LimitsLike, *, in_run: bool = True) -> None:
        """Limits that are given at a start, or beside a checkpoint, may be for new tasks."""
        self.limits.assign(given, self.listed if in_run else (), self.steps)
        for task in sorted(self.limits.levels.keys() & self.traces.keys()):
            self.conflicts.remove(task, self.steps)
            self.factors.pop(task, None)

    def coefficients(self, tasks: Iterable[Task], preference: ByTask) -> ByTask:
        if not (pushes := self.limits.pushes):
            return {task: preference[task] * self.factors.get(task, 1.0) for task in tasks}
        found = self._balanced(preference) | {t: push.coefficient for t, push in pushes.items()}
        return {task: self.limits.damping * found[task] for task in tasks}

    def to_read(self, preference: ByTask) -> list[Task]:
        """The tasks that want a reading when one is due, the most urgent first."""
        tasks = list(self._weights(preference))
        pushed = [task for task, push in self.limits.pushes.items() if push.wants_reading]
        if not pushed and len({self.conflicts.root(task) for task in tasks}) < 2:
            return []  # there is nothing to balance
        if any(self.trace(task).read_at < 0 for task in pushed):  # wait for a batch that has it
            long_ago = max(0, self.steps - _LONGEST_GAP * len(tasks))
            tasks = [task for task in tasks if self.traces[task].read_at < long_ago]
        tasks += pushed
        return sorted(tasks, key=lambda t: (self.trace(t).read_at, -self.factors.get(t, 1.0)))

    def stats(self, preference: ByTask) -> dict[str, float]:
        found = {f"loss/{task}": self.traces[task].loss for task in sorted(self.traces)}
        found |= self.limits.stats()
        coefficients = self.coefficients(self.listed, preference)
        return found | {f"coefficient/{task}": value for task, value in coefficients.items()}

    def observe(self, listed: Tasks, losses: ByTask) -> ByTask:
        """Take in a step's losses. Return those that count: zero is absent, and NaN unknown."""
        self.steps, self.listed = self.steps + 1, listed
        limited = self.limits.levels
        losses = {t: v for t, v in losses.items() if v and math.isfinite(v) and t not in limited}
        if new := [task for task in losses if task not in self.traces]:
            for trace in self.traces.values():
                trace.height = trace.loss
            self.traces.update((task, Trace(since=self.steps - 1)) for task in new)
            self.due = min(self.due, self.steps + 1)
        for task, trace in self.traces.items():
            trace.take_loss(losses.get(task))
        return losses

    def update(
        self, listed: Tasks, losses: ByTask, readings: Mapping[Task, Reading], preference: ByTask
    ) -> None:
        """Take in a finished step, and set the factors for the next."""
        readings = {task: found for task, found in readings.items() if math.isfinite(found.norm)}
        counted = self.observe(listed, losses)
        if weights := self._weights(preference):
            self._review(counted, {t: r for t, r in readings.items() if t in self.traces}, weights)
        if self.limits.pushes:
            self._push(losses, readings, self._balanced(preference))

    def _review(self, losses: ByTask, readings: dict[Task, Reading], weights: ByTask) -> None:
        conflicts = self.conflicts
        if readings:
            self._read(readings, weights)
        squares = self._squares(weights)
        for task in readings:
            conflicts.review_angles(task, squares, self.steps)
        conflicts.review_losses(squares, self.steps)
        priced = [(push.multiplier, push.trace) for push in self.limits.pushes.values()]
        conflicts.review_sum(losses, weights, self.factors, priced, self.steps)
        self.factors = self._balance(squares, weights)

    def _balance(self, squares: ByTask, weights: ByTask) -> ByTask:
        """Each group's gradient tends to one length, and all together have the sum's."""
        roots = {task: self.conflicts.root(task) for task in self.traces}
        lengths: ByTask = {}  # squared, as all lengths are here
        for task, square in squares.items():
            lengths[roots[task]] = lengths.get(roots[task], 0.0) + square
        least = 1e-150 * max(lengths.values())  # so that no ratio overflows
        are_known = not self.is_blind and all(least < size < 1e150 for size in lengths.values())
        if len(lengths) < 2 or not are_known:
            return dict.fromkeys(roots, 1.0)
        trust = {root: min(1.0, (self.steps - self.traces[root].since) / _RAMP) for root in lengths}
        # A newcomer starts at the user's weight next to the tasks that have been there longest.
        _, aim = max((trust[root], length) for root, length in lengths.items())
        factors = {root: (aim / length) ** (trust[root] / 2) for root, length in lengths.items()}
        plain = balanced = 0.0
        for task, square in squares.items():
            share = self.traces[task].presence * weights[task] ** 2 * square
            plain, balanced = plain + share, balanced + share * factors[roots[task]] ** 2
        size = math.sqrt(plain / balanced) if balanced else 1.0
        return {task: size * factors.get(root, 1.0) for task, root in roots.items()}

    def _balanced(self, preference: ByTask) -> ByTask:
        """The coefficients of the tasks without a limit, as if there were no others."""
        free = {task: p for task, p in preference.items() if task not in self.limits.levels}
        largest = max(free.values(), default=0.0) or 1.0
        return {task: p / largest * self.factors.get(task, 1.0) for task, p in free.items()}

    def _push(self, losses: ByTask, readings: Mapping[Task, Reading], others: ByTask) -> None:
        """Tell the limits of the step, and of what they push against."""
        others = {task: others[task] for task in self._weights(others)}
        square = size = 0.0
        for task, own in self._squares(others).items():
            trace = self.traces[task]
            square += trace.presence * others[task] ** 2 * (trace.square or own)
            size += others[task] * max(abs(trace.start), abs(trace.loss))
        is_known = math.isfinite(square) and any(self.traces[task].square for task in others)
        rest = math.sqrt(square) if is_known else 0.0
        norms, pushes = {task: found.norm for task, found in readings.items()}, self.limits.pushes
        self.limits.update(losses, norms, rest, size, self.steps)
        if not readings.keys().isdisjoint(pushes):
            self.due = self.steps + self._gap - 1
        for push in pushes.values():  # a strain that is new gets its readings sooner
            if push.wants_reading and (push.trace.read_at < 0 or push.strained):
                self.due = min(self.due, self.steps + 1 + push.strained // 4)

    @property
    def _gap(self) -> int:
        return min(_LONGEST_GAP, 2 + self.steps // 2)

    def _weights(self, preference: ByTask) -> ByTask:
        """The preferences of the tasks that take part."""
        return {task: preference[task] for task in self.traces if preference[task]}

    def _squares(self, tasks: Iterable[Task]) -> ByTask:
        """The gradients' squared norms. For a task without a reading, its losses tell its units."""
        squares = {task: self.traces[task].square_now for task in tasks}
        if not all(squares.values()):
            guesses = {t: abs(self.traces[t].start * self.traces[t].loss) for t in squares}
            known = [squares[t] / guess for t, guess in guesses.items() if squares[t] and guess]
            usual = statistics.median(known or [1.0])
            return {task: squares[task] or usual * guess for task, guess in guesses.items()}
        return squares

    def _read(self, readings: dict[Task, Reading], tasks: ByTask) -> None:
        """Readings grow rare, unless a task has had none or a conflict wants confirming."""
        gap, root = self._gap, self.conflicts.root
        for task, (norm, sample) in readings.items():
            self.traces[task].take_norm(norm, self.steps)
            for other, cosine in self.conflicts.angles.take(task, sample).items():
                if cosine < OPPOSED and root(task) != root(other):
                    gap = min(gap, 5)
        traces = (self.traces[task] for task in tasks)
        if len(tasks) <= _FEW and any(t.read_at < 0 and t.is_regular for t in traces):
            gap = 2
        self.due = self.steps + gap - 1
