"""Solve a Helmholtz equation with a small network, by Adam on the sum and by AdamAccG."""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchmoo


def network(outputs: int = 1) -> nn.Module:
    hidden = [part for width in (2, 32, 32) for part in (nn.Linear(width, 32), nn.Tanh())]
    return nn.Sequential(*hidden, nn.Linear(32, outputs))


def derivatives(values: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    """The derivative of each value by the two coordinates of its point."""
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].unbind(1)


def inside(count: int) -> Tensor:
    return 2 * torch.rand(count, 2) - 1


def on_the_edge(count: int) -> Tensor:
    points, rows = inside(count), torch.arange(count)
    points[rows, rows % 2] = points[rows, rows % 2].sign()
    return points


def grid(side: int = 101) -> Tensor:
    return torch.cartesian_prod(*[torch.linspace(-1, 1, side)] * 2)


class Helmholtz:
    """Δu + u = f on [−1, 1]², with u = 0 on the edge."""

    steps = 3000

    def __init__(self) -> None:
        self.model = network()

    @staticmethod
    def solution(points: Tensor) -> Tensor:
        return (math.pi * points[:, 0]).sin() * (2 * math.pi * points[:, 1]).sin()

    def draw(self) -> tuple[Tensor, Tensor]:
        return inside(256).requires_grad_(), on_the_edge(128)

    def losses(self, points: Tensor, edge: Tensor) -> dict[str, Tensor]:
        u = self.model(points)[:, 0]
        u_x, u_y = derivatives(u, points)
        source = (1 - 5 * math.pi**2) * self.solution(points.detach())
        residual = derivatives(u_x, points)[0] + derivatives(u_y, points)[1] + u - source
        return {"equation": residual.square().mean(), "edge": self.model(edge).square().mean()}

    @torch.no_grad()
    def misfit(self) -> Tensor:
        return self.model(grid())[:, 0] - self.solution(grid())

    def error(self) -> float:
        return (self.misfit().norm() / self.solution(grid()).norm()).item()


def schedule(optimizer: torch.optim.Optimizer, steps: int) -> torch.optim.lr_scheduler.LambdaLR:
    """A warm-up of 50 steps, and a cosine decay."""
    return torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda k: min(1, (k + 1) / 50) * (1 + math.cos(math.pi * k / steps)) / 2
    )


def solve(kind: type[torch.optim.Optimizer], lr: float, steps: int, seed: int) -> Helmholtz:
    torch.manual_seed(seed)
    problem = Helmholtz()
    options = {"goals": "all"} if kind is torchmoo.AdamAccG else {}
    optimizer = kind(problem.model.parameters(), lr=lr, **options)
    scheduler = schedule(optimizer, steps)
    for _ in range(steps):
        losses = problem.losses(*problem.draw())
        loss = optimizer.combine(losses) if kind is torchmoo.AdamAccG else sum(losses.values())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()
    return problem


def draw(solved: dict[str, Helmholtz], path: Path) -> None:
    figure = Figure(figsize=(7.6, 3.3), layout="constrained")
    panels, colors = figure.subplots(1, 2, sharey=True), LogNorm(1e-3, 0.3, clip=True)
    for axes, (name, problem) in zip(panels, solved.items(), strict=True):
        field = problem.misfit().abs().view(101, 101).T.clamp(min=colors.vmin)
        image = axes.imshow(field.numpy(), "magma", colors, origin="lower", extent=(-1, 1, -1, 1))
        axes.set(title=f"{name}: {problem.error():.1%} error", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    figure.colorbar(image, ax=panels, label="|network − solution|")
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=Helmholtz.steps, help="default: 3000")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("--figure", type=Path, default=Path("pinn.png"), help="default: pinn.png")
    args = parser.parse_args(argv)
    if args.steps < 1 or not args.figure.parent.is_dir():
        parser.error("--steps must be above 0, and --figure in an existing folder")

    solved = {}
    rates = {"Adam on the sum": (torch.optim.Adam, 0.1), "AdamAccG": (torchmoo.AdamAccG, 0.03)}
    for name, (kind, lr) in rates.items():
        solved[name] = solve(kind, lr, args.steps, args.seed)
        print(f"{name:<16} relative L2 error {solved[name].error():.4f}", flush=True)
    draw(solved, args.figure)
    print(f"The error fields: {args.figure}")


if __name__ == "__main__":
    main()
