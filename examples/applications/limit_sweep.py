"""A classifier's trade-off between fit and fairness: a sweep of limits, and one of weights."""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

import torchmoo
from examples.applications.pinn import schedule

LIMITS = (0.0, 0.06, 0.12, 0.18, 0.24, 0.3, 0.36)
WEIGHTS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0, 2.0)


class Fairness:
    """A classifier of made-up rows. The gap is between two groups' mean predicted chances."""

    lr = 0.01

    def __init__(self):
        self.group = torch.arange(20_000) % 2
        self.rows = torch.randn(20_000, 8) + (self.group[:, None] - 0.5) * torch.linspace(1, 0, 8)
        logits = self.rows[:, :4].sum(1) + self.rows[:, 4] * self.rows[:, 5]
        self.labels = logits.sigmoid().bernoulli()
        self.model = nn.Sequential(nn.Linear(8, 32), nn.SiLU(), nn.Linear(32, 1), nn.Flatten(0))

    def draw(self):
        return (torch.randint(len(self.rows), (1024,)),)

    def losses(self, rows):
        logits, group = self.model(self.rows[rows]), self.group[rows]
        return {
            "fit": binary_cross_entropy_with_logits(logits, self.labels[rows]),
            "gap": logits[group == 1].sigmoid().mean() - logits[group == 0].sigmoid().mean(),
        }


def train(steps, limit=None, weight=None):
    """The gap and the log loss on all rows."""
    torch.manual_seed(0)
    problem = Fairness()
    optimizer = torch.optim.Adam(problem.model.parameters(), problem.lr)
    balancer = torchmoo.Balancer(optimizer, limits={"gap": limit})
    scheduler = schedule(optimizer, steps)
    for _ in range(steps):
        losses = problem.losses(*problem.draw())
        optimizer.zero_grad()
        if weight is None:
            balancer.combine(losses).backward()
        else:
            (losses["fit"] + weight * losses["gap"]).backward()
        optimizer.step()
        scheduler.step()
    losses = problem.losses(slice(None))
    return losses["gap"].item(), losses["fit"].item()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000, help="of each run (default: 1000)")
    parser.add_argument("--figure", type=Path, default=Path("results/limits.png"))
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    sweeps = {
        "Limits 0, 0.06, …, 0.36": [train(args.steps, limit=limit) for limit in LIMITS],
        "Weights 1/32, 1/16, …, 2": [train(args.steps, weight=weight) for weight in WEIGHTS],
    }
    figure, panels = pyplot.subplots(
        1, 2, figsize=(8, 3), sharex=True, sharey=True, layout="constrained"
    )
    for panel, (title, points) in zip(panels, sweeps.items(), strict=True):
        print(title, "give gaps of", ", ".join(f"{gap:.3f}" for gap, _ in points))
        panel.plot(*zip(*points, strict=True), "o-")
        panel.set(title=title, xlabel="gap between the groups")
    panels[0].set_ylabel("log loss")
    args.figure.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.figure, dpi=120)
    return sweeps


if __name__ == "__main__":
    main()
