"""Real multi-task data: each method's Δm% against one network for each task, and its time."""

import math
import statistics
import warnings
from functools import cache, partial
from itertools import islice

import torch

import torchmoo
from examples.benchmarks import rivals, training
from examples.benchmarks.problems import snips, tables
from examples.benchmarks.problems.two_digits import Pairs
from examples.benchmarks.reporting import Results, median_ratio, print_table, spread, time_in_turn
from torchmoo.metrics import delta_m

DATA_SETS = (*tables.TABLES, "SNIPS", "MultiMNIST")
WITHOUT_UNITS = ("Tox21", "SNIPS", "MultiMNIST")  # all their tasks are classifications
SETTINGS = ("Standardised", "Raw units", "Scarce labels")
CHECKS = 10  # of the metrics in a run, among which the validation set picks one
BUDGET = 5  # runs, in which a rate is chosen
HELD_OUT_IMAGES = 2000
ADAM_RATE, SGD_RATE = 1e-2, 1e-1  # where the search starts
CONTROLS = ("AdamAccG on the sum", "Normalised with equal weights")


def methods_with(goals):
    """Each method, and the rate at which its search starts."""

    def per_task(kind, **options):
        return rivals.by_backward(partial(kind, goals=goals, **options))

    def equal_weights(gram):
        return torch.ones(len(gram)) / len(gram)

    like_adam = {
        "Adam on the sum": rivals.summed(),
        "NAdam on the sum": rivals.summed(partial(torch.optim.NAdam, betas=(0.95, 0.999))),
        "Sum of logarithms": rivals.summed(term=lambda _, loss: (loss + 1e-8).log()),
        "Uncertainty": rivals.METHODS["Uncertainty"],
        "FAMO": rivals.famo,
        "UPGrad": rivals.upgrad,
        "Balancer": rivals.balanced(goals=goals),
        "AdamAccG": rivals.combined(goals=goals),
        "AdamAccG on the sum": rivals.combined(goals=[]),
    }
    normalised = {
        "AccG": per_task(torchmoo.AccG),
        "AccGNoQ": per_task(torchmoo.AccGNoQ),
        "Normalised with equal weights": per_task(
            torchmoo.AccG, normalize="gradient", weighting=equal_weights
        ),
    }
    as_in_the_paper = {
        "AccG as in the paper": per_task(torchmoo.AccG, normalize=None),
        "AccGNoQ as in the paper": per_task(torchmoo.AccGNoQ, normalize=None),
    }
    kinds = (like_adam, ADAM_RATE), (normalised, SGD_RATE), (as_in_the_paper, SGD_RATE / 10)
    return {name: (method, lr) for methods, lr in kinds for name, method in methods.items()}


METHODS = methods_with("all")


def maker(args):
    """A function from a data set's name, a setting and a seed to a fresh problem."""

    @cache
    def pairs():
        train, *held_out = training.splits(args).values()
        parts = [train, *(part.take(slice(HELD_OUT_IMAGES)) for part in held_out)]
        return *map(torch.cat, zip(*parts, strict=True)), [len(part.labels) for part in parts]

    def make(data, setting, seed):
        torch.manual_seed(seed)
        if data in tables.TABLES:
            problem = tables.Table(*tables.load(args.data, data), raw=setting == "Raw units")
        else:
            problem = snips.Snips(*snips.load(args.data)) if data == "SNIPS" else Pairs(*pairs())
        if setting == "Scarce labels":
            problem.withhold_labels()
        return problem

    return make


def alone(task):
    return rivals.through_a_loss(torch.optim.Adam, lambda _: lambda losses: losses[str(task)])


