"""The state of the loss weighting, and each loss's coefficient as it follows from that state.

Goals are balanced, a limit is held, and every other loss keeps its weight. This is ours, not the
paper's, and it never sees a network. It learns each loss's size from *samples*. With goals, a
sample is a step with a *probe*, which measures a goal's own gradient. Without, it is every 13th
step. Unless there is a limit, the steps in between hardly ever wait for the device.
"""

import math
import random
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from torchmoo._balance.goals import Goals
from torchmoo._balance.history import FIRST_VALUES, REGULAR, History
from torchmoo._balance.limits import LARGEST_LOSS, OTHERS, Limits, Others
from torchmoo._balance.recent import Ceiling
from torchmoo._balance.sharing import Parts
from torchmoo._basics.losses import ByTask, Task, Tasks
from torchmoo._basics.means import bounded, running_mean

_SAMPLE_GAP = 13  # Steps between samples, without goals. It is prime, for tasks that take turns.
_PROBE_GAPS = range(22, 41)  # Steps between probes. Under a tenth of the steps then wait.
_FIRST_PROBES = 32  # So many goals are probed as soon as may be. More would cost too much.
_LATELY = 0.3  # With a presence above this, a goal was in one of the last two samples.

# Skips have a budget: each costs 10 or 11 steps, and 70 steps may be owed. So at most 8 in a
# row are skipped, which no scheduler takes for a plateau, and at most 20 of any 100.
_PRICES_OF_A_SKIP = range(10, 12)
_CREDIT = 7 * _PRICES_OF_A_SKIP[0]
_FIRST_SKIP = 4  # This step first shows the batches' noise. A shorter run loses no step.
_LONGEST_SKIP_GAP = 120  # The noise changes slowly, so later skips can be rare.

# A coefficient above 1 is lowered once its loss is so many times its probed size. With more, it
# swamps Adam's second moment.
_GROWTH = 1.5
_RAMP = 100  # Over so many steps, new goals take effect in a run that goes on.


