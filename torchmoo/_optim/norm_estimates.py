"""Our heuristic: every task's gradient norm, for one backward pass in every few steps.

One norm is measured at a time. In between, a task's norm is taken to rise and fall with
that of its head, which the combined gradient shows for nothing. Tasks without a head
are taken to rise and fall together.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

_MEASURE_EVERY = 4
_HEAD_SMOOTHING = 0.9
_HEAD_TRUST = 4.0  # a head can converge while the trunk's gradient stays large
_SHARED_SURPRISE, _OWN_SURPRISE = 0.5, 0.2


@dataclass(frozen=True)
class Estimate:
    anchor: float = 0.0  # 0 until the task has had a gradient
    measured_at: int = 0
    head_at_anchor: float = 0.0  # 0 without a head
    head: float = 0.0  # a running mean

    @property
    def norm(self) -> float:
        change = self.head / self.head_at_anchor if self.head_at_anchor else 1.0
        return self.anchor * min(max(change, 1 / _HEAD_TRUST), _HEAD_TRUST)


@dataclass(frozen=True)
class NormEstimates:
    by_task: tuple[Estimate, ...] = ()
    # For each parameter, the one task that has given it a gradient, or None if several have.
    # The graph would not do: to it, the heads of a compiled model are all shared.
    owners: dict[int, int | None] = field(default_factory=dict)

    def due(self, present: Iterable[int], step: int) -> list[int]:
        """The tasks to measure: now and then the oldest, and those that are unknown."""
        by_age = sorted(present, key=lambda task: (self.by_task[task].measured_at, task))
        known = [task for task in by_age if self.by_task[task].anchor]
        unknown = [task for task in by_age if not self.by_task[task].anchor]
        return (known[:1] if step % _MEASURE_EVERY == 0 else []) + unknown

    def measured(self, task: int, lengths: Mapping[int, float], step: int) -> "NormEstimates":
        """Take in the length of one task's gradient in each parameter."""
        revised, own = list(self.by_task), self.by_task[task]
        norm = math.hypot(*lengths.values())
        if own.anchor and norm and not own.head_at_anchor:
            # Replacing one anchor alone would compare different phases of training.
            surprise = norm / own.anchor
            for other, old in enumerate(self.by_task):
                if not old.head_at_anchor:
                    revised[other] = replace(old, anchor=old.anchor * surprise**_SHARED_SURPRISE)
            norm = revised[task].anchor * surprise**_OWN_SURPRISE
        revised[task] = replace(own, anchor=norm, measured_at=step, head_at_anchor=0.0)
        owners = {
            index: task if self.owners.get(index, task) == task else None
            for index, length in lengths.items()
            if length
        }
        return NormEstimates(tuple(revised), self.owners | owners)

    def combined(
        self, lengths: Mapping[int, float], coefficients: Sequence[float], step: int
    ) -> "NormEstimates":
        """Take in the length of the combined gradient in each parameter."""
        heads: dict[int, float] = {}
        for index, task in sorted(self.owners.items()):
            if task is not None and coefficients[task] and lengths.get(index):
                heads[task] = math.hypot(heads.get(task, 0.0), lengths[index] / coefficients[task])
        revised = list(self.by_task)
        for task, head in heads.items():
            old = revised[task]
            mean = _HEAD_SMOOTHING * (old.head or head) + (1 - _HEAD_SMOOTHING) * head
            at_anchor = head if old.measured_at == step else old.head_at_anchor
            revised[task] = Estimate(old.anchor, old.measured_at, at_anchor, mean)
        return replace(self, by_task=tuple(revised))
