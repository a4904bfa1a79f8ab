"""The speed of `simplex_qp` and `minimize`, and what the options do to the iterations."""

import statistics
import warnings
from functools import partial
from itertools import product

import numpy as np
import torch
from scipy.special import logsumexp, softmax

import torchmoo
from examples.benchmarks.problems import gradients
from examples.benchmarks.reporting import (
    median_ratio,
    peak_megabytes,
    print_table,
    time_in_turn,
    timing_parser,
)
from torchmoo import problems

EXAMPLES = ((problems.example1(), 5e-2, 50), (problems.example2(), 5e-3, 100))
VARIANTS = (
    ("steepest_descent", {}),
    ("inertial", {}),
    ("accg", {}),
    ("accg", {"restart": True}),
    ("accg", {"alpha": 6}),
    ("accg", {"alpha": 12}),
    ("accg_noq", {}),
    ("accg_noq", {"switch": 50}),
    ("accg_noq", {"switch": "auto"}),
    ("accg_noq", {"switch": "auto", "restart": True}),
)


def plain_qpth(Q, p):
    """qpth as its users call it, with its defaults."""
    from qpth.qp import QPFunction

    ones = torch.ones(1, p.shape[-1], dtype=p.dtype, device=p.device)
    return QPFunction(verbose=-1)(Q, p, -ones[0].diag(), 0 * ones[0], ones, ones[:, 0])


def forward_and_backward(solve, cases):
    for Q, p, incoming in cases:
        torch.autograd.grad(solve(Q, p), (Q, p), incoming)


def qp_cases(batch, tasks, device="cpu"):
    """Random gradients and momenta. Small batches are drawn several times, to outlast the clock."""
    for _ in range(10 if batch <= 100 else 1):
        G, u = torch.randn(batch, tasks, 60).double(), torch.randn(batch, 60, 1).double()
        Q, p = (part.to(device).requires_grad_() for part in (G @ G.mT, (-G @ u)[..., 0]))
        yield Q, p, torch.randn_like(p)


def qp_table(rounds, out, device, batches=(1, 100, 10_000)):
    solvers = {
        "auto": torchmoo.simplex_qp,
        "qpth": partial(torchmoo.simplex_qp, solver="qpth"),
        "plain": plain_qpth,
    }
    rows = []
    for batch, tasks in product(batches, (3, 10, 50)):
        cases = list(qp_cases(batch, tasks, device))
        jobs = {name: partial(forward_and_backward, f, cases) for name, f in solvers.items()}
        seconds = time_in_turn(jobs, rounds if batch * tasks < 1e5 else min(rounds, 3), device)
        times = [f"{1e3 * statistics.median(seconds[name]) / len(cases):,.2f}" for name in jobs]
        ratio = median_ratio(seconds["plain"], seconds["auto"])
        rows.append([f"{batch:,}", tasks, *times, f"{ratio:.0f}"])
    header = ["solver=auto, ms", "solver=qpth, ms", "Plain qpth, ms", "Plain qpth over auto"]
    print_table(["Batch", "Tasks", *header], rows, out / "qp_time.csv")


def by_qpth_alone(G, u):
    """Whether qpth needed no help, and the error of Gᵀθ over the shortest row of G."""
    Q, p = torch.tensor(G @ G.T), torch.tensor(-G @ u)
    with warnings.catch_warnings(record=True, action="always") as said:
        difference = torchmoo.simplex_qp(Q, p, "qpth") - torchmoo.simplex_qp(Q, p)
    return not said, np.linalg.norm(difference.numpy() @ G) / gradients.smallest_norm(G)


def qpth_table(out, seeds=10):
    rows, spreads = [], (1, 1e2, 1e5)
    for family in gradients.FAMILIES:
        rows.append([family.replace("_", " ").capitalize()])
        errors = []
        for spread in spreads:
            cases = product(range(1000, 1000 + seeds), (2, 3, 5, 10, 40), (False, True))
            drawn = (gradients.draw(family, seed, m, 1, spread, u) for seed, m, u in cases)
            alone, some = zip(*(by_qpth_alone(*problem) for problem in drawn), strict=True)
            rows[-1].append(f"{sum(alone)} of {len(alone)}")
            errors += some
        rows[-1].append(f"{max(errors):.0e}")
    header = ["Gradients", *(f"Lengths {spread:,.0f} apart" for spread in spreads), "Largest error"]
    print_table(header, rows, out / "qpth_alone.csv")


def sparsemax_by_sorting(scores):
    ordered = scores.sort(descending=True).values
    levels = (ordered.cumsum(-1) - 1) / torch.ones_like(ordered[0]).cumsum(0)
    return (scores - levels.amax(-1, keepdim=True)).relu()


def sparsemax_table(rounds, device, shapes=((512, 256), (4096, 1000))):
    rows = []
    for shape in shapes:
        scores = torch.randn(shape).to(device).requires_grad_()
        identity = torch.eye(shape[1]).to(device)
        layers = {
            "ours": lambda z, Q=identity: torchmoo.simplex_qp(Q, -z),
            "sorting": sparsemax_by_sorting,
        }
        jobs = {
            name: lambda layer=layer, z=scores: torch.autograd.grad(layer(z).square().sum(), z)
            for name, layer in layers.items()
        }
        seconds = time_in_turn(jobs, rounds, device)
        ratio = median_ratio(seconds["ours"], seconds["sorting"])
        rows.append([*shape, f"{1e3 * statistics.median(seconds['ours']):.0f}", f"{ratio:.1f}"])
    print_table(["Rows", "Scores", "Ours, ms", "Over sorting"], rows)