def run(make, data, setting, method, lr, seed):
    """The validation and test metrics at each check, up to any divergence.

    A ``method`` that is a number trains that task alone.
    """
    problem, checks = make(data, setting, seed), []
    chosen = METHODS[method][0] if method in METHODS else alone(method)
    try:
        for step, _ in enumerate(rivals.steps_of(problem, chosen, lr), start=1):
            if step % (problem.steps // CHECKS) == 0:
                if not all(param.isfinite().all() for param in problem.model.parameters()):
                    break
                problem.model.eval()
                with torch.no_grad():
                    checks.append([problem.metrics(r) for r in (problem.validation, problem.test)])
                problem.model.train()
    except ValueError as error:
        if "finite" not in str(error):
            raise
    return {"checks": [c for c in checks if all(map(math.isfinite, c[0] + c[1]))]}


def chosen_rate(score, start):
    """Walk by factors of √10 to a lower score. While every run has diverged, go down by 100."""
    scores, place = {}, 0

    def rate(place):
        return float(f"{start * 10 ** (place / 2):.1g}")

    while place is not None and len(scores) < BUDGET:
        scores[place] = score(rate(place))
        best = min(scores, key=scores.get)
        untried = (near for near in (best - 1, best + 1) if near not in scores)
        place = next(untried, None) if scores[best] < math.inf else place - 4
    return rate(best)


def tuned(get, start, score, seeds):
    """The rate that seed 0's validation set prefers, and each seed's best check by its own.

    ``score`` maps a seed and its validation metrics to a number, of which lower is better.
    """

    def best(lr, seed):
        checks = get(lr=lr, seed=seed)["checks"]
        return min(checks, key=lambda check: score(seed, check[0]), default=None)

    def on_first_seed(lr):
        is_whole = len(get(lr=lr, seed=0)["checks"]) == CHECKS
        return score(0, best(lr, 0)[0]) if is_whole else math.inf

    lr = chosen_rate(on_first_seed, start)
    return lr, [best(lr, seed) for seed in range(seeds)]


def single_task(get, problem, setting, seeds):
    """For each seed, the validation and the test metrics of one network for each task."""
    of_tasks = []
    for task, is_higher in enumerate(problem.higher_is_better):
        differs = setting == "Scarce labels" and task in problem.scarce_tasks
        runs = partial(get, setting=setting if differs else "Standardised", method=task)

        def score(seed, metrics, task=task, is_higher=is_higher):
            return -metrics[task] if is_higher else metrics[task]

        checks = tuned(runs, ADAM_RATE, score, seeds)[1]
        of_tasks.append([[part[task] for part in check] for check in checks])
    return torch.tensor(of_tasks).permute(1, 2, 0).tolist()


def compared(get, problem, setting, methods, seeds):
    """Each method's rate and its test Δm% on each seed, and the baselines' mean test metrics."""
    baselines, results = single_task(get, problem, setting, seeds), {}

    def score(seed, metrics, part=0):
        return delta_m(metrics, baselines[seed][part], problem.higher_is_better)

    for method in methods:
        runs = partial(get, setting=setting, method=method)
        lr, checks = tuned(runs, METHODS[method][1], score, seeds)
        results[method] = lr, [score(s, c[1], 1) if c else math.inf for s, c in enumerate(checks)]
    return results, torch.tensor(baselines)[:, 1].mean(0).tolist()


def times(make, data, methods, rounds=9, steps=20):
    """Of a step, over the first method's, once the first probes are over."""
    runs = {
        method: rivals.steps_of(make(data, "Standardised", 0), METHODS[method][0], lr=1e-4)
        for method in methods
    }
    for each in runs.values():
        list(islice(each, 100))
    jobs = {method: lambda each=each: list(islice(each, steps)) for method, each in runs.items()}
    seconds = time_in_turn(jobs, rounds)
    return {method: median_ratio(seconds[method], seconds[methods[0]]) for method in methods}


def cell(scores):
    return spread(scores, 1) if max(scores) < math.inf else "diverges"


def report(results, baselines, ratios, methods, out):
    rows = [
        [*key, *(f"{cell(scores)} at {lr:g}" for lr, scores in by_method.values())]
        for key, by_method in results.items()
    ]
    print_table(["Setting", "Data", *methods], rows, out / "real_data_sets.csv")
    rows = [[*key, " ".join(f"{value:.3f}" for value in each)] for key, each in baselines.items()]
    print_table(["Setting", "Data", "Test metrics"], rows, out / "real_data_baselines.csv")

    def over_the_data_sets(setting, method):
        scores = [each[method][1] for (kind, _), each in results.items() if kind == setting]
        return cell([statistics.fmean(of_seed) for of_seed in zip(*scores, strict=True)])

    settings = list(dict.fromkeys(setting for setting, _ in results))
    rows = [
        [
            method,
            *(over_the_data_sets(setting, method) for setting in settings),
            f"{statistics.geometric_mean(of_data[method] for of_data in ratios):.1f}",
        ]
        for method in methods
    ]
    print_table(["Method", *settings, "Time"], rows)


def main(argv=None):
    parser = training.parser(__doc__, holds="the tables, snips/ and MNIST/raw", seeds=5)
    parser.add_argument("--sets", nargs="+", choices=DATA_SETS, default=DATA_SETS)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    make, saved = maker(args), Results(args.out / "real_data", echo=False)
    problems = {data: make(data, "Standardised", 0) for data in args.sets}  # finds missing files
    results, baselines = {}, {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torchmoo")  # the search tries rates that fail
        for setting in args.settings:
            for data, problem in problems.items():
                if setting == "Raw units" and data in WITHOUT_UNITS:
                    continue
                get = partial(saved.get, partial(run, make), data=data)
                found = compared(get, problem, setting, args.methods, args.seeds)
                results[setting, data], baselines[setting, data] = found
        ratios = [times(make, data, args.methods) for data in args.sets]
    report(results, baselines, ratios, args.methods, args.out)


if __name__ == "__main__":
    main()
