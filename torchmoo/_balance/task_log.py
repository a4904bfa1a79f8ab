"""The report of an optimizer that has no goals, and its watch for a starved task.

A task is starved if it has almost no weight for long, and has stopped falling far above the tasks
that do have weight. The paper's methods allow that: once one task is solved, the point is Pareto
critical. The rule that notices it is our heuristic.
"""

import math
import operator
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from torchmoo._autodiff.losses import ByTask, Task, Tasks
from torchmoo._balance.loss_weighting import LossWeighting
from torchmoo._balance.notices import names_of
from torchmoo._balance.report import Journal, Report, Row, shares_of

WINDOW = 50  # steps, over which a minibatch's loss and θ average out
_WINDOWS = 3  # in a row, in which a task must have had almost no weight
_ALMOST_NONE = 0.1  # of an equal share; tasks that were learnt well on real tables had more
_STOPPED = 0.9  # of the loss at the first of those windows, which noise alone may reach
_FAR = 3.0  # times the share of their first losses that the tasks with weight have left
_LEARNT = 0.2  # of its first loss; a task that has come so far has been trained


class Entry(NamedTuple):
    """One step."""

    listed: Tasks
    losses: ByTask
    coefficients: ByTask
    weights: ByTask  # θ
    norms: Mapping[Task, float]


class Window(NamedTuple):
    """Means over the steps that had each task."""

    losses: ByTask
    weights: ByTask  # θ, over an equal share
    coefficients: ByTask


class TaskLog:
    """The steps whose losses are on the host, and that the loss weighting takes no part in."""

    def __init__(self, loss_weighting: LossWeighting) -> None:
        self.unread: list[Entry] = []  # `step` only adds to this list
        self._loss_weighting, self._journal = loss_weighting, Journal()
        self._recent: deque[Entry] = deque(maxlen=WINDOW)
        self._windows: deque[Window] = deque(maxlen=_WINDOWS)

    def catch_up(self) -> None:
        steps, self.unread, balance = self.unread, [], self._loss_weighting.balance
        for entry in steps:
            self._loss_weighting.observe(entry.listed, entry.losses)
            self._recent.append(entry)
            if balance.steps % WINDOW == 0:
                self._windows.append(window := self._window())
                self._journal.write(balance.steps, window.losses, window.coefficients)
                for finding in self._findings():
                    self._loss_weighting.notices.warn_once(finding, topic="starved")

    def report(self) -> Report:
        self.catch_up()
        balance, window = self._loss_weighting.balance, self._window()
        norms = self._recent[-1].norms if self._recent else {}
        means, factors = balance.mean_losses(), dict.fromkeys(balance.listed, 0.0)
        factors |= window.coefficients
        shares = shares_of({task: abs(factors[task]) * norm for task, norm in norms.items()})
        rows = {
            task: Row("task", balance.firsts.get(task), means.get(task), factor, shares.get(task))
            for task, factor in factors.items()
        }
        now = {task: [(balance.steps, loss, factors[task])] for task, loss in window.losses.items()}
        curves = {t: curve for t in rows if (curve := self._journal.of(t) + now.get(t, []))}
        is_long = len(self._windows) == _WINDOWS
        return Report(balance.steps, rows, list(self._findings()), curves, is_long)

    def _window(self) -> Window:
        sums: dict[Task, list[float]] = defaultdict(lambda: [0, 0.0, 0.0, 0.0])
        for _, losses, coefficients, weights, _ in self._recent:
            equal = sum(map(abs, weights.values())) / (len(weights) or 1) or math.inf
            for task, loss in losses.items():
                if 0 < abs(loss) < math.inf:
                    own = 1, loss, abs(weights.get(task, 0)) / equal, coefficients.get(task, 0)
                    sums[task] = list(map(operator.add, sums[task], own))
        return Window(*({t: own[i] / own[0] for t, own in sums.items()} for i in (1, 2, 3)))

    def _findings(self) -> Iterator[str]:
        if len(self._windows) < _WINDOWS:
            return
        before, now, firsts = (
            self._windows[0],
            self._windows[-1],
            self._loss_weighting.balance.firsts,
        )
        # The share of each loss that is left. It means nothing for one that can be negative.
        left = {t: v / firsts[t] for t, v in now.losses.items() if min(v, firsts.get(t, 0)) > 0}
        fed = {task: now.weights[task] for task in left}
        others = sum(share * left[task] for task, share in shares_of(fed).items())
        starved = [
            task
            for task in left
            if all(window.weights.get(task, 1.0) < _ALMOST_NONE for window in self._windows)
            and now.losses[task] > _STOPPED * before.losses[task]
            and left[task] > max(_FAR * others, _LEARNT)
        ]
        if starved and len(left) == len(now.losses):
            yield (
                f"Starved of weight: task {names_of(starved)}. It has had almost none for "
                f"{_WINDOWS * WINDOW} steps, and has stopped falling at "
                f"{min(left[task] for task in starved):.0%} of its first loss or more, while the "
                f"tasks with weight are at {others:.0%}. To train every task, use AccG with "
                'normalize="gradient".'
            )
