"""Physics problems as their users set them up: fixed points, raw units and a constant rate.

Every loss is a goal. ``expert`` has the weights that an expert would try first: those of DeepXDE's
examples where there is one, and otherwise those that make the residuals dimensionless.
"""

import math
from itertools import pairwise
from typing import ClassVar

import torch
from scipy.integrate import solve_ivp
from torch import nn


class TanhNetwork(nn.Module):
    """It carries Taylor coefficients through its layers, which is faster than nested autograd."""

    def __init__(self, *widths):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        for layer in self.layers:
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)

    def forward(self, points):
        return self.derivatives(points, 0)[0]

    def derivatives(self, points, order):
        """The values, and then each order's derivatives by each axis, as (axis, point, output)."""
        first, *others = self.layers
        series = [first(points), first.weight.T[:, None]][: order + 1]
        for layer in others:
            value, *rest = tanh_of_series(series, order)
            series = [layer(value), *(term @ layer.weight.T for term in rest)]
        return series


def tanh_of_series(z, order):
    """The derivatives of y = tanh z from those of z, by Leibniz's rule on y′ = (1 − y²) z′."""

    def product(left, right, k):
        first, *rest = (
            left[j] * right[k - j] * math.comb(k, j) if 0 < j < k else left[j] * right[k - j]
            for j in range(min(k + 1, len(left)))
        )
        return sum(rest, first)

    y = [z[0].tanh()]
    slope = [1 - y[0].square()]
    for k in range(order):
        if k:
            slope.append(-product(y, y, k))
        y.append(product(z[1:], slope, k))
    return y


def column(start, end, count):
    return torch.linspace(start, end, count).unsqueeze(1)


def unit_square(side):
    return torch.cartesian_prod(torch.linspace(0, 1, side), torch.linspace(0, 1, side))


def mean_squares(**residuals):
    return {name: residual.square().mean() for name, residual in residuals.items()}


def relative_error(estimate, truth):
    return float(torch.dist(estimate, truth) / truth.norm())


class FixedPoints:
    """The error is that of the model against `solution`, on the points ``tested``."""

    steps = 3000

    def draw(self):
        return ()

    @torch.no_grad()
    def error(self):
        return relative_error(self.model(self.tested), self.solution(self.tested))


class Membrane(FixedPoints):
    """The Helmholtz equation with a wavelength of 1, on the unit square."""

    lr, expert = 3e-3, {"edge": 100}
    wavenumber = 2 * math.pi

    def __init__(self):
        self.model, self.tested = TanhNetwork(2, 32, 32, 32, 1), unit_square(50)
        points = unit_square(17)
        is_inside = (points % 1 > 0).all(1)
        self.inside, self.edge = points[is_inside], points[~is_inside]

    def solution(self, points):
        x, y = (self.wavenumber * points).split(1, dim=1)
        return x.sin() * y.sin()

    def losses(self):
        u, _, (u_xx, u_yy) = self.model.derivatives(self.inside, 2)
        forced = self.wavenumber**2 * (u + self.solution(self.inside))
        return mean_squares(equation=u_xx + u_yy + forced, edge=self.model(self.edge))


class SecondOrder(FixedPoints):
    """y″ − 10 y′ + 9 y = 5 t up to t = 1/4, with y(0) = −1 and y′(0) = 2."""

    lr, expert = 1e-3, {"equation": 0.01}

    def __init__(self):
        self.model = TanhNetwork(1, 50, 50, 50, 1)
        self.times, self.tested = column(0, 0.25, 18), column(0, 0.25, 200)

    def solution(self, t):
        return (50 + 45 * t + 31 * (9 * t).exp()) / 81 - 2 * t.exp()

    def losses(self):
        y, (y_t,), (y_tt,) = self.model.derivatives(self.times, 2)
        equation = y_tt - 10 * y_t + 9 * y - 5 * self.times
        return mean_squares(equation=equation, value=y[0] + 1, slope=y_t[0] - 2)


class Beam(FixedPoints):
    """A uniformly loaded cantilever, in dimensionless form."""

    steps, lr, expert = 2000, 1e-3, {}

    def __init__(self):
        self.model = TanhNetwork(1, 20, 20, 20, 1)
        self.points, self.tested = column(0, 1, 14), column(0, 1, 100)

    def solution(self, x):
        return -x.square() * (x.square() - 4 * x + 6) / 24

    def losses(self):
        w, (slope,), (moment,), (shear,), (load,) = self.model.derivatives(self.points, 4)
        return mean_squares(
            load=load + 1, deflection=w[0], slope=slope[0], moment=moment[-1], shear=shear[-1]
        )


