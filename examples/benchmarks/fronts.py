"""`pareto_front` beside a weighted-sum sweep and NSGA-II, with 50 points each."""

import statistics
import time

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import minimize as scipy_minimize

import torchmoo
from examples.benchmarks.reporting import parser, print_table, spread
from torchmoo import metrics, problems

POINTS = 50
# A problem, the hypervolume's reference point, and NSGA-II's box, which holds the Pareto
# points that count.
CASES = (
    (problems.example1(), (6, 6, 6), (-15, 15)),
    (problems.example2(), (4, 4), (-2, 2)),
    (problems.jos1(), (4.4, 4.4), (-4, 4)),
    (problems.fds(), (2500, 700, 2.5), (-2, 12)),
    (problems.fonseca_fleming(), (1.1, 1.1), (-2, 2)),
)


def ours(problem, reference, box, seed):
    starts = problem.starts(POINTS, seed)
    return torchmoo.pareto_front(problem, starts, POINTS, vectorized=True).values


def sweep(problem, reference, box, seed):
    """L-BFGS on evenly spread weighted sums, of objectives in units of the reference point."""
    from pymoo.util.ref_dirs import get_reference_directions

    if problem.m == 2:
        grid = get_reference_directions("uniform", 2, n_points=POINTS)
    else:
        grid = get_reference_directions("energy", problem.m, POINTS, seed=1)

    grid = grid / reference * max(reference)

    def weighted(x, weights):
        x = torch.tensor(x, requires_grad=True)
        value = problem(x) @ weights
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    ends = [
        scipy_minimize(weighted, start, (weights,), method="L-BFGS-B", jac=True).x
        for start, weights in zip(problem.starts(POINTS, seed), torch.tensor(grid), strict=True)
    ]
    values = problem(torch.tensor(np.array(ends)))
    return values[values.isfinite().all(1)]


def nsga2(problem, reference, box, seed):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Boxed(Problem):
        def _evaluate(self, x, out):
            out["F"] = problem(torch.from_numpy(x)).numpy()

    boxed = Boxed(n_var=problem.n, n_obj=problem.m, xl=box[0], xu=box[1])
    return torch.from_numpy(minimize(boxed, NSGA2(pop_size=POINTS), ("n_gen", 500), seed=seed).F)


METHODS = {"pareto_front": ours, "Weighted sums": sweep, "NSGA-II": nsga2}


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    args = options.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    rows = []
    for column, (problem, reference, box) in enumerate(CASES):
        volumes, seconds = ({name: [] for name in METHODS} for _ in range(2))
        for seed in range(args.seeds):
            for row, (name, method) in enumerate(METHODS.items()):
                start = time.perf_counter()
                values = method(problem, reference, box, seed)
                seconds[name].append(time.perf_counter() - start)
                volumes[name].append(metrics.hypervolume(values, reference))
                if seed == 0:
                    position = (len(METHODS), len(CASES), row * len(CASES) + column + 1)
                    ax = figure.add_subplot(*position, projection="3d" if problem.m == 3 else None)
                    inside = values[(values < torch.tensor(reference)).all(1)]
                    torchmoo.plot_front(inside, ax, s=10, color=f"C{row}")
                    ax.set_title(f"{problem.name}: {name}", fontsize=10)
        digits = max(0, 4 - int(np.log10(max(volumes["pareto_front"]))))
        times = (f"{statistics.median(seconds[name]):.1f}" for name in ("pareto_front", "NSGA-II"))
        rows.append(
            [problem.name, reference, *(spread(v, digits) for v in volumes.values()), *times]
        )
    print_table(["Problem", "Reference", *METHODS, "Our seconds", "NSGA-II's"], rows)
    figure.savefig(args.out / "fronts.png", dpi=80)


if __name__ == "__main__":
    main()
