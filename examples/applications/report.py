"""A report on a run with a trouble in it: one of three goals has targets that are pure noise."""

import argparse
from pathlib import Path

import torch
from torch import nn

import torchmoo


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default="report.png", help="default: report.png")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 3))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.003)
    balancer = torchmoo.Balancer(optimizer, goals=["depth", "edges", "glare"])
    for _ in range(1500):
        x = torch.randn(128, 4)
        targets = torch.stack([x[:, 0].sin(), x[:, 1] * x[:, 2], torch.randn(128)], dim=1)
        depth, edges, glare = (model(x) - targets).square().mean(0)
        decay = 1e-4 * model[0].weight.square().sum()
        optimizer.zero_grad()
        balancer.combine(
            {"depth": depth, "edges": 1e-3 * edges, "glare": glare, "decay": decay}
        ).backward()
        optimizer.step()
    print(report := balancer.report())
    report.plot().savefig(args.figure, dpi=100)
    return report


if __name__ == "__main__":
    main()
