"""The peak memory of a step against the number of tasks, beyond that of a summed-loss step."""

from examples.benchmarks.networks import NETWORKS, TORCHJD, make_step
from examples.benchmarks.reporting import Results, parser, peak_megabytes, print_table

COLUMNS = ("AccG", "AccGNoQ", "AccGNoQ, closure")
LEANEST = [name for name in TORCHJD if "chunks of 1," in name]  # larger chunks only add memory


def peak(network, tasks, method):
    """The most tensor memory in use over the first five steps, state and buffers included."""
    step = make_step(network, tasks, method)
    return {"MB": peak_megabytes(lambda: [step() for _ in range(5)])}


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    options.add_argument("--tasks", nargs="+", type=int, default=[2, 10, 40])
    args = options.parse_args(argv)
    results = Results(args.out / "step_memory")
    rows = []
    for network in args.networks:
        for tasks in args.tasks:
            used = {
                method: results.get(peak, network=network, tasks=tasks, method=method)["MB"]
                for method in ("SGD", *COLUMNS, *LEANEST)
            }
            extra = [min(used[name] for name in LEANEST) - used["SGD"]]
            extra += [used[name] - used["SGD"] for name in COLUMNS]
            rows.append([network, tasks, *(f"{mb:.1f}" for mb in (used["SGD"], *extra))])
    header = ["Network", "Tasks", "SGD in all", "TorchJD MGDA", *COLUMNS]
    print_table(header, rows, args.out / "step_memory.csv")


if __name__ == "__main__":
    main()
