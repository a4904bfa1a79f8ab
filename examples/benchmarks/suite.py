"""Eight training problems, on which each method gets the same tuning."""

import math
import statistics
from functools import cache, partial

import torch

from examples.benchmarks import curves, training
from examples.benchmarks.reporting import Results, print_table
from examples.benchmarks.rivals import BASELINES, OURS, steps_of
from examples.benchmarks.workloads import awkward, physics
from examples.benchmarks.workloads.multimnist import MultiMNIST
from examples.benchmarks.workloads.qm9 import QM9
from examples.pinn import Helmholtz

WORKLOADS = {
    "QM9": QM9,
    "Helmholtz": Helmholtz,
    "Burgers": physics.Burgers,
    "Kovasznay": physics.Kovasznay,
    "Rare label": awkward.RareLabel,
    "Converged task": awkward.ConvergedTask,
    "Noise task": awkward.NoiseTask,
    "MultiMNIST": MultiMNIST,
}
METHODS = OURS | BASELINES


def run(makers, problem, method, lr, seed):
    """The final error, which is infinite if the run diverged."""
    torch.manual_seed(seed)
    workload = makers[problem]()
    try:
        for _ in steps_of(workload, METHODS[method], lr):
            if not next(workload.model.parameters()).sum().isfinite():
                return {"error": math.inf}
    except ValueError as error:
        # A rival's QP may fail on huge gradients, before they become infinite.
        if not any(cause in str(error) for cause in ("finite", "quadratic programming")):
            raise
        return {"error": math.inf}
    error = workload.error()
    return {"error": error if math.isfinite(error) else math.inf}


def tuned(get, seeds):
    """The best learning rate by the geometric mean of its errors, and those errors.

    A rate is judged by the first seed until it looks the best, and by all seeds from then on.
    """
    thorough, lr = set(), 1e-2

    def errors(lr):
        return [get(lr=lr, seed=seed)["error"] for seed in range(seeds if lr in thorough else 1)]

    while True:
        lr = training.tune(lambda lr: -statistics.geometric_mean(errors(lr)), start=lr)
        if lr in thorough:
            return lr, errors(lr)
        thorough.add(lr)


def score(found):
    return statistics.geometric_mean(found[1])


def cell(found):
    """The geometric mean, the range over the seeds, and the learning rate."""
    lr, errors = found
    if not math.isfinite(max(errors)):
        return "diverges"
    return f"{score(found):.3g} ({min(errors):.2g}–{max(errors):.2g}) at {lr:g}"


def report(table, problems, methods):
    rows = [[problem, *(cell(table[problem, m]) for m in methods)] for problem in problems]
    if "Sum" in methods:
        rows.append(["Over the sum's"])
        for method in methods:
            ratios = [score(table[p, method]) / score(table[p, "Sum"]) for p in problems]
            rows[-1].append(f"{statistics.geometric_mean(ratios):.2f}; at worst {max(ratios):.2f}")
    print_table(["Problem", *methods], rows)


def main(argv=None):
    parser = training.parser(__doc__, epochs=False)
    parser.add_argument("--problems", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--curves", action="store_true", help="also draw error against seconds")
    args = parser.parse_args(argv)
    if args.curves and not set(curves.METHODS) <= set(args.methods):
        parser.error(f"--curves needs the methods {curves.METHODS}")
    torch.set_num_threads(1)
    digits = cache(partial(training.splits, args))
    makers = {**WORKLOADS, "MultiMNIST": lambda: MultiMNIST(digits())}
    get = partial(Results(args.out / "suite").get, partial(run, makers))
    table = {
        (problem, method): tuned(partial(get, problem=problem, method=method), args.seeds)
        for method in args.methods
        for problem in args.problems
    }
    report(table, args.problems, args.methods)
    if args.curves:
        get = partial(Results(args.out / "curves").get, partial(curves.race, makers))
        rates = {p: tuple(table[p, method][0] for method in curves.METHODS) for p in args.problems}
        curves.draw({p: get(problem=p, rates=rates[p]) for p in rates}, args.out / "curves.png")


if __name__ == "__main__":
    main()
