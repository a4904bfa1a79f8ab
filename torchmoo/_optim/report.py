"""The losses over a run, for `stats` and `report`, and the watch for a starved task.

A task is starved if it has almost no weight for long, and has stopped falling far above the tasks
that do have weight. The paper's methods allow that: once one task is solved, the point is Pareto
critical. The rule that notices it is our heuristic.
"""

import math
import statistics
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from torchmoo._basics.losses import ByTask, Task, Tasks, names_of
from torchmoo._basics.means import running_mean
from torchmoo._errors import WarnOnce
from torchmoo._optim.choice import Choice
from torchmoo._qp.solvers import least_norm
from torchmoo._report import Journal, Point, Report, Row, shares_of

_FIRST_VALUES = 3  # Their mean is where a loss started.
_WINDOW = 50  # Steps, over which a minibatch's loss and θ average out.
_WINDOWS = 3  # A starved task has had almost no weight in so many in a row.
_ALMOST_NONE = 0.1  # Of an equal weight. Tasks that were learnt well on real tables had more.
_STOPPED = 0.9  # Of the loss in the first of those windows, which noise alone may reach.
_FAR = 3.0  # Times the share of their first losses that the tasks with weight have left.
_LEARNT = 0.2  # Of its first loss. A task that has come so far has been trained.


class Entry(NamedTuple):
    """One step, or the means over a window of the steps that had each loss."""

    losses: ByTask
    coefficients: ByTask  # Of the losses.
    weights: ByTask  # Of the tasks. In a window they are relative to an equal weight.


@dataclass
class TaskLog:
    """Only the first two fields are saved."""

    means: dict[Task, tuple[float, int]] = field(default_factory=dict)  # With their counts.
    first_means: ByTask = field(default_factory=dict)
    _last: Choice | None = None
    _recent: deque[Entry] = field(default_factory=lambda: deque(maxlen=_WINDOW))
    _windows: deque[Entry] = field(default_factory=lambda: deque(maxlen=_WINDOWS))
    _journal: Journal = field(default_factory=Journal)

    def add(self, steps: int, losses: ByTask, choice: Choice, warn_once: WarnOnce) -> None:
        losses = {name: loss for name, loss in losses.items() if 0 < abs(loss) < math.inf}
        for name, loss in losses.items():
            mean, count = self.means.get(name, (0.0, 0))
            mean = running_mean(mean, loss, count)
            self.means[name] = mean, count + 1
            if count < _FIRST_VALUES:
                self.first_means[name] = mean
        self._last = choice
        self._recent.append(Entry(losses, choice.of_losses, choice.weights))

        if steps % _WINDOW == 0:
            window = self._window()
            self._windows.append(window)
            self._journal.write(steps, window.losses, window.coefficients)
            for finding in self._findings():
                warn_once(finding, topic="starved")

    def stats(self, listed: Tasks) -> dict[str, float]:
        if self._last is None:
            return {}
        stats = {f"loss/{name}": mean for name, (mean, _) in sorted(self.means.items())}
        for name in listed:
            stats[f"coefficient/{name}"] = self._recent[-1].coefficients.get(name, 0.0)
            stats[f"weight/{name}"] = self._last.weights.get(name, 0.0)
        for task, norm in self._norms().items():
            stats[f"grad_norm/{task}"] = norm
        measured = self._last.measured
        if measured is not None and measured.plain_gram is not None:
            stats["criticality"] = least_norm(measured.plain_gram)
        return stats

    def report(self, steps: int, listed: Tasks, goals: str | Tasks | None) -> Report:
        window = self._window()
        norms = self._norms()
        shares = shares_of({t: abs(window.coefficients.get(t, 0)) * norms[t] for t in norms})
        rows = {}
        curves = {}
        for name in listed:
            role = "task"
            if isinstance(goals, tuple):
                role = "goal" if name in goals else "kept weight"
            mean = self.means[name][0] if name in self.means else None
            coefficient = window.coefficients.get(name, 0.0)
            rows[name] = Row(role, self.first_means.get(name), mean, coefficient, shares.get(name))
            curve = self._journal.curve_of(name)
            if name in window.losses:
                curve.append(Point(steps, window.losses[name], coefficient))
            if curve:
                curves[name] = curve
        return Report(steps, rows, self._findings(), curves, len(self._windows) == _WINDOWS)

    def _norms(self) -> ByTask:
        """Those of the last step, if it has measured them."""
        if self._last is None or self._last.measured is None or not self._last.measured.is_exact:
            return {}
        return dict(zip(self._last.weights, self._last.measured.norms.tolist(), strict=True))

    def _window(self) -> Entry:
        losses = defaultdict(list)
        coefficients = defaultdict(list)
        weights = defaultdict(list)
        for entry in self._recent:
            total = sum(map(abs, entry.weights.values())) or math.inf
            for name, loss in entry.losses.items():
                losses[name].append(loss)
                coefficients[name].append(entry.coefficients.get(name, 0.0))
                if name in entry.weights:
                    weights[name].append(len(entry.weights) * abs(entry.weights[name]) / total)
        return Entry(_means(losses), _means(coefficients), _means(weights))

    def _findings(self) -> list[str]:
        if len(self._windows) < _WINDOWS:
            return []
        before = self._windows[0]
        now = self._windows[-1]
        # The share of each task's loss that is left. It means nothing for a negative loss.
        if any(min(now.losses[task], self.first_means[task]) <= 0 for task in now.weights):
            return []
        left = {task: now.losses[task] / self.first_means[task] for task in now.weights}
        others = sum(share * left[task] for task, share in shares_of(now.weights).items())
        starved = [
            task
            for task in left
            if all(window.weights.get(task, 1.0) < _ALMOST_NONE for window in self._windows)
            and now.losses[task] > _STOPPED * before.losses[task]
            and left[task] > max(_FAR * others, _LEARNT)
        ]
        if not starved:
            return []
        return [
            f"Starved of weight: task {names_of(starved)}. It has had almost none for "
            f"{_WINDOWS * _WINDOW} steps, and has stopped falling at "
            f"{min(left[task] for task in starved):.0%} of its first loss or more, while the "
            f"tasks with weight are at {others:.0%}. To train every task, use AccG with its "
            'defaults, which have normalize="gradient".'
        ]


def _means(values: dict[Task, list[float]]) -> ByTask:
    return {name: statistics.fmean(some) for name, some in values.items()}
