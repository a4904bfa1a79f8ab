"""Does the warning of a starved task come when a task is left untrained, and only then?"""

import warnings
from functools import partial
from pathlib import Path

import torch

import torchmoo
from examples.benchmarks.problems.tables import TABLES, Table, load
from examples.benchmarks.reporting import Results, parser, print_table

STEPS = 600
RATES = {"AccG": 0.03, "AccGNoQ": 0.01}  # untuned; divided by 10 until a run stays finite
REMEDY = {"method": "AccG", "normalize": "gradient"}


def run(folder, table, raw, seed, method, normalize=None):
    """Whether it warned, and each task's training loss in standard units."""
    for lr in (RATES[method] / 10**power for power in range(9)):
        torch.manual_seed(seed)
        workload = Table(*load(folder, table), raw)
        options = {"max_momentum": 0.9, "normalize": normalize}
        optimizer = getattr(torchmoo, method)(workload.model.parameters(), lr, **options)
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                for _ in range(STEPS):
                    optimizer.backward(workload.losses(*workload.draw()))
                    optimizer.step()
            except torchmoo.NotFiniteError:
                continue
        workload.model.eval()
        losses = torch.stack(list(workload.losses(workload.train).values())) / workload.units
        return {"warned": any("Starved" in str(w.message) for w in said), "losses": losses.tolist()}
    raise RuntimeError(f"{method} diverges on {table} at every rate.")


def cell(runs, remedies):
    """How many runs warned; and the worst task's loss over its loss with the remedy."""
    worst = [
        max(ours / theirs for ours, theirs in zip(run["losses"], remedy["losses"], strict=True))
        for run, remedy in zip(runs, remedies, strict=True)
    ]
    warned = sum(run["warned"] for run in runs)
    return f"{warned} of {len(runs)}; {min(worst):.1f}–{max(worst):.1f}"


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--data", type=Path, required=True, help="holds the tables' files")
    options.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    options.add_argument("--seeds", type=int, default=3)
    args = options.parse_args(argv)
    torch.set_num_threads(1)
    get = partial(Results(args.out / "starvation", echo=False).get, partial(run, args.data))

    def runs(table, raw, **method):
        return [get(table=table, raw=raw, seed=seed, **method) for seed in range(args.seeds)]

    rows, columns = [], [(method, raw) for raw in (False, True) for method in RATES]
    for table in args.tables:
        remedies = runs(table, False, **REMEDY)
        cells = [cell(runs(table, raw, method=method), remedies) for method, raw in columns]
        rows.append([table, *cells, sum(remedy["warned"] for remedy in remedies)])
    header = [f"{method}, {'raw' if raw else 'standardised'}" for method, raw in columns]
    print_table(["Table", *header, "Warnings with the remedy"], rows, args.out / "starvation.csv")


if __name__ == "__main__":
    main()
