"""Twelve training problems, on which each method gets the same tuning."""

import math
import statistics
from functools import cache, partial

import torch

from examples.benchmarks import training
from examples.benchmarks.reporting import Results, print_table
from examples.benchmarks.rivals import BASELINES, OURS, steps_of, weighted
from examples.benchmarks.workloads import awkward, conflicts, physics
from examples.benchmarks.workloads.multimnist import MultiMNIST
from examples.benchmarks.workloads.qm9 import QM9
from examples.pinn import Helmholtz

AGREEING = {
    "QM9": QM9,
    "Helmholtz": Helmholtz,
    "Burgers": physics.Burgers,
    "Kovasznay": physics.Kovasznay,
    "Rare label": awkward.RareLabel,
    "Converged task": awkward.ConvergedTask,
    "Noise task": awkward.NoiseTask,
    "MultiMNIST": MultiMNIST,
}
CONFLICTING = {
    "VAE": conflicts.VAE,
    "Fine-tuning": conflicts.FineTuning,
    "Policy gradient": conflicts.PolicyGradient,
    "Labelled VAE": conflicts.LabelledVAE,
}
WORKLOADS = AGREEING | CONFLICTING
METHODS = OURS | BASELINES
TUNED_WEIGHTS = "Sum, tuned weights"


def run(makers, problem, method, lr, seed, powers=()):
    """The final error, which is infinite if the run diverged."""
    torch.manual_seed(seed)
    workload = makers[problem]()
    if powers:
        with torch.random.fork_rng():
            tasks = makers[problem]()
            powers = dict(zip(tasks.losses(*tasks.draw()), powers, strict=False))
    try:
        for _ in steps_of(workload, weighted(powers) if powers else METHODS[method], lr):
            if not next(workload.model.parameters()).sum().isfinite():
                return {"error": math.inf}
    except ValueError as error:
        # A rival's QP may fail on huge gradients, before they become infinite.
        causes = ("finite", "quadratic programming", "invalid values")
        if not any(cause in str(error) for cause in causes):
            raise
        return {"error": math.inf}
    error = workload.error()
    third = {"third": workload.third_error()} if hasattr(workload, "third_error") else {}
    return {"error": error if math.isfinite(error) else math.inf} | third


def tuned(get, seeds, start=1e-2):
    """The best learning rate by the geometric mean of its errors, and those errors.

    A rate is judged by the first seed until it looks the best, and by all seeds from then on.
    """
    thorough, lr = set(), start

    def errors(lr):
        return [get(lr=lr, seed=seed)["error"] for seed in range(seeds if lr in thorough else 1)]

    while True:
        lr = training.tune(lambda lr: -statistics.geometric_mean(errors(lr)), start=lr)
        if lr in thorough:
            return lr, errors(lr)
        thorough.add(lr)


def tuned_weights(get, seeds, tasks):
    """As `tuned`, after each task's weight in turn has walked by tens while the error fell.

    Also returns the number of runs that it all took.
    """
    runs = set()

    def counted(lr, seed, powers=(0,) * tasks):
        runs.add((lr, seed, powers))
        return get(lr=lr, seed=seed, **{"powers": powers} if any(powers) else {})

    lr, best = tuned(counted, 1)[0], (0,) * tasks
    for task in range(tasks == 2, tasks):  # two tasks have only one ratio
        while True:
            near = [(*best[:task], best[task] + move, *best[task + 1 :]) for move in (0, 1, -1)]
            if (found := min(near, key=lambda powers: counted(lr, 0, powers)["error"])) == best:
                break
            best = found
    return *tuned(partial(counted, powers=best), seeds, lr), len(runs)


def score(found):
    return statistics.geometric_mean(found[1])


def cell(found):
    """The geometric mean, the range over the seeds, the learning rate, and any count of runs."""
    lr, errors, *runs = found
    if not math.isfinite(max(errors)):
        return "diverges"
    text = f"{score(found):.3g} ({min(errors):.2g}–{max(errors):.2g}) at {lr:g}"
    return text + "".join(f"; {count} runs" for count in runs)


