"""Each loss and its coefficient over a run, for the report alone. It is not saved."""

from dataclasses import dataclass, field
from itertools import islice

from torchmoo._autodiff.losses import ByTask, Task
from torchmoo._balance.state import BalanceState

_MOST_ENTRIES = 256  # then every second one is dropped, and the gap doubles
_MOST_TASKS = 64  # more could not be told apart in a plot
_FIRST_GAP = 10  # steps; the losses are read at least that far apart


@dataclass
class Journal:
    entries: list[tuple[int, ByTask, ByTask]] = field(default_factory=list)
    gap: int = _FIRST_GAP

    def write(self, balance: BalanceState, preference: ByTask) -> None:
        if self.entries and balance.steps < self.entries[-1][0] + self.gap:
            return
        means = dict(islice(balance.mean_losses().items(), _MOST_TASKS))
        self.entries.append((balance.steps, means, balance.coefficients(means, preference)))
        if len(self.entries) > _MOST_ENTRIES:
            self.entries, self.gap = self.entries[::2], 2 * max(self.gap, self._mean_gap)

    def of(self, task: Task) -> list[tuple[int, float, float]]:
        """The steps, with the task's mean loss and its coefficient at each."""
        entries = ((step, means, factors) for step, means, factors in self.entries if task in means)
        return [(step, means[task], factors[task]) for step, means, factors in entries]

    @property
    def _mean_gap(self) -> int:
        return (self.entries[-1][0] - self.entries[0][0]) // len(self.entries)
