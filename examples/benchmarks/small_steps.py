"""An AccG step on small networks, where the time of Python shows."""

import statistics
from functools import partial

import torch
from torch import nn

import torchmoo
from examples.benchmarks.reporting import median_ratio, print_table, time_in_turn, timing_parser
from torchmoo._qp import solve_gram

SHAPES = [(2, 20, 64, 64), (12, 20, 64, 64), (12, 1024, 256, 128), (40, 64, 128, 128)]
LR, MOMENTUM = 1e-4, 0.9
BLOCK, WARM_UP = 3, 5  # steps that are timed together; and rounds that are left out


def network(tasks, inputs, width, batch, device="cpu"):
    """Its parameters, and a function for its losses on one batch."""
    torch.manual_seed(0)
    hidden = nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    model = nn.Sequential(*hidden, nn.Linear(width, tasks)).to(device)
    x, y = torch.randn(batch, inputs).to(device), torch.randn(batch, tasks).to(device)
    return list(model.parameters()), lambda: (model(x) - y).square().mean(0)


def ours(params, losses, vectorize=False):
    optimizer = torchmoo.AccG(params, LR, vectorize=vectorize)

    def step():
        optimizer.zero_grad()
        optimizer.backward(losses())
        optimizer.step()

    return step


def bare(params, losses):
    """Algorithm 1 at a constant momentum, by a batched pass, with no check of any kind."""
    momenta = [torch.zeros_like(param) for param in params]

    def step():
        seeds = torch.eye(len(values := losses()), device=values.device)
        parts = torch.autograd.grad(values, params, seeds, is_grads_batched=True)
        with torch.no_grad():
            rows = [part.flatten(1) for part in parts]
            gram = sum(G @ G.T for G in rows).cpu().double().numpy()
            slopes = sum(G @ u.view(-1) for G, u in zip(rows, momenta, strict=True))
            theta = solve_gram(LR * gram, -slopes.cpu().double().numpy())
            theta = torch.from_numpy(theta).to(values)
            gradient = [(theta @ G).view_as(param) for G, param in zip(rows, params, strict=True)]
            torch._foreach_add_(params + momenta, gradient + gradient, alpha=-LR)
            torch._foreach_mul_(momenta, MOMENTUM)
            torch._foreach_add_(params, momenta)

    return step


def torchjd(params, losses, chunk):
    from torchjd.aggregation import MGDA
    from torchjd.autojac import backward, jac_to_grad

    optimizer, mgda = torch.optim.SGD(params, LR, MOMENTUM, nesterov=True), MGDA()

    def step():
        optimizer.zero_grad()
        backward(losses(), parallel_chunk_size=chunk)
        jac_to_grad(params, mgda)
        optimizer.step()

    return step


METHODS = {
    "AccG": ours,
    "vectorized": partial(ours, vectorize=True),
    "bare": bare,
    "TorchJD, batched": partial(torchjd, chunk=None),
    "TorchJD, one by one": partial(torchjd, chunk=1),
}


def measure(shape, rounds, device):
    steps = {name: make(*network(*shape, device)) for name, make in METHODS.items()}
    jobs = {name: lambda s=step: [s() for _ in range(BLOCK)] for name, step in steps.items()}
    time_in_turn(jobs, WARM_UP)
    seconds = time_in_turn(jobs, rounds, device)
    rival = min(seconds["TorchJD, batched"], seconds["TorchJD, one by one"], key=statistics.median)
    return [
        ", ".join(map(str, shape)),
        f"{1e3 * statistics.median(seconds['AccG']) / BLOCK:.1f}",
        f"{median_ratio(seconds['AccG'], rival):.2f}",
        f"{median_ratio(seconds['vectorized'], rival):.2f}",
        f"{median_ratio(seconds['vectorized'], seconds['bare']):.2f}",
    ]


def main(argv=None):
    options = timing_parser(__doc__)
    options.add_argument("--rounds", type=int, default=100)
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    header = [
        "Tasks, inputs, width, batch",
        "AccG, ms",
        "Over TorchJD",
        "Vectorized, over TorchJD",
        "Vectorized, over the bare step",
    ]
    rows = [measure(shape, args.rounds, args.device) for shape in SHAPES]
    print_table(header, rows, args.out / "small_steps.csv")


if __name__ == "__main__":
    main()
