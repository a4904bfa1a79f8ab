"""Training problems, on which each method gets the same tuning."""

import math
import statistics
from functools import cache, partial

import torch

from examples.applications.pinn import Helmholtz
from examples.benchmarks import training
from examples.benchmarks.problems import (
    awkward,
    conflicts,
    equations,
    held_out,
    physics,
    regularized,
)
from examples.benchmarks.problems.qm9 import QM9
from examples.benchmarks.problems.two_digits import MultiMNIST
from examples.benchmarks.reporting import Results, print_table
from examples.benchmarks.rivals import METHODS, steps_of, weighted

FIXED_POINTS = {
    "Membrane": equations.Membrane,
    "Second-order ODE": equations.SecondOrder,
    "Beam": equations.Beam,
    "Beam in SI units": equations.BeamInSI,
    "Inverse source": equations.InverseSource,
    "Noisy Poisson": equations.NoisyPoisson,
    "Lorenz": equations.Lorenz,
    "Potential": equations.Potential,
}
SCHEDULED = {
    "QM9": QM9,
    "Helmholtz": Helmholtz,
    "Burgers": physics.Burgers,
    "Kovasznay": physics.Kovasznay,
    "Rare label": awkward.RareLabel,
    "Converged task": awkward.ConvergedTask,
    "Noise task": awkward.NoiseTask,
    "MultiMNIST": MultiMNIST,
    "Recommender": awkward.Recommender,
    "Second recommender": awkward.SideBySide,
    "Shared output layer": awkward.SharedOutputLayer,
    "Large head": awkward.LargeHead,
}
HELD_OUT = {
    "String": held_out.String,
    "Predator and prey": held_out.PredatorAndPrey,
    "Demand": held_out.Demand,
    "Full batch": held_out.FullBatch,
}
HELD_OUT_HEADS = {"Tagger": held_out.Tagger, "Detector": held_out.Detector}
REGULARIZED = {
    "Weight penalty": regularized.WeightPenalty,
    "Slimming": regularized.Slimming,
    "Orthogonality": regularized.Orthogonal,
    "Faint decoder": regularized.FaintDecoder,
    "VQ-VAE": regularized.Quantised,
    "Mixture of experts": regularized.Experts,
    "Pseudo-labels": regularized.PseudoLabels,
    "Smooth grid": regularized.SmoothGrid,
}
CONFLICTING = {
    "VAE": conflicts.VAE,
    "Fine-tuning": conflicts.FineTuning,
    "Policy gradient": conflicts.PolicyGradient,
    "Labelled VAE": conflicts.LabelledVAE,
}
WITH_REGULARISERS = REGULARIZED | CONFLICTING  # their weights are right, so none is tuned
WORKLOADS = FIXED_POINTS | SCHEDULED | HELD_OUT | HELD_OUT_HEADS | WITH_REGULARISERS
EXPERT = "Expert"
COLUMNS = ["Sum", EXPERT, "Uncertainty", "Gradient norms", "Balancer, goals", "AdamAccG, goals"]
GROUPS = {
    "physics": (FIXED_POINTS, COLUMNS),
    "scheduled": (SCHEDULED, COLUMNS),
    "held_out": (HELD_OUT, COLUMNS),
    "heads": (HELD_OUT_HEADS, COLUMNS),
    "regularised": (WITH_REGULARISERS, ["Sum", "Balancer, goals"]),
}


def run(makers, problem, method, lr, seed, powers=()):
    """The final error, which is infinite if the run diverged.

    A workload that has its own ``lr`` keeps it constant. Its error then jumps from step to step,
    so it is the median of five, over the last tenth of the run.
    """
    torch.manual_seed(seed)
    workload = makers[problem]()
    chosen = weighted(workload.expert) if method == EXPERT else METHODS[method]
    if powers:
        with torch.random.fork_rng(devices=[]):
            tasks = workload.losses(*makers[problem]().draw())
        chosen = weighted({task: 10.0**power for task, power in zip(tasks, powers, strict=True)})
    constant, errors = hasattr(workload, "lr"), []
    judged = [workload.steps - k * workload.steps // 50 for k in range(5 if constant else 1)]
    try:
        for step, _ in enumerate(steps_of(workload, chosen, lr, constant), start=1):
            if not next(workload.model.parameters()).sum().isfinite():
                return {"error": math.inf}
            if step in judged:
                errors.append(workload.error())
    except ValueError as error:
        if "finite" not in str(error):
            raise
        return {"error": math.inf}
    error = statistics.median(errors)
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
            if (better := min(near, key=lambda powers: counted(lr, 0, powers)["error"])) == best:
                break
            best = better
    return *tuned(partial(counted, powers=best), seeds, lr), len(runs)


def score(result):
    return statistics.geometric_mean(result[1])


def over_the_sum(table, problem, method):
    return score(table[problem, method]) / score(table[problem, "Sum"])


def cell(table, problem, method):
    """The sum's error or the ratio to it, its range over the seeds, any tuned rate and runs."""
    lr, errors, *runs = result = table[problem, method]
    if not math.isfinite(max(errors)):
        return "diverges"
    if method == "Sum":
        text = f"{score(result):.3g} ({min(errors):.2g}–{max(errors):.2g})"
    else:
        ratios = [ours / sums for ours, sums in zip(errors, table[problem, "Sum"][1], strict=True)]
        digits = ".2f" if problem in WITH_REGULARISERS else ".2g"
        text = f"{over_the_sum(table, problem, method):{digits}} "
        text += f"({min(ratios):{digits}}–{max(ratios):{digits}})"
    text += "" if hasattr(WORKLOADS[problem], "lr") else f" at {lr:g}"
    return text + "".join(f"; {count} runs" for count in runs)


def report(table, problems, methods, save_as):
    rows = [
        [problem, *(cell(table, problem, method) for method in methods)] for problem in problems
    ]
    ratios = [[over_the_sum(table, problem, method) for problem in problems] for method in methods]
    means = ["Geometric mean", *(f"{statistics.geometric_mean(r):#.3g}" for r in ratios)]
    worst = ["At worst", *(f"{max(column):.2f}" for column in ratios)]
    print_table(["Problem", *methods], rows, save_as)
    print_table(["", *methods], [means, worst])


def main(argv=None):
    parser = training.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--methods", nargs="+", choices=COLUMNS, default=COLUMNS)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    pairs = cache(partial(training.splits, args))
    small = cache(lambda: regularized.shrunk(training.mnist(args)[0]))
    makers = WORKLOADS | {"MultiMNIST": lambda: MultiMNIST(pairs())}
    makers |= {name: lambda kind=kind: kind(small()) for name, kind in REGULARIZED.items()}
    results = Results(args.out / "suite")

    def column(problem, method):
        get = partial(results.get, partial(run, makers), problem=problem, method=method)
        if lr := getattr(WORKLOADS[problem], "lr", None):
            return lr, [get(lr=lr, seed=seed)["error"] for seed in range(args.seeds)]
        if method != EXPERT:
            return tuned(get, args.seeds)
        workload = makers[problem]()
        tasks = len(workload.losses(*workload.draw()))
        return tuned_weights(partial(get, method="Sum"), args.seeds, tasks)

    tables = []
    for name, (group, offered) in GROUPS.items():
        problems = [problem for problem in args.problems if problem in group]
        methods = [method for method in offered if method in ("Sum", *args.methods)]
        if problems:
            table = {(p, method): column(p, method) for method in methods for p in problems}
            tables.append((table, problems, methods, args.out / f"suite_{name}.csv"))
    for table in tables:
        report(*table)


if __name__ == "__main__":
    main()
