"""Limits, beside Cooper's dual ascent, a weight from bisection, and cvxpy."""

import statistics
from functools import partial
from pathlib import Path

import cooper
import torch

from examples.benchmarks import rivals
from examples.benchmarks.problems import limited
from examples.benchmarks.reporting import Results, parser, print_table

PROBLEMS = {
    "VAE": limited.VAE,
    "Fairness": limited.Fairness,
    "Logistic": limited.Logistic,
    "Fine-tuning": limited.FineTuning,
    "Three sites": limited.ThreeSites,
    "Codec": limited.Codec,
    "Gates": limited.Gates,
    "Tight KL": limited.TightKL,
    "Sparse code": limited.SparseCode,
    "Safe policy": limited.SafePolicy,
    "Robot arm": limited.RobotArm,
}
OURS = ("AdamAccG", "Balancer")
DUAL_RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
NEAR = 0.03  # of a limit
COMPARABLE = 0.1  # of a limit: over this distance, the front counts as straight
MOST_BISECTIONS = 12


class Limited(cooper.ConstrainedMinimizationProblem):
    """The violations are in units of their limits, so that one dual rate has a chance."""

    def __init__(self, limits):
        super().__init__()
        self.limits = limits
        self.all_limits = cooper.Constraint(
            cooper.ConstraintType.INEQUALITY,
            multiplier=cooper.multipliers.DenseMultiplier(len(limits)),
        )

    def compute_cmp_state(self, losses):
        terms = losses()
        violations = torch.stack([terms.pop(task) / at - 1 for task, at in self.limits.items()])
        observed = {self.all_limits: cooper.ConstraintState(violation=violations)}
        return cooper.CMPState(loss=sum(terms.values()), observed_constraints=observed)


def with_cooper(limits, dual_rate):
    def method(params, lr):
        problem, primal = Limited(limits), torch.optim.Adam(params, lr)
        dual = torch.optim.SGD(problem.dual_parameters(), dual_rate, maximize=True)
        both = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
        return primal, lambda losses: both.roll({"losses": losses})

    return method


def run(makers, problem, case, method, seed, setting=None):
    """The lowered loss, the levels of the others, and the least that cvxpy finds at those."""
    torch.manual_seed(seed)
    workload = makers[problem]()
    limits = workload.limits[case]
    chosen = {
        "AdamAccG": rivals.combined(limits=limits),
        "Balancer": rivals.balanced(limits=limits),
        "Cooper": with_cooper(limits, setting),
        "weight": rivals.summed(term=lambda task, loss: setting * loss if task in limits else loss),
    }[method]
    for _ in rivals.steps_of(workload, chosen, workload.lr):
        pass
    levels = workload.levels()
    misses = [levels[task] / limit - 1 for task, limit in limits.items()]
    result = {"loss": next(iter(levels.values())), "levels": [levels[task] for task in limits]}
    exact = workload.exact(levels) if method in OURS and hasattr(workload, "exact") else None
    return result | {"miss": max(misses, key=abs), "exact": exact}


def bisected(get):
    """The run whose weight, between 0.001 and 1000, meets the limit; that weight; and the runs."""
    low, high, runs = -3, 3, []
    while len(runs) < MOST_BISECTIONS and not (runs and abs(runs[-1]["miss"]) <= NEAR):
        middle = (low + high) / 2
        runs.append(get(method="weight", setting=10**middle) | {"weight": 10**middle})
        low, high = (middle, high) if runs[-1]["miss"] > 0 else (low, middle)
    return min(runs, key=lambda result: abs(result["miss"])) | {"runs": len(runs)}


def over_best_rival(ours, weighted, others):
    """A rival near the limit is moved to our level along the front, whose slope is the weight.

    That slope does not hold far below the limit, so a run that ends there gets no credit for it.
    """
    level = ours["levels"][0] / (1 + ours["miss"] if ours["miss"] < -COMPARABLE else 1)
    near = [weighted, *(result for result in others if abs(result["miss"]) < COMPARABLE)]
    moved = (r["loss"] + weighted["weight"] * (r["levels"][0] - level) for r in near)
    return ours["loss"] / min(moved) - 1


def span(shares):
    shares = list(shares)
    return f"{100 * min(shares):+z.1f} to {100 * max(shares):+z.1f}"


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options.add_argument("--data", type=Path, default="data", help="holds SARCOS (default: data)")
    options.add_argument("--seeds", type=int, default=3)
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    makers = PROBLEMS | {"Robot arm": partial(limited.RobotArm, args.data)}
    for name in args.problems:
        makers[name]()  # a missing file shows now, and not after an hour
    results, seeds = Results(args.out / "limits"), range(args.seeds)
    cases = {
        f"{name}, {', '.join(f'{task} ≤ {at:g}' for task, at in limits.items())}": partial(
            results.get, partial(run, makers), problem=name, case=case
        )
        for name in args.problems
        for case, limits in enumerate(PROBLEMS[name].limits)
    }

    def worst_miss(get, rate):
        return max(abs(get(method="Cooper", seed=seed, setting=rate)["miss"]) for seed in seeds)

    common = min(DUAL_RATES, key=lambda r: max(worst_miss(get, r) for get in cases.values()))
    misses, losses = [], []
    for title, get in cases.items():
        best = min(DUAL_RATES, key=partial(worst_miss, get))
        ours = [[get(method=name, seed=seed) for seed in seeds] for name in OURS]
        dual = [[get(method="Cooper", seed=s, setting=r) for s in seeds] for r in (common, best)]
        misses.append([title, *(span(result["miss"] for result in runs) for runs in ours + dual)])
        misses[-1][-1] += f" at {best:g}"
        losses.append([title, "", "", "", ""])
        if len(ours[0][0]["levels"]) == 1:
            weighted = [bisected(partial(get, seed=seed)) for seed in seeds]
            count = statistics.mean(result["runs"] for result in weighted)
            misses[-1].append(f"{span(result['miss'] for result in weighted)}; {count:.0f} runs")
            others = list(zip(*dual, strict=True))
            losses[-1][1:3] = (span(map(over_best_rival, runs, weighted, others)) for runs in ours)
        else:
            misses[-1].append("")
        if ours[0][0]["exact"] is not None:
            losses[-1][3:] = (span(r["loss"] / r["exact"] - 1 for r in runs) for runs in ours)
    header = ["Limit", *OURS, f"Cooper at {common:g}", "Cooper at its best", "Bisection"]
    print_table(header, misses, args.out / "limits_misses.csv")
    against = [f"{name} over {rival}" for rival in ("the best rival", "cvxpy") for name in OURS]
    print_table(["Limit", *against], losses, args.out / "limits_costs.csv")


if __name__ == "__main__":
    main()
