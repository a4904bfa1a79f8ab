"""Published problems with bounds, in torch. The tests check them against pymoo's definitions."""

from collections.abc import Callable
from functools import partial
from math import pi
from typing import NamedTuple

import torch

from examples.applications import welded_beam


class Case(NamedTuple):
    f: Callable
    bounds: tuple[list[float], list[float]]
    reference: tuple[float, ...]  # of the hypervolume: a tenth of the front's extent beyond it
    constraints: Callable | None = None


def _zdt(shape, x):
    g = 1 + 9 * x[:, 1:].mean(1)
    return [x[:, 0], g * (1 - shape(x[:, 0] / g, x[:, 0]))]


def _zdt4(x):
    g = 1 + (10 + x[:, 1:] ** 2 - 10 * (4 * pi * x[:, 1:]).cos()).sum(1)
    return [x[:, 0], g * (1 - (x[:, 0] / g).sqrt())]


def _zdt6(x):
    first = 1 - (-4 * x[:, 0]).exp() * (6 * pi * x[:, 0]).sin() ** 6
    g = 1 + 9 * x[:, 1:].mean(1) ** 0.25
    return [first, g - first**2 / g]


def _dtlz1(x):
    a, b, rest = x[:, 0], x[:, 1], x[:, 2:] - 0.5
    size = (1 + 100 * (1 + rest**2 - (20 * pi * rest).cos()).sum(1)) / 2
    return [size * a * b, size * a * (1 - b), size * (1 - a)]


def dtlz2(x, objectives=3):
    angles, one = pi / 2 * x[:, : objectives - 1], torch.ones_like(x[:, :1])
    radius = 1 + (x[:, objectives - 1 :] - 0.5).square().sum(1, keepdim=True)
    cosines, sines = torch.cat([one, angles.cos().cumprod(1)], 1), torch.cat([angles.sin(), one], 1)
    return (radius * cosines * sines).flip(1)


def _dtlz7(x):
    waves = (x[:, :2] * (1 + (3 * pi * x[:, :2]).sin())).sum(1)
    return [x[:, 0], x[:, 1], 3 * (2 + 9 * x[:, 2:].mean(1)) - waves]


def _kursawe(x):
    wells = (-0.2 * (x[:, :-1] ** 2 + x[:, 1:] ** 2).sqrt()).exp()
    return [-10 * wells.sum(1), (x.abs() ** 0.8 + 5 * (x**3).sin()).sum(1)]


def _bnh(x):
    return [4 * x.square().sum(1), (x - 5).square().sum(1)]


def _bnh_limits(x):
    a, b = x.T
    return [(a - 5) ** 2 + b**2 - 25, 7.7 - (a - 8) ** 2 - (b + 3) ** 2]


def _osy(x):
    offsets = (x[:, :5] - x.new_tensor([2, 2, 1, 4, 1])).square()
    return [-offsets @ x.new_tensor([25, 1, 1, 1, 1]), x.square().sum(1)]


def _osy_limits(x):
    a, b, c, d, e, f = x.T
    linear = [2 - a - b, a + b - 6, b - a - 2, a - 3 * b - 2]
    return [*linear, (c - 3) ** 2 + d - 4, 4 - (e - 3) ** 2 - f]


def _unit_box(n):
    return [0.0] * n, [1.0] * n


def _wavy(ratio, first):
    return ratio.sqrt() + ratio * (10 * pi * first).sin()


CASES = {
    "ZDT1": Case(partial(_zdt, lambda ratio, _: torch.sqrt(ratio)), _unit_box(30), (1.1, 1.1)),
    "ZDT2": Case(partial(_zdt, lambda ratio, _: ratio**2), _unit_box(30), (1.1, 1.1)),
    "ZDT3": Case(partial(_zdt, _wavy), _unit_box(30), (0.94, 1.18)),
    "ZDT6": Case(_zdt6, _unit_box(10), (1.07, 1.01)),
    "DTLZ2": Case(dtlz2, _unit_box(10), (1.1, 1.1, 1.1)),
    "DTLZ7": Case(_dtlz7, _unit_box(10), (0.95, 0.95, 6.34)),
    "BNH": Case(_bnh, ([0.0, 0.0], [5.0, 3.0]), (150, 54.6), _bnh_limits),
    "OSY": Case(_osy, ([0, 0, 1, 0, 1, 0], [10, 10, 5, 6, 5, 10]), (-18.8, 83.2), _osy_limits),
    "Welded beam": Case(
        welded_beam.objectives, welded_beam.BOUNDS, (40, 0.0173), welded_beam.limits
    ),
    "Kursawe": Case(_kursawe, ([-5.0] * 3, [5.0] * 3), (-13.9, 1.16)),
    "ZDT4": Case(_zdt4, ([0.0] + [-5.0] * 9, [1.0] + [5.0] * 9), (1.1, 1.1)),
    "DTLZ1": Case(_dtlz1, _unit_box(7), (0.55, 0.55, 0.55)),
}


def columns(values):
    """What a problem returns for a batch, as one tensor."""
    if isinstance(values, dict):
        values = list(values.values())
    return values if isinstance(values, torch.Tensor) else torch.stack(values, dim=1)


def in_pymoo(name):
    from pymoo.problems import get_problem

    return get_problem(name.lower().replace(" ", "_"))
