"""Turn the record of a step into numbers for a logger."""

from typing import NamedTuple

import numpy as np

from torchmoo._autodiff.losses import Tasks
from torchmoo._autodiff.vectors import Array
from torchmoo._method.method import Choice
from torchmoo._method.scale import inverse
from torchmoo._qp import solve_gram


class StepRecord(NamedTuple):
    """Small things that the step computed anyway."""

    tasks: Tasks
    choice: Choice
    momentum: float
    step_size: float
    route: str

    def as_stats(self) -> dict[str, float]:
        choice = self.choice
        stats = {f"weight/{task}": choice.weights.get(task, 0.0) for task in self.tasks}
        stats |= {"momentum": self.momentum, "step_size": self.step_size}
        stats |= {f"grad_norm/{task}": norm for task, norm in choice.norms.items()}
        if choice.gram is not None:
            weights = solve_gram(choice.gram, np.zeros(len(choice.gram)))
            stats["criticality"] = float(np.linalg.norm(weights @ _root(choice.gram)))
        stats[f"route/{self.route if choice.was_measured else 'remembered'}"] = 1.0
        return stats


def _root(gram: Array) -> Array:
    """Rows with these inner products, each accurate next to its own length."""
    lengths = np.sqrt(gram.diagonal())
    eigenvalues, vectors = np.linalg.eigh(gram * inverse(lengths)[:, None] * inverse(lengths))
    root: Array = lengths[:, None] * vectors * np.sqrt(eigenvalues.clip(min=0))
    return root
