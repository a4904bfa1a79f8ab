"""The state of the loss weighting, and each loss's coefficient as it follows from that state.

Goals are balanced, a limit is held, and every other loss keeps its weight. This is ours, not the
paper's, and it never sees a network. It samples the losses in every 13th step or, with goals, in
about every 31st. That one is a probe: a step that measures one gradient. Unless there is a limit,
the steps in between need nothing from the device or from other ranks.
"""

import math
import random
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from torchmoo._balance.goals import Goals
from torchmoo._balance.limits import LARGEST_LOSS, OTHERS, Limits, Others
from torchmoo._balance.means import REGULAR, START, History
from torchmoo._balance.sharing import Parts
from torchmoo._basics.losses import ByTask, Task, Tasks
from torchmoo._basics.means import running_mean

_SAMPLE_GAP = 13  # steps, without goals; a prime, for tasks that take turns
# The gaps between probes. One and the step after it are both read, so that is under one in ten.
_PROBE_GAP = 22, 40
FIRST_PROBES = 32  # goals that are probed as soon as may be; more would cost too many steps
_LATELY = 0.3  # a goal's presence, above which one of the last two samples had it
# A probe must be paid off by so many steps, and two may be owed. So at most 3 steps in a row stand
# still, which no scheduler takes for a plateau, and at most 14 of any 100.
_REST = 9, 12
_CREDIT = 2 * (_REST[1] - 1)
RAMP = 100  # steps, over which new goals take effect in a run that goes on


