"""The suite's methods.

Each maps parameters and a learning rate to an optimizer and its step. A step takes a function
that computes the batch's losses as a dict.
"""

from functools import partial
from itertools import starmap

import torch

import torchmoo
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


def weighted(powers):
    """Adam on the sum, with a power of ten on some tasks."""
    return summed(term=lambda task, loss: 10.0 ** powers.get(task, 0) * loss)


def combined(**options):
    return through_a_loss(partial(torchmoo.AdamAccG, **options), lambda ours: ours.combine)


def balanced(make):
    return through_a_loss(make, lambda theirs: torchmoo.Balancer(theirs).combine)


def soap(params, lr):
    from pytorch_optimizer import SOAP

    return SOAP(params, lr, betas=(0.95, 0.99), weight_decay=0.0)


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
    "Sum": summed(),
    "SOAP on the sum": summed(soap),
    "Sum, β₁ 0.95": summed(partial(torch.optim.Adam, betas=(0.95, 0.999))),
    "Σ log": summed(term=lambda task, loss: loss.log()),
    "UPGrad": aggregated(_upgrad),
    "ConFIG": aggregated(_config),
    "FAMO": famo,
}
OURS = {
    "combine": combined(),
    "Balancer, Adam": balanced(torch.optim.Adam),
    "Balancer, SOAP": balanced(soap),
    "backward": by_backward(torchmoo.AdamAccG),
    "combine, gradient": combined(normalize="gradient"),
}
