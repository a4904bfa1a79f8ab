"""Turn the record of a step into numbers for a logger."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmoo import _rules as rules
from torchmoo._autodiff.losses import Tasks


@dataclass(frozen=True)
class StepRecord:
    """Small things that the step computed anyway."""

    tasks: Tasks
    present: frozenset[int]
    weights: Tensor
    momentum: float
    step_size: float
    route: str
    norms: Tensor | None
    gram: Tensor | None

    def as_stats(self) -> dict[str, float]:
        stats = {f"weight/{t}": w for t, w in zip(self.tasks, self.weights.tolist(), strict=True)}
        stats |= {"momentum": self.momentum, "step_size": self.step_size}
        present = sorted(self.present)
        if self.norms is not None:
            stats |= {f"grad_norm/{self.tasks[task]}": self.norms[task].item() for task in present}
        if self.gram is not None:
            stats["criticality"] = rules.criticality(_root(self.gram[present][:, present])).item()
        stats[f"route/{self.route}"] = 1.0
        return stats


def _root(gram: Tensor) -> Tensor:
    """Rows with these inner products, each accurate next to its own length."""
    lengths = gram.diagonal().sqrt()
    inverse = rules.normalizing_scales(lengths)
    eigenvalues, vectors = torch.linalg.eigh(gram * inverse[:, None] * inverse)
    root: Tensor = lengths[:, None] * vectors * eigenvalues.clamp(min=0).sqrt()
    return root
