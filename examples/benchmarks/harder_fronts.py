"""`pareto_front` on models from one start, with many objectives, and on BoTorch's functions."""

import statistics
import time
import warnings
from functools import partial

import moocore
import numpy as np
import torch

import torchmoo
from examples.benchmarks import published
from examples.benchmarks.fitting import MODELS
from examples.benchmarks.reporting import Results, parser, print_table, spread
from torchmoo import metrics

POINTS = 50
# All of its smooth functions without noise, but for those in fronts.py and the slow Penicillin.
BOTORCH = {
    **{name: {} for name in ("BraninCurrin", "GMM", "ToyRobust", "VehicleSafety", "CarSideImpact")},
    **{name: {"dim": 5} for name in ("DH1", "DH2", "DH3", "DH4", "MW7")},
    **{name: {"dim": 8, "num_objectives": 3} for name in ("DTLZ3", "DTLZ4", "DTLZ5", "C2DTLZ2")},
    **{name: {} for name in ("CONSTR", "ConstrainedBraninCurrin", "DiscBrake", "SRN")},
}


def searched(f, start, seed, reference, **region):
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        front = torchmoo.pareto_front(f, start, POINTS, seed=seed, vectorized=True, **region)
    return {
        "seconds": time.perf_counter() - began,
        "warned": any("pareto_front:" in str(warning.message) for warning in said),
        "volume": metrics.hypervolume(front.values, reference),
    }


def evolved(problem, algorithm, seed, reference):
    from pymoo.optimize import minimize

    began = time.perf_counter()
    values = minimize(problem, algorithm, ("n_gen", 500), seed=seed).F
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "volume": metrics.hypervolume(values, reference)}


def best_exact(model):
    """The hypervolume of 50 exact points, by dropping the least useful, and its reference."""
    values = moocore.filter_dominated(model.f(torch.tensor(model.exact)).numpy())
    reference = values.max(0) + 0.1 * np.ptp(values, axis=0)
    while len(values) > POINTS:
        values = np.delete(values, moocore.hv_contributions(values, ref=reference).argmin(), 0)
    return metrics.hypervolume(values, reference), reference


def on_model(name, seed):
    volume, reference = best_exact(model := MODELS[name](seed))
    return searched(model.f, model.start, seed, reference, **model.region), {"volume": volume}


def on_dtlz2(name, seed):
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.problems import get_problem
    from pymoo.util.ref_dirs import get_reference_directions

    m = int(name.split()[1])
    bounds, reference = ([0.0] * (m + 9), [1.0] * (m + 9)), [1.1] * m
    nsga3 = NSGA3(get_reference_directions("energy", m, POINTS, seed=1))
    return (
        searched(partial(published.dtlz2, objectives=m), None, seed, reference, bounds=bounds),
        evolved(get_problem("dtlz2", n_var=m + 9, n_obj=m), nsga3, seed, reference),
    )


def on_botorch(name, seed):
    from botorch.test_functions import multi_objective
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem

    theirs = getattr(multi_objective, name)(**BOTORCH[name]).double()
    count, reference = getattr(theirs, "num_constraints", 0), theirs.ref_point.numpy()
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
    return (
        searched(theirs.evaluate_true, None, seed, reference, **region),
        evolved(problem, NSGA2(pop_size=POINTS), seed, reference),
    )


PARTS = {
    "models": (on_model, list(MODELS), "50 exact points"),
    "many": (on_dtlz2, [f"DTLZ2, {m} objectives" for m in (4, 6, 8)], "NSGA-III"),
    "botorch": (on_botorch, list(BOTORCH), "NSGA-II"),
}


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    get = Results(args.out / "harder_fronts").get
    for run, names, rival in map(PARTS.get, args.parts):
        rows = []
        for name in names:
            pairs = [get(run, name=name, seed=seed) for seed in range(args.seeds)]
            ours, theirs = zip(*pairs, strict=True)
            # The data of a model change with the seed, so each run has its own measure.
            mean = statistics.mean(found["volume"] for found in theirs)
            units = [found["volume"] if run is on_model else mean for found in theirs]
            ratios = [found["volume"] / unit for found, unit in zip(ours, units, strict=True)]
            timed = [runs for runs in (ours, theirs) if "seconds" in runs[0]]
            seconds = (statistics.median(found["seconds"] for found in runs) for runs in timed)
            warned = sum(found["warned"] for found in ours)
            rows.append([name + f" ({warned} warned)" * bool(warned), spread(ratios, 4)])
            rows[-1] += [f"{min(ratios):.4f}", " / ".join(f"{value:.1f}" for value in seconds)]
        print_table(["Problem", f"Hypervolume over that of {rival}", "Least", "Seconds"], rows)


if __name__ == "__main__":
    main()