@dataclass
class BalanceState:
    steps: int = 0
    listed: Tasks = ()  # The tasks, as of the last step that was read.
    named: str | Tasks | None = None  # The user's `goals`.
    is_adaptive: bool = True  # The optimizer's steps do not grow with the gradient.

    # These are for `stats` and the report. `means` also bounds outliers, and starts the history of
    # a task that comes late.
    means: dict[Task, tuple[float, int]] = field(default_factory=dict)  # Each has its count.
    first_means: ByTask = field(default_factory=dict)

    histories: dict[Task, History] = field(default_factory=dict)
    goals: Goals = field(default_factory=Goals)  # What the probes have measured of the goals.
    limits: Limits = field(default_factory=Limits)
    next_sample: int = 0
    paid_off_at: int = 0  # The step at which the skipped steps so far are paid off.

    # What each loss is multiplied by. OTHERS stands for all that have no entry. Until `ramp_end`,
    # the factor in use is factor · exp(slope · steps left).
    factors: ByTask = field(default_factory=dict)
    slopes: ByTask = field(default_factory=dict)
    ramp_end: int = 0
    # It is on all factors, and is 1 except after an old checkpoint whose goals were guessed.
    scale: float = 1.0
    ceilings: dict[Task, Ceiling] = field(default_factory=dict)  # For the factors above 1.
    recent: ByTask = field(default_factory=dict)  # The means of recent.py, as last read.

    # Coefficients.

    def factor(self, task: Task) -> float:
        if task not in self.factors:
            task = OTHERS
        factor = self.factors.get(task, 1.0)
        steps_left = self.ramp_end - self.steps
        if steps_left > 0:
            factor *= math.exp(self.slopes.get(task, 0.0) * steps_left)
        return factor

    def coefficients(self, tasks: Collection[Task], preference: ByTask) -> ByTask:
        multipliers = self.limits.multipliers
        if not multipliers:
            return {task: preference[task] * self.scale * self.factor(task) for task in tasks}

        unlimited = [task for task in self.listed or tasks if task not in multipliers]
        largest = max((preference[task] for task in unlimited), default=0.0) or 1.0
        coefficients = {}
        for task in tasks:
            if task in multipliers:
                undamped = multipliers[task].coefficient
            else:
                undamped = preference[task] / largest * self.scale * self.factor(task)
            coefficients[task] = self.limits.damping * undamped
        return coefficients

    def coefficients_in_force(self, tasks: Collection[Task], preference: ByTask) -> ByTask:
        """With what is taken from those whose losses have grown."""
        coefficients = self.coefficients(tasks, preference)
        for task in coefficients.keys() & self.ceilings.keys():
            coefficients[task] *= self.ceilings[task].reduction(self.recent.get(task, 0.0))
        return coefficients

    def balanced_goals(self, preference: ByTask) -> list[Task]:
        """The goals that have come and take part, in the user's order, if there are several."""
        named: Iterable[Task] = self.histories if self.named == "all" else self.named or ()
        goals = []
        for task in named:
            if task in self.histories and task not in self.limits.levels and preference[task]:
                goals.append(task)
        return goals if len(goals) > 1 else []

    def reweigh(self, preference: ByTask) -> None:
        """Compute the factors anew from what has been measured."""
        goals = self.balanced_goals(preference)
        factors = self._factors_of(goals, preference)
        # The other losses keep their weights next to the first goal.
        others = factors[goals[0]] if goals else 1.0
        if self.named == "all":  # There are none, but for goals that have yet to be sampled.
            others = 1.0
        elif self.named:
            factors = dict.fromkeys(self.named, 1.0) | factors
        factors = {OTHERS: others} | factors

        slopes = {}
        steps_left = self.ramp_end - self.steps
        if steps_left > 0:
            factors = dict.fromkeys(self.factors, others) | factors
            for task, factor in factors.items():
                slopes[task] = math.log(self.factor(task) / factor) / steps_left
        self.factors = factors
        self.slopes = slopes
        self.ceilings = self._ceilings()

    def start_ramp(self) -> None:
        """The next `reweigh` will move gradually from the present factors."""
        self.factors = {task: self.factor(task) for task in self.factors}
        self.slopes = {}
        self.ramp_end = self.steps + _RAMP

    def _factors_of(self, goals: list[Task], preference: ByTask) -> ByTask:
        if not goals:
            return {}
        histories = {task: self.histories[task] for task in goals}
        others = self._unlimited_histories().keys() - histories.keys()
        others_size = math.fsum(preference[task] * self.histories[task].size for task in others)
        factors = self.goals.factors(histories, preference, others_size)
        if not self.is_adaptive:
            factors = self.goals.within_stiffness(factors, histories)
        for task in self._unconfirmed(goals):
            factors[task] = min(factors[task], 1.0)
        return factors

    def _unconfirmed(self, goals: list[Task]) -> set[Task]:
        """Those that may be lowered, but not yet raised, since they may be small only for now."""
        if self.steps <= _FIRST_SKIP:
            return set(goals)
        measured = self.goals.norms(goals)
        if self.is_adaptive and len(measured) >= _FIRST_PROBES:  # The others would wait too long.
            return set()
        return set(goals) - measured.keys()

    def _ceilings(self) -> dict[Task, Ceiling]:
        """A loss that can be negative gets none, since its size says nothing of its gradient."""
        ceilings = {}
        for task, history in self._unlimited_histories().items():
            factor = self.factor(task)
            if factor <= 1 or history.signed:
                continue
            size = history.size
            reading = self.goals.readings.get(task)
            if reading is not None and reading.square:
                size = reading.loss
            ceilings[task] = Ceiling(bounded(_GROWTH * size), 1 / factor)
        return ceilings

    # What a step is to measure.

    @property
    def wants_losses(self) -> bool:
        """Whether this step needs `update`. If not, it is only counted."""
        if self.steps >= self.next_sample or self.limits.levels:
            return True
        return bool(self.named) and (self._follows_a_skip or self.steps == _FIRST_SKIP)

    def to_probe(self, preference: ByTask) -> list[Task]:
        """What this step may probe, with what has waited longest first."""
        if self.steps < self._next_possible_skip:
            return []
        goals = []
        if self.steps >= self.next_sample:
            goals = sorted(self.balanced_goals(preference), key=self.goals.probed_at)
        for_limits = self.limits.to_probe(self.steps)
        if self.limits.are_probed:
            return goals + for_limits
        return for_limits + goals

    def new_goals(self, present: Iterable[Task], preference: ByTask) -> list[Task]:
        """Those among these tasks that no probe has tried yet."""
        named = self.named
        room = _FIRST_PROBES - len(self.goals.readings)
        if named is None or room <= 0 or (isinstance(named, tuple) and len(named) < 2):
            return []
        new = []
        for task in present:
            if task in self.goals.readings or task in self.limits.levels or not preference[task]:
                continue
            if isinstance(named, str) or task in named:
                new.append(task)
        return new[:room]

    def wants_noise(self, probed: list[Task]) -> bool:
        """Whether to skip this step, so that the next batch meets the same parameters."""
        has_goal = any(task in self.histories and self.may_be_goal(task) for task in probed)
        last = self.goals.skipped_at
        return has_goal and self.steps >= max(last + min(last, _LONGEST_SKIP_GAP), _FIRST_SKIP)

    def sample_soon(self) -> None:
        self.next_sample = min(self.next_sample, max(self.steps, self._next_possible_skip))

    def may_be_goal(self, task: Task) -> bool:
        """Whether a probe of it is for the goals, and not for the limits."""
        return task != OTHERS and task not in self.limits.levels

    def is_in_every_step(self, task: Task) -> bool:
        if task in self.limits.multipliers:
            return self.limits.multipliers[task].share > REGULAR
        return task == OTHERS or self.histories[task].is_regular

    @property
    def _next_possible_skip(self) -> int:
        return self.paid_off_at - _CREDIT

    @property
    def _follows_a_skip(self) -> bool:
        """The parameters are then those of the last step, so the losses show the batches' noise."""
        return self.steps > 0 and self.steps == self.goals.skipped_at + 1

    def _schedule_next_sample(self, preference: ByTask) -> None:
        last = self.steps - 1
        goals = self.balanced_goals(preference)
        if not goals:
            self.next_sample = last + (1 if self.steps < FIRST_VALUES else _SAMPLE_GAP)
            return

        unread = [task for task in goals if self.goals.probed_at(task) < 0]
        is_one_at_hand = any(self.histories[task].presence > _LATELY for task in unread)
        if is_one_at_hand and len(goals) - len(unread) < _FIRST_PROBES:
            gap = 1
        else:
            gap = _drawn(_PROBE_GAPS, last)
        gap = max(gap, self._next_possible_skip - last)
        if not self.goals.noise_count and self.goals.skipped_at < 0:
            gap = min(gap, _FIRST_SKIP)
        self.next_sample = last + gap

    # What a step has measured.

    def update(
        self, losses: ByTask, gradients: Mapping[Task, Parts], was_skipped: bool, preference: ByTask
    ) -> None:
        """Take in a finished step, with the gradients that it probed."""
        usable = self._usable(losses)
        probed = {task: parts for task, parts in gradients.items() if self.may_be_goal(task)}
        usual = {task: self._usual_size(task) for task in probed if task in self.histories}
        self.update_means(losses)

        # With goals, a sample that is due waits for its probe.
        is_due = self.steps >= self.next_sample and not self.balanced_goals(preference)
        is_sample = bool(probed) or is_due
        if is_sample:
            self._update_histories(usable)
        of_goals = {
            task: usable[task] for task in self.balanced_goals(preference) if task in usable
        }
        shows_noise = self._follows_a_skip
        if shows_noise:
            self.goals.update_noise(of_goals)
        if probed:
            self.goals.update_change(of_goals, self.steps, was_skipped)
            self.goals.update_readings(probed, usable, usual, self.steps)
        if was_skipped:
            price = _drawn(_PRICES_OF_A_SKIP, self.steps)
            self.paid_off_at = max(self.paid_off_at, self.steps) + price

        allows_raising = self.steps == _FIRST_SKIP
        self.steps += 1
        if is_sample:
            self._schedule_next_sample(preference)
        if is_sample or shows_noise or allows_raising:
            self.reweigh(preference)

    def update_means(self, losses: ByTask) -> None:
        """A step's losses may come here late."""
        usable = self._usable(losses)
        for task, loss in losses.items():
            if task in self.limits.levels and abs(loss) < LARGEST_LOSS:
                usable[task] = loss
        for task, loss in usable.items():
            mean, count = self.means.get(task, (0.0, 0))
            mean = running_mean(mean, loss, count)
            self.means[task] = mean, count + 1
            if count < FIRST_VALUES:
                self.first_means[task] = mean

    def others(self, losses: ByTask, preference: ByTask) -> Others | None:
        """The losses without a limit, together. It is None if all of them can be negative."""
        histories = self._unlimited_histories()
        if all(history.signed for history in histories.values()):
            return None
        usable = self._usable(losses)
        sizes = []
        for task, history in histories.items():
            sizes.append([abs(usable.get(task, 0.0)), history.size, history.peak])
        weights = np.array(list(self.coefficients(histories, preference).values()))
        now, size, peak = (weights @ np.array(sizes) / self.limits.damping).tolist()
        return Others(now, size, peak)

    def mean_losses(self) -> ByTask:
        return {task: mean for task, (mean, _) in self.means.items()}

    def _usable(self, losses: ByTask) -> ByTask:
        """Zero is absent, and NaN is unknown. A limited loss is left to its multiplier."""
        usable = {}
        for task, loss in losses.items():
            if task not in self.limits.levels and 1 / LARGEST_LOSS < abs(loss) < LARGEST_LOSS:
                usable[task] = loss
        return usable

    def _usual_size(self, task: Task) -> float:
        """The mean follows a loss that grows, but that of a signed loss may be near zero."""
        mean, _ = self.means[task]
        return max(self.histories[task].size, abs(mean))

    def _unlimited_histories(self) -> dict[Task, History]:
        limited = self.limits.levels
        return {task: history for task, history in self.histories.items() if task not in limited}

    def _update_histories(self, losses: ByTask) -> None:
        """A task that has come only between samples starts from its mean."""
        new = {task: mean for task, (mean, _) in self.means.items() if task not in self.histories}
        losses = self._usable(new) | losses
        for task in losses:
            self.histories.setdefault(task, History())
        for task, history in self._unlimited_histories().items():
            history.add(losses.get(task))


def _drawn(choices: range, step: int) -> int:
    """It has no period that an epoch could lock on to, yet is the same on all ranks and runs."""
    return choices[int(len(choices) * random.Random(step).random())]
