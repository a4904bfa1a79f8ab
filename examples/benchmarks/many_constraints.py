"""How time grows with the number of constraints, and a dispatch beside SLSQP on ε-constraints."""

import statistics
from functools import partial

import numpy as np
import torch
from scipy.optimize import minimize as scipy_minimize

import torchmoo
from examples.benchmarks.problems.design import Dispatch, polytope
from examples.benchmarks.reporting import parser, print_table, time_in_turn
from torchmoo import metrics

POINTS = 50
CO2_RANGE = 1248.01, 3350  # of the dispatch's front; SLSQP is told it, and we are not
REFERENCE = 3560, 4060  # a tenth of the front's extent beyond it


def growth(counts, rounds):
    starts, jobs = torch.randn(5, 5, generator=torch.Generator().manual_seed(0)).double(), {}
    for count in counts:
        f, A = polytope(count)
        for solve in (torchmoo.minimize, torchmoo.pareto_front):
            jobs[count, solve] = partial(solve, f, starts, constraints=lambda x, A=A: A @ x - 1)
    time_in_turn(jobs, 1)
    seconds = [f"{statistics.median(s):.2f}" for s in time_in_turn(jobs, rounds).values()]
    rows = zip(counts, seconds[::2], seconds[1::2], strict=True)
    print_table(["Constraints", "minimize, s", "pareto_front, s"], rows)


def by_slsqp(model, is_tuned):
    """With exact derivatives in NumPy. Tuned, it scales the cost and starts from the last point."""
    x, costs, front = model.capacity / 2, model.price * (100 if is_tuned else 1), []
    rows = np.vstack([model.ramps, model.co2])
    for cap in np.linspace(*CO2_RANGE, POINTS):
        tops = np.append(np.full(len(model.ramps), model.RAMP), cap)
        rules = [
            {"type": "eq", "fun": lambda x: model.supply @ x - model.demand},
            {"type": "ineq", "fun": lambda x, tops=tops: tops - rows @ x, "jac": lambda x: -rows},
        ]
        rules[0]["jac"] = lambda x: model.supply
        x = scipy_minimize(
            lambda x: (costs @ x, costs),
            x if is_tuned else model.capacity / 2,
            method="SLSQP",
            jac=True,
            bounds=[(0, most) for most in model.capacity],
            constraints=rules,
            options={"maxiter": 500},
        ).x
        front.append([model.co2 @ x, model.price @ x])
    return front


def dispatch(rounds):
    model, fronts = Dispatch(), {}
    seeds = iter(range(rounds + 1))
    methods = {
        "pareto_front": lambda: torchmoo.pareto_front(
            model.f, None, POINTS, seed=next(seeds), **model.region
        ).values.tolist(),
        "SLSQP": partial(by_slsqp, model, False),
        "SLSQP, tuned": partial(by_slsqp, model, True),
    }
    jobs = {name: lambda name=name: fronts.update({name: methods[name]()}) for name in methods}
    time_in_turn(jobs, 1)
    rows = []
    for name, seconds in time_in_turn(jobs, rounds).items():
        excess = max(cost / model.least_cost(co2) - 1 for co2, cost in fronts[name])
        volume = metrics.hypervolume(fronts[name], REFERENCE)
        times = f"{statistics.median(seconds):.2f} ({min(seconds):.2f}–{max(seconds):.2f})"
        rows.append([name, times, f"{volume:,.0f}", f"{excess:.0e}"])
    print_table(["Method", "Seconds", "Hypervolume", "Cost above linprog's"], rows)


def main(argv=None):
    options = parser(__doc__, writes=False)
    options.add_argument("--counts", nargs="+", type=int, default=[20, 200, 2000])
    options.add_argument("--rounds", type=int, default=5)
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    growth(args.counts, args.rounds)
    dispatch(args.rounds)


if __name__ == "__main__":
    main()
