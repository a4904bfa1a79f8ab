"""Design problems with many constraints."""

import numpy as np
import torch
from scipy.optimize import linprog


def polytope(count):
    """Two objectives of 5 variables, and the normals of ``count`` planes around the origin."""
    normals = torch.randn(count, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def f(x):
        return [x.square().mean(), (x - 1).square().mean()]

    return f, torch.nn.functional.normalize(normals, dim=1)


class Dispatch:
    """CO₂ against cost for three power plants over 24 hours: 72 variables and 116 constraints."""

    RAMP = 25  # the most by which the second and third plant change in an hour

    def __init__(self):
        hours = np.arange(24)
        self.demand = 200 + 60 * np.sin((hours - 9) * np.pi / 12)
        price = np.tile([0.3, 0.45, 0.9], (24, 1))
        price[8:21, 0] = 0.8
        self.price, self.co2 = price.ravel(), np.tile([0.5, 0.9, 0.1], 24)
        self.capacity, self.supply = np.tile([200.0, 150, 120], 24), np.eye(24).repeat(3, 1)
        rises = np.diff(np.eye(72).reshape(24, 3, 72), axis=0)[:, 1:].reshape(-1, 72)
        self.ramps = np.vstack([rises, -rises])

        ramps, supply, demand = map(torch.tensor, (self.ramps, self.supply, self.demand))
        costs = torch.tensor(np.stack([self.co2, self.price]))
        self.f = lambda x: costs @ x
        self.region = {
            "bounds": (0, self.capacity),
            "constraints": lambda x: ramps @ x - self.RAMP,
            "equalities": lambda x: supply @ x - demand,
        }

    def least_cost(self, most_co2):
        """By linear programming."""
        rows = np.vstack([self.ramps, self.co2])
        tops = [self.RAMP] * len(self.ramps) + [most_co2 + 1e-3]
        bounds = [(0, most) for most in self.capacity]
        return linprog(self.price, rows, tops, self.supply, self.demand, bounds).fun