def in_numpy(problem):
    """Values and a hand-derived Jacobian, so that zfista pays nothing for torch."""
    if problem.m == 3:
        A, b = (part.numpy() for part in problems._example1_coefficients(0))
        return (
            lambda x: logsumexp(A @ x - b, axis=1),
            lambda x: np.einsum("ij,ijn->in", softmax(A @ x - b, axis=1), A),
        )
    signs = np.array([0.5, -0.5])

    def values(x):
        s, d = x[0] + x[1], x[0] - x[1]
        return (np.hypot(1, s) + np.hypot(1, d)) / 2 + 0.6 * np.exp(-d * d) + signs * d

    def jacobian(x):
        s, d = x[0] + x[1], x[0] - x[1]
        by_s, by_d = (
            s / np.hypot(1, s) / 2,
            d / np.hypot(1, d) / 2 - 1.2 * d * np.exp(-d * d) + signs,
        )
        return np.stack([by_s + by_d, by_s - by_d], axis=1)

    return values, jacobian


def run_ours(problem, starts, lr, steps):
    torchmoo.minimize(problem, starts, lr=lr, max_iter=steps, tol=0, vectorized=True)


def run_zfista(problem, start, lr, steps):
    from zfista import minimize_proximal_gradient

    values, jacobian = in_numpy(problem)
    zeros, identity = (lambda x: np.zeros(problem.m)), (lambda weight, x: x)
    options = {"lr": lr, "decay_rate": 1, "tol": 0, "max_iter": steps, "nesterov": True}
    with warnings.catch_warnings(action="ignore"):
        result = minimize_proximal_gradient(values, zeros, jacobian, identity, start, **options)
    if result.nit != steps:
        raise RuntimeError(f"zfista stopped after {result.nit} steps: {result.message}")


def zfista_table(rounds, steps=40):
    rows = []
    for problem, lr, count in EXAMPLES:
        starts = problem.starts(count)
        turns = iter(starts.numpy())
        jobs = {
            "zfista": lambda p=problem, t=turns, lr=lr: run_zfista(p, next(t), lr, steps),
            "all": partial(run_ours, problem, starts, lr, steps),
            "one": partial(run_ours, problem, starts[:1], lr, steps),
        }
        seconds = time_in_turn(jobs, rounds)
        seconds["all"] = [total / count for total in seconds["all"]]
        times = [f"{1e6 * statistics.median(seconds[name]) / steps:,.0f}" for name in jobs]
        ratio = median_ratio(seconds["zfista"], seconds["all"])
        rows.append([problem.name, count, *times[:2], f"{ratio:,.0f}", times[2]])
    print_table(
        ["Problem", "Starts", "zfista, µs", "Ours, µs", "Ratio", "Ours with one start"], rows
    )


def scaling_table(rounds):
    problem, lr, _ = EXAMPLES[0]
    jobs = {n: partial(run_ours, problem, problem.starts(n), lr, 20) for n in (1000, 3000, 10_000)}
    seconds = time_in_turn(jobs, rounds)
    rows = [
        [f"{n:,}", f"{1e3 * statistics.median(seconds[n]) / 20:.1f}", f"{peak_megabytes(job):.1f}"]
        for n, job in jobs.items()
    ]
    print_table(["Starts", "ms a step", "Peak tensor memory, MB"], rows)


def options_table(out, tol=1e-4, limit=5000):
    rows = []
    for method, options in VARIANTS:
        rows.append([method, ", ".join(f"{key}={value!r}" for key, value in options.items())])
        for problem, lr, count in EXAMPLES:
            settings = {"stop": "criticality", "vectorized": True, **options}
            result = torchmoo.minimize(
                problem, problem.starts(count), method, lr, limit, tol, **settings
            )
            low, middle, high = np.percentile(result.iterations, [25, 50, 75])
            rows[-1] += [
                f"{middle:.0f} ({low:.0f}–{high:.0f})",
                f"{result.converged.double().mean():.0%}",
            ]
    header = ["Method", "Options", "Example 1", "Reached", "Example 2", "Reached"]
    print_table(header, rows, out / "minimize_iterations.csv")


def main(argv=None):
    tables = ("qp", "qpth", "sparsemax", "zfista", "scaling", "options")
    options = timing_parser(__doc__)
    options.add_argument("--tables", nargs="+", choices=tables, help="default: all for the device")
    options.add_argument("--rounds", type=int, default=7)
    args = options.parse_args(argv)
    offered = tables if args.device == "cpu" else ("qp", "sparsemax")
    if refused := set(args.tables or ()) - set(offered):
        options.error(f"{sorted(refused)} run on the CPU alone")
    args.tables = args.tables or offered
    torch.manual_seed(0)
    if "qp" in args.tables:
        qp_table(args.rounds, args.out, args.device)
    if "qpth" in args.tables:
        qpth_table(args.out)
    if "sparsemax" in args.tables:
        sparsemax_table(args.rounds, args.device)
    if "zfista" in args.tables:
        zfista_table(args.rounds)
    if "scaling" in args.tables:
        scaling_table(args.rounds)
    if "options" in args.tables:
        options_table(args.out)


if __name__ == "__main__":
    main()
