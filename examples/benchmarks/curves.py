"""Error against seconds on the suite's problems, each method at its tuned learning rate."""

import time
from itertools import islice

import torch
from matplotlib.figure import Figure

from examples.benchmarks.rivals import BASELINES, OURS, steps_of

METHODS = ("combine", "Balancer, SOAP", "Sum")
POINTS = 20


def race(makers, problem, rates):
    """The methods take turns, and the clock stops while the error is computed."""
    runs, found = {}, {method: [] for method in METHODS}
    for method, lr in zip(METHODS, rates, strict=True):
        torch.manual_seed(0)
        workload = makers[problem]()
        runs[method] = workload, steps_of(workload, (OURS | BASELINES)[method], lr)
        next(runs[method][1])  # the first step pays for imports
    seconds = dict.fromkeys(METHODS, 0.0)
    for _ in range(POINTS):
        for method, (workload, steps) in runs.items():
            start = time.perf_counter()
            list(islice(steps, workload.steps // POINTS))
            seconds[method] += time.perf_counter() - start
            found[method].append((seconds[method], workload.error()))
    return found


def draw(races, path):
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    for position, (problem, found) in enumerate(races.items(), start=1):
        axes = figure.add_subplot(2, 4, position, title=problem, yscale="log")
        for method, points in found.items():
            axes.plot(*zip(*points, strict=True), label=method)
    figure.supxlabel("seconds")
    figure.supylabel("error")
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)
