"""`AdamAccG` is a plain optimizer that owns a `Balancer`. tests/balance has the weighting."""

import numpy as np
import pytest
import torch
from torch import nn

import torchmoo
from tests import oracle
from tests.optim.toys import Net, assert_same, flat, losses, path, snapshot, train, twins


def test_it_equals_its_equations():
    problem = oracle.Quadratics()
    lr, beta1, beta2, eps, decay = 0.1, 0.8, 0.9, 1e-3, 0.2
    y = problem.x0
    u = np.zeros(5)
    v = np.zeros(5)
    last_beta = 0
    expected = [y]
    for k in range(1, 41):
        gradient = problem.gradients(y).sum(0)
        v = beta2 * v + (1 - beta2) * gradient**2
        move = lr * (1 - last_beta) * gradient / (np.sqrt(v / (1 - beta2**k)) + eps)
        expected.append((1 - lr * decay) * y - move)
        last_beta = min(beta1, k / (k + 3))
        u = last_beta * (u - move)
        y = expected[-1] + u
    options = {"betas": (beta1, beta2), "eps": eps, "weight_decay": decay, "goals": []}
    actual, _ = path(torchmoo.AdamAccG, problem, 40, lr, **options)
    np.testing.assert_allclose(actual, expected, atol=1e-10, rtol=0)


def test_it_moves_and_decays_as_fast_as_adamw():
    ours, theirs = (torch.ones(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    slope = torch.tensor([5.0, -0.1, 0.0], dtype=torch.float64)
    optimizer = torchmoo.AdamAccG([ours], weight_decay=0.01, goals=[])
    adamw = torch.optim.AdamW([theirs], weight_decay=0.01)
    for _ in range(300):
        before = ours.detach().clone(), theirs.detach().clone()
        optimizer.step(lambda: [slope @ ours - 100])
        theirs.grad = slope
        adamw.step()
    torch.testing.assert_close(ours - before[0], theirs - before[1], rtol=1e-3, atol=0)


def test_it_settles_at_a_constant_rate():
    model = nn.Linear(8, 2)
    x = torch.randn(512, 8)
    targets = x @ (0.3 * torch.randn(8, 2))
    optimizer = torchmoo.AdamAccG(model.parameters(), 0.01, goals="all")
    totals = []
    for _ in range(1000):
        totals.append(optimizer.step(lambda: (model(x) - targets).square().mean(0)).sum().item())
    assert np.median(totals[-200:]) < 1e-10


def test_backward_is_combine_and_then_backward():
    (model, optimizer), (twin, other) = twins(torchmoo.AdamAccG, Net(3), lr=0.01, goals="all")
    assert_same(train(model, optimizer, 50), train(twin, other, 50, way="combine"), 0)


@pytest.mark.parametrize("size", [1e-4, 1, 1e6])
def test_whatever_is_added_to_grad_a_step_has_adams_size(size):
    table = nn.Embedding(100, 4)
    head = nn.Linear(4, 2)
    optimizer = torchmoo.AdamAccG([table.weight, *head.parameters()], lr=0.01, goals=[])
    for _ in range(5):
        before = flat(table)
        optimizer.zero_grad()
        optimizer.backward((head(table(torch.randint(100, (16,)))) - 1).square().mean(0))
        (size * table.weight.square().sum()).backward()
        optimizer.step()
        assert 0 < (flat(table) - before).abs().max() < 0.025


def test_mistakes_are_named_and_change_nothing():
    model = Net()
    optimizer = torchmoo.AdamAccG(model.parameters(), goals="all")
    before = snapshot(train(model, optimizer, 5), optimizer)
    first, second = losses(model, 0)
    with pytest.raises(torchmoo.NotFiniteError, match="loss of task 1"):
        optimizer.step(lambda: [first, second * torch.nan])
    optimizer.zero_grad()
    sum(losses(model, 0)).backward()
    with pytest.raises(RuntimeError, match=r"optimizer\.combine"):
        optimizer.step()
    assert snapshot(model, optimizer) == before
