"""Without `goals`: a cautious guess, from the losses' values alone, at what the user means.

It is ours. A loss that seems to be in small units gets a lift: a factor that raises it. Losses that
do not conflict become goals. A boundary loss and a KL to the start can look alike, so the guess
will sometimes be wrong. The remedy is `goals`, and not a further special case.
"""

from dataclasses import dataclass, field
from itertools import islice

from torchmoo._autodiff.losses import ByTask, Task
from torchmoo._balance.goals import bounded
from torchmoo._balance.means import START, History

_OWN_FALL = 3.0  # from its peak, for a loss to be a goal
_TOTAL_FALL = 50.0  # of the sum, which a regulariser seldom lets fall so far
_GROWTH = 1.3  # over its start; a loss that has grown so much may be a regulariser
_LIFT_TO = 0.1  # of the largest peak: enough to mend wrong units, too little to hurt a regulariser
_LIFTED_GRADIENT = 0.3  # of the largest loss's gradient, which a lifted one may reach at most
_PROBED = 8  # lifted losses; they stand for any others
_SETTLED = START + 2  # samples, or about 30 steps


@dataclass
class Guess:
    goals: list[Task] = field(default_factory=list)  # for good; the largest loss first
    lifts: ByTask = field(default_factory=dict)  # factors for losses that seem to be in small units
    total_peak: float = 0.0
    largest: Task | None = None

    def to_probe(self) -> list[Task]:
        """The tasks whose gradients bound the lifts."""
        if self.largest is None or not self.lifts:
            return []
        return [self.largest, *islice(self.lifts, _PROBED)]

    def bounded_lifts(self, norms: ByTask) -> ByTask:
        """A large loss may have a floor and a small gradient, and then a lift could derail SGD."""
        read = [norms[task] * lift for task, lift in self.lifts.items() if task in norms]
        if self.largest not in norms or not read:
            return {}
        discount = min(1.0, _LIFTED_GRADIENT * norms[self.largest] / max(read))
        return {task: discount * lift for task, lift in self.lifts.items() if discount * lift > 1}

    def least_lift(self) -> float:
        """The factor of a loss that is not raised."""
        return 1.0

    def wanted_lifts(self, judged: dict[Task, History], largest: float) -> ByTask:
        return {
            task: bounded(_LIFT_TO * largest / h.peak)
            for task, h in judged.items()
            if h.peak < min(_GROWTH * h.start, _LIFT_TO * largest)
            and (h.size < h.start or task in self.lifts)
        }

    def review(self, histories: dict[Task, History], preference: ByTask) -> bool:
        """Return whether the guess has changed."""
        histories = {task: history for task, history in histories.items() if preference[task]}
        total = sum(history.size for history in histories.values())
        self.total_peak = max(self.total_peak, total)
        peaks = {task: preference[task] * history.peak for task, history in histories.items()}
        self.largest = max(peaks, key=peaks.__getitem__, default=None)
        largest = max(peaks.values(), default=0.0)
        judged = {t: h for t, h in histories.items() if h.samples >= _SETTLED and not h.signed}

        goals = set(self.goals)
        if _TOTAL_FALL * total < self.total_peak:
            goals.update(task for task, h in judged.items() if _OWN_FALL * h.size < h.peak)
        lifts = self.wanted_lifts(judged, largest)
        has_changed = len(goals) > len(self.goals) or lifts != self.lifts
        if len(goals) > len(self.goals):
            self.goals = sorted(sorted(goals), key=lambda task: -peaks.get(task, 0.0))
        self.lifts = lifts
        return has_changed