def report(table, problems, methods):
    rows = [[problem, *(cell(table[problem, m]) for m in methods)] for problem in problems]
    if "Sum" in methods:
        rows.append(["Over the sum's"])
        for method in methods:
            ratios = [score(table[p, method]) / score(table[p, "Sum"]) for p in problems]
            rows[-1].append(f"{statistics.geometric_mean(ratios):.2f}; at worst {max(ratios):.2f}")
    print_table(["Problem", *methods], rows)


def report_conflicts(get, table, problems, methods):
    """Each seed against the same seed of Adam on the sum."""
    rows = []
    for problem in problems:
        rows.append([problem])
        for method in methods:
            (lr, errors), (_, plain) = table[problem, method], table[problem, "Sum"]
            changes = [
                100 * (ours / theirs - 1) for ours, theirs in zip(errors, plain, strict=True)
            ]
            spread = f", {min(changes):+.1f} to {max(changes):+.1f}%" * (method != "Sum")
            text = f"{score((lr, errors)):.4g} at {lr:g}{spread}"
            runs = [get(problem=problem, method=method, lr=lr, seed=s) for s in range(len(errors))]
            if thirds := [found["third"] for found in runs if "third" in found]:
                text += f"; third task {min(thirds):.1%} to {max(thirds):.1%}"
            rows[-1].append(text)
    print_table(["Problem", *methods], rows)


def report_other_rates(get, table, problems, methods, seeds):
    """The error over the sum's, at the rates below and above the sum's best."""

    def error(problem, method, lr):
        found = (get(problem=problem, method=method, lr=lr, seed=seed) for seed in range(seeds))
        return statistics.geometric_mean(each["error"] for each in found)

    rows = []
    for problem in problems:
        best = training.GRID.index(table[problem, "Sum"][0])
        rates = training.GRID[best - 1 : best + 2 : 2]
        rows.append([problem, " / ".join(f"{lr:g}" for lr in rates)])
        for method in methods:
            ratios = (error(problem, method, lr) / error(problem, "Sum", lr) for lr in rates)
            rows[-1].append(" / ".join(f"{ratio:.2f}" for ratio in ratios))
    print_table(["Problem", "Rates", *methods], rows)


def main(argv=None):
    parser, columns = training.parser(__doc__), [*METHODS, TUNED_WEIGHTS]
    parser.add_argument("--problems", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--methods", nargs="+", choices=columns, default=columns)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    digits = cache(partial(training.splits, args))
    makers = {**WORKLOADS, "MultiMNIST": lambda: MultiMNIST(digits())}
    get = partial(Results(args.out / "suite").get, partial(run, makers))

    def column(problem, method):
        if method != TUNED_WEIGHTS:
            return tuned(partial(get, problem=problem, method=method), args.seeds)
        workload = makers[problem]()
        tasks = len(workload.losses(*workload.draw()))
        return tuned_weights(partial(get, problem=problem, method="Sum"), args.seeds, tasks)

    agreeing = [problem for problem in args.problems if problem in AGREEING]
    conflicting = [problem for problem in args.problems if problem in CONFLICTING]
    # Where losses conflict the weights are meant, so there are none to tune.
    compared = [m for m in args.methods if m in OURS or m in ("Sum", "SOAP on the sum")]
    table = {(p, m): column(p, m) for m in args.methods for p in agreeing}
    table |= {(p, m): column(p, m) for m in compared for p in conflicting}
    if agreeing:
        report(table, agreeing, args.methods)
    if "Sum" in args.methods:
        report_conflicts(get, table, conflicting, compared)
        mistuned = [method for method in args.methods if method in ("combine", "Balancer, Adam")]
        report_other_rates(get, table, args.problems, mistuned, args.seeds)


if __name__ == "__main__":
    main()
