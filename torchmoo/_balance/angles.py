"""How the tasks' gradients lie to each other, from a sample of their coordinates."""

import base64
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmoo._autodiff.losses import ByTask, Task
from torchmoo._autodiff.vectors import Array

KEPT = 32  # tasks; with more, the oldest samples are too old to compare anyway
_MEMORY = 0.75


@dataclass
class Angles:
    samples: dict[Task, NDArray[np.float16]] = field(default_factory=dict)  # the newest last
    # Running means that start at zero, so that one cosine proves nothing.
    cosines: dict[Task, ByTask] = field(default_factory=dict)

    def take(self, task: Task, sample: Array) -> ByTask:
        """Keep a task's new sample. Return its cosines, on shared parameters, with the others'."""
        if not (largest := abs(sample).max(initial=0)):
            return {}
        self.samples.pop(task, None)
        for other, kept in list(self.samples.items()):
            if kept.shape != sample.shape or len(self.samples) >= KEPT:
                del self.samples[other]
                self.forget(other)
        found, mine = {}, sample / largest
        for other, kept in self.samples.items():
            a, b = mine * (kept != 0), kept.astype(float) * (mine != 0)
            found[other] = float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or 1))
            mean = _MEMORY * self.cosine(task, other) + (1 - _MEMORY) * found[other]
            self.cosines.setdefault(task, {})[other] = mean
            self.cosines.setdefault(other, {})[task] = mean
        self.samples[task] = mine.astype(np.float16)
        return found

    def cosine(self, task: Task, other: Task) -> float:
        return self.cosines.get(task, {}).get(other, 0.0)

    def cover(self, task: Task, other: Task) -> float:
        """The share of a task's gradient that lies on the other's parameters; 1 if unknown."""
        if task not in self.samples or other not in self.samples:
            return 1.0
        squares = self.samples[task].astype(float) ** 2
        return float(squares[self.samples[other] != 0].sum() / squares.sum())

    def forget(self, task: Task) -> None:
        for other in self.cosines.pop(task, {}):
            del self.cosines[other][task]

    def saved(self) -> list[Any]:
        samples = [(task, sample.astype("<f2").tobytes()) for task, sample in self.samples.items()]
        return [
            [(task, base64.b64encode(raw).decode()) for task, raw in samples],
            [(task, list(means.items())) for task, means in self.cosines.items()],
        ]

    @staticmethod
    def loaded(samples: list[Any], cosines: list[Any]) -> "Angles":
        return Angles(
            {task: np.frombuffer(base64.b64decode(text), "<f2") for task, text in samples},
            {task: dict(means) for task, means in cosines},
        )
