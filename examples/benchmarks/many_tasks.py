"""Many tasks: the cost of separate heads, and what AccGNoQ's cheaper step does to the error."""

import statistics
from dataclasses import replace
from functools import partial

import torch
from torch import nn

import torchmoo
from examples.benchmarks import gauntlet
from examples.benchmarks.problems.composed import plan_from
from examples.benchmarks.reporting import Results, parser, peak_megabytes, print_table, time_in_turn
from examples.benchmarks.training import NESTEROV, ours, summed

METHODS = {"SGD": summed(NESTEROV), "AccG": ours(torchmoo.AccG), "AccGNoQ": ours(torchmoo.AccGNoQ)}
BLOCK = 4  # AccGNoQ measures in every fourth step, so steps are timed in fours.


class Heads(nn.Module):
    """Each head has four times as many parameters as the trunk."""

    def __init__(self, count):
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(64, 128), nn.ReLU())
        self.heads = nn.ModuleList(
            nn.Sequential(nn.Linear(128, 256), nn.ReLU(), nn.Linear(256, 1)) for _ in range(count)
        )

    def forward(self, x):
        features = self.trunk(x)
        return [head(features) for head in self.heads]


def block_of_steps(method, heads):
    def losses(outputs, targets):
        return list(map(nn.functional.mse_loss, outputs, targets))

    torch.manual_seed(0)
    _, step = METHODS[method](Heads(heads), losses, 1e-5)
    x, y = torch.randn(64, 64), torch.randn(heads, 64, 1)
    return lambda: [step(x, y) for _ in range(BLOCK)]


def cost_for_each_head(counts, rounds):
    rows = []
    for method in METHODS:
        jobs = {heads: block_of_steps(method, heads) for heads in counts}
        memory = [peak_megabytes(job) / heads for heads, job in jobs.items()]
        seconds = time_in_turn(jobs, rounds)
        times = [1e3 * statistics.median(seconds[heads]) / BLOCK / heads for heads in counts]
        rows.append([method, *(f"{value:.2f}" for value in times + memory)])
    return rows


def error(method, tasks, steps, seed):
    """At the best rate, on one of the gauntlet's runs with its goals drawn for so many tasks."""
    goals = [goal for other in range(tasks) for goal in plan_from(100 * seed + other).goals]
    plan = replace(plan_from(seed), goals=goals[:tasks], steps=steps, micro_batches=1)
    runs = [gauntlet.train(plan, method, lr) for lr in gauntlet.RATES[method]]
    return {"error": min(statistics.geometric_mean(run["after"]) for run in runs)}


def error_ratios(results, counts, steps, seeds):
    rows = []
    for tasks in counts:
        ratios = []
        for seed in range(2000, 2000 + seeds):
            get = partial(results.get, error, tasks=tasks, steps=steps, seed=seed)
            ratios.append(get(method="AccGNoQ")["error"] / get(method="AccG")["error"])
        mean = statistics.geometric_mean(ratios)
        rows.append([tasks, f"{mean:.2f}", f"{min(ratios):.2f}–{max(ratios):.2f}"])
    return rows


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--heads", nargs="+", type=int, default=[10, 100])
    options.add_argument("--tasks", nargs="+", type=int, default=[20, 40])
    options.add_argument("--steps", type=int, default=300, help="default: 300")
    options.add_argument("--seeds", type=int, default=5, help="default: 5")
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    header = [f"{unit} a head, of {heads}" for unit in ("ms", "MB") for heads in args.heads]
    print_table(["Method", *header], cost_for_each_head(args.heads, rounds=9))
    results = Results(args.out / "many_tasks", echo=False)
    rows = error_ratios(results, args.tasks, args.steps, args.seeds)
    print_table(["Tasks", "AccGNoQ's error over AccG's", "Over the seeds"], rows)


if __name__ == "__main__":
    main()
