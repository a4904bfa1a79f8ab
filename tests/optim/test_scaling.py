"""Normalisation and preferences."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmoo
from tests import oracle
from tests.optim.toys import PAPER, Net, assert_same, each, losses, path, train, twins

ENDS = torch.tensor([[1.0, 0.0], [-1.0, 0.0]], dtype=torch.float64)


@pytest.mark.parametrize("kind", [torchmoo.AccG, torchmoo.AccGNoQ])
def test_the_defaults_equal_their_equations(kind):
    problem = oracle.Quadratics()
    lr = 0.1
    y = problem.x0
    u = np.zeros(5)
    mean_squares = 0
    theta = np.full(3, 1 / 3)
    corners = 0.25 + np.eye(3) / 4  # Of the weights that are all at least 3/4m.
    expected = [y]
    for k in range(1, 121):
        G = problem.gradients(y)
        mean_squares += max(0.01, 1 / k) * ((G**2).sum(1) - mean_squares)
        G = G / np.sqrt(mean_squares)[:, None]
        if kind is torchmoo.AccG:
            fresh = oracle.hull_weights(lr * corners @ G, u) @ corners
        else:
            fresh = corners[np.argmax(G @ u)]
        theta = 0.9 * theta + 0.1 * fresh
        expected.append(y - lr * theta @ G)
        u = min(0.9, k / (k + 3)) * (u - lr * theta @ G)
        y = expected[-1] + u
    actual, _ = path(kind, problem, 120, lr)
    np.testing.assert_allclose(actual, expected, atol=1e-8, rtol=0)


@each(*PAPER)
@settings(max_examples=4)
@given(tasks=st.sampled_from([2, 5]), task=st.integers(0, 1), exponent=st.sampled_from([-6, 3, 6]))
def test_the_scale_of_a_loss_changes_nothing(make, tasks, task, exponent):
    def scaled(net, seed):
        actual = losses(net, seed)
        actual[task] = actual[task] * 10.0**exponent
        return actual

    torch.manual_seed(0)
    (model, optimizer), (twin, other) = twins(make, Net(tasks), normalize="gradient")
    assert_same(train(model, optimizer, 12), train(twin, other, 12, losses=scaled), 1e-9)


@each(*PAPER)
def test_the_scale_of_a_loss_changes_nothing_under_backtracking(make):
    options = {"lr": 30.0, "normalize": "gradient", "backtracking": True}
    (model, optimizer), (twin, other) = twins(make, Net(), **options)

    def scaled(net, seed):
        return torch.stack(losses(net, seed)) * torch.tensor([1e-6, 1e6], dtype=torch.float64)

    assert_same(train(model, optimizer, 6, True), train(twin, other, 6, True, scaled), 1e-9)


@each(*PAPER)
def test_gradient_normalisation_takes_negative_losses_and_drops_flat_ones(make):
    (model, optimizer), (twin, other) = twins(make, Net(3), normalize="gradient")

    def odd(net, seed, offset=100):
        first, second, *rest = losses(net, seed)
        return [0 * first, second - offset, *rest]

    train(twin, other, 6, losses=lambda net, seed: [None, *odd(net, seed, 0)[1:]])
    assert_same(train(model, optimizer, 6, losses=odd), twin)
    assert optimizer.stats()["weight/0"] == 0


@each()
def test_with_every_gradient_zero_nothing_moves(make):
    x = torch.zeros(2, requires_grad=True)
    make([x], normalize="gradient").step(lambda: [x @ x, 2 * x @ x])
    assert x.tolist() == [0, 0]


@pytest.mark.slow
@each(*PAPER)
@pytest.mark.parametrize("normalize", [None, "gradient"])
def test_a_larger_preference_moves_the_end_point_toward_its_task(make, normalize):
    ends = {200: [], 400: []}
    for preference in (0.7, 1, 1.3) if normalize else (0.5, 0.7, 1, 1.3, 2):
        x = torch.tensor([0.1, 1.0], dtype=torch.float64, requires_grad=True)
        optimizer = make([x], lr=0.02, preference=[preference, 1], normalize=normalize)
        for step in range(1, max(ends) + 1):
            optimizer.step(lambda x=x: (x - ENDS).square().sum(1) / 2)
            if step in ends:
                ends[step].append(x.tolist())
    for steps, points in ends.items():
        along, across = np.array(points).T
        assert np.abs(across).max() < 0.2, steps
        assert np.diff(along).min() > 0.02, steps


def test_conflicting_tasks_fall_in_proportion_to_their_preferences():
    x = torch.tensor([0.0, 0.1], dtype=torch.float64, requires_grad=True)
    gradients = x.detach() - ENDS
    optimizer = torchmoo.SteepestDescent([x], lr=0.1, preference={"a": 3})
    optimizer.backward(dict(zip("ab", (x - ENDS).square().sum(1) / 2, strict=True)))
    fall = gradients @ x.grad
    assert (fall[0] / fall[1]).item() == pytest.approx(3)


def test_accg_noq_ends_at_the_minimum_of_the_preferred_sum():
    x = torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer = torchmoo.AccGNoQ([x], lr=0.01, normalize=None, max_momentum=0.9, preference=[3, 1])
    for _ in range(1500):
        optimizer.step(lambda: (x - ENDS).square().sum(1))
    assert x.tolist() == pytest.approx([0.5, 0], abs=0.02)


def test_a_preference_may_change_between_steps():
    x, y = (torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = torchmoo.SteepestDescent([{"params": [x]}, {"params": [y]}], lr=0.1)
    for preference, weight in ((None, 0.5), ({"a": 2}, 0.8), ({"a": 5, "b": 10}, 0.2)):
        optimizer.preference = preference
        optimizer.step(lambda: {"a": x.sum(), "b": y.sum()})
        assert optimizer.stats()["weight/a"] == pytest.approx(weight)
    for bad, message in (({"c": 1}, "names"), ([1, 2], "dict by name"), ({"a": -1}, "0 or more")):
        with pytest.raises(ValueError, match=message):
            optimizer.preference = bad
    assert optimizer.preference == {"a": 5, "b": 10}
