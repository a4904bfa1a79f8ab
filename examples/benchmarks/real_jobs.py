"""Three real jobs, with our methods and on the sum: a U-Net, fine-tuning with LoRA, and PPO."""

import math
import statistics
from functools import cache, partial

import torch

import torchmoo
from examples.benchmarks import real_data, rivals, training
from examples.benchmarks.problems import jobs
from examples.benchmarks.reporting import Results, print_table, spread

JOBS = {"U-Net": jobs.DensePrediction, "Fine-tuning": jobs.FineTuning, "PPO": jobs.CartPole}
METHODS = ("Adam on the sum", "Balancer", "AdamAccG", "AccG", "AccGNoQ", *real_data.CONTROLS)
RATES = {real_data.ADAM_RATE: (0.003, 0.01, 0.03), real_data.SGD_RATE: (0.1, 0.3, 1.0)}
PPO_RATES = {real_data.ADAM_RATE: (0.001, 0.003, 0.01), real_data.SGD_RATE: (0.01, 0.03, 0.1)}
PPO_SEEDS = 8  # Its runs are quick, and vary much.


def maker(args):
    """A function from a job's name to a fresh problem."""
    digits = cache(partial(training.mnist, args))
    embeddings = {}

    def make(job):
        if job == "U-Net":
            return jobs.DensePrediction(*digits())
        if job == "Fine-tuning":
            return jobs.FineTuning(*jobs.tokenised(args.data), cache=embeddings)
        return jobs.CartPole()

    return make


def run(make, job, method, lr, seed):
    """The metrics at the end. They are 0 if the run has diverged."""
    torch.manual_seed(seed)
    problem = make(job)
    chosen, _ = real_data.methods_with(problem.goals)[method]
    try:
        for _ in rivals.steps_of(problem, chosen, lr):
            pass
    except torchmoo.NotFiniteError:
        return dict.fromkeys(("validation", "test"), [0.0] * len(problem.columns))
    problem.model.eval()
    with torch.no_grad():
        # Only the first seed chooses a rate.
        validation = problem.metrics(is_test=False) if seed == 0 else []
        return {"validation": validation, "test": problem.metrics(is_test=True)}


def tuned(get, job, method, seeds):
    """The best of three rates, by the goals' metrics on seed 0. Then each seed's test metrics."""
    goals = JOBS[job].goals
    count = len(JOBS[job].columns if goals == "all" else goals)

    def score(lr):
        mean = statistics.fmean(get(lr=lr, seed=0)["validation"][:count])
        return mean if math.isfinite(mean) else -math.inf

    _, kind = real_data.METHODS[method]
    lr = max((PPO_RATES if job == "PPO" else RATES)[kind], key=score)
    tested = range(1, 1 + PPO_SEEDS) if job == "PPO" else range(seeds)
    return lr, [get(lr=lr, seed=seed)["test"] for seed in tested]


def main(argv=None):
    parser = training.parser(__doc__, holds="snips/ and MNIST/raw")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    saved = partial(Results(args.out / "real_jobs", echo=False).get, partial(run, maker(args)))
    for job in args.jobs:
        rows = []
        for method in args.methods:
            lr, metrics = tuned(partial(saved, job=job, method=method), job, method, args.seeds)
            rows.append([method, *(spread(each, 1) for each in zip(*metrics, strict=True)), lr])
        print_table([job, *JOBS[job].columns, "Rate"], rows)


if __name__ == "__main__":
    main()
