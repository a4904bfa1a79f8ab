"""`pareto_front` on models from one start, with many objectives, and on BoTorch's functions."""

import statistics
import time
import warnings
from functools import partial

import numpy as np
import torch

import torchmoo
from examples.benchmarks.problems import published
from examples.benchmarks.problems.fitting import MODELS, best_exact, just_beyond
from examples.benchmarks.reporting import Results, parser, print_table
from torchmoo import metrics

POINTS = 50
# All of its smooth functions without noise, but for those in fronts.py and the slow Penicillin.
BOTORCH = {
    **{name: {} for name in ("BraninCurrin", "GMM", "ToyRobust", "VehicleSafety", "CarSideImpact")},
    **{name: {"dim": 5} for name in ("DH1", "DH2", "DH3", "DH4", "MW7")},
    **{name: {"dim": 8, "num_objectives": 3} for name in ("DTLZ3", "DTLZ4", "DTLZ5", "C2DTLZ2")},
    **{name: {} for name in ("CONSTR", "ConstrainedBraninCurrin", "DiscBrake", "SRN")},
}


def searched(f, start, seed, **region):
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        front = torchmoo.pareto_front(f, start, POINTS, seed=seed, vectorized=True, **region)
    return {
        "seconds": time.perf_counter() - began,
        "warned": any("pareto_front:" in str(warning.message) for warning in said),
        "values": front.values.numpy(),
    }


def evolved(problem, algorithm, seed):
    from pymoo.optimize import minimize

    began = time.perf_counter()
    values = minimize(problem, algorithm, ("n_gen", 500), seed=seed).F
    return {"seconds": time.perf_counter() - began, "values": values}


def measured(runs, reference, unit=1.0):
    volumes = [metrics.hypervolume(run.pop("values"), reference) / unit for run in runs]
    return [run | {"volume": volume} for run, volume in zip(runs, volumes, strict=True)]


def on_model(name, seed):
    volume, reference = best_exact(model := MODELS[name](seed), POINTS)
    ours = searched(model.f, model.start, seed, **model.region)
    return measured([ours], reference, volume)


def on_dtlz2(name, seed):
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.problems import get_problem
    from pymoo.util.ref_dirs import get_reference_directions

    m = int(name.split()[1])
    bounds, reference = ([0.0] * (m + 9), [1.0] * (m + 9)), [1.1] * m
    nsga3 = NSGA3(get_reference_directions("energy", m, POINTS, seed=1))
    ours = searched(partial(published.dtlz2, objectives=m), None, seed, bounds=bounds)
    theirs = evolved(get_problem("dtlz2", n_var=m + 9, n_obj=m), nsga3, seed)
    return measured([ours, theirs], reference)


def on_botorch(name, seed):
    from botorch.test_functions import multi_objective
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem

    theirs = getattr(multi_objective, name)(**BOTORCH[name]).double()
    count = getattr(theirs, "num_constraints", 0)
    region = {"bounds": tuple(theirs.bounds)}
    if count:
        region["constraints"] = lambda x: -theirs.evaluate_slack_true(x)

    class Wrapped(Problem):
        def _evaluate(self, x, out):
            out["F"] = theirs.evaluate_true(torch.from_numpy(x)).numpy()
            if count:
                out["G"] = region["constraints"](torch.from_numpy(x)).numpy()

    lower, upper = theirs.bounds.numpy()
    problem = Wrapped(theirs.dim, theirs.num_objectives, count, xl=lower, xu=upper)
    runs = (
        searched(theirs.evaluate_true, None, seed, **region),
        evolved(problem, NSGA2(pop_size=POINTS), seed),
    )
    # Some of BoTorch's own references are so far away that all fronts would look alike.
    reference = just_beyond(both := np.concatenate([run["values"] for run in runs]))
    return measured(runs, reference, metrics.hypervolume(both, reference))


PARTS = {
    "models": (on_model, list(MODELS), []),
    "many": (on_dtlz2, [f"DTLZ2, {m} objectives" for m in (4, 6, 8)], ["NSGA-III"]),
    "botorch": (on_botorch, list(BOTORCH), ["NSGA-II"]),
}


def cell(runs):
    volumes = [result["volume"] for result in runs]
    return f"{statistics.mean(volumes):.3f} ({min(volumes):.3f}–{max(volumes):.3f})"


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    get = Results(args.out / "harder_fronts").get
    for part in args.parts:
        (run, names, rivals), rows = PARTS[part], []
        for name in names:
            by_seed = [get(run, name=name, seed=seed) for seed in range(args.seeds)]
            methods = list(zip(*by_seed, strict=True))
            seconds = (statistics.median(result["seconds"] for result in runs) for runs in methods)
            warned = sum(result["warned"] for result in methods[0])
            rows.append([name + f" ({warned} warned)" * bool(warned), *map(cell, methods)])
            rows[-1].append(" / ".join(f"{value:.1f}" for value in seconds))
        header = ["Problem", "pareto_front", *rivals, "Seconds"]
        print_table(header, rows, args.out / f"fronts_{part}.csv")


if __name__ == "__main__":
    main()
