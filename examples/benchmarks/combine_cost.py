"""What `AdamAccG.combine` costs over a whole run, in time and memory, beside Adam on the sum."""

import time
from functools import partial
from itertools import cycle

import torch
from torch.nn.functional import cross_entropy

import torchmoo
from examples.benchmarks.networks import NETWORKS
from examples.benchmarks.reporting import HostReads, Results, parser, peak_megabytes, print_table
from examples.benchmarks.rivals import famo
from examples.benchmarks.training import torchjd

RIVALS = ("FAMO", "TorchJD")
TURN = 10  # steps, after which the other method runs


def task_losses(outputs, labels):
    return list(map(cross_entropy, outputs, labels))


def make_step(network, tasks, method, pieces=1):
    """A function that takes one step, of ``pieces`` micro-batches."""
    torch.manual_seed(0)
    model, x = NETWORKS[network](tasks)
    labels = torch.randint(10, (tasks, len(x)))
    if method == "TorchJD":
        return partial(torchjd("UPGrad")(model, task_losses, 1e-5)[1], x, labels)
    if method == "FAMO":
        _, step = famo(list(model.parameters()), 1e-5)

        def losses():
            # FAMO's second evaluation needs no graph.
            with torch.set_grad_enabled(next(turns)):
                return dict(enumerate(task_losses(model(x), labels)))

        turns = cycle([True, False])
        return partial(step, losses)

    optimizer = (torch.optim.Adam if method == "Adam" else torchmoo.AdamAccG)(
        model.parameters(), 1e-5
    )
    join = sum if method == "Adam" else optimizer.combine

    def step():
        optimizer.zero_grad()
        for rows in torch.arange(len(x)).chunk(pieces):
            (join(task_losses(model(x[rows]), labels[:, rows])) / pieces).backward()
        optimizer.step()

    return step


def seconds(step, count):
    start = time.perf_counter()
    for _ in range(count):
        step()
    return time.perf_counter() - start


def relative_time(network, tasks, method, steps, pieces=1):
    """Total over total, from the optimizer's first step on, so with every measurement in it."""
    seconds(make_step(network, tasks, method, pieces), 1)  # torch's own first-call costs
    both = [make_step(network, tasks, name, pieces) for name in ("Adam", method)]
    turns = [
        [seconds(step, min(TURN, steps)) for step in both] for _ in range(max(1, steps // TURN))
    ]
    plain, ours = map(sum, zip(*turns, strict=True))
    return {"ratio": ours / plain, "ms": 1e3 * plain / steps}


def peak(tasks, method):
    """All tensor memory over the first steps, which both measure and do not."""

    def job():
        step = make_step("MLP 20M", tasks, method)
        for _ in range(3 if tasks > 2 else 10):
            step()

    return {"MB": peak_megabytes(job)}


def fewest_reads(method):
    step, counts = make_step("MLP 2M", 2, method), []
    for _ in range(12):
        with HostReads() as reads:
            step()
        counts.append(reads.count)
    return min(counts)


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS)[:3])
    options.add_argument("--tasks", nargs="+", type=int, default=[2, 10, 40])
    options.add_argument("--steps", type=int, default=1000, help="of a run (default: 1000)")
    args = options.parse_args(argv)
    get, rows = Results(args.out / "combine_cost").get, []
    for network in args.networks:
        for tasks in args.tasks:
            case = partial(get, relative_time, network=network, tasks=tasks)
            found = [case(method="combine", steps=args.steps, pieces=pieces) for pieces in (1, 2)]
            found += [case(method=name, steps=TURN) for name in RIVALS]  # all steps cost the same
            rows.append(
                [network, tasks, f"{found[0]['ms']:.0f}", *(f"{f['ratio']:.2f}" for f in found)]
            )
    print_table(["Network", "Tasks", "Adam, ms", "combine", "with accumulation", *RIVALS], rows)

    rows = []
    for tasks in args.tasks:
        plain, ours = (get(peak, tasks=tasks, method=name)["MB"] for name in ("Adam", "combine"))
        rows.append([tasks, f"{plain:.0f}", f"{ours:.0f}", f"{ours / plain:.2f}"])
    print_table(["Tasks", "Adam, MB", "combine, MB", "Ratio"], rows)
    print(f"\nReads from the device in a step that does not measure: {fewest_reads('combine')}")


if __name__ == "__main__":
    main()
