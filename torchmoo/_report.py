"""What the weighting did in a run: a table, findings, the weights, and a picture."""

import html
import textwrap
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from torchmoo._basics.losses import ByTask, Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADER = ("loss", "role", "first mean", "present mean", "coefficient", "share of gradient")
_ALIGNMENTS = "<<>>>>"
_WIDTH = 88  # So many characters are in a line of a finding.
_NAMED_IN_PLOT = 10  # That is as many as matplotlib has colours.
_MOST_ENTRIES = 256  # Beyond this, every second one is dropped, and the gap doubles.
_MOST_TASKS = 64  # More could not be told apart in a plot.
_FIRST_GAP = 10  # Steps between entries. The losses are seldom read more often.


class Point(NamedTuple):
    """One task at one step."""

    step: int
    mean: float
    coefficient: float


@dataclass
class Journal:
    """Each loss and its coefficient over the run. It is not saved."""

    steps: list[int] = field(default_factory=list)
    entries: list[dict[Task, Point]] = field(default_factory=list)
    gap: int = _FIRST_GAP

    def is_due(self, step: int) -> bool:
        return not self.steps or step >= self.steps[-1] + self.gap

    def write(self, step: int, means: ByTask, coefficients: ByTask) -> None:
        if not self.is_due(step):
            return
        tasks = islice(means, _MOST_TASKS)
        self.steps.append(step)
        self.entries.append({task: Point(step, means[task], coefficients[task]) for task in tasks})
        if len(self.steps) > _MOST_ENTRIES:
            mean_gap = (step - self.steps[0]) // len(self.steps)
            self.gap = 2 * max(self.gap, mean_gap)
            self.steps = self.steps[::2]
            self.entries = self.entries[::2]

    def curve_of(self, task: Task) -> list[Point]:
        return [entry[task] for entry in self.entries if task in entry]


class Row(NamedTuple):
    role: str
    first: float | None
    mean: float | None
    coefficient: float
    share: float | None  # Of the summed lengths of the goals' weighted gradients, as last probed.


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
    _curves: dict[Task, list[Point]]
    _has_history: bool  # There is enough of it to judge the losses by.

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
                axes.plot([point[0] for point in curve], values)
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
        lines = []
        for row in table:
            columns = zip(row, _ALIGNMENTS, widths, strict=True)
            line = "  ".join(f"{cell:{alignment}{width}}" for cell, alignment, width in columns)
            lines.append(line.rstrip())
        notes = [
            textwrap.fill(f"- {text}", _WIDTH, subsequent_indent="  ") for text in self.findings
        ]
        return "\n\n".join([self._title(), "\n".join(lines), "\n".join(notes) or self._all_clear()])

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: tuple[str, ...] | list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = [tagged("th", _HEADER), *(tagged("td", cells) for cells in self._cells())]
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        if self.findings:
            notes = f"<ul>{tagged('li', self.findings)}</ul>"
        else:
            notes = f"<p>{self._all_clear()}</p>"
        body = f"<p>{self._title()}</p><table>{table}</table>{notes}"
        # These classes keep a notebook from reading names with $ as formulas.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _title(self) -> str:
        return f"Loss weighting after {self.steps:,} steps"

    def _all_clear(self) -> str:
        if self._has_history:
            return "No findings."
        return "Too few steps since the start or the last load for findings."

    def _cells(self) -> list[tuple[str, ...]]:
        def number(value: float | None, form: str = ".3g") -> str:
            return "" if value is None else format(value, form)

        return [
            (str(task), row.role, *map(number, row[1:4]), number(row.share, ".0%"))
            for task, row in self.rows.items()
        ]


def shares_of(sizes: ByTask) -> ByTask:
    total = sum(sizes.values()) or 1.0
    return {task: size / total for task, size in sizes.items()}
