"""MultiMNIST with balanced losses, and with one loss 1000 times larger."""

from functools import partial

import torch
from matplotlib.figure import Figure
from torch.nn.functional import cross_entropy

import torchmoo
from examples.benchmarks import training
from examples.benchmarks.reporting import Results, print_table, spread
from examples.benchmarks.training import ours, summed, torchjd
from examples.lenet import LeNet

SCALES = {"balanced": 1, "one loss × 1000": 1000}
# Each method, and where its walk along the grid starts for each scale.
METHODS = {
    "AdamAccG": (ours(torchmoo.AdamAccG), 1e-2, 1e-2),
    "Adam on the sum": (summed(torch.optim.Adam), 1e-2, 1e-2),
    "Equal weights in AdamAccG": (ours(training.EqualAdamAccG), 1e-2, 1e-2),
    "TorchJD UPGrad + Adam": (torchjd("UPGrad"), 1e-2, 1e-2),
    "TorchJD MGDA + Adam": (torchjd("MGDA"), 1e-2, 1e-2),
    "AccG": (ours(partial(torchmoo.AccG, max_momentum=0.9)), 0.1, 0.1),
    "AccGNoQ": (ours(partial(torchmoo.AccGNoQ, max_momentum=0.9)), 0.1, 1e-4),
    "SteepestDescent": (ours(torchmoo.SteepestDescent), 0.3, 0.3),
    "SGD on the sum": (summed(training.NESTEROV), 0.1, 1e-4),
}


def run(data, method, scale, lr, seed, epochs):
    def losses_of(outputs, labels):
        left, right = map(cross_entropy, outputs, labels.T)
        return [left, scale * right]

    torch.manual_seed(seed)
    model = LeNet()
    finite = training.train(METHODS[method][0], model, losses_of, data["train"], lr, epochs, seed)
    result = {"diverged": not finite}
    with torch.no_grad():
        for split in ("validation", "test"):
            guesses = torch.stack(model(data[split].images), dim=1).argmax(2)
            result[split] = 100 * (guesses == data[split].labels).double().mean().item()
    return result


def draw(scores, path):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, scenario in zip(figure.subplots(1, 2, sharey=True), SCALES, strict=True):
        for row, method in enumerate(METHODS):
            seeds = scores[method, scenario]
            color = "C0" if method.split()[0] in torchmoo.__all__ else "C7"
            axes.plot(seeds, [-row] * len(seeds), "o", color=color, alpha=0.7)
        axes.set_yticks(range(0, -len(METHODS), -1), list(METHODS))
        axes.set(title=scenario, xlabel="mean test accuracy (%), one dot a seed")
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main(argv=None):
    parser = training.parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args(argv)
    results = Results(args.out / "loss_scales")
    get = partial(results.get, partial(run, training.splits(args)), epochs=args.epochs)
    scores, rows = {}, []
    for method in args.methods:
        rows.append([method])
        for (scenario, scale), start in zip(SCALES.items(), METHODS[method][1:], strict=True):
            case = partial(get, method=method, scale=scale)
            lr = training.tune(lambda lr, case=case: case(lr=lr, seed=0)["validation"], start)
            scores[method, scenario] = [case(lr=lr, seed=s)["test"] for s in range(args.seeds)]
            rows[-1] += [spread(scores[method, scenario], 2), f"{lr:g}"]
    print_table(["Method", "Balanced", "lr", "One loss × 1000", "lr"], rows)
    if set(args.methods) == set(METHODS):
        draw(scores, args.out / "loss_scales.png")


if __name__ == "__main__":
    main()
