"""`Balancer` in DeepXDE, and then L-BFGS on the coefficients that it found.

The problem, the network and the settings of Adam are those of DeepXDE's demo "Diffusion equation".
"""

import argparse
import math
import os

os.environ.setdefault("DDE_BACKEND", "pytorch")

import deepxde as dde
import numpy as np
import torch

import torchmoo


def balance(model):
    """Call it after `model.compile`. It replaces the sum in DeepXDE's training step."""
    balancer = torchmoo.Balancer(model.opt, goals="all")

    def train_step(*batch):
        model.opt.zero_grad()
        balancer.combine(model.outputs_losses_train(*batch)[1]).backward()
        model.opt.step()
        if model.lr_scheduler is not None:
            model.lr_scheduler.step()

    model.train_step = train_step
    return balancer


def solution(x):
    return np.sin(math.pi * x[:, :1]) * np.exp(-x[:, 1:])


def residual(x, u):
    source = (math.pi**2 - 1) * torch.sin(math.pi * x[:, :1]) * torch.exp(-x[:, 1:])
    return dde.grad.jacobian(u, x, j=1) - dde.grad.hessian(u, x, j=0) - source


def make_model(seed):
    dde.config.set_random_seed(seed)
    rod = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    known = [
        kind(rod, solution, lambda x, is_there: is_there)
        for kind in (dde.icbc.DirichletBC, dde.icbc.IC)
    ]
    data = dde.data.TimePDE(rod, residual, known, num_domain=40, num_boundary=20, num_initial=10)
    return dde.Model(data, dde.nn.FNN([2, 32, 32, 32, 1], "tanh", "Glorot uniform"))


def solve(model, steps, balanced):
    """The relative L2 error after Adam and after L-BFGS, and the weights that L-BFGS had."""
    points = model.data.geom.uniform_points(10_000)

    def trained(**settings):
        model.train(verbose=0, **settings)
        return dde.metrics.l2_relative_error(solution(points), model.predict(points))

    model.compile("adam", lr=1e-3, verbose=0)
    balancer = balance(model) if balanced else None
    after_adam = trained(iterations=steps)
    weights = [balancer.stats()[f"coefficient/{task}"] if balanced else 1.0 for task in range(3)]
    dde.optimizers.set_LBFGS_options(maxiter=steps // 10)
    model.compile("L-BFGS", loss_weights=weights, verbose=0)
    return after_adam, trained(), weights


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000, help="of Adam (default: 10000)")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(argv)
    for name in ("the sum", "Balancer"):
        for seed in range(args.seeds):
            adam, lbfgs, weights = solve(make_model(seed), args.steps, name == "Balancer")
            errors = f"error {adam:.2g} after Adam, {lbfgs:.2g} after L-BFGS"
            print(f"{name}, seed {seed}: {errors}; weights {np.round(weights, 1)}", flush=True)


if __name__ == "__main__":
    main()
