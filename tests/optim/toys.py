"""Small models and loops that the optimizer tests share."""

import copy
import io
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

import torchmoo

PAPER = {
    "accg": partial(torchmoo.AccG, normalize=None),
    "accg_noq": partial(torchmoo.AccGNoQ, normalize=None),
    "inertial": partial(torchmoo.InertialG),
    "steepest_descent": partial(torchmoo.SteepestDescent),
}
DEFAULTS = {
    "accg_default": partial(torchmoo.AccG),
    "accg_noq_default": partial(torchmoo.AccGNoQ),
}
# These look at each task's own gradient.
PER_TASK = {name: partial(make, lr=0.05) for name, make in (PAPER | DEFAULTS).items()}
OPTIMIZERS = PER_TASK | {"adam": partial(torchmoo.AdamAccG, lr=0.01, goals="all")}


def balanced_adam(params, **options):
    """A torch optimizer that, for the tests' convenience, shows its balancer's methods."""
    optimizer = torch.optim.AdamW(params, lr=0.01)
    balancer = torchmoo.Balancer(optimizer, **{"goals": "all"} | options)
    optimizer.combine, optimizer.stats = balancer.combine, balancer.stats
    return optimizer


ON_RANKS = OPTIMIZERS | {"balancer": balanced_adam}


# These differ from AccG only in their update, so a test of what they share leaves them out.
BASELINES = ("inertial", "steepest_descent")


def each(*names, among=PER_TASK, baselines=False):
    """Run a test with `make` as each of these optimizers, or as all of them but the baselines."""
    names = names or [name for name in among if baselines or name not in BASELINES]
    return pytest.mark.parametrize("make", [among[name] for name in names], ids=names)


# With many tasks the default AccGNoQ estimates its norms, unless it has to store G anyway.
with_exact_norms = each("accg", "accg_noq", "accg_default")
# With few tasks every method stores G; with more, some leave it in the graph.
few_and_many = pytest.mark.parametrize("tasks", [2, 5])


class Net(nn.Module):
    """A trunk from 4 inputs to 6 features, and a head for each task."""

    def __init__(self, tasks=2, trunk=None, dtype=torch.float64):
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(4, 6), nn.Tanh()) if trunk is None else trunk
        self.heads = nn.ModuleList(nn.Linear(6, 1) for _ in range(tasks))
        self.to(dtype)

    def forward(self, x):
        features = self.trunk(x)
        return [head(features)[:, 0] for head in self.heads]


def batch(seed, tasks, size=8, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(size, 4, generator=generator, dtype=torch.float64)
    return x.to(dtype), torch.randn(size, tasks, generator=generator, dtype=torch.float64).to(dtype)


def errors(model, x, y):
    return [(output - target).square().mean() for output, target in zip(model(x), y.T, strict=True)]


def losses(model, seed):
    return errors(model, *batch(seed, len(model.heads), dtype=model.heads[0].weight.dtype))


def twins(make, model, **options):
    """Two equal pairs of a model and its optimizer."""
    return [(net, make(net.parameters(), **options)) for net in (model, copy.deepcopy(model))]


def train(model, optimizer, steps, closure=False, losses=losses, way="backward"):
    def combined(seed):
        loss = optimizer.combine(losses(model, seed))
        loss.backward()
        return loss

    for seed in range(steps) if isinstance(steps, int) else steps:
        optimizer.zero_grad()
        if closure:
            optimizer.step(
                partial(losses, model, seed) if way == "backward" else partial(combined, seed)
            )
        else:
            optimizer.backward(losses(model, seed)) if way == "backward" else combined(seed)
            optimizer.step()
    return model


def flat(model):
    return torch.cat([p.detach().double().reshape(-1) for p in model.parameters()])


def assert_same(first, second, tolerance=1e-10):
    torch.testing.assert_close(flat(first), flat(second), atol=tolerance, rtol=0)


def snapshot(model, optimizer):
    """Everything that lasts, in a form that `==` compares exactly."""

    def freeze(value):
        if isinstance(value, dict):
            return {key: freeze(entry) for key, entry in value.items()}
        return (value.dtype, value.tolist()) if isinstance(value, torch.Tensor) else value

    return copy.deepcopy((freeze(model.state_dict()), freeze(optimizer.state_dict())))


def path(kind, problem, steps, lr, f=None, **options):
    """The iterates x of an optimizer on one of the oracle's problems, and the optimizer."""
    x = torch.tensor(problem.x0, requires_grad=True)
    optimizer = kind([x], lr=lr, **options)
    actual = [problem.x0]
    for _ in range(steps):
        optimizer.step(lambda: (f or problem)(x))
        with optimizer.iterate():
            actual.append(x.detach().numpy().copy())
    return np.array(actual), optimizer


def jacobian(model, task_losses):
    """G by plain autograd, with zeros for the other tasks' heads."""
    params = list(model.parameters())
    rows = [
        torch.autograd.grad(loss, params, retain_graph=True, materialize_grads=True)
        for loss in task_losses
    ]
    return torch.stack(
        [torch.cat([g.to_dense().double().reshape(-1) for g in row]) for row in rows]
    )


def flat_grad(model):
    return torch.cat([p.grad.double().reshape(-1) for p in model.parameters()])


def passes(model, optimizer, steps=1, **options):
    """How many backward passes some steps make, beside those that the loop makes itself."""
    with mock.patch("torch.autograd.grad", wraps=torch.autograd.grad) as grad:
        train(model, optimizer, steps, **options)
    return grad.call_count


def warnings_of(job):
    with warnings.catch_warnings(record=True, action="always") as said:
        job()
    return [str(each.message) for each in said if each.category is torchmoo.TorchmooWarning]


def saved_and_loaded(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)
