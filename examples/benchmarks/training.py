"""Training steps whose cost is compared, the MultiMNIST data, and the tuning of a rate."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from examples.benchmarks import reporting
from examples.multimnist import DataError, Digits, full_digits, overlay

GRID = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0)


def ours(make, closure=False):
    """A method maps a model, its losses and lr to an optimizer and a step on one batch."""

    def method(model, losses_of, lr):
        optimizer = make(model.parameters(), lr=lr)

        def step(x, y):
            optimizer.zero_grad()
            if closure:
                optimizer.step(lambda: losses_of(model(x), y))
            else:
                optimizer.backward(losses_of(model(x), y))
                optimizer.step()

        return optimizer, step

    return method


def summed(make):
    def method(model, losses_of, lr):
        optimizer = make(model.parameters(), lr=lr)

        def step(x, y):
            optimizer.zero_grad()
            sum(losses_of(model(x), y)).backward()
            optimizer.step()

        return optimizer, step

    return method


def torchjd(aggregator_name, make=torch.optim.Adam, chunk=1, gramian=False):
    def method(model, losses_of, lr):
        from torchjd import aggregation
        from torchjd.autojac import jac_to_grad, mtl_backward

        optimizer = make(model.parameters(), lr=lr)
        aggregator = getattr(aggregation, aggregator_name)()
        shared = list(model.trunk.parameters())
        own = [list(head.parameters()) for head in model.heads]

        def step(x, y):
            optimizer.zero_grad()
            features = model.trunk(x)
            losses = losses_of([head(features) for head in model.heads], y)
            mtl_backward(
                losses, features, tasks_params=own, shared_params=shared, parallel_chunk_size=chunk
            )
            jac_to_grad(shared, aggregator, optimize_gramian_computation=gramian)
            optimizer.step()

        return optimizer, step

    return method


NESTEROV = partial(torch.optim.SGD, momentum=0.9, nesterov=True)


def parser(description: str, holds: str = "MNIST/raw", seeds: int = 3) -> argparse.ArgumentParser:
    options = reporting.parser(description)
    options.add_argument("--data", type=Path, required=True, help=f"holds {holds}")
    options.add_argument("--download", action="store_true", help="fetch MNIST if it is missing")
    options.add_argument("--seeds", type=int, default=seeds)
    return options


def mnist(args: argparse.Namespace) -> tuple[Digits, Digits]:
    try:
        return full_digits(args.data, args.download)
    except DataError as error:
        raise SystemExit(f"error: {error}") from None


def splits(args: argparse.Namespace) -> dict[str, Digits]:
    """A sixth of the training digits is held out for validation, before they are paired."""
    seen, unseen = mnist(args)
    cut = len(seen.labels) * 5 // 6
    parts = {"train": seen.take(slice(cut)), "validation": seen.take(slice(cut, None))}
    parts["test"] = unseen
    return {
        name: overlay(digits, len(digits.labels), seed)
        for seed, (name, digits) in enumerate(parts.items())
    }


def tune(score: Callable[[float], float], start: float) -> float:
    """Walk along the grid from ``start`` until neither neighbour has a higher score."""
    position = GRID.index(start)
    while True:
        near = [p for p in (position, position - 1, position + 1) if 0 <= p < len(GRID)]
        best = max(near, key=lambda p: score(GRID[p]))
        if best == position:
            return GRID[position]
        position = best
