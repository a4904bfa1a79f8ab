"""The cost of a welded beam against its deflection, under limits on stress and buckling.

A bar of 14 inches is welded to a wall, and carries 6,000 pounds at its end. The variables, in
inches, are the weld's thickness and length, and the bar's height and width.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchmoo

LOAD, SPAN = 6000, 14
BOUNDS = [0.125, 0.1, 0.1, 0.125], [5.0, 10.0, 10.0, 5.0]


def objectives(x):
    weld, length, height, width = x.unbind(-1)
    return {
        "cost": 1.10471 * weld**2 * length + 0.04811 * height * width * (SPAN + length),
        "deflection": 2.1952 / (width * height**3),
    }


def limits(x):
    """Each is at most 0 where the design holds."""
    weld, length, height, width = x.unbind(-1)
    radius = (length**2 + (weld + height) ** 2).sqrt() / 2
    throat = math.sqrt(2) * weld * length
    polar_moment = throat * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twisting = LOAD / throat, LOAD * (SPAN + length / 2) * radius / polar_moment
    shear = (direct**2 + twisting**2 + direct * twisting * length / radius).sqrt()
    bending = 6 * LOAD * SPAN / (width * height**2)
    buckling_load = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    return [shear - 13600, bending - 30000, weld - width, LOAD - buckling_load]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("welded_beam.png"))
    path = parser.parse_args(argv).figure

    front = torchmoo.pareto_front(objectives, bounds=BOUNDS, constraints=limits)

    print(*(f"{name:>11}" for name in (*front.names, "weld", "length", "height", "width")))
    for row in torch.cat([front.values, front.x], dim=1)[::7]:
        print(*(f"{entry:>11.4g}" for entry in row))
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    torchmoo.plot_front(front, figure.add_subplot(title="Welded beam"), s=14)
    figure.savefig(path, dpi=100)
    return front


if __name__ == "__main__":
    main()
