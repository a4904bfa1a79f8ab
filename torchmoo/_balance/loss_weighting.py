"""The loss weighting of a `Balancer`: its settings, checks and warnings."""

import math
from collections.abc import Container
from typing import NamedTuple, cast

from torch import Tensor
from torch.optim import Optimizer

from torchmoo._balance.notices import Notices
from torchmoo._balance.optimizers import is_adaptive
from torchmoo._balance.pooling import CallLosses, Pooled, pooled
from torchmoo._balance.probe import OwnPass
from torchmoo._balance.recent import RecentLosses
from torchmoo._balance.report import BalanceJournal, report_of, stats_of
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


class _Relative(NamedTuple):
    """The relative preferences, and what they were computed from."""

    preference: Preference
    listed: Tasks
    values: ByTask


class LossWeighting:
    """All of a `Balancer` but its hooks on an optimizer."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.step: Step | None = None  # The backward passes since the optimizer's last step.
        self.balance = BalanceState()
        self.notices = Notices()
        self._journal = BalanceJournal()
        self._unread: list[list[CallLosses]] = []  # The steps whose losses are still on the device.
        self._recent = RecentLosses({})
        self._are_goals_checked = False
        self._relative: _Relative | None = None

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
        listed = self.balance.listed or listed
        known = self._relative
        if known is None or known.listed is not listed or known.preference != preference:
            known = _Relative(plain(preference), listed, relative_preference(preference, listed))
            self._relative = known
        return known.values

    # Settings. Those that are given at a start, or beside a checkpoint, may name new tasks.

    def set_goals(self, given: object, preference: Preference, *, in_run: bool = True) -> None:
        balance = self.balance
        goals = checked_goals(given)
        if goals == balance.named:
            return
        _check_goals(goals, self.tasks if in_run else (), balance.limits.levels)
        balance.named = goals
        self._are_goals_checked = False
        balance.ramp_end = 0
        balance.sample_soon()
        if not in_run and balance.steps:  # A run that goes on from a checkpoint must not jump.
            balance.start_ramp()
        balance.reweigh(self.relative(preference))

    def set_limits(self, given: LimitsLike, preference: Preference, *, in_run: bool = True) -> None:
        balance = self.balance
        if isinstance(balance.named, tuple):
            _check_goals(balance.named, (), levels_by_task(given))
        relative = self.relative(preference)
        limited_before = set(balance.limits.levels)
        in_force = balance.coefficients(balance.histories.keys() - limited_before, relative)
        balance.limits.assign(given, self.tasks if in_run else (), balance.steps)

        for task, level in balance.limits.levels.items():
            if task in in_force and level < math.inf:  # It goes on from the weight that it had.
                multiplier = balance.limits.multipliers[task]
                multiplier.value = in_force[task]
                multiplier.coefficient = in_force[task]
        if limited_before != balance.limits.levels.keys():
            balance.sample_soon()
            balance.reweigh(relative)

    def adopt(self, loaded: BalanceState, preference: Preference) -> None:
        """A checkpoint's goals and limits hold. If it has none, those that were given stay."""
        self.drop_step()
        given = self.balance
        self.balance = loaded
        self._journal = BalanceJournal()
        self._unread = []
        self._recent = RecentLosses(loaded.recent)
        self._are_goals_checked = False

        if loaded.named is None and given.named is not None:
            self.set_goals(_without(given.named, loaded.limits.levels), preference, in_run=False)
        elif given.named not in (None, loaded.named):
            self.notices.warn_once(saved_setting_wins("goals", given.named, loaded.named))

        limits = given.limits.given
        if limits is not None and not loaded.limits.were_given:
            loaded.named = _without(loaded.named, levels_by_task(limits))
            self.set_limits(limits, preference, in_run=False)
        elif limits is not None and given.limits.levels != loaded.limits.levels:
            self.notices.warn_once(saved_setting_wins("limits", limits, loaded.limits.given))

    # A step.

    def check(self, losses: Losses, preference: Preference) -> None:
        """Raise if a call's losses do not fit the settings. Nothing has changed by then."""
        balance = self.balance
        has_settings = balance.named is not None or balance.limits.were_given
        if not (has_settings or preference is not None or balance.steps):
            raise _no_goals_error(losses.listed)
        check_same_form(balance.listed, losses.listed)
        self.relative(preference, losses.listed)  # This checks the preference's form.
        if balance.limits.given is not None:
            listed = join_tasks(balance.listed, losses.listed)
            balance.limits.check(losses, listed, balance.steps, preference)
        if not self._are_goals_checked:
            tasks = join_tasks(self.tasks, losses.listed)
            _check_goals(balance.named, tasks, balance.limits.levels)
            self._are_goals_checked = bool(tasks)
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
        return coefficients, self._recent.reductions(call, ceilings, step.params[0])

    def drop_step(self) -> Step | None:
        step = self.step
        self.step = None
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
        self._unread.append(step.calls)
        if is_read:
            probed = {} if step.probe is None else step.probe.results(len(step.calls))
            read = pooled(self._unread, balance.limits.levels, step.ranks, probed)
            self._unread = []
            if read is None:
                return False
            for losses in read.losses[:-1]:
                balance.update_means(losses)
            self._update(read, step.is_skipped, preference, optimizer)
        else:
            balance.steps += 1
        if balance.named and balance.listed:
            self._recent.add_step(balance.listed, step.calls, step.ranks, step.params[0])
        return is_read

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
            self._journal.write_excesses(losses, balance.limits.levels)
            self.notices.about_limits(balance, out_of_reach)
        if self._journal.is_due(balance.steps):
            means = balance.mean_losses()
            self._journal.write(balance.steps, means, balance.coefficients(means, relative))
        self.notices.after_step(balance, preference, norms)

    # Figures.

    def catch_up(self) -> None:
        """Bring the means up to date. One of several ranks cannot, since it may be asked alone."""
        self.balance.recent = self._recent.read()
        if self._unread and self.ranks.size == 1:
            read = pooled(self._unread, (), self.ranks, {})
            self._unread = []
            if read is not None:
                for losses in read.losses:
                    self.balance.update_means(losses)

    def stats(self, preference: Preference) -> dict[str, float]:
        self.catch_up()
        return stats_of(self.balance, self.relative(preference))

    def report(self, preference: Preference) -> Report:
        self.catch_up()
        return report_of(self.balance, self._journal, self.relative(preference))


def _without(goals: str | Tasks | None, limited: Container[Task]) -> str | Tasks | None:
    if isinstance(goals, tuple):
        return tuple(task for task in goals if task not in limited)
    return goals


def _check_goals(goals: str | Tasks | None, tasks: Tasks, limited: Container[Task]) -> None:
    if not isinstance(goals, tuple):
        return
    both = [task for task in goals if task in limited]
    if both:
        raise ValueError(f"Task {both[0]!r} cannot be a goal and have a limit. Choose one of them.")
    check_goals_are_listed(goals, tasks)


def _no_goals_error(listed: Tasks) -> ValueError:
    return ValueError(
        "Say which losses are goals. A goal is a loss that you want low for its own sake, as "
        "opposed to a regulariser, which is to keep the weight that you gave it. Pass "
        f'goals="all" to balance every loss, or a list such as goals={list(listed[:2])}. '
        "goals=[] is the plain sum."
    )
