"""A classifier's trade-off between fit and fairness: a sweep of limits, and one of weights."""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot

import torchmoo
from examples.applications.pinn import schedule
from examples.problems.limited import Fairness

LIMITS = (0.0, 0.06, 0.12, 0.18, 0.24, 0.3, 0.36)
WEIGHTS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0, 2.0)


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
    levels = problem.levels()
    return levels["gap"], levels["fit"]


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
