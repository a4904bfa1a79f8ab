"""Ordinary training loops, each run with our methods and on the sum that an expert would train."""

import math
import statistics
import warnings
from functools import partial

import torch
from matplotlib.figure import Figure

import torchmoo
from examples.benchmarks.problems.composed import Plan, Problem, plan_from, rate_factor
from examples.benchmarks.reporting import Results, parser, print_table

TORCH = {
    "SGD": partial(torch.optim.SGD, momentum=0.9, nesterov=True),
    "Adam": torch.optim.Adam,
    "RMSprop": torch.optim.RMSprop,
}
OURS = ("AccG", "AccGNoQ", "AdamAccG", "Balancer")
RATES = {
    "SGD": (0.01, 0.03, 0.1),
    "Adam": (0.003, 0.01, 0.03),
    "RMSprop": (0.001, 0.003, 0.01),
    "AccG": (0.03, 0.1, 0.3),
    "AccGNoQ": (0.03, 0.1, 0.3),
    "AdamAccG": (0.003, 0.01, 0.03),
}
TRAINED = 0.8  # A goal counts as trained by the sum if its error falls below this share.
ACCEPTABLE = 1.5  # Our error over the sum's.


def nearest(method: str, plan: Plan) -> str:
    """The optimizer of torch's that a method is compared with."""
    return {"AccG": "SGD", "AccGNoQ": "SGD", "AdamAccG": "Adam"}.get(method, plan.optimizer)


def built(method: str, plan: Plan, params, lr: float):
    """An optimizer, a function that makes its gradients, and the size that those have."""
    goals = [f"goal {position}" for position in range(len(plan.goals))]
    units = {name: goal.unit for name, goal in zip(goals, plan.goals, strict=True)}
    units["penalty"] = plan.goals[0].unit

    def with_units(losses, factor=1.0):
        present = {name: loss for name, loss in losses.items() if loss is not None}
        return losses | {name: factor * units[name] * loss for name, loss in present.items()}

    share = 1 / plan.micro_batches
    if method in TORCH:

        def on_the_sum(losses):
            (share * sum(loss for loss in losses.values() if loss is not None)).backward()

        return TORCH[method](params, lr), on_the_sum, 1.0
    if method in ("AccG", "AccGNoQ"):
        optimizer = getattr(torchmoo, method)(params, lr, goals=goals)
        return optimizer, lambda losses: optimizer.backward(with_units(losses, share)), 1.0

    # A balanced gradient is as long as that of the sum with its units. So SGD's rate and the
    # threshold of clipping are those that a user would have for that sum.
    size = math.hypot(*(goal.unit for goal in plan.goals)) / math.sqrt(len(goals))
    if method == "AdamAccG":
        balancer = optimizer = torchmoo.AdamAccG(params, lr, goals=goals)
    else:
        optimizer = TORCH[plan.optimizer](params, lr / size if plan.optimizer == "SGD" else lr)
        balancer = torchmoo.Balancer(optimizer, goals=goals)
    return optimizer, lambda losses: (share * balancer.combine(with_units(losses))).backward(), size


def train(plan: Plan, method: str, lr: float) -> dict:
    """Each goal's error before and after, which is infinite if the run diverged."""
    problem = Problem(plan)
    params = list(problem.model.parameters())
    before, _ = problem.judge()
    optimizer, backward, size = built(method, plan, params, lr)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(rate_factor, plan))
    diverged = {"before": before, "after": [math.inf] * len(before), "calibration": []}
    try:
        for step in range(plan.steps):
            problem.model.zero_grad()
            for _ in range(plan.micro_batches):
                backward(problem.losses(step))
            if plan.clips:
                torch.nn.utils.clip_grad_norm_(params, size)
            if not (plan.skips and step % 17 == 3):
                optimizer.step()
            scheduler.step()
    except torchmoo.NotFiniteError:
        return diverged
    after, calibration = problem.judge()
    if not math.isfinite(sum(after)):
        return diverged
    return {"before": before, "after": after, "calibration": calibration}


