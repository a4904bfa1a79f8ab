"""What the weighting did in a run: a table, findings, the weights, and a picture."""

import html
import math
import textwrap
from collections import deque
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from torchmoo._autodiff.losses import ByTask, Task
from torchmoo._balance import findings
from torchmoo._balance.state import BalanceState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADER = ("loss", "role", "first mean", "present mean", "coefficient", "share of gradient")
_WIDTH = 88  # characters of a finding's line
_NAMED_IN_PLOT = 10  # as many as matplotlib has colours
_MOST_ENTRIES = 256  # then every second one is dropped, and the gap doubles
_MOST_TASKS = 64  # more could not be told apart in a plot
_FIRST_GAP = 10  # steps between entries; the losses are seldom read more often


@dataclass
class Journal:
    """Each loss and its coefficient over the run. It is not saved."""

    entries: list[tuple[int, ByTask, ByTask]] = field(default_factory=list)
    gap: int = _FIRST_GAP
    excesses: dict[Task, deque[float]] = field(default_factory=dict)  # the last, of limited losses

    def watch(self, losses: ByTask, limits: ByTask) -> None:
        for task in limits.keys() & losses.keys():
            if math.isfinite(excess := losses[task] - limits[task]):
                self.excesses.setdefault(task, deque(maxlen=findings.WATCHED)).append(excess)

    def is_due(self, step: int) -> bool:
        return not self.entries or step >= self.entries[-1][0] + self.gap

    def write(self, step: int, means: ByTask, coefficients: ByTask) -> None:
        if not self.is_due(step):
            return
        means = dict(islice(means.items(), _MOST_TASKS))
        self.entries.append((step, means, {task: coefficients[task] for task in means}))
        if len(self.entries) > _MOST_ENTRIES:
            mean_gap = (step - self.entries[0][0]) // len(self.entries)
            self.entries, self.gap = self.entries[::2], 2 * max(self.gap, mean_gap)

    def of(self, task: Task) -> list[tuple[int, float, float]]:
        """The steps, with the task's mean loss and its coefficient at each."""
        entries = ((step, means, factors) for step, means, factors in self.entries if task in means)
        return [(step, means[task], factors[task]) for step, means, factors in entries]


class Row(NamedTuple):
    role: str
    first: float | None
    mean: float | None
    coefficient: float
    share: float | None  # of the summed lengths of the goals' weighted gradients, as last probed


@dataclass(frozen=True, repr=False)
class Report:
    """What `report()` returns. Print it, or show it in a notebook.

    Attributes:
        steps: taken so far.
        rows: for each loss its `role`, `first` and present `mean`, `coefficient` and `share`.
        findings: signs of trouble, each a sentence with a remedy.
    """

    steps: int
    rows: dict[Task, Row]
    findings: list[str]
    _curves: dict[Task, list[tuple[int, float, float]]]
    _has_history: bool  # enough to judge the losses by

    @property
    def weights(self) -> ByTask:
        """Each loss's coefficient, for a plain sum or for L-BFGS."""
        return {task: row.coefficient for task, row in self.rows.items()}

    def plot(self) -> "Figure":
        """The mean losses and the coefficients, since the run began or was loaded."""
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("A report's plot needs matplotlib: pip install matplotlib") from error
        if not self._curves:
            raise ValueError("There is nothing to plot before the first step.")
        figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
        for axes, column, title in zip(panels, (1, 2), ("mean loss", "coefficient"), strict=True):
            series = [[entry[column] for entry in curve] for curve in self._curves.values()]
            for curve, values in zip(self._curves.values(), series, strict=True):
                axes.plot([step for step, *_ in curve], values)
            sizes = [abs(value) for values in series for value in values if value]
            if min(map(min, series)) > 0:
                axes.set_yscale("log")
            else:
                axes.set_yscale("symlog", linthresh=min(sizes, default=1.0))
            axes.set(xlabel="step", ylabel=title)
        names = [str(task) for task in self._curves][:_NAMED_IN_PLOT]
        legend = figure.legend(panels[0].lines[: len(names)], names, loc="outside right upper")
        for text in legend.get_texts():
            text.set_parse_math(False)
        return figure

    def __repr__(self) -> str:
        table = [_HEADER, *self._cells()]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        aligns = "<<>>>>"
        lines = (
            "  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, aligns, widths, strict=True))
            for row in table
        )
        notes = (
            textwrap.fill(f"- {text}", _WIDTH, subsequent_indent="  ") for text in self.findings
        )
        parts = (
            self._title(),
            "\n".join(map(str.rstrip, lines)),
            "\n".join(notes) or self._all_clear(),
        )
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: tuple[str, ...] | list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = (tagged("th", _HEADER), *(tagged("td", cells) for cells in self._cells()))
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        notes = (
            f"<ul>{tagged('li', self.findings)}</ul>"
            if self.findings
            else f"<p>{self._all_clear()}</p>"
        )
        # These classes keep a notebook from reading names with $ as formulas.
        body = f"<p>{self._title()}</p><table>{table}</table>{notes}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _title(self) -> str:
        return f"Loss weighting after {self.steps:,} steps"

    def _all_clear(self) -> str:
        return (
            "No findings."
            if self._has_history
            else "Too few steps since the start or the last load for findings."
        )

    def _cells(self) -> list[tuple[str, ...]]:
        def number(value: float | None, form: str = ".3g") -> str:
            return "" if value is None else format(value, form)

        return [
            (str(task), row.role, *map(number, row[1:4]), number(row.share, ".0%"))
            for task, row in self.rows.items()
        ]


def report_of(balance: BalanceState, journal: Journal, preference: ByTask) -> Report:
    means, goals = balance.mean_losses(), balance.balanced_goals(preference)
    coefficients = balance.coefficients(sorted({*balance.listed, *means}), preference)
    norms = balance.goals.competing(balance.goals.norms(goals))
    shares = shares_of({task: coefficients[task] * norm for task, norm in norms.items()})
    roles, firsts = _roles(balance, list(coefficients), goals), balance.firsts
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
    are_goals = {task for task in free if roles[task].endswith("goal")}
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


def _roles(balance: BalanceState, tasks: list[Task], balanced: list[Task]) -> dict[Task, str]:
    roles = dict.fromkeys(tasks, "goal" if balance.named == "all" else "kept weight")
    if balance.named is None:
        roles |= dict.fromkeys([*balance.raised(), *balanced], "guessed goal")
    elif balance.named != "all":
        roles |= dict.fromkeys(balance.named, "goal")
    return roles | {task: f"limit {level:.4g}" for task, level in balance.limits.levels.items()}


def shares_of(sizes: ByTask) -> ByTask:
    total = sum(sizes.values()) or 1.0
    return {task: size / total for task, size in sizes.items()}
