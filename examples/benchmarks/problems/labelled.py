"""What the problems on real data share: rows in three parts, and labels that may be missing."""

from pathlib import Path

import torch

BATCH = 64
SCARCE_LABELS = 100  # or a fifth of the training rows, if that is less


def found(path: Path) -> Path:
    if not path.is_file():
        raise SystemExit(f"error: {path} is missing. docs/benchmarks/real-data.md has its source.")
    return path


class Labelled:
    """A subclass has the rows ``train`` (shuffled), ``validation`` and ``test``.

    ``known`` marks the labels, and ``of_each(rows)`` gives the losses, both by row and task.
    """

    def draw(self):
        return (self.train[torch.randint(len(self.train), (BATCH,))],)

    def losses(self, rows):
        """Each task's mean over the rows that have its label, or 0 if none has."""
        known = self.known[rows]
        means = (self.of_each(rows) * known).sum(0) / known.sum(0).clamp(min=1)
        return {str(task): mean for task, mean in enumerate(means)}

    @property
    def scarce_tasks(self):
        """The first quarter of the tasks."""
        return range(max(self.known.shape[1] // 4, 1))

    def withhold_labels(self):
        kept = min(SCARCE_LABELS, len(self.train) // 5)
        self.known[self.train[kept:], : len(self.scarce_tasks)] = False
