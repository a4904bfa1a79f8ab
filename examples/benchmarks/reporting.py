"""What the benchmarks share: resumable results, measures of time and memory, and tables."""

import argparse
import csv
import gc
import json
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from pathlib import Path

import torch
from torch.profiler import ProfilerActivity, profile


def parser(description: str, writes: bool = True) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    if writes:
        options.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    return options


def timing_parser(description: str) -> argparse.ArgumentParser:
    options = parser(description)
    options.add_argument("--device", type=available, default="cpu", help="default: cpu")
    return options


def available(name: str) -> str:
    try:
        torch.zeros(1, device=name)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise argparse.ArgumentTypeError(f"{name} cannot be used here: {error}") from None
    return name


class Results:
    """One JSON file a run, so that a benchmark resumes where it was stopped."""

    def __init__(self, folder: Path, echo: bool = True) -> None:
        self._folder, self._echo = folder, echo
        folder.mkdir(parents=True, exist_ok=True)

    def get(self, compute: Callable[..., dict], **settings) -> dict:
        name = ",".join(f"{key}={value}" for key, value in settings.items())
        path = self._folder / f"{name}.json"
        if not path.exists():
            unfinished = path.with_suffix(".part")
            unfinished.write_text(json.dumps(compute(**settings)))
            unfinished.replace(path)
            print(name, path.read_text() if self._echo else "", flush=True)
        return json.loads(path.read_text())


def time_in_turn(
    jobs: dict[str, Callable[[], object]], rounds: int, device: str = "cpu"
) -> dict[str, list[float]]:
    """Seconds for each job in each round. Taking turns spreads the machine's noise evenly."""

    def now() -> float:
        if torch.device(device).type != "cpu":  # an accelerator works through its queue later
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    seconds = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = now()
            job()
            seconds[name].append(now() - start)
    return seconds


def peak_megabytes(job: Callable[[], object]) -> float:
    """The most memory that tensors made by the job hold at one time."""
    gc.collect()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        job()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = (event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))
    return max(accumulate(changes)) / 1e6


def median_ratio(numerators: Sequence[float], denominators: Sequence[float]) -> float:
    return statistics.median(a / b for a, b in zip(numerators, denominators, strict=True))


def spread(values: Sequence[float], digits: int) -> str:
    """The mean and the standard deviation."""
    deviation = statistics.stdev(values) if len(values) > 1 else 0.0
    return f"{statistics.mean(values):.{digits}f} ± {deviation:.{digits}f}"


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], save_as: Path | None = None
) -> None:
    """As Markdown. A long table is also saved as CSV, for docs/benchmarks/tables."""
    rows = list(rows)
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    if save_as is not None:
        save_as.parent.mkdir(parents=True, exist_ok=True)
        with save_as.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([header, *rows])