class BeamInSI(Beam):
    """The residuals in SI units, for a length of 2 m, a load of 1 kN/m and EI = 2e5 N m²."""

    expert: ClassVar = {
        "load": 1e3**-2,
        "deflection": 0.08**-2,
        "slope": 0.04**-2,
        "moment": 4e3**-2,
        "shear": 2e3**-2,
    }

    def losses(self):
        return {name: loss / self.expert[name] for name, loss in super().losses().items()}


class InverseSource(FixedPoints):
    """The source q in u″ = q, from measurements of u."""

    lr, expert = 1e-3, {"ends": 100, "data": 1000}

    def __init__(self):
        self.model = nn.ModuleDict({name: TanhNetwork(1, 20, 20, 20, 1) for name in "uq"})
        self.points = column(-1, 1, 100)
        self.measured = (math.pi * self.points).sin()

    def losses(self):
        u, _, (u_xx,) = self.model["u"].derivatives(self.points, 2)
        equation = u_xx - self.model["q"](self.points)
        return mean_squares(equation=equation, ends=u[::99], data=u - self.measured)

    @torch.no_grad()
    def error(self):
        return relative_error(self.model["q"](self.points), -(math.pi**2) * self.measured)


class NoisyPoisson(FixedPoints):
    """Poisson's equation, with 60 noisy measurements and no boundary. Their loss has a floor."""

    lr, expert = 3e-3, {"equation": 0.01}

    def __init__(self):
        self.model, self.tested = TanhNetwork(1, 24, 24, 1), column(-1, 1, 64)
        self.sensors = torch.empty(60, 1).uniform_(-1, 1)
        self.measured = torch.normal(self.solution(self.sensors), 0.05)

    def solution(self, x):
        return (2 * math.pi * x).sin()

    def losses(self):
        (u_xx,) = self.model.derivatives(self.tested, 2)[2]
        equation = u_xx + 4 * math.pi**2 * self.solution(self.tested)
        return mean_squares(equation=equation, data=self.model(self.sensors) - self.measured)


class Identification(FixedPoints):
    """The ``constants`` of an ODE, from one orbit. The error is their mean relative error."""

    def __init__(self):
        self.model = TanhNetwork(1, 32, 32, 32, len(self.start))
        self.model.constants = nn.Parameter(torch.ones(len(self.constants)))
        self.times = column(0, self.duration, 81)
        orbit = solve_ivp(
            lambda t, state: self.rates(*state, *self.constants),
            (0, self.duration),
            self.start,
            t_eval=self.times[::4, 0].double(),
            rtol=1e-8,
        )
        self.measured = torch.tensor(orbit.y.T, dtype=torch.float32)

    def losses(self):
        states, (speeds,) = self.model.derivatives(self.times, 1)
        rates = self.rates(*states.T, *self.model.constants)
        residuals = {name: a - b for name, a, b in zip("xyz", speeds.T, rates, strict=False)}
        return mean_squares(**residuals, data=states[::4] - self.measured)

    @torch.no_grad()
    def error(self):
        return float((self.model.constants / torch.tensor(self.constants) - 1).abs().mean())


class Lorenz(Identification):
    lr, expert = 1e-2, dict.fromkeys("xyz", 0.01)
    constants, start, duration = (10, 15, 8 / 3), (-8, 7, 27), 1

    @staticmethod
    def rates(x, y, z, sigma, rho, beta):
        return sigma * (y - x), x * (rho - z) - y, x * y - beta * z


class Potential:
    """Energies and forces of a made-up molecule, on minibatches of 32 of its 500 geometries."""

    steps, lr, expert = 2500, 3e-3, {}

    def __init__(self):
        self.model, self.geometries = TanhNetwork(3, 32, 32, 1), 2 * torch.rand(1500, 3) - 1
        self.gradients, self.energies = torch.vmap(torch.func.grad_and_value(self.energy))(
            self.geometries
        )

    @staticmethod
    def energy(r):
        morse = (-1.2 * r - 0.24).expm1().square().sum()
        return morse + r[0] * (3 * r[1]).sin() + (2 * r[1] * r[2]).cos()

    def draw(self):
        return (torch.randint(500, (32,)),)

    def losses(self, rows):
        energies, gradients = self.model.derivatives(self.geometries[rows], 1)
        return mean_squares(
            energy=energies.squeeze(1) - self.energies[rows],
            force=gradients.squeeze(2).T - self.gradients[rows],
        )

    @torch.no_grad()
    def error(self):
        """The geometric mean of the two relative errors, on 1,000 other geometries."""
        energy, force = self.losses(slice(500, None)).values()
        return float(energy * force / (self.energies.var() * self.gradients.var())) ** 0.25
