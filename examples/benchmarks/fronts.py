"""`pareto_front` beside a weighted-sum sweep and NSGA-II, with 50 points each."""

import statistics
import time
import warnings
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import minimize as scipy_minimize

import torchmoo
from examples.benchmarks.problems import published
from examples.benchmarks.problems.published import Case
from examples.benchmarks.reporting import Results, parser, print_table, spread
from torchmoo import metrics, problems

POINTS = 50
# Without bounds: a problem, the hypervolume's reference point, and NSGA-II's box, which holds
# the Pareto points that count.
FREE = {
    problem.name: Case(problem, ([low] * problem.n, [high] * problem.n), reference)
    for problem, reference, (low, high) in (
        (problems.example1(), (6, 6, 6), (-15, 15)),
        (problems.example2(), (4, 4), (-2, 2)),
        (problems.jos1(), (4.4, 4.4), (-4, 4)),
        (problems.fds(), (2500, 700, 2.5), (-2, 12)),
        (problems.fonseca_fleming(), (1.1, 1.1), (-2, 2)),
    )
}
CASES = FREE | published.CASES
DRAWN = ("Fonseca–Fleming", "ZDT3", "OSY", "Example 1", "DTLZ7")


def starts(name, seed):
    case = CASES[name]
    if name in FREE:
        return case.f.starts(POINTS, seed).numpy()
    return np.random.default_rng(seed).uniform(*case.bounds, (POINTS, len(case.bounds[0])))


def ours(name, seed):
    case = CASES[name]
    region = {} if name in FREE else {"bounds": case.bounds, "constraints": case.constraints}
    front = torchmoo.pareto_front(
        case.f, starts(name, seed), POINTS, seed=seed, vectorized=True, **region
    )
    return front.values.numpy()


def sweep(name, seed):
    """Evenly spread weighted sums, of objectives in units of the reference point.

    By L-BFGS-B, or by SLSQP where there are constraints.
    """
    from pymoo.util.ref_dirs import get_reference_directions

    case, count = CASES[name], len(CASES[name].reference)
    if count == 2:
        grid = get_reference_directions("uniform", 2, n_points=POINTS)
    else:
        grid = get_reference_directions("energy", count, POINTS, seed=1)
    grid = grid / np.abs(case.reference) * np.abs(case.reference).max()

    def weighted(x, weights):
        x = torch.tensor(x[None], requires_grad=True)
        value = published.columns(case.f(x))[0] @ weights
        return value.item(), torch.autograd.grad(value, x)[0][0].nan_to_num(0, 1e6, -1e6).numpy()

    settings = {"method": "L-BFGS-B", "jac": True}
    if name not in FREE:
        settings["bounds"] = list(zip(*case.bounds, strict=True))
    if case.constraints:
        theirs = partial(published.in_pymoo(name).evaluate, return_values_of=["G"])
        settings |= {
            "method": "SLSQP",
            "constraints": {"type": "ineq", "fun": lambda x: -theirs(x)},
        }
    pairs = zip(starts(name, seed), torch.tensor(grid), strict=True)
    ends = np.array([scipy_minimize(weighted, x, (weights,), **settings).x for x, weights in pairs])
    if case.constraints:
        ends = ends[theirs(ends).max(1) <= 1e-6]
    values = published.columns(case.f(torch.tensor(ends))).numpy()
    return values[np.isfinite(values).all(1)]


def nsga2(name, seed):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Boxed(Problem):
        def _evaluate(self, x, out):
            out["F"] = FREE[name].f(torch.from_numpy(x)).numpy()

    if name in FREE:
        f, (lower, upper), *_ = FREE[name]
        problem = Boxed(n_var=f.n, n_obj=f.m, xl=lower[0], xu=upper[0])
    else:
        problem = published.in_pymoo(name)
    return minimize(problem, NSGA2(pop_size=POINTS), ("n_gen", 500), seed=seed).F


METHODS = {"pareto_front": ours, "Weighted sums": sweep, "NSGA-II": nsga2}


def run(problem, seed):
    """All the methods, in turn."""
    by_method = {}
    for method, solve in METHODS.items():
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            values = solve(problem, seed)
        by_method[method] = {
            "seconds": time.perf_counter() - start,
            "warned": any("pareto_front:" in str(warning.message) for warning in said),
            "values": values.tolist(),
        }
    return by_method


def draw(runs, path):
    figure = Figure(figsize=(14, 8), layout="constrained")
    figure.get_layout_engine().set(rect=(0, 0, 0.98, 1))  # the layout overlooks a third axis label
    for column, (problem, by_method) in enumerate(runs.items()):
        reference = CASES[problem].reference
        for row, method in enumerate(METHODS):
            position = len(METHODS), len(runs), row * len(runs) + column + 1
            axes = figure.add_subplot(*position, projection="3d" if len(reference) == 3 else None)
            values = np.array(by_method[method]["values"])
            torchmoo.plot_front(values[(values < reference).all(1)], axes, s=10, color=f"C{row}")
            axes.set_title(f"{problem}: {method}", fontsize=10)
    figure.savefig(path, dpi=75)


def growth(problem):
    """The seconds for 200 points, and for 2,000."""
    f, seconds = FREE[problem].f, {}
    for points in (200, 2000):
        start = time.perf_counter()
        torchmoo.pareto_front(f, f.starts(POINTS), points, vectorized=True)
        seconds[str(points)] = time.perf_counter() - start
    return seconds


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    results, rows = Results(args.out / "fronts", echo=False), []
    for problem in args.problems:
        runs, reference = (
            [results.get(run, problem=problem, seed=s) for s in range(args.seeds)],
            CASES[problem].reference,
        )
        volumes = [[metrics.hypervolume(r[m]["values"], reference) for r in runs] for m in METHODS]
        digits = max(0, 4 - int(np.log10(np.max(volumes) + 1)))
        seconds = (statistics.median(r[m]["seconds"] for r in runs) for m in METHODS)
        warned = " (warns)" if any(r["pareto_front"]["warned"] for r in runs) else ""
        times = " / ".join(f"{value:.1f}" for value in seconds)
        rows.append([problem + warned, reference, *(spread(v, digits) for v in volumes), times])
    print_table(
        ["Problem", "Reference", *METHODS, "Seconds"], rows, args.out / "fronts_standard.csv"
    )
    if set(DRAWN) <= set(args.problems):
        draw(
            {name: results.get(run, problem=name, seed=0) for name in DRAWN},
            args.out / "fronts.png",
        )
        for problem in ("JOS1", "Example 1"):
            print(problem, results.get(growth, problem=problem))


if __name__ == "__main__":
    main()
