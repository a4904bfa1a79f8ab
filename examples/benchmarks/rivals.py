"""The methods that the benchmarks of training compare.

Each maps parameters and a learning rate to an optimizer and its step. A step takes a function
that computes the batch's losses as a dict.
"""

from functools import partial
from itertools import count, starmap

import torch

import torchmoo
from examples.applications.pinn import schedule

MOST_TASKS = 14  # of any problem


def steps_of(workload, method, lr, constant=False):
    """Train, and yield after each step."""
    optimizer, step = method([p for p in workload.model.parameters() if p.requires_grad], lr)
    scheduler = None if constant else schedule(optimizer, workload.steps)
    for _ in range(workload.steps):
        step(partial(workload.losses, *workload.draw()))
        if scheduler:
            scheduler.step()
        yield


def through_a_loss(make, joiner):
    """``joiner`` maps the optimizer to a function from the losses to one loss."""

    def method(params, lr):
        optimizer = make(params, lr)
        join = joiner(optimizer)

        def step(losses):
            optimizer.zero_grad()
            join(losses()).backward()
            optimizer.step()

        return optimizer, step

    return method


def summed(make=torch.optim.Adam, term=lambda task, loss: loss):
    return through_a_loss(make, lambda _: lambda losses: sum(starmap(term, losses.items())))


def weighted(weights):
    """Adam on the sum, with a weight on some tasks."""
    return summed(term=lambda task, loss: weights.get(task, 1) * loss)


def combined(**options):
    return through_a_loss(partial(torchmoo.AdamAccG, **options), lambda ours: ours.combine)


def by_backward(make):
    def method(params, lr):
        optimizer = make(params, lr)

        def step(losses):
            optimizer.zero_grad()
            optimizer.backward(losses())
            optimizer.step()

        return optimizer, step

    return method


def balanced(make=torch.optim.Adam, **options):
    return through_a_loss(make, lambda theirs: torchmoo.Balancer(theirs, **options).combine)


def by_uncertainty(optimizer):
    """Kendall, Gal and Cipolla (2018): Σ exp(−s) loss + s, with each s trained beside the model."""
    logs = torch.zeros(MOST_TASKS, requires_grad=True)
    optimizer.param_groups[0]["params"].append(logs)

    def join(losses):
        used = logs[: len(losses)]
        return ((-used).exp() * torch.stack(list(losses.values())) + used).sum()

    return join


def by_gradient_norms(optimizer, every=50, memory=0.9):
    """Wang, Sankaran, Wang and Perdikaris (2023): weights that make the gradients equally long.

    They are measured by a backward pass for each task. Here they start at the first measurement.
    """
    params, steps, weights = optimizer.param_groups[0]["params"], count(), None

    def norm(loss):
        parts = torch.autograd.grad(loss, params, retain_graph=True, materialize_grads=True)
        return torch.nn.utils.get_total_norm(parts)

    def join(losses):
        nonlocal weights
        if next(steps) % every == 0:
            norms = torch.stack(list(map(norm, losses.values())))
            fresh = (norms.mean() / norms).nan_to_num(posinf=1)
            weights = fresh if weights is None else fresh.lerp(weights, memory)
        return weights @ torch.stack(list(losses.values()))

    return join


def famo(params, lr):
    from torchjd.scalarization import FAMO

    optimizer, scalarizer = torch.optim.Adam(params, lr), None

    def step(losses):
        nonlocal scalarizer
        values = torch.stack(list(losses().values()))
        scalarizer = scalarizer or FAMO(len(values)).to(values.device)
        optimizer.zero_grad()
        scalarizer(values).backward()
        optimizer.step()
        scalarizer.update(torch.stack(list(losses().values())))

    return optimizer, step


def upgrad(params, lr):
    from torchjd.aggregation import UPGrad
    from torchjd.autojac import backward, jac_to_grad

    optimizer, aggregator = torch.optim.Adam(params, lr), UPGrad()

    def step(losses):
        optimizer.zero_grad()
        backward(torch.stack(list(losses().values())), inputs=params)
        jac_to_grad(params, aggregator)
        optimizer.step()

    return optimizer, step


METHODS = {
    "Sum": summed(),
    "Uncertainty": through_a_loss(torch.optim.Adam, by_uncertainty),
    "Gradient norms": through_a_loss(torch.optim.Adam, by_gradient_norms),
    "Balancer, goals": balanced(goals="all"),
    "AdamAccG, goals": combined(goals="all"),
}
