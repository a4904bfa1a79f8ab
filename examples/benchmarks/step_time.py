"""The time of a step against the number of tasks, as a multiple of a summed-loss step."""

import statistics
from functools import partial

from matplotlib.figure import Figure

from examples.benchmarks.networks import METHODS, NETWORKS, TORCHJD, make_step
from examples.benchmarks.reporting import (
    Results,
    median_ratio,
    print_table,
    time_in_turn,
    timing_parser,
)

COLUMNS = ("TorchJD MGDA", "AccG", "AccGNoQ", "AccGNoQ, closure")
BLOCK = 4  # AccGNoQ measures in every fourth step, so steps are timed in fours.


def measure(network, tasks, rounds, device):
    steps = {method: make_step(network, tasks, method, device) for method in METHODS}
    time_in_turn(steps, 2)  # The first steps measure every task.
    trial = time_in_turn({name: steps[name] for name in TORCHJD}, 3, device)
    fastest = min(TORCHJD, key=lambda name: statistics.median(trial[name]))
    steps["TorchJD MGDA"] = steps[fastest]
    blocks = {
        name: lambda step=steps[name]: [step() for _ in range(BLOCK)]
        for name in ("SGD", *COLUMNS[2:], *COLUMNS[:2])
    }
    seconds = time_in_turn(blocks, rounds, device)
    result = {name: median_ratio(seconds[name], seconds["SGD"]) for name in COLUMNS}
    result["AccG over TorchJD"] = median_ratio(seconds["AccG"], seconds["TorchJD MGDA"])
    return {**result, "SGD ms": 1e3 * statistics.median(seconds["SGD"]) / BLOCK, "fastest": fastest}


def main(argv=None):
    options = timing_parser(__doc__)
    options.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS)[:3])
    options.add_argument("--tasks", nargs="+", type=int, default=[2, 10, 40])
    options.add_argument("--rounds", type=int, default=7)
    args = options.parse_args(argv)
    results = Results(args.out / "step_time")
    figure = Figure(figsize=(3.1 * len(args.networks), 3.4), layout="constrained")
    panels = figure.subplots(1, len(args.networks), sharey=True, squeeze=False)[0]
    rows = []
    for ax, network in zip(panels, args.networks, strict=True):
        get = partial(results.get, measure, network=network, device=args.device)
        cases = [get(tasks=tasks, rounds=args.rounds) for tasks in args.tasks]
        for tasks, case in zip(args.tasks, cases, strict=True):
            ratios = [f"{case[name]:.1f}" for name in COLUMNS]
            rows.append([network, tasks, f"{case['SGD ms']:.0f}", *ratios])
            rows[-1].append(f"{case['AccG over TorchJD']:.2f}")
        for name in COLUMNS:
            ax.loglog(args.tasks, [case[name] for case in cases], "o-", label=name, markersize=4)
        ax.axhline(2, color="gray", linestyle=":")
        ax.set(title=network, xlabel="tasks")
        ax.set_xticks(args.tasks, args.tasks)
        ax.set_yticks([1, 2, 5, 10, 20, 40], [1, 2, 5, 10, 20, 40])
        ax.minorticks_off()
    panels[0].set_ylabel("time over a summed-loss step")
    panels[0].legend(fontsize=8)
    figure.savefig(args.out / "step_time.png", dpi=95)
    header = ["Network", "Tasks", "SGD, ms", *COLUMNS, "AccG over TorchJD"]
    print_table(header, rows, args.out / "step_time.csv")


if __name__ == "__main__":
    main()