@dataclass
class BalanceState:
    steps: int = 0
    listed: Tasks = ()  # as of the last step that was read
    means: dict[Task, tuple[float, int]] = field(default_factory=dict)  # with counts, for `stats`
    firsts: ByTask = field(default_factory=dict)  # the means at their start, for the report
    due: int = 0  # the step of the next sample
    rested: int = 0  # the step at which the probes so far are paid off
    histories: dict[Task, History] = field(default_factory=dict)

    named: str | Tasks | None = None  # the user's `goals`
    goals: Goals = field(default_factory=Goals)
    limits: Limits = field(default_factory=Limits)

    # What each loss is multiplied by. OTHERS stands for all that have no entry. Until `ramp_end`,
    # the factor in use is factor · exp(slope · steps left).
    factors: ByTask = field(default_factory=dict)
    slopes: ByTask = field(default_factory=dict)
    ramp_end: int = 0
    scale: float = 1.0  # On all factors. It is 1 unless an older checkpoint's losses were raised.

    @property
    def wants_losses(self) -> bool:
        """Whether this step needs `update`. If not, `pass_step` will do."""
        shows_noise = self._follows_probe and bool(self.named)
        return self.steps >= self.due or shows_noise or bool(self.limits.levels)

    def factor(self, task: Task) -> float:
        task = task if task in self.factors else OTHERS
        factor, left = self.factors.get(task, 1.0), self.ramp_end - self.steps
        return factor * math.exp(self.slopes.get(task, 0.0) * left) if left > 0 else factor

    def coefficients(self, tasks: Collection[Task], preference: ByTask) -> ByTask:
        if not (multipliers := self.limits.multipliers):
            return {task: preference[task] * self.scale * self.factor(task) for task in tasks}
        others = [preference[task] for task in self.listed or tasks if task not in multipliers]
        largest = max(others, default=0.0) or 1.0

        def undamped(task: Task) -> float:
            if task in multipliers:
                return multipliers[task].coefficient
            return preference[task] / largest * self.scale * self.factor(task)

        return {task: self.limits.damping * undamped(task) for task in tasks}

    def balanced_goals(self, preference: ByTask) -> list[Task]:
        """The goals that have come and take part, in the user's order, if there are several."""
        tasks: Iterable[Task] = self.histories if self.named == "all" else self.named or ()
        free = (task for task in tasks if task not in self.limits.levels)
        goals = [task for task in free if task in self.histories and preference[task]]
        return goals if len(goals) > 1 else []

    def to_probe(self, preference: ByTask) -> list[Task]:
        """What this step may probe, with what has waited longest first."""
        if self.steps < self.rested - _CREDIT:
            return []
        goals = self.balanced_goals(preference) if self.steps >= self.due else []
        goals, limits = sorted(goals, key=self.goals.probed_at), self.limits.to_probe(self.steps)
        return goals + limits if self.limits.are_probed else limits + goals

    def sample_soon(self) -> None:
        self.due = min(self.due, max(self.steps, self.rested - _CREDIT))

    def is_in_every_step(self, task: Task) -> bool:
        if multiplier := self.limits.multipliers.get(task):
            return multiplier.share > REGULAR
        return task == OTHERS or self.histories[task].is_regular

    def mean_losses(self) -> ByTask:
        return {task: mean for task, (mean, _) in self.means.items()}

    def stats(self, preference: ByTask) -> dict[str, float]:
        means, levels = self.mean_losses(), self.limits.levels
        stats = {f"loss/{task}": means[task] for task in sorted(means)}
        stats |= {f"excess/{task}": means[task] - levels[task] for task in levels if task in means}
        coefficients = self.coefficients(sorted({*self.listed, *means}), preference)
        return stats | {f"coefficient/{task}": value for task, value in coefficients.items()}

    def note(self, losses: ByTask) -> None:
        """Take a step's losses into the means. Those decide nothing, so they may come late."""
        limited = {
            t: v for t, v in losses.items() if t in self.limits.levels and abs(v) < LARGEST_LOSS
        }
        for task, loss in (self._counted(losses) | limited).items():
            mean, count = self.means.get(task, (0.0, 0))
            self.means[task] = running_mean(mean, loss, count), count + 1
            if count < START:
                self.firsts[task] = self.means[task][0]

    def pass_step(self) -> None:
        self.steps += 1

    def update(
        self,
        losses: ByTask,
        gradients: Mapping[Task, Parts],
        preference: ByTask,
    ) -> None:
        """Take in a finished step, with the gradients that it probed."""
        counted = self._counted(losses)
        self.note(losses)
        goals = self.balanced_goals(preference)
        of_goals = {task: counted[task] for task in goals if task in counted}
        probed = {task: gradients[task] for task in goals if task in gradients}
        is_sample = self.steps >= self.due and (bool(probed) or not goals)
        if has_news := self._follows_probe:
            self.goals.take_repeat(of_goals)
        if probed:
            self.goals.take_probe(of_goals, self.steps)
        for task, parts in probed.items():
            usual = self.histories[task].size
            self.goals.take_gradient(task, parts, counted.get(task, 0.0), usual, self.steps)
        if gradients:
            self.rested = max(self.rested, self.steps) + _drawn(*_REST, self.steps)
        self.steps += 1
        if is_sample:
            self._sample(counted)
            self._schedule(preference)
        if is_sample or has_news:
            self.reweigh(preference)

    def reweigh(self, preference: ByTask) -> None:
        goals = self.balanced_goals(preference)
        histories = {task: self.histories[task] for task in goals}
        kept = self._without_limit().keys() - histories.keys() if goals else ()
        size = math.fsum(preference[task] * self.histories[task].size for task in kept)
        factors = self.goals.factors(histories, preference, size)
        # The other losses keep their weights next to the first goal.
        others = factors[goals[0]] if goals else 1.0
        if self.named == "all":  # there are none, but for goals that have yet to be sampled
            others = 1.0
        elif self.named:
            factors = dict.fromkeys(self.named, 1.0) | factors
        factors = {OTHERS: others} | factors

        slopes = {}
        if (left := self.ramp_end - self.steps) > 0:
            factors = dict.fromkeys(self.factors, others) | factors
            slopes = {t: math.log(self.factor(t) / factor) / left for t, factor in factors.items()}
        self.factors, self.slopes = factors, slopes

    def others(self, losses: ByTask, preference: ByTask) -> Others | None:
        free = self._without_limit()
        if all(history.signed for history in free.values()):
            return None
        weights, counted = self.coefficients(free, preference), self._counted(losses)
        sizes = ((abs(counted.get(t, 0.0)), h.size, h.peak) for t, h in free.items())
        total = np.fromiter(weights.values(), float) @ np.array(list(sizes)).reshape(-1, 3)
        return Others(*(total / self.limits.damping).tolist())

    def start_ramp(self) -> None:
        """The next `reweigh` moves from the present factors over `RAMP` steps."""
        self.factors = {task: self.factor(task) for task in self.factors}
        self.slopes, self.ramp_end = {}, self.steps + RAMP

    @property
    def _follows_probe(self) -> bool:
        """A probe moves nothing, so the losses of the step after it show the batches' noise."""
        return self.steps == self.goals.last_step + 1 and self.steps > 0

    def _without_limit(self) -> dict[Task, History]:
        return {t: history for t, history in self.histories.items() if t not in self.limits.levels}

    def _counted(self, losses: ByTask) -> ByTask:
        """Zero is absent, and NaN unknown. A limit keeps its own account."""
        free = ((task, loss) for task, loss in losses.items() if task not in self.limits.levels)
        return {task: loss for task, loss in free if 1 / LARGEST_LOSS < abs(loss) < LARGEST_LOSS}

    def _sample(self, losses: ByTask) -> None:
        for task in losses:
            self.histories.setdefault(task, History())
        free = self._without_limit()
        for task, history in free.items():
            history.take(losses.get(task))

    def _schedule(self, preference: ByTask) -> None:
        goals, last = self.balanced_goals(preference), self.steps - 1
        unread = [task for task in goals if self.goals.probed_at(task) < 0]
        is_near = any(self.histories[task].presence > _LATELY for task in unread)
        is_opening = is_near and len(goals) - len(unread) < FIRST_PROBES
        if not goals:
            gap = 1 if self.steps < START else _SAMPLE_GAP
        else:
            gap = max(1 if is_opening else _drawn(*_PROBE_GAP, last), self.rested - _CREDIT - last)
        self.due = last + gap


def _drawn(least: int, most: int, step: int) -> int:
    """With no period that an epoch could lock on to, yet the same on all ranks and in all runs."""
    return least + int((most + 1 - least) * random.Random(step).random())
