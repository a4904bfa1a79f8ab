"""The loss weighting of a `Balancer`: its settings, checks and warnings."""

import math
from collections.abc import Container
from typing import cast

from torch import Tensor
from torch.optim import Optimizer

from torchmoo._balance.notices import Notices
from torchmoo._balance.optimizers import is_adaptive
from torchmoo._balance.pooling import Call, Pooled, pooled
from torchmoo._balance.probe import OwnPass
from torchmoo._balance.recent import RecentLosses
from torchmoo._balance.report import BalanceJournal, report_of
from torchmoo._balance.sharing import square_of
from torchmoo._balance.state import BalanceState
from torchmoo._balance.step import Step
from torchmoo._basics.losses import (
    ByTask,
    Losses,
    Task,
    Tasks,
    check_same_form,
    join_tasks,
    note_metrics,
)
from torchmoo._basics.ranks import Ranks
from torchmoo._options import (
    GoalsLike,
    LimitsLike,
    Preference,
    check_goals_are_listed,
    checked_goals,
    levels_by_task,
    plain,
    relative_preference,
    saved_setting_wins,
)
from torchmoo._report import Report


class LossWeighting:
    """All of a `Balancer` but its hooks on an optimizer."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.step: Step | None = None  # the backward passes since the optimizer's last step
        self.balance, self.notices, self._journal = BalanceState(), Notices(), BalanceJournal()
        self._unread: list[list[Call]] = []  # the steps whose losses are still on the device
        self._recent = RecentLosses({})
        self._are_goals_checked = False
        self._relative: tuple[Preference, Tasks, ByTask] | None = None

    @property
    def tasks(self) -> Tasks:
        """All that this rank has heard of."""
        unread = (call.listed for calls in self._unread for call in calls)
        return tuple(sorted(set(self.balance.listed).union(self.balance.means, *unread)))

    @property
    def goals(self) -> GoalsLike:
        return cast(GoalsLike, self.balance.named)

    def relative(self, preference: Preference, listed: Tasks = ()) -> ByTask:
        """Each task's preference over the largest. ``listed`` serves before the first step."""
        listed, known = self.balance.listed or listed, self._relative
        is_comparable = isinstance(preference, tuple | dict | None)
        if not (known and is_comparable and known[1] is listed and known[0] == preference):
            known = plain(preference), listed, relative_preference(preference, listed)
            self._relative = known
        return known[2]

    def set_goals(self, given: object, preference: Preference, *, in_run: bool = True) -> None:
        """Goals that are given at a start, or beside a checkpoint, may be new tasks."""
        balance, goals = self.balance, checked_goals(given)
        if goals == balance.named:
            return
        _check_goals(goals, self.tasks if in_run else (), balance.limits.levels)
        balance.named, self._are_goals_checked = goals, False
        balance.ramp_end = 0
        balance.sample_soon()
        if not in_run and balance.steps:  # no jump where a run goes on
            balance.start_ramp()
        balance.reweigh(self.relative(preference))

    def set_limits(self, given: LimitsLike, preference: Preference, *, in_run: bool = True) -> None:
        balance, before = self.balance, set(self.balance.limits.levels)
        if isinstance(balance.named, tuple):
            _check_goals(balance.named, (), levels_by_task(given))
        relative = self.relative(preference)
        in_force = balance.coefficients(balance.histories.keys() - before, relative)
        balance.limits.assign(given, self.tasks if in_run else (), balance.steps)
        for task, level in balance.limits.levels.items():
            if task in in_force and level < math.inf:
                multiplier = balance.limits.multipliers[task]
                multiplier.value = multiplier.coefficient = in_force[task]
        if before != balance.limits.levels.keys():
            balance.sample_soon()
            balance.reweigh(relative)

    def adopt(self, loaded: BalanceState, preference: Preference) -> None:
        """A checkpoint's goals and limits hold. If it has none, those that were given stay."""
        self.drop_step()
        given, self.balance, self._journal = self.balance, loaded, BalanceJournal()
        self._unread, self._are_goals_checked = [], False
        self._recent = RecentLosses(loaded.recent)
        if loaded.named is None and given.named is not None:
            named = given.named
            if isinstance(named, tuple):
                named = tuple(task for task in named if task not in loaded.limits.levels)
            self.set_goals(named, preference, in_run=False)
        elif given.named not in (None, loaded.named):
            self.notices.warn_once(saved_setting_wins("goals", given.named, loaded.named))
        if given.limits.given is not None and not loaded.limits.were_given:
            if isinstance(loaded.named, tuple):
                limited = levels_by_task(given.limits.given)
                loaded.named = tuple(task for task in loaded.named if task not in limited)
            self.set_limits(given.limits.given, preference, in_run=False)
        elif given.limits.given is not None and given.limits.levels != loaded.limits.levels:
            self.notices.warn_once(
                saved_setting_wins("limits", given.limits.given, loaded.limits.given)
            )

    def check(self, losses: Losses, preference: Preference) -> None:
        """Of a call's losses, before anything has changed."""
        balance = self.balance
        has_settings = balance.named is not None or balance.limits.were_given
        if not (has_settings or preference is not None or balance.steps):
            raise _no_goals_error(losses.listed)
        check_same_form(balance.listed, losses.listed)
        self.relative(preference, losses.listed)
        if balance.limits.given is not None:
            listed = join_tasks(balance.listed, losses.listed)
            balance.limits.check(losses, listed, balance.steps, preference)
        if not self._are_goals_checked and (tasks := join_tasks(self.tasks, losses.listed)):
            _check_goals(balance.named, tasks, balance.limits.levels)
            self._are_goals_checked = True
        note_metrics(losses, self.notices.metrics, self.notices.warn_once)

    def coefficients(
        self, step: Step, losses: Losses, incoming: Tensor, preference: Preference
    ) -> tuple[ByTask, Tensor | None]:
        """For one call. A task whose preference is 0 gets none."""
        relative = self.relative(preference, losses.listed)
        tasks = [task for task in losses.scalars if relative[task]]
        coefficients = self.balance.coefficients(tasks, relative)
        coefficients = step.add(losses, incoming, coefficients, relative)
        call = step.calls[-1]
        ceilings = self.balance.ceilings
        if not ceilings or not call.is_packed or isinstance(step.probe, OwnPass):
            return coefficients, None
        return coefficients, self._recent.reductions(call.present, ceilings, call.numbers[0])

    def drop_step(self) -> Step | None:
        step, self.step = self.step, None
        if step is not None:
            step.close()
        return step

    @property
    def reads_step(self) -> bool:
        """Whether the end of this step reads from the device."""
        has_probe = self.step is not None and self.step.probe is not None
        return has_probe or self.balance.wants_losses

    def finish(self, preference: Preference, optimizer: Optimizer) -> bool:
        """End a step. Return whether it has changed more than the count of steps."""
        balance = self.balance
        is_read = self.reads_step
        step = self.drop_step()
        assert step is not None
        for call in step.calls:
            if balance.named and call.is_packed:
                self._recent.take(call.present, call.numbers[0][1:])
        if not is_read:
            self._unread.append(step.calls)
            balance.steps += 1
            return False

        probed = {}
        if step.probe is not None:
            for task in step.probe.tasks:
                divisor = step.probe.divisor(task, len(step.calls))
                probed[task] = step.probe.blocks.get(task, []), divisor
        read = pooled([*self._unread, step.calls], balance.limits.levels, step.ranks, probed)
        self._unread = []
        if read is None:
            return False
        for losses in read.losses[:-1]:
            balance.note(losses)
        self._update(read, step.is_skipped, preference, optimizer)
        return True

    def _update(
        self, read: Pooled, was_skipped: bool, preference: Preference, optimizer: Optimizer
    ) -> None:
        """With a step's losses on the host, and the same on every rank."""
        balance = self.balance
        losses = read.losses[-1]
        if read.listed != balance.listed:
            balance.listed = join_tasks(balance.listed, read.listed)
        relative = self.relative(preference)
        balance.is_adaptive = is_adaptive(optimizer)
        balance.update(losses, read.gradients, was_skipped, relative)

        norms = {task: math.sqrt(square_of(parts)) for task, parts in read.gradients.items()}
        if balance.limits.levels:
            others = balance.others(losses, relative)
            lr = max(float(group.get("lr") or 0) for group in optimizer.param_groups)
            out_of_reach = balance.limits.update(
                losses, norms, others, lr, balance.is_adaptive, balance.steps
            )
            self._journal.watch(losses, balance.limits.levels)
            self.notices.about_limits(balance, out_of_reach)
        if self._journal.is_due(balance.steps):
            means = balance.mean_losses()
            self._journal.write(balance.steps, means, balance.coefficients(means, relative))
        self.notices.after_step(balance, preference, norms)

    def catch_up(self) -> None:
        """Bring the means up to date. One of several ranks cannot, since it may be asked alone."""
        self.balance.recent = self._recent.read()
        if self._unread and self.ranks.size == 1:
            read = pooled(self._unread, (), self.ranks, {})
            self._unread = []
            for losses in read.losses if read else ():
                self.balance.note(losses)

    def stats(self, preference: Preference) -> dict[str, float]:
        self.catch_up()
        return self.balance.stats(self.relative(preference))

    def report(self, preference: Preference) -> Report:
        self.catch_up()
        return report_of(self.balance, self._journal, self.relative(preference))


def _check_goals(goals: str | Tasks | None, tasks: Tasks, limited: Container[Task]) -> None:
    if not isinstance(goals, tuple):
        return
    if both := [task for task in goals if task in limited]:
        raise ValueError(f"Task {both[0]!r} cannot be a goal and have a limit. Choose one of them.")
    check_goals_are_listed(goals, tasks)


def _no_goals_error(listed: Tasks) -> ValueError:
    return ValueError(
        "Say which losses are goals. A goal is a loss that you want low for its own sake, as "
        "opposed to a regulariser, which is to keep the weight that you gave it. Pass "
        f'goals="all" to balance every loss, or a list such as goals={list(listed[:2])}. '
        "goals=[] is the plain sum."
    )
