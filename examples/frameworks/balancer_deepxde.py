"""Goals in DeepXDE: Adam finds the weights, and L-BFGS goes on with them.

The problem is that of DeepXDE's demo "ode_2nd", which there needs weights by hand.
"""

import argparse
import os

os.environ.setdefault("DDE_BACKEND", "pytorch")

import deepxde as dde
import numpy as np

from torchmoo.integrations.deepxde import Balance


def solution(t):
    return (50 + 45 * t + 31 * np.exp(9 * t)) / 81 - 2 * np.exp(t)


def residual(t, y):
    return dde.grad.hessian(y, t) - 10 * dde.grad.jacobian(y, t) + 9 * y - 5 * t


def make_model():
    times = dde.geometry.TimeDomain(0, 0.25)

    def is_start(t, on_boundary):
        return on_boundary and t[0] == 0

    value = dde.icbc.IC(times, lambda t: -1, is_start)
    slope = dde.icbc.OperatorBC(times, lambda t, y, _: dde.grad.jacobian(y, t) - 2, is_start)
    data = dde.data.TimePDE(times, residual, [value, slope], 16, 2, solution=solution, num_test=500)
    return dde.Model(data, dde.nn.FNN([1, 50, 50, 50, 1], "tanh", "Glorot uniform"))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=5000, help="of Adam (default: 5000)")
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args(argv)
    dde.optimizers.set_LBFGS_options(maxiter=max(1, args.steps // 5))
    for seed in range(args.seeds):
        dde.config.set_random_seed(seed)
        model, balance = make_model(), Balance()
        model.compile("adam", lr=1e-3, metrics=["l2 relative error"])
        model.train(iterations=args.steps, callbacks=[balance])
        print(balance.balancer.report(), end="\n\n")
        model.compile("L-BFGS", metrics=["l2 relative error"])
        model.train()
    return model


if __name__ == "__main__":
    main()
