"""`Balancer` in DeepXDE, and then L-BFGS on the coefficients that it found.

The problem and the usual recipe are those of DeepXDE's demo "Helmholtz equation over a 2D square
domain", with soft boundary conditions, and a narrower network.
"""

import argparse
import math
import os

os.environ.setdefault("DDE_BACKEND", "pytorch")

import deepxde as dde
import numpy as np
import torch

import torchmoo

WAVES = 4 * math.pi
RECIPES = {"plain sum": [1, 1], "DeepXDE's weights": [1, 100], "Balancer": None}


def balance(model):
    """Call it after `model.compile`. It replaces the sum in DeepXDE's training step."""
    balancer = torchmoo.Balancer(model.opt)

    def train_step(*batch):
        model.opt.zero_grad()
        balancer.combine(model.outputs_losses_train(*batch)[1]).backward()
        model.opt.step()
        if model.lr_scheduler is not None:
            model.lr_scheduler.step()

    model.train_step = train_step
    return balancer


def solution(x):
    return np.sin(WAVES * x[:, :1]) * np.sin(WAVES * x[:, 1:])


def residual(x, u):
    laplacian = sum(dde.grad.hessian(u, x, i=axis, j=axis) for axis in (0, 1))
    return laplacian + WAVES**2 * (u + torch.sin(WAVES * x[:, :1]) * torch.sin(WAVES * x[:, 1:]))


def solve(weights, seed, steps):
    """The relative L2 error after Adam, and after L-BFGS. Without weights, it balances."""
    dde.config.set_random_seed(seed)
    square = dde.geometry.Rectangle([0, 0], [1, 1])
    edge = dde.icbc.DirichletBC(square, lambda x: 0, lambda x, is_on_edge: is_on_edge)
    data = dde.data.PDE(square, residual, edge, num_domain=400, num_boundary=80)
    model = dde.Model(data, dde.nn.FNN([2, 50, 50, 50, 1], "sin", "Glorot uniform"))
    points = square.uniform_points(3600)

    def trained(**settings):
        model.train(verbose=0, **settings)
        return dde.metrics.l2_relative_error(solution(points), model.predict(points))

    model.compile("adam", lr=1e-3, loss_weights=weights, verbose=0)
    balancer = None if weights else balance(model)
    after_adam = trained(iterations=steps)
    weights = weights or [balancer.stats()[f"coefficient/{task}"] for task in (0, 1)]
    dde.optimizers.set_LBFGS_options(maxiter=steps // 5)
    model.compile("L-BFGS", loss_weights=weights, verbose=0)
    return after_adam, trained(), weights


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=5000, help="of Adam (default: 5000)")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(argv)
    for name, weights in RECIPES.items():
        for seed in range(args.seeds):
            adam, lbfgs, (inside, edge) = solve(weights, seed, args.steps)
            errors = f"error {adam:.4f} after Adam, {lbfgs:.4f} after L-BFGS"
            print(
                f"{name}, seed {seed}: {errors}; weight of the edge {edge / inside:.0f}", flush=True
            )


if __name__ == "__main__":
    main()
