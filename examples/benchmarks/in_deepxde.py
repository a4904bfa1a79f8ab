"""Five problems after DeepXDE's demos: its sum, the demos' own weights, and `Balance`."""

import os

os.environ.setdefault("DDE_BACKEND", "pytorch")

import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import deepxde as dde
import numpy as np
import torch

from examples.benchmarks.reporting import Results, parser, print_table
from examples.frameworks import balancer_deepxde
from torchmoo.integrations.deepxde import Balance

WAYS = ("Sum", "The demo's weights", "Balance")
ADAM_STEPS, LBFGS_STEPS = 5000, 1000


class Problem(NamedTuple):
    model: Any
    error: Callable[[], float]
    weights: Sequence[float] | None = None  # the demo's
    unknowns: Any = None


def everywhere(x, on_boundary):
    return on_boundary


def against(model, solution, column=0):
    points = model.data.geom.uniform_points(2500)
    return lambda: dde.metrics.l2_relative_error(
        solution(points), model.predict(points)[:, [column]]
    )


def second_order():
    model = balancer_deepxde.make_model()
    return Problem(model, against(model, balancer_deepxde.solution), [0.01, 1, 1])


def helmholtz(k=4 * np.pi):
    def residual(x, u):
        laplacian = dde.grad.hessian(u, x, i=0, j=0) + dde.grad.hessian(u, x, i=1, j=1)
        return laplacian + k**2 * (u + torch.sin(k * x).prod(1, keepdim=True))

    square = dde.geometry.Rectangle([0, 0], [1, 1])
    edge = dde.icbc.DirichletBC(square, lambda x: 0, everywhere)
    data = dde.data.PDE(square, residual, edge, num_domain=400, num_boundary=80)
    model = dde.Model(data, dde.nn.FNN([2, 50, 50, 50, 1], "sin", "Glorot uniform"))
    return Problem(model, against(model, lambda x: np.sin(k * x).prod(1, keepdims=True)), [1, 100])


def rod_temperature(x):
    return np.sin(np.pi * x[:, :1]) * np.exp(-x[:, 1:])


def rod(diffusivity, *measurements):
    def residual(x, u):
        source = (np.pi**2 - 1) * torch.sin(np.pi * x[:, :1]) * torch.exp(-x[:, 1:])
        return dde.grad.jacobian(u, x, j=1) - diffusivity * dde.grad.hessian(u, x, j=0) - source

    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    known = [
        kind(domain, rod_temperature, everywhere) for kind in (dde.icbc.DirichletBC, dde.icbc.IC)
    ]
    counts = {"num_domain": 40, "num_boundary": 20, "num_initial": 10}
    data = dde.data.TimePDE(domain, residual, [*known, *measurements], **counts)
    return dde.Model(data, dde.nn.FNN([2, 32, 32, 32, 1], "tanh", "Glorot uniform"))


def diffusion():
    model = rod(1.0)
    return Problem(model, against(model, rod_temperature))


def inverse_diffusivity():
    unknown, sensors = dde.Variable(2.0), np.stack([np.linspace(-1, 1, 10), np.ones(10)], axis=1)
    model = rod(unknown, dde.icbc.PointSetBC(sensors, rod_temperature(sensors)))
    return Problem(model, lambda: abs(unknown.item() - 1), unknowns=unknown)


def inverse_source():
    def residual(x, y):
        return y[:, 1:] - dde.grad.hessian(y, x, component=0)

    line, sensors = dde.geometry.Interval(-1, 1), np.linspace(-1, 1, 100)[:, None]
    ends = dde.icbc.DirichletBC(line, lambda x: 0, everywhere, component=0)
    measured = dde.icbc.PointSetBC(sensors, np.sin(np.pi * sensors), component=0)
    data = dde.data.PDE(line, residual, [ends, measured], 200, 2, anchors=sensors)
    model = dde.Model(data, dde.nn.PFNN([1, *[[20, 20]] * 3, 2], "tanh", "Glorot uniform"))
    error = against(model, lambda x: -(np.pi**2) * np.sin(np.pi * x), column=1)
    return Problem(model, error, [1, 100, 1000])


PROBLEMS = {
    "Second-order ODE": second_order,
    "Helmholtz": helmholtz,
    "Diffusion": diffusion,
    "Inverse diffusivity": inverse_diffusivity,
    "Inverse source": inverse_source,
}


def run(problem, way, seed, steps):
    """The errors after Adam and after L-BFGS. Adam's jumps about, so it is a median of five."""
    dde.config.set_random_seed(seed)
    model, error, weights, unknowns = PROBLEMS[problem]()
    options = {"external_trainable_variables": unknowns, "verbose": 0}
    options["loss_weights"] = weights if way == WAYS[1] else None
    model.compile("adam", lr=1e-3, **options)
    errors = []
    for share in (0.92, 0.02, 0.02, 0.02, 0.02):
        callbacks = [Balance()] * (way == "Balance")
        model.train(iterations=round(share * steps), callbacks=callbacks, verbose=0)
        errors.append(float(error()))
    dde.optimizers.set_LBFGS_options(maxiter=(most := max(1, steps * LBFGS_STEPS // ADAM_STEPS)))
    dde.optimizers.LBFGS_options["iter_per_step"] = min(most, LBFGS_STEPS)  # it is not set above
    model.compile("L-BFGS", **options)
    model.train(verbose=0)
    return {"Adam": statistics.median(errors), "L-BFGS": float(error())}


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--steps", type=int, default=ADAM_STEPS, help="of Adam")
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    results, rows, columns = Results(args.out / "deepxde"), [], {}
    for problem, make in PROBLEMS.items():
        rows.append([problem])
        for stage in ("Adam", "L-BFGS"):
            for way in WAYS:
                used = "Sum" if way == WAYS[1] and make().weights is None else way
                settings = {"problem": problem, "way": used, "steps": args.steps}
                errors = [results.get(run, **settings, seed=s)[stage] for s in range(args.seeds)]
                columns.setdefault(f"{way}, {stage}", []).extend(errors)
                mean = statistics.geometric_mean(errors)
                rows[-1].append(f"{mean:.2g} ({min(errors):.2g}–{max(errors):.2g})")
    rows.append(
        ["Geometric mean", *(f"{statistics.geometric_mean(c):.2g}" for c in columns.values())]
    )
    print_table(["Problem", *columns], rows, args.out / "deepxde.csv")


if __name__ == "__main__":
    main()
