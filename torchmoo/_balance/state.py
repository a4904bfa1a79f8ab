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

from torchmoo._balance.goals import Goals, bounded
from torchmoo._balance.limits import LARGEST_LOSS, OTHERS, Limits, Others
from torchmoo._balance.means import REGULAR, START, History
from torchmoo._balance.recent import Ceiling, reduction
from torchmoo._balance.sharing import Parts
from torchmoo._basics.losses import ByTask, Task, Tasks
from torchmoo._basics.means import running_mean

_SAMPLE_GAP = 13  # steps, without goals; a prime, for tasks that take turns
# The gaps between probes. One and the step after it are both read, so that is under one in ten.
_PROBE_GAP = 22, 40
FIRST_PROBES = 32  # goals that are probed as soon as may be; more would cost too many steps
_LATELY = 0.3  # a goal's presence, above which one of the last two samples had it
# A skipped step must be paid off by so many steps, and seven may be owed. So at most 8 in a row are
# skipped, which no scheduler takes for a plateau, and at most 20 of any 100.
_REST = 10, 11
_CREDIT = 7 * _REST[0]
_FIRST_SKIP = 4  # The step that first shows the batches' noise. A shorter run loses none.
_LONGEST_SKIP_GAP = 120  # The noise changes slowly, so later ones can be rare.
_GROWTH = 1.5  # By so much a raised loss may outgrow its probes. More swamps Adam's second moment.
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
    ceilings: dict[Task, Ceiling] = field(default_factory=dict)  # Of the raised losses.
    recent: ByTask = field(default_factory=dict)  # Their means, as last read from the device.
    is_adaptive: bool = True  # The optimizer's steps do not grow with the gradient.
    scale: float = 1.0  # On all factors. It is 1 unless an older checkpoint's losses were raised.

    @property
    def wants_losses(self) -> bool:
        """Whether this step needs `update`. If not, it is only counted."""
        has_news = bool(self.named) and (self._follows_probe or self.steps == _FIRST_SKIP)
        return self.steps >= self.due or has_news or bool(self.limits.levels)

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

    def new_goals(self, present: Iterable[Task], preference: ByTask) -> list[Task]:
        """Those among these tasks that no probe has tried yet."""
        named = self.named
        room = FIRST_PROBES - len(self.goals.readings)
        if named is None or room <= 0 or (isinstance(named, tuple) and len(named) < 2):
            return []
        new = [task for task in present if task not in self.goals.readings]
        new = [task for task in new if preference[task] and task not in self.limits.levels]
        return [task for task in new if isinstance(named, str) or task in named][:room]

    def wants_noise(self, probed: list[Task]) -> bool:
        """Whether to skip this step, so that the next batch meets the same parameters."""
        has_goal = any(task in self.histories and task not in self.limits.levels for task in probed)
        last = self.goals.skipped_at
        return has_goal and self.steps >= max(last + min(last, _LONGEST_SKIP_GAP), _FIRST_SKIP)

    def coefficients_in_force(self, tasks: Collection[Task], preference: ByTask) -> ByTask:
        """With what is taken from those whose losses have grown."""
        coefficients = self.coefficients(tasks, preference)
        for task in coefficients.keys() & self.ceilings.keys():
            coefficients[task] *= reduction(self.ceilings[task], self.recent.get(task, 0.0))
        return coefficients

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
        coefficients = self.coefficients_in_force(sorted({*self.listed, *means}), preference)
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

    def update(
        self, losses: ByTask, gradients: Mapping[Task, Parts], was_skipped: bool, preference: ByTask
    ) -> None:
        """Take in a finished step, with the gradients that it probed."""
        counted = self._counted(losses)
        probed = {task: parts for task, parts in gradients.items() if self._is_goal(task)}
        usual = {task: self._usual_size(task) for task in probed if task in self.histories}
        self.note(losses)
        is_due = self.steps >= self.due and not self.balanced_goals(preference)
        is_sample = bool(probed) or is_due
        if is_sample:
            self._sample(counted)

        of_goals = {t: counted[t] for t in self.balanced_goals(preference) if t in counted}
        shows_noise = self._follows_probe
        if shows_noise:
            self.goals.take_repeat(of_goals)
        if probed:
            self.goals.take_probe(of_goals, self.steps, was_skipped)
            self.goals.take_gradients(probed, counted, usual, self.steps)
        if was_skipped:
            self.rested = max(self.rested, self.steps) + _drawn(*_REST, self.steps)
        self.steps += 1
        if is_sample:
            self._schedule(preference)
        if is_sample or shows_noise or self.steps == _FIRST_SKIP + 1:
            self.reweigh(preference)

    def _usual_size(self, task: Task) -> float:
        """The mean follows a loss that grows, but that of a signed loss may be near zero."""
        return max(self.histories[task].size, abs(self.means[task][0]))

    def _is_goal(self, task: Task) -> bool:
        return task != OTHERS and task not in self.limits.levels

    def reweigh(self, preference: ByTask) -> None:
        goals = self.balanced_goals(preference)
        histories = {task: self.histories[task] for task in goals}
        kept = self._without_limit().keys() - histories.keys() if goals else ()
        size = math.fsum(preference[task] * self.histories[task].size for task in kept)
        factors = self.goals.factors(histories, preference, size)
        if not self.is_adaptive:
            factors = self.goals.within_stiffness(factors, histories)
        for task in self._unconfirmed(goals):
            factors[task] = min(factors[task], 1.0)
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
        self.ceilings = self._ceilings()

    def _unconfirmed(self, goals: list[Task]) -> set[Task]:
        """Those that may be lowered, but not yet raised, since they may be small only for now."""
        if self.steps <= _FIRST_SKIP:
            return set(goals)
        read = self.goals.norms(goals)
        if self.is_adaptive and len(read) >= FIRST_PROBES:  # The others will have to wait long.
            return set()
        return set(goals) - read.keys()

    def _ceilings(self) -> dict[Task, Ceiling]:
        """The size of a loss that can be negative says nothing of its gradient."""
        ceilings = {}
        for task, history in self._without_limit().items():
            factor = self.factors.get(task, self.factors[OTHERS])
            if factor > 1 and not history.signed:
                reading = self.goals.readings.get(task)
                size = reading.loss if reading is not None and reading.square else history.size
                ceilings[task] = Ceiling(bounded(_GROWTH * size), 1 / factor)
        return ceilings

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
        return self.steps == self.goals.skipped_at + 1 and self.steps > 0

    def _without_limit(self) -> dict[Task, History]:
        return {t: history for t, history in self.histories.items() if t not in self.limits.levels}

    def _counted(self, losses: ByTask) -> ByTask:
        """Zero is absent, and NaN unknown. A limit keeps its own account."""
        free = ((task, loss) for task, loss in losses.items() if task not in self.limits.levels)
        return {task: loss for task, loss in free if 1 / LARGEST_LOSS < abs(loss) < LARGEST_LOSS}

    def _sample(self, losses: ByTask) -> None:
        """A task that has come only between samples starts from its mean."""
        new = {task: mean for task, (mean, _) in self.means.items() if task not in self.histories}
        losses = self._counted(new) | losses
        for task in losses:
            self.histories.setdefault(task, History())
        for task, history in self._without_limit().items():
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
        if goals and not self.goals.noises and self.goals.skipped_at < 0:
            gap = min(gap, _FIRST_SKIP)
        self.due = last + gap


def _drawn(least: int, most: int, step: int) -> int:
    """With no period that an epoch could lock on to, yet the same on all ranks and in all runs."""
    return least + int((most + 1 - least) * random.Random(step).random())
