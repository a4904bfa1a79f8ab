"""The rule as a user meets it in `Balancer` and in our optimizers: settings, checks and notices."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Any, TypeAlias, cast

from torchmoo._autodiff.losses import ByTask, Losses, Task, Tasks, check_same_form, join_tasks
from torchmoo._autodiff.ranks import Ranks
from torchmoo._balance.journal import Journal
from torchmoo._balance.ledger import Call, Pooled, pooled
from torchmoo._balance.limits import Stepper, levels_by_task
from torchmoo._balance.notices import Notices
from torchmoo._balance.one_pass import Step
from torchmoo._balance.report import Report, report_of
from torchmoo._balance.rule import Rule
from torchmoo._options import (
    GoalsLike,
    LimitsLike,
    Preference,
    checked_goals,
    plain,
    relative_preference,
)

Groups: TypeAlias = Sequence[Mapping[str, Any]]


class Weights:
    """A step's work grows only with the tasks that it has, unless the rule reads that step."""

    def __init__(self) -> None:
        self.rule, self.notices, self._journal = Rule(), Notices(), Journal()
        self._unread: list[list[Call]] = []  # the steps whose losses are still on the device
        self._are_goals_checked = False
        self._relative: tuple[Preference, Tasks, ByTask] | None = None

    @property
    def tasks(self) -> Tasks:
        """All that this rank has heard of."""
        unread = (call.listed for calls in self._unread for call in calls)
        return tuple(sorted(set(self.rule.listed).union(self.rule.means, *unread)))

    @property
    def goals(self) -> GoalsLike:
        return cast(GoalsLike, self.rule.named)

    def relative(self, preference: Preference, listed: Tasks = ()) -> ByTask:
        """Each task's preference over the largest. ``listed`` serves before the first step."""
        listed, known = self.rule.listed or listed, self._relative
        is_comparable = isinstance(preference, tuple | dict | None)
        if not (known and is_comparable and known[1] is listed and known[0] == preference):
            known = plain(preference), listed, relative_preference(preference, listed)
            self._relative = known
        return known[2]

    def set_goals(self, given: object, preference: Preference, *, in_run: bool = True) -> None:
        """Goals that are given at a start, or beside a checkpoint, may be new tasks."""
        rule, goals = self.rule, checked_goals(given)
        if goals == rule.named:
            return
        _check_goals(goals, self.tasks if in_run else (), rule.limits.levels)
        rule.named, rule.due, self._are_goals_checked = goals, min(rule.due, rule.steps), False
        rule.ramp_end = 0
        if not in_run and rule.steps:  # no jump where a run goes on
            rule.start_ramp()
        rule.reweigh(self.relative(preference))

    def set_limits(self, given: LimitsLike, preference: Preference, *, in_run: bool = True) -> None:
        rule, before = self.rule, set(self.rule.limits.levels)
        if isinstance(rule.named, tuple):
            _check_goals(rule.named, (), levels_by_task(given))
        in_force = rule.coefficients(rule.histories.keys() - before, self.relative(preference))
        rule.limits.assign(given, self.tasks if in_run else (), rule.steps)
        for task, level in rule.limits.levels.items():
            if task in in_force and level < math.inf:
                multiplier = rule.limits.multipliers[task]
                multiplier.value = multiplier.coefficient = in_force[task]
        if before != rule.limits.levels.keys():
            rule.due = min(rule.due, rule.steps)
            rule.reweigh(self.relative(preference))

    def adopt(self, loaded: Rule, preference: Preference) -> None:
        """A checkpoint's goals and limits hold. If it has none, those that were given stay."""
        given, self.rule, self._journal = self.rule, loaded, Journal()
        self._unread, self._are_goals_checked = [], False
        if loaded.named is None and given.named is not None:
            named = given.named
            if isinstance(named, tuple):
                named = tuple(task for task in named if task not in loaded.limits.levels)
            self.set_goals(named, preference, in_run=False)
        elif given.named not in (None, loaded.named):
            self.notices.of_saved_setting("goals", given.named, loaded.named)
        if given.limits.given is not None and not loaded.limits.were_given:
            if isinstance(loaded.named, tuple):
                limited = levels_by_task(given.limits.given)
                loaded.named = tuple(task for task in loaded.named if task not in limited)
            self.set_limits(given.limits.given, preference, in_run=False)
        elif given.limits.given is not None and given.limits.levels != loaded.limits.levels:
            self.notices.of_saved_setting("limits", given.limits.given, loaded.limits.given)

    def check(self, losses: Losses, preference: Preference) -> None:
        """Of a call's losses, before anything has changed."""
        rule = self.rule
        check_same_form(rule.listed, losses.listed)
        self.relative(preference, losses.listed)
        if rule.limits.given is not None:
            listed = join_tasks(rule.listed, losses.listed)
            rule.limits.check(losses, listed, rule.steps, preference)
        if not self._are_goals_checked and (tasks := join_tasks(self.tasks, losses.listed)):
            _check_goals(rule.named, tasks, rule.limits.levels)
            self._are_goals_checked = True
        self.notices.of_metrics(losses)

    def finish(
        self, step: Step, preference: Preference, groups: Groups, every: int | None = None
    ) -> Pooled | None:
        """End a step of one pass. Return what was read, if the rule wanted that."""
        rule = self.rule
        step.close()
        if not rule.wants_losses:
            self._unread.append(step.calls)
            rule.pass_step()
            return None
        step.read_if_missed()
        steps, self._unread = [*self._unread, step.calls], []
        found = pooled(steps, rule.limits.levels, step.ranks, step.norms or (), step.unit)
        if found is None:
            return None
        for losses in found.losses[:-1]:
            rule.note(losses)
        norms = {} if step.probed is None else {step.probed: found.norm}
        with step.ranks.in_agreement():
            self.update(found.listed, found.losses[-1], norms, preference, groups, every)
        return found

    def update(
        self,
        listed: Tasks,
        losses: ByTask,
        norms: ByTask,
        preference: Preference,
        groups: Groups,
        every: int | None = None,
    ) -> None:
        """End a step whose losses are on the host, and the same on every rank."""
        rule, self._unread = self.rule, []
        if listed != rule.listed:
            rule.listed = join_tasks(rule.listed, listed)
        relative = self.relative(preference)
        rule.update(losses, norms, relative, every)
        if rule.limits.levels:
            others, stepper = rule.others(losses, relative), Stepper.of(groups)
            self.notices.of_limits(
                rule, rule.limits.update(losses, norms, others, stepper, rule.steps)
            )
        self._journal.write(rule, relative)
        self.notices.after_step(rule, preference, relative, norms)

    def observe(self, listed: Tasks, losses: ByTask, preference: Preference) -> None:
        """End a step of an optimizer that has another ``normalize``, and wants only `stats`."""
        self.rule.listed = listed
        self.rule.note(losses)
        self.rule.pass_step()
        self.notices.of_preferences(preference, self.rule)

    def catch_up(self, ranks: Ranks) -> None:
        """Bring the means up to date. One of several ranks cannot, since it may be asked alone."""
        if self._unread and ranks.size == 1:
            steps, self._unread = self._unread, []
            for losses in found.losses if (found := pooled(steps, (), ranks)) else ():
                self.rule.note(losses)

    def stats(self, preference: Preference, ranks: Ranks) -> dict[str, float]:
        self.catch_up(ranks)
        return self.rule.stats(self.relative(preference))

    def report(self, preference: Preference, ranks: Ranks) -> Report:
        self.catch_up(ranks)
        return report_of(self.rule, self._journal, self.relative(preference))


def _check_goals(goals: str | Tasks | None, tasks: Tasks, limited: Container[Task]) -> None:
    if not isinstance(goals, tuple):
        return
    if both := [task for task in goals if task in limited]:
        raise ValueError(f"Task {both[0]!r} cannot be a goal and have a limit. Choose one of them.")
    known = set(tasks)
    if tasks and (unknown := [task for task in goals if task not in known]):
        raise ValueError(
            f"goals names {unknown}, but the losses that have a gradient are {list(tasks)}. If it "
            "is a task that comes in a later call, pass None for it until then."
        )
