"""What `combine` costs over a whole run, in time and memory, beside Adam on the sum."""

import os
import statistics
import tempfile
from functools import partial
from itertools import cycle

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger
from torch.nn.functional import cross_entropy

import torchmoo
from examples.benchmarks import suite
from examples.benchmarks.networks import NETWORKS
from examples.benchmarks.reporting import (
    Results,
    median_ratio,
    peak_megabytes,
    print_table,
    time_in_turn,
    timing_parser,
)
from examples.benchmarks.rivals import famo, steps_of
from examples.benchmarks.training import torchjd
from torchmoo.integrations.lightning import BalancedLosses

OURS = ("Balancer", "AdamAccG")
RIVALS = ("FAMO", "TorchJD")
SMALL = ("QM9", "Helmholtz", "Burgers", "VAE", "Policy gradient", "Noise task")
RIVALS_STEPS = 10  # They all cost the same.
START = 2  # The first step measures every goal.


def task_losses(outputs, labels):
    return list(map(cross_entropy, outputs, labels))


def make_step(network, tasks, method, device="cpu"):
    """A function that takes one step."""
    torch.manual_seed(0)
    model, x = (part.to(device) for part in NETWORKS[network](tasks))
    labels = torch.randint(10, (tasks, len(x))).to(device)
    if method == "TorchJD":
        return partial(torchjd("UPGrad")(model, task_losses, 1e-5)[1], x, labels)
    if method == "FAMO":
        _, step = famo(list(model.parameters()), 1e-5)

        def losses():
            # FAMO's second evaluation needs no graph.
            with torch.set_grad_enabled(next(turns)):
                return dict(enumerate(task_losses(model(x), labels)))

        turns = cycle([True, False])
        return partial(step, losses)

    if method == "AdamAccG":
        optimizer = torchmoo.AdamAccG(model.parameters(), 1e-5, goals="all")
        join = optimizer.combine
    else:
        optimizer = torch.optim.Adam(model.parameters(), 1e-5)
        join = torchmoo.Balancer(optimizer, goals="all").combine if method == "Balancer" else sum

    def step():
        optimizer.zero_grad()
        join(task_losses(model(x), labels)).backward()
        optimizer.step()

    return step


def over_adam(jobs, steps, device="cpu"):
    """Each total over the first job's: from the first step on, and without the first few."""
    plain, *others = time_in_turn(dict(enumerate(jobs)), steps, device).values()
    return {
        "ms": 1e3 * sum(plain) / steps,
        "ratios": [sum(each) / sum(plain) for each in others],
        "later": [sum(each[START:]) / sum(plain[START:]) for each in others],
    }


def large_step(network, tasks, methods, steps, device):
    for method in methods:  # torch's own first-call costs
        make_step(network, tasks, method, device)()
    jobs = [make_step(network, tasks, name, device) for name in ("Adam", *methods)]
    return over_adam(jobs, steps, device)


def small_step(problem, steps):
    def job(method):
        torch.manual_seed(0)
        workload = suite.WORKLOADS[problem]()
        workload.steps = steps + 1
        next(taken := steps_of(workload, suite.METHODS[method], 1e-3))
        return partial(next, taken)

    return over_adam([job(method) for method in ("Sum", *(f"{n}, goals" for n in OURS))], steps)


def in_lightning(rounds, steps=300):
    """An epoch with the mixin and its logging, over one on the sum that logs nothing."""

    class Summed(lightning.LightningModule):
        def __init__(self, **settings):
            super().__init__(**settings)
            self.workload = suite.WORKLOADS["VAE"]()
            self.model = self.workload.model

        def combine(self, losses):
            return sum(losses.values())

        def training_step(self, batch):
            return self.combine(self.workload.losses(*self.workload.draw()))

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    class Balanced(BalancedLosses, Summed):
        pass

    def fit(module):
        quiet = dict.fromkeys(
            ("enable_progress_bar", "enable_model_summary", "enable_checkpointing"), False
        )
        with tempfile.TemporaryDirectory() as folder:
            trainer = lightning.Trainer(
                logger=CSVLogger(folder), max_epochs=1, accelerator="cpu", **quiet
            )
            trainer.fit(module, torch.arange(steps)[:, None])

    jobs = {"sum": lambda: fit(Summed()), "mixin": lambda: fit(Balanced(goals="all"))}
    plain, mixed = time_in_turn(jobs, rounds).values()
    return {"ms": 1e3 * statistics.median(plain) / steps, "ratios": [median_ratio(mixed, plain)]}


def peak(tasks, method):
    """All tensor memory over the first steps, of which one is a probe."""

    def job():
        step = make_step("MLP 20M", tasks, method)
        for _ in range(3):
            step()

    return {"MB": peak_megabytes(job)}


def main(argv=None):
    options = timing_parser(__doc__)
    options.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS)[:3])
    options.add_argument("--tasks", nargs="+", type=int, default=[2, 10, 40])
    options.add_argument("--steps", type=int, default=150, help="of a run (default: 150)")
    args = options.parse_args(argv)
    torch.set_num_threads(1)  # two threads on two cores make the times much noisier
    # Lightning's import sets this, and then each step of a torch optimizer looks for a GPU.
    os.environ.pop("PYTORCH_NVML_BASED_CUDA_CHECK", None)
    get = Results(args.out / "combine_cost").get

    def cells(*times):
        return f"{times[0]['ms']:.1f}", *(f"{r:.2f}" for each in times for r in each["ratios"])

    rows = []
    for network in args.networks:
        for tasks in args.tasks:
            case = partial(get, large_step, network=network, tasks=tasks, device=args.device)
            times = case(methods=OURS, steps=args.steps), case(methods=RIVALS, steps=RIVALS_STEPS)
            later = (f"{ratio:.2f}" for ratio in times[0]["later"])
            rows.append([network, tasks, *cells(*times), *later])
    header = ["Network", "Tasks", "Adam, ms", *OURS, *RIVALS, *(f"{n} later" for n in OURS)]
    print_table(header, rows, args.out / "combine_time.csv")
    if args.device != "cpu":
        print("\nThe small problems and the memory are measured on the CPU alone.")
        return

    rows = [[name, *cells(get(small_step, problem=name, steps=4 * args.steps))] for name in SMALL]
    rows.append(["VAE, in Lightning", *cells(get(in_lightning, rounds=9)), ""])
    print_table(["Problem", "Adam, ms", *OURS], rows, args.out / "combine_time_small.csv")

    rows = []
    for tasks in args.tasks:
        plain, *ours = (get(peak, tasks=tasks, method=name)["MB"] for name in ("Adam", *OURS))
        rows.append([tasks, f"{plain:.0f}", *(f"{used / plain:.2f}" for used in ours)])
    print_table(["Tasks", "Adam, MB", *OURS], rows)


if __name__ == "__main__":
    main()