def at_its_best_rate(seed: int, method: str) -> dict:
    plan = plan_from(seed)
    rates = RATES[plan.optimizer if method == "Balancer" else method]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Detected call of")  # After a skipped first step.
        runs = [train(plan, method, lr) | {"lr": lr} for lr in rates]
    return min(runs, key=lambda run: statistics.geometric_mean(run["after"]))


def compared(plan: Plan, ours: dict, summed: dict) -> dict:
    """Our error over the sum's, and the least share of the sum's fall that a goal has with us."""
    ratio = statistics.geometric_mean(ours["after"]) / statistics.geometric_mean(summed["after"])
    falls = []
    errors = zip(plan.goals, ours["before"], ours["after"], summed["after"], strict=True)
    for goal, before, mine, theirs in errors:
        # Targets that are pure noise have nothing to teach.
        if goal.kind != "noise" and theirs < TRAINED * before:
            falls.append((before - mine) / (before - theirs))
    return {"ratio": ratio, "least fall": min(falls, default=1.0)}


def summary(method: str, plans: list[Plan], pairs: list[tuple[dict, dict]]) -> list:
    outcomes = [compared(plan, *pair) for plan, pair in zip(plans, pairs, strict=True)]
    ratios = sorted(outcome["ratio"] for outcome in outcomes)
    calibrations = [
        [value for run in runs for value in run["calibration"]] for runs in zip(*pairs, strict=True)
    ]
    return [
        method,
        sum(math.isinf(ratio) for ratio in ratios),
        sum(outcome["least fall"] < 0.5 for outcome in outcomes),
        sum(ratio <= ACCEPTABLE for ratio in ratios),
        f"{statistics.median(ratios):.2f}",
        f"{ratios[-1]:.2f}",
        *(_quartiles(values) for values in calibrations),
    ]


def _quartiles(values: list[float]) -> str:
    if len(values) < 2:
        return ""
    low, median, high = statistics.quantiles(values)
    return f"{median:.2f} ({low:.2f}–{high:.2f})"


def described(plan: Plan) -> list:
    traits = [plan.network, plan.optimizer, plan.schedule]
    traits += ["accumulation"] * (plan.micro_batches > 1)
    traits += ["clipping"] * plan.clips + ["skipped batches"] * plan.skips
    return [plan.seed, len(plan.goals) + plan.has_penalty, plan.steps, "; ".join(traits)]


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--runs", type=int, default=100, help="default: 100")
    options.add_argument("--first", type=int, default=1000, help="the first seed (default: 1000)")
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    get = partial(Results(args.out / "gauntlet", echo=False).get, at_its_best_rate)
    plans = [plan_from(seed) for seed in range(args.first, args.first + args.runs)]

    pairs = {method: [] for method in OURS}
    rows = []
    for plan in plans:
        rows.append(described(plan))
        for method in OURS:
            pair = (
                get(seed=plan.seed, method=method),
                get(seed=plan.seed, method=nearest(method, plan)),
            )
            pairs[method].append(pair)
            rows[-1].append("{ratio:.2f}; {least fall:.2f}".format_map(compared(plan, *pair)))
    print_table(["Seed", "Losses", "Steps", "Run", *OURS], rows, args.out / "gauntlet_runs.csv")
    header = ["Method", "Diverged", "A goal untrained", f"Within {ACCEPTABLE}", "Median", "Worst"]
    header += ["Calibration", "The sum's"]
    print_table(header, [summary(method, plans, pairs[method]) for method in OURS])

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    for method in OURS:
        outcomes = map(compared, plans, *zip(*pairs[method], strict=True))
        axes.ecdf([min(outcome["ratio"], 10) for outcome in outcomes], label=method)
    axes.axvline(ACCEPTABLE, color="gray", linestyle=":")
    axes.set(xscale="log", xlabel="error over the sum's", ylabel="share of the runs")
    axes.legend()
    figure.savefig(args.out / "gauntlet.png", dpi=95)


if __name__ == "__main__":
    main()
