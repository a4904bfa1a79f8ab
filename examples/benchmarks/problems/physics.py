"""Two more physics-informed networks beside the Helmholtz example. Inputs lie in [−1, 1]²."""

import math

import numpy as np
import torch

from examples.applications.pinn import derivatives, grid, inside, network, on_the_edge


class Burgers:
    """u_t + u u_x = ν u_xx for t in [0, 1], from u = −sin πx. A shock forms at x = 0."""

    steps = 3000
    viscosity = 0.01 / math.pi

    def __init__(self):
        self.model = network()

    @classmethod
    def solution(cls, points):
        """The Cole–Hopf formula, by Gauss–Hermite quadrature."""
        nodes, weights = map(torch.tensor, np.polynomial.hermite.hermgauss(100))
        x, t = points.double().T[:, :, None]
        y = math.pi * (x - (4 * cls.viscosity * (t + 1) / 2).sqrt() * nodes)
        shares = (weights.log() - y.cos() / (2 * math.pi * cls.viscosity)).softmax(1)
        return -(shares * y.sin()).sum(1).to(points.dtype)

    def draw(self):
        sides, start = inside(128), inside(128)
        sides[:, 0], start[:, 1] = sides[:, 0].sign(), -1
        return inside(512).requires_grad_(), sides, start

    def losses(self, points, sides, start):
        u = self.model(points)[:, 0]
        u_x, u_half_t = derivatives(u, points)
        residual = 2 * u_half_t + u * u_x - self.viscosity * derivatives(u_x, points)[0]
        return {
            "equation": residual.square().mean(),
            "sides": self.model(sides).square().mean(),
            "start": (self.model(start)[:, 0] + (math.pi * start[:, 0]).sin()).square().mean(),
        }

    @torch.no_grad()
    def error(self):
        exact = self.solution(grid())
        return ((self.model(grid())[:, 0] - exact).norm() / exact.norm()).item()


class Kovasznay:
    """Steady flow behind a grid at Re = 40, on [−0.5, 1] × [−0.5, 1.5].

    Any constant flow solves the three equations: a trap, at an error near 0.6.
    """

    steps = 2000
    reynolds = 40

    def __init__(self):
        self.model = network(outputs=3)

    @classmethod
    def solution(cls, points):
        """The two velocities and the pressure."""
        x, y = points.T
        decay = cls.reynolds / 2 - math.hypot(cls.reynolds / 2, 2 * math.pi)
        size, angle = (decay * x).exp(), 2 * math.pi * y
        u, v = 1 - size * angle.cos(), decay / (2 * math.pi) * size * angle.sin()
        return torch.stack([u, v, (1 - size**2) / 2], dim=1)

    @staticmethod
    def placed(points):
        return points * torch.tensor([0.75, 1.0]) + torch.tensor([0.25, 0.5])

    def draw(self):
        return self.placed(inside(256)).requires_grad_(), self.placed(on_the_edge(128))

    def losses(self, points, edge):
        u, v, p = self.model(points).T
        (u_x, u_y), (v_x, v_y), (p_x, p_y) = (derivatives(field, points) for field in (u, v, p))

        def friction(along_x, along_y):
            return (
                derivatives(along_x, points)[0] + derivatives(along_y, points)[1]
            ) / self.reynolds

        residuals = {
            "momentum x": u * u_x + v * u_y + p_x - friction(u_x, u_y),
            "momentum y": u * v_x + v * v_y + p_y - friction(v_x, v_y),
            "continuity": u_x + v_y,
            "edge": self.model(edge) - self.solution(edge),
        }
        return {name: residual.square().mean() for name, residual in residuals.items()}

    @torch.no_grad()
    def error(self):
        points = self.placed(grid())
        exact = self.solution(points)
        return ((self.model(points) - exact).norm() / exact.norm()).item()
