"""The suite's methods.

Each maps parameters and a learning rate to an optimizer and its step. A step takes a function
that computes the batch's losses as a dict.
"""

from functools import partial

import torch

import torchmoo
from examples.benchmarks.training import EqualAdamAccG
from examples.pinn import schedule


def steps_of(workload, method, lr):
    """Train, and yield after each step."""
    optimizer, step = method(list(workload.model.parameters()), lr)
    scheduler = schedule(optimizer, workload.steps)
    for _ in range(workload.steps):
        step(partial(workload.losses, *workload.draw()))
        scheduler.step()
        yield


def by_backward(make):
    def method(params, lr):
        optimizer = make(params, lr)

        def step(losses):
            optimizer.zero_grad()
            optimizer.backward(losses())
            optimizer.step()

        return optimizer, step

    return method


def by_combine(params, lr):
    optimizer = torchmoo.AdamAccG(params, lr)

    def step(losses):
        optimizer.zero_grad()
        optimizer.combine(losses()).backward()
        optimizer.step()

    return optimizer, step


def scalarized(join, **options):
    def method(params, lr):
        optimizer = torch.optim.Adam(params, lr, **options)

        def step(losses):
            optimizer.zero_grad()
            join(losses()).backward()
            optimizer.step()

        return optimizer, step

    return method


def aggregated(make_aggregator):
    """Adam on what an aggregator makes of the whole Jacobian."""

    def method(params, lr):
        optimizer, aggregate = torch.optim.Adam(params, lr), make_aggregator()
        sizes = [param.numel() for param in params]

        def step(losses):
            rows = (
                torch.autograd.grad(loss, params, retain_graph=True, materialize_grads=True)
                for loss in losses().values()
            )
            jacobian = torch.cat([part.reshape(-1) for row in rows for part in row])
            if not jacobian.sum().isfinite():
                raise ValueError("The Jacobian is not finite.")
            direction = aggregate(jacobian.view(-1, sum(sizes)))
            for param, part in zip(params, direction.split(sizes), strict=True):
                param.grad = torch.empty_like(param).copy_(part.view(param.shape))
            optimizer.step()

        return optimizer, step

    return method


def _upgrad():
    from torchjd.aggregation import UPGrad

    return UPGrad()


def _config():
    from torchjd.aggregation import ConFIG

    return ConFIG()


def famo(params, lr):
    from torchjd.scalarization import FAMO

    optimizer, scalarizer = torch.optim.Adam(params, lr), None

    def step(losses):
        nonlocal scalarizer
        values = torch.stack(list(losses().values()))
        scalarizer = scalarizer or FAMO(len(values))
        optimizer.zero_grad()
        scalarizer(values).backward()
        optimizer.step()
        scalarizer.update(torch.stack(list(losses().values())))

    return optimizer, step


BASELINES = {
    "Sum": scalarized(lambda losses: sum(losses.values())),
    "Sum, β₁ 0.95": scalarized(lambda losses: sum(losses.values()), betas=(0.95, 0.999)),
    "Σ log": scalarized(lambda losses: sum(loss.log() for loss in losses.values())),
    "UPGrad": aggregated(_upgrad),
    "ConFIG": aggregated(_config),
    "FAMO": famo,
}
OURS = {
    "backward": by_backward(torchmoo.AdamAccG),
    "combine": by_combine,
    "Equal weights": by_backward(EqualAdamAccG),
}
