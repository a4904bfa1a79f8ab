"""The report of a `Balancer`."""

import math
from collections import deque
from dataclasses import dataclass, field

from torchmoo._balance import findings
from torchmoo._balance.state import BalanceState
from torchmoo._basics.losses import ByTask, Task
from torchmoo._report import Journal, Report, Row, shares_of


@dataclass
class BalanceJournal(Journal):
    """It also keeps the last values of each limited loss, less the limit."""

    excesses: dict[Task, deque[float]] = field(default_factory=dict)

    def watch(self, losses: ByTask, limits: ByTask) -> None:
        for task in limits.keys() & losses.keys():
            excess = losses[task] - limits[task]
            if math.isfinite(excess):
                self.excesses.setdefault(task, deque(maxlen=findings.WATCHED)).append(excess)


def report_of(balance: BalanceState, journal: BalanceJournal, preference: ByTask) -> Report:
    means, goals = balance.mean_losses(), balance.balanced_goals(preference)
    coefficients = balance.coefficients_in_force(sorted({*balance.listed, *means}), preference)
    norms = balance.goals.latest_norms(goals)
    shares = shares_of({task: coefficients[task] * norm for task, norm in norms.items()})
    roles, firsts = _roles(balance, list(coefficients)), balance.firsts
    rows = {
        task: Row(roles[task], firsts.get(task), means.get(task), coefficient, shares.get(task))
        for task, coefficient in coefficients.items()
    }

    curves = {task: curve for task in rows if (curve := journal.of(task))}
    trends = {task: findings.Trend.of(firsts.get(task), curve) for task, curve in curves.items()}
    known = {task: trend for task, trend in trends.items() if trend is not None}
    free = {
        t: trend for t, trend in known.items() if t not in balance.limits.levels and preference[t]
    }
    are_goals = {task for task in free if roles[task] == "goal"}
    sizes = shares_of({task: coefficients[task] * abs(means[task]) for task in free})
    troubles = list(findings.of_losses(free, are_goals, sizes))
    weighted = {task: coefficients[task] * abs(mean) for task, mean in means.items()}
    for task, limit in balance.limits.levels.items():
        if task in means and limit < math.inf:
            excesses = journal.excesses.get(task) or [means[task] - limit]
            course = [mean for _, mean, _ in curves.get(task, ())]
            watched = findings.Watched(task, limit, list(excesses), course, coefficients[task])
            others = {t: (weighted[t], trend) for t, trend in free.items()}
            troubles += findings.of_limit(watched, balance.limits.multipliers[task], others)
    return Report(balance.steps, rows, troubles, curves, bool(known))


def _roles(balance: BalanceState, tasks: list[Task]) -> dict[Task, str]:
    roles = dict.fromkeys(tasks, "goal" if balance.named == "all" else "kept weight")
    if isinstance(balance.named, tuple):
        roles |= dict.fromkeys(balance.named, "goal")
    return roles | {task: f"limit {level:.4g}" for task, level in balance.limits.levels.items()}
