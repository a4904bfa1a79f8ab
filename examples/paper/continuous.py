"""Draw the paper's three dynamical systems as the small-step limits of its methods."""

import argparse

import torch
from matplotlib.figure import Figure

import torchmoo

CENTRES = torch.tensor([[1.0, 0.0], [0.0, 1.0]], dtype=torch.float64)
CURVATURES = torch.tensor([[2.0, 1.0], [1.0, 2.0]], dtype=torch.float64)


def trajectory(system, f, x0, h, duration, damping=1.0):
    """Times and points, with one step for each h of time."""
    method, options = {
        "MOG": ("steepest_descent", {"lr": h}),
        "IMOG'": ("inertial", {"lr": h**2, "momentum": 1 / (1 + damping * h)}),
        "MAVD": ("accg", {"lr": h**2}),
    }[system]
    steps = round(duration / h)
    result = torchmoo.minimize(f, x0, method, max_iter=steps, tol=0, history=True, **options)
    return h * torch.arange(steps + 1, dtype=torch.float64), result.history.x


def bowls(x):
    return (CURVATURES * (x - CENTRES) ** 2).sum(1) / 2


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="continuous.png")
    path = parser.parse_args(argv).figure

    starts = [[-1.0, -0.5], [2.0, 1.5], [-1.0, 2.0], [1.0, -1.5], [0.5, 2.2]]
    share = torch.linspace(0, 1, 100)[:, None, None]
    weights = torch.cat([share, 1 - share], dim=1) * CURVATURES
    pareto_set = (weights * CENTRES).sum(1) / weights.sum(1)

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for ax, system in zip(figure.subplots(1, 3), ("MOG", "IMOG'", "MAVD"), strict=True):
        ax.plot(*pareto_set.T, color="black", linewidth=3, label="Pareto set")
        for h, style in ((0.3, "C1.:"), (0.01, "C0-")):
            _, x = trajectory(system, bowls, starts, h, duration=12)
            ax.plot(x[..., 0], x[..., 1], style, linewidth=1)[0].set_label(f"h = {h}")
        ax.set(title=system, xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    ax.legend(fontsize=8, loc="lower right")
    figure.savefig(path, dpi=100)
    print(f"Trajectories: {path}")


if __name__ == "__main__":
    main()
