"""Twenty one-against-rest tasks on MultiMNIST: tracked weights beside the exact QP."""

import math
from functools import partial

import torch
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

import torchmoo
from examples.benchmarks import training
from examples.benchmarks.reporting import Results, median_ratio, print_table, spread, time_in_turn
from examples.benchmarks.training import ours, summed
from examples.digits import batches
from examples.lenet import LeNet

EXACT = "AdamAccG"
METHODS = {
    EXACT: ours(torchmoo.AdamAccG),
    "AdamAccG, tracked": ours(partial(torchmoo.AdamAccG, solver="tracked")),
    "Equal weights in AdamAccG": ours(training.EqualAdamAccG),
    "Adam on the sum": summed(torch.optim.Adam),
}


def losses_of(outputs, labels):
    targets = one_hot(labels, 10).flatten(1).T[:, :, None].float()
    return list(map(binary_cross_entropy_with_logits, outputs, targets))


def run(data, method, lr, seed, epochs):
    torch.manual_seed(seed)
    model = LeNet(tasks=20, classes=1)
    finite = training.train(METHODS[method], model, losses_of, data["train"], lr, epochs, seed)
    result = {}
    with torch.no_grad():
        for split in ("validation", "test"):
            images, labels = data[split]
            outputs = model(images)
            losses = torch.stack(losses_of(outputs, labels))
            guesses = torch.cat(outputs, dim=1).view(-1, 2, 10).argmax(2)
            result[split] = {
                "mean": losses.mean().item() if finite else math.inf,
                "worst": losses.max().item() if finite else math.inf,
                "accuracy": 100 * (guesses == labels).double().mean().item(),
            }
    return result


def relative_times(data, rounds):
    """The time of each method over the exact one's, on the same batches, taking turns."""
    schedule = batches(data, training.BATCH, torch.Generator().manual_seed(0))[:8]
    jobs = {}
    for name, method in METHODS.items():
        _, step = method(LeNet(tasks=20, classes=1), losses_of, 3e-3)
        jobs[name] = lambda step=step: [step(*data.take(rows)) for rows in schedule]
    seconds = time_in_turn(jobs, rounds)
    return {name: median_ratio(seconds[name], seconds[EXACT]) for name in METHODS}


def main(argv=None):
    parser = training.parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--rounds", type=int, default=9, help="of timing; 0 to leave it out")
    args = parser.parse_args(argv)
    data = training.splits(args)
    get = partial(Results(args.out / "many_tasks").get, partial(run, data), epochs=args.epochs)
    rows = []
    for method in args.methods:
        case = partial(get, method=method)
        lr = training.tune(lambda lr, case=case: -case(lr=lr, seed=0)["validation"]["mean"], 1e-2)
        tests = [case(lr=lr, seed=seed)["test"] for seed in range(args.seeds)]
        columns = (("mean", 4), ("worst", 4), ("accuracy", 2))
        rows.append([method, f"{lr:g}", *(spread([t[k] for t in tests], d) for k, d in columns)])
    header = ["Method", "lr", "Mean test loss", "Worst task's", "Digit accuracy"]
    if args.rounds:
        times = relative_times(data["train"], args.rounds)
        header, rows = [*header, "Time"], [[*row, f"{times[row[0]]:.2f}"] for row in rows]
    print_table(header, rows)


if __name__ == "__main__":
    main()
