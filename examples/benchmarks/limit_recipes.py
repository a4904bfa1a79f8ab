"""Two uses of limits: on a rate that has no gradient, and on a physics network's boundaries."""

import statistics
from functools import partial

import torch

from examples.benchmarks import rivals, suite
from examples.benchmarks.problems.limited import SafePolicy
from examples.benchmarks.reporting import Results, parser, print_table

ACCIDENTS = 0.15
BOUNDARIES = {"Membrane": ("edge",), "String": ("ends", "shape", "speed")}
LEVELS = (1e-2, 1e-3, 1e-4)


def safe_policy(measures, seed):
    torch.manual_seed(seed)
    workload = SafePolicy()
    workload.measures = measures
    list(rivals.steps_of(workload, rivals.balanced(limits={"accidents": ACCIDENTS}), workload.lr))
    return workload.levels()


def physics(problem, way, seed):
    """With the suite's schedule, since a limit holds for the final weights once the rate decays."""
    torch.manual_seed(seed)
    workload, boundaries = suite.WORKLOADS[problem](), BOUNDARIES[problem]
    limited = rivals.balanced(limits=dict.fromkeys(boundaries, way))
    list(rivals.steps_of(workload, rivals.METHODS.get(way, limited), workload.lr))
    losses = workload.losses()
    return {"error": workload.error(), "boundary": max(losses[task].item() for task in boundaries)}


def span(values):
    return f"{statistics.geometric_mean(values):.2g} ({min(values):.2g}–{max(values):.2g})"


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=3)
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    results = Results(args.out / "limit_recipes")

    def cells(run, keys, **settings):
        runs = [results.get(run, **settings, seed=seed) for seed in range(args.seeds)]
        return [span([result[key] for result in runs]) for key in keys]

    policy = partial(cells, safe_policy, ("accidents", "failures"))
    rates = [["The surrogate", *policy(measures=False)], ["With the rate", *policy(measures=True)]]
    rows = []
    for way in ("Sum", "Balancer, goals", *LEVELS):
        by_problem = (cells(physics, ("error", "boundary"), problem=p, way=way) for p in BOUNDARIES)
        rows.append([way, *(cell for pair in by_problem for cell in pair)])
    print_table([f"Limited to {ACCIDENTS}", "Accidents", "Failures"], rates)
    header = [f"{problem}, {key}" for problem in BOUNDARIES for key in ("error", "boundary")]
    print_table(["Weights or limit", *header], rows, args.out / "limits_boundaries.csv")


if __name__ == "__main__":
    main()
