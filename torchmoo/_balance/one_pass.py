"""The main road: the rule at one backward pass a step, for `AdamAccG.combine` and `Balancer`.

Every loss gets the rule's coefficient. Now and then a step is a probe, which gives all tasks but
one the coefficient 0: `.grad` is then that task's gradient, and is read when the pass ends,
before any clipping. The optimizer's step hands the losses and that reading to the rule.
"""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.losses import ByTask, Losses, Task, Tasks, add_by_task, join_tasks
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.vectors import grads_of, is_sharded, packed, to_host
from torchmoo._balance import gradient
from torchmoo._balance.combination import representable
from torchmoo._balance.rule import Reading, Rule
from torchmoo._options import Preference, relative_preference

_Sums: TypeAlias = dict[Task, tuple[float, float]]  # of weighted losses, and of the weights


class Outcome(NamedTuple):
    """Of a step, and the same on every rank."""

    listed: Tasks
    losses: ByTask
    readings: dict[Task, Reading]
    faults: ByTask  # the losses that were not finite
    square: float  # of the norms that `finish` was given


@dataclass
class Step:
    """The backward passes from one step of the optimizer to the next."""

    rule: Rule
    params: Sequence[Tensor]
    ranks: Ranks
    probed: Task | None = None
    listed: Tasks = ()
    # Each call's tasks, and on the device the gradient that arrived, followed by their losses.
    calls: list[tuple[Tasks, Tensor]] = field(default_factory=list)
    share: gradient.Share | None = None
    unit: float = 0.0  # what the probed task's gradient was multiplied by
    last_pass: int = -1

    def begin(self, losses: Losses, preference: Preference, gap: int | None) -> None:
        """Choose the task to probe. Only that takes a word with the other ranks."""
        rule = self.rule
        if (rule.steps < rule.due) if gap is None else (rule.steps % gap != 1):
            return
        if wanted := rule.to_read(relative_preference(preference, rule.listed)):
            mine = [task for task, value in losses.values().items() if 0 < abs(value) < math.inf]
            present = set().union(*self.ranks.gather(mine))
            # A task that is in every step may come in a later call.
            likely = (task for task in wanted if task in present or rule.is_in_every_step(task))
            self.probed = next(likely, None)

    def add(self, losses: Losses, incoming: Tensor, preference: Preference) -> ByTask:
        """A call's coefficients."""
        self.listed = join_tasks(self.listed or self.rule.listed, losses.listed)
        found = self.rule.coefficients(losses.scalars, relative_preference(preference, self.listed))
        if self.was_cleared():  # the step was skipped
            self.calls, self.unit = [], 0.0
        self.last_pass = internals.current_backward_pass()
        self.calls.append((tuple(found), packed([incoming, *losses.scalars.values()]).detach()))
        if (probed := self.probed) is None:
            return found
        if probed in found:
            self.unit = representable(found[probed], losses.scalars[probed]) * abs(incoming.item())
        self.listen()
        return {task: value if task == probed else 0.0 for task, value in found.items()}

    def listen(self) -> None:
        internals.after_backward(self._read)

    def was_cleared(self) -> bool:
        """Whether the earlier calls' gradients are gone. FSDP hides them while it accumulates."""
        if not self.calls or self.last_pass == internals.current_backward_pass():
            return False
        return all(param.grad is None and not is_sharded(param) for param in self.params)

    def finish(self, norms: Sequence[Tensor] = ()) -> Outcome:
        """Read everything from the device at once, and pool it with the other ranks'."""
        if self.probed is not None and self.share is None:
            self._read(late=True)
        read = iter(to_host([*(numbers for _, numbers in self.calls), *norms]).tolist())
        sums: _Sums = {}
        faults: ByTask = {}
        limited = self.rule.limits.levels
        for tasks, _ in self.calls:
            incoming = next(read)  # it is negative if the user maximises
            for task, value in zip(tasks, read, strict=False):
                total, weight = sums.get(task, (0.0, 0.0))
                if not math.isfinite(value):
                    faults[task] = value
                elif value or task in limited:  # a hinge's zeros are part of its mean
                    sums[task] = total + incoming * value, weight + abs(incoming)
        square = sum(norm * norm for norm in read)
        messages = self.ranks.gather((self.listed, sums, faults, self.share, self.unit, square))
        listings, by_rank, faulty, shares, units, squares = zip(*messages, strict=True)
        with self.ranks.in_agreement():
            listed = join_tasks(*listings)
        readings = {}
        if self.probed is not None:  # one that missed its task counts too, or it would be repeated
            readings[self.probed] = gradient.joined(shares, max(units) or math.inf)
        return Outcome(
            listed, _means(by_rank, limited), readings, add_by_task(faulty), sum(squares)
        )

    @internals.never_compiled
    @torch.no_grad()
    def _read(self, late: bool = False) -> None:
        """Compiled autograd never calls back. A ``late`` reading counts if `.grad` is unedited."""
        grads = grads_of(self.params)
        if late and any(internals.version(grad) >= len(self.calls) for grad in grads.values()):
            grads = {}
        self.share = gradient.read(self.params, grads, self.ranks.size)


def _means(by_rank: Sequence[_Sums], limited: Container[Task]) -> ByTask:
    """As in DDP, a rank without a task adds zero to its mean, unless that would bias a limit."""
    means = {}
    for task in sorted(set().union(*by_rank)):
        totals, weights = zip(*(sums[task] for sums in by_rank if task in sums), strict=True)
        if task in limited:
            means[task] = sum(totals) / (sum(weights) or math.nan)
        else:
            means[task] = sum(totals) / len(by_rank) / (max(weights) or 1)
    return means
