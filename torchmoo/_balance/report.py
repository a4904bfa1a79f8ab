"""The figures and the report of a `Balancer`."""

import math
from collections import deque
from dataclasses import dataclass, field

from torchmoo._balance import findings
from torchmoo._balance.findings import LimitedLoss, Trend
from torchmoo._balance.state import BalanceState
from torchmoo._basics.losses import ByTask, Task
from torchmoo._report import Journal, Report, Row, shares_of


@dataclass
class BalanceJournal(Journal):
    """It also keeps the last values of each limited loss, less the limit."""

    excesses: dict[Task, deque[float]] = field(default_factory=dict)

    def write_excesses(self, losses: ByTask, limits: ByTask) -> None:
        for task in limits.keys() & losses.keys():
            excess = losses[task] - limits[task]
            if math.isfinite(excess):
                self.excesses.setdefault(task, deque(maxlen=findings.WINDOW)).append(excess)


def stats_of(balance: BalanceState, preference: ByTask) -> dict[str, float]:
    means = balance.mean_losses()
    stats = {f"loss/{task}": means[task] for task in sorted(means)}
    for task, limit in balance.limits.levels.items():
        if task in means:
            stats[f"excess/{task}"] = means[task] - limit
    for task, coefficient in _coefficients(balance, preference).items():
        stats[f"coefficient/{task}"] = coefficient
    return stats


def report_of(balance: BalanceState, journal: BalanceJournal, preference: ByTask) -> Report:
    rows = _rows(balance, preference)
    curves = {}
    trends = {}
    for task, row in rows.items():
        curve = journal.curve_of(task)
        if curve:
            curves[task] = curve
        trend = Trend.of(row.first, curve)
        if trend is not None:
            trends[task] = trend
    found = _findings(balance, journal, preference, rows, trends)
    return Report(balance.steps, rows, found, curves, bool(trends))


def _coefficients(balance: BalanceState, preference: ByTask) -> ByTask:
    tasks = sorted({*balance.listed, *balance.means})
    return balance.coefficients_in_force(tasks, preference)


def _rows(balance: BalanceState, preference: ByTask) -> dict[Task, Row]:
    means = balance.mean_losses()
    coefficients = _coefficients(balance, preference)
    norms = balance.goals.latest_norms(balance.balanced_goals(preference))
    shares = shares_of({task: coefficients[task] * norm for task, norm in norms.items()})
    named = set(balance.named) if isinstance(balance.named, tuple) else set()

    rows = {}
    for task, coefficient in coefficients.items():
        if task in balance.limits.levels:
            role = f"limit {balance.limits.levels[task]:.4g}"
        elif balance.named == "all" or task in named:
            role = "goal"
        else:
            role = "kept weight"
        first = balance.first_means.get(task)
        rows[task] = Row(role, first, means.get(task), coefficient, shares.get(task))
    return rows


def _findings(
    balance: BalanceState,
    journal: BalanceJournal,
    preference: ByTask,
    rows: dict[Task, Row],
    trends: dict[Task, Trend],
) -> list[str]:
    means = balance.mean_losses()
    limits = balance.limits
    unlimited = {}
    weighted_means = {}
    for task, trend in trends.items():
        if task not in limits.levels and preference[task]:
            unlimited[task] = trend
            weighted_means[task] = rows[task].coefficient * abs(means[task])
    goals = {task for task in unlimited if rows[task].role == "goal"}
    found = list(findings.of_losses(unlimited, goals, shares_of(weighted_means)))

    for task, limit in limits.levels.items():
        if task not in means or limit == math.inf:
            continue
        excesses = list(journal.excesses.get(task) or [means[task] - limit])
        course = [point.mean for point in journal.curve_of(task)]
        loss = LimitedLoss(task, limit, excesses, course, rows[task].coefficient)
        others_size = sum(weighted_means.values())
        found += findings.of_limit(loss, limits.multipliers[task], unlimited, others_size)
    return found
