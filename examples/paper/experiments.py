"""Reproduce the tables and figures of section 8 of Sonntag and Peitz (2024)."""

import argparse
import math
import time
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

import torchmoo
from torchmoo import metrics, problems

METHODS = {"SD": "steepest_descent", "AccG": "accg", "AccG w/o Q": "accg_noq"}


class Experiment(NamedTuple):
    problem: problems.Problem
    lr: float
    starts: int
    first_start: torch.Tensor
    limits: tuple[int, ...]
    published: tuple[tuple[int, float], ...]  # total iterations and seconds of each method

    def run(self, method, x0=None, **options):
        x0 = self.problem.starts(self.starts) if x0 is None else x0
        options = {"lr": self.lr, "vectorized": True, **options}
        return torchmoo.minimize(self.problem, x0, method, **options)

    def axes(self, figure, columns, column):
        projection = "3d" if self.problem.m == 3 else None
        return figure.add_subplot(1, columns, column + 1, projection=projection)


FIRST = Experiment(
    problems.example1(),
    lr=5e-2,
    starts=50,
    first_start=problems.example1().starts(1)[0],
    limits=(50, 250, 1000),
    published=((49_924, 436.54), (12_230, 100.94), (25_906, 1.61)),
)
SECOND = Experiment(
    problems.example2(),
    lr=5e-3,
    starts=100,
    first_start=torch.tensor([1.0, 2.0], dtype=torch.float64),
    limits=(50, 100, 500),
    published=((45_543, 431.75), (6_632, 62.90), (23_034, 0.31)),
)


def print_table(experiment: Experiment, seeds: int) -> None:
    print(f"\n| {experiment.problem.name} | Iterations | Paper's | Stopped | Seconds | Paper's |")
    print("| --- " * 6 + "|")
    for (name, method), published in zip(METHODS.items(), experiment.published, strict=True):
        begun = time.perf_counter()
        results = [
            experiment.run(method, experiment.problem.starts(experiment.starts, seed))
            for seed in range(seeds)
        ]
        seconds = (time.perf_counter() - begun) / seeds
        totals = [int(result.iterations.sum()) for result in results]
        stopped = torch.cat([result.converged for result in results]).double().mean()
        print(
            f"| {name} | {min(totals):,}–{max(totals):,} | {published[0]:,} | {stopped:.0%} "
            f"| {seconds:.2f} | {published[1]} |"
        )


def draw_one_start(experiment: Experiment) -> Figure:
    """The trajectory, with a dot every 50 steps, and each objective along it."""
    count = experiment.problem.m
    figure = Figure(figsize=(3.2 * (count + 1), 3.2), layout="constrained")
    path = experiment.axes(figure, count + 1, 0)
    panels = [figure.add_subplot(1, count + 1, i + 2) for i in range(count)]
    for name, method in METHODS.items():
        history = experiment.run(method, experiment.first_start, tol=0, history=True).history
        path.plot(*history.x[:, 0, :count].T, "o-", markevery=50, markersize=3, linewidth=1)
        for i, ax in enumerate(panels):
            ax.plot(history.values[:, 0, i], label=name)
            ax.set(xlabel="k", title=f"$f_{i + 1}(x^k)$")
    path.set(xlabel="$x_1$", ylabel="$x_2$", title=experiment.problem.name)
    panels[0].legend()
    return figure


def draw_fronts(experiment: Experiment) -> Figure:
    """Where all starts stand at several iteration limits; last, the fast methods alone."""
    figure = Figure(figsize=(13.6, 3.8), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.2, h_pad=0.2)  # the layout misjudges 3-D labels
    runs = {name: experiment.run(method, history=True).history for name, method in METHODS.items()}
    for column, limit in enumerate((*experiment.limits, 1000)):
        ax = experiment.axes(figure, 4, column)
        for color, (name, history) in enumerate(runs.items()):
            if column < 3 or name != "SD":
                values = history.values[: limit + 1][-1]
                torchmoo.plot_front(values, ax, s=8, color=f"C{color}", label=name)
        ax.set_title(f"at most {limit} steps" + (", without SD" if column == 3 else ""))
    figure.axes[0].legend(fontsize=8)
    return figure


def draw_clustering() -> Figure:
    figure = Figure(figsize=(9.6, 3.2), layout="constrained")
    for ax, lr in zip(
        figure.subplots(1, 3, sharex=True, sharey=True), (5e-3, 1e-2, 5e-2), strict=True
    ):
        torchmoo.plot_front(SECOND.run("accg_noq", lr=lr).values, ax, s=8, color="C2")
        ax.set_title(f"AccG w/o Q, s = {lr:g}")
    return figure


def draw_merit() -> Figure:
    """u₀(xᵏ) on Example 1, beside the bound on σₖ(z) at the z that attains it."""
    problem, lr = FIRST.problem, FIRST.lr
    histories = {
        name: FIRST.run(method, FIRST.first_start, max_iter=3000, tol=0, history=True).history
        for name, method in METHODS.items()
    }
    # The front is sampled, and most finely below the iterates themselves.
    k = torch.logspace(0, math.log10(3000), 80).round().long().unique()
    visited = torch.cat([history.x[k - 1, 0] for history in histories.values()])
    below = FIRST.run("accg", visited, lr=None, restart=True, stop="criticality", tol=1e-6)
    front = torchmoo.pareto_front(problem, problem.starts(50), 100, vectorized=True)
    z, values = torch.cat([front.x, below.x]), torch.cat([front.values, below.values])

    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    ax = figure.add_subplot(xlabel="k", ylabel="$u_0(x^k)$", title=problem.name, yscale="log")
    for name, history in histories.items():
        ax.loglog(k, metrics.merit(history.values[k - 1, 0], values), label=name, linewidth=1)
    x, accg_values = (column[:, 0] for column in histories["AccG"])
    best = z[(accg_values[k - 1, None] - values).amin(2).argmax(1)]
    radius = (x[:2, None] - best).square().sum((0, 2)).max()
    ax.loglog(k, 2 * radius / (lr * (k + 1) ** 2), "k--", label="$O(1/k^2)$ bound for AccG")
    ax.set_ylim(bottom=1e-8)
    ax.legend()
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--seeds", type=int, default=3, help="sets of starts for the tables")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    figures = {"clustering": draw_clustering(), "merit": draw_merit()}
    for number, experiment in enumerate((FIRST, SECOND), 1):
        print_table(experiment, args.seeds)
        figures[f"example{number}_start"] = draw_one_start(experiment)
        figures[f"example{number}_fronts"] = draw_fronts(experiment)
    for name, figure in figures.items():
        figure.savefig(args.out / f"{name}.png", dpi=90)
    print(f"\nFigures: {args.out}")


if __name__ == "__main__":
    main()
