"""The two ways to weight losses in one backward pass, behind one face."""

import copy
from typing import Any, NamedTuple

import pytest
import torch

import torchmoo
from tests.optim import toys

both = pytest.mark.parametrize("kind", ["AdamAccG", "Balancer"])
# AdamAccG owns a Balancer, so what does not depend on the update is tested on that alone.
once = pytest.mark.parametrize("kind", ["Balancer"])


class Loop(NamedTuple):
    model: Any
    optimizer: Any
    balancer: Any  # the optimizer itself for AdamAccG, and None for the plain sum

    def combine(self, losses):
        if self.balancer is not None:
            return self.balancer.combine(losses)
        terms = losses.values() if isinstance(losses, dict) else losses
        return sum(term for term in terms if term is not None)

    def train(self, steps, losses=None, decay=False):
        lr = self.optimizer.param_groups[0]["lr"]
        for seed in range(steps) if isinstance(steps, int) else steps:
            if decay:
                self.optimizer.param_groups[0]["lr"] = lr * (1 - seed / steps)
            self.optimizer.zero_grad()
            self.combine((losses or uneven)(self.model, seed)).backward()
            self.optimizer.step()
        return self

    def coefficients(self):
        stats = self.balancer.stats()
        return [value for key, value in stats.items() if key.startswith("coefficient/")]

    def snapshot(self):
        return toys.snapshot(self.model, self.optimizer)


def loop(kind, model, lr=0.01, **options):
    options = {"goals": "all"} | options
    if kind == "AdamAccG":
        optimizer = torchmoo.AdamAccG(model.parameters(), lr, **options)
        return Loop(model, optimizer, optimizer)
    optimizer = torch.optim.Adam(model.parameters(), lr)
    return Loop(
        model, optimizer, None if kind == "sum" else torchmoo.Balancer(optimizer, **options)
    )


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient


def for_one_pass(losses):
    """The same losses, from a graph that a `Balancer` does not trust with an extra pass."""
    if isinstance(losses, dict):
        return dict(zip(losses, for_one_pass(losses.values()), strict=True))
    return [_Opaque.apply(loss) if torch.is_tensor(loss) else loss for loss in losses]


def twins(kind, model, **options):
    return [loop(kind, net, **options) for net in (model, copy.deepcopy(model))]


def uneven(model, seed):
    """Tasks that can be learnt together, the second in units 1000 times too large."""
    x = toys.batch(seed, 1, size=32, dtype=model.heads[0].weight.dtype)[0]
    first, second, *rest = toys.errors(model, x, x.repeat(1, 300)[:, : len(model.heads)].sin())
    return [first, 1000 * second, *rest]


def without_extra_passes(model, seed):
    return for_one_pass(uneven(model, seed))
