"""AdamAccG, normalisation and preferences."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmoo
from tests import oracle
from tests.optim.toys import PAPER, Net, assert_same, each, losses, path, snapshot, train, twins

ENDS = torch.tensor([[1.0, 0.0], [-1.0, 0.0]], dtype=torch.float64)


@pytest.mark.parametrize("normalize", [None, "gradient", "loss"])
def test_adam_accg_equals_its_equations(normalize):
    problem, lr, b1, b2, eps, decay = oracle.Quadratics(), 0.1, 0.8, 0.95, 1e-3, 0.2
    y, u, v, expected = problem.x0, np.zeros(5), np.zeros(5), [problem.x0]
    theta, mean, S = np.full(3, 1 / 3), 0, np.full(5, lr)
    for k in range(1, 41):
        G = problem.gradients(y)
        new = {None: np.ones(3), "gradient": (G**2).sum(1), "loss": problem.values(y)}[normalize]
        mean += max(0.1, 1 / k) * (new - mean)
        sizes = (mean if normalize == "loss" else np.sqrt(mean))[:, None]
        G = G / sizes
        corners = 0.25 + np.eye(3) / 4  # of the weights that are all at least 3/4m
        theta = 0.9 * theta + 0.1 * oracle.hull_weights(corners @ G * S**0.5, u / S**0.5) @ corners
        v = b2 * v + (1 - b2) * (theta @ G) ** 2
        S = lr * (1 - b1) / (np.sqrt(v / (1 - b2**k)) + eps)
        move = S * (theta @ G)
        expected.append((1 - lr * decay) * y - move)
        u = min(b1, k / (k + 3)) * (u - move)
        y = expected[-1] + u
    options = {"betas": (b1, b2), "eps": eps, "weight_decay": decay, "normalize": normalize}
    actual, _ = path(torchmoo.AdamAccG, problem, 40, lr, **options)
    np.testing.assert_allclose(actual, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("solver", ["auto", "tracked"])
def test_adam_accg_moves_and_decays_as_fast_as_adamw(solver):
    ours, theirs = (torch.ones(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    slope = torch.tensor([5.0, -0.1, 0.0], dtype=torch.float64)
    optimizer = torchmoo.AdamAccG([ours], weight_decay=0.01, solver=solver)
    adamw = torch.optim.AdamW([theirs], weight_decay=0.01)
    for _ in range(300):
        before = ours.detach().clone(), theirs.detach().clone()
        optimizer.step(lambda: [slope @ ours - 100])
        theirs.grad = slope
        adamw.step()
    torch.testing.assert_close(ours - before[0], theirs - before[1], rtol=1e-3, atol=0)


@each()
@pytest.mark.parametrize("normalize", ["gradient", "loss"])
@settings(max_examples=4)
@given(tasks=st.sampled_from([2, 5]), task=st.integers(0, 1), exponent=st.sampled_from([-6, 3, 6]))
def test_the_scale_of_a_loss_changes_nothing(make, normalize, tasks, task, exponent):
    def scaled(net, seed):
        actual = losses(net, seed)
        actual[task] = actual[task] * 10.0**exponent
        return actual

    torch.manual_seed(0)
    (model, optimizer), (twin, other) = twins(make, Net(tasks), normalize=normalize)
    assert_same(train(model, optimizer, 12), train(twin, other, 12, losses=scaled), 1e-9)


@each(*PAPER)
@pytest.mark.parametrize("normalize", ["gradient", "loss"])
def test_the_scale_of_a_loss_changes_nothing_under_backtracking(make, normalize):
    options = {"lr": 30.0, "normalize": normalize, "backtracking": True}
    (model, optimizer), (twin, other) = twins(make, Net(), **options)

    def scaled(net, seed):
        return torch.stack(losses(net, seed)) * torch.tensor([1e-6, 1e6], dtype=torch.float64)

    assert_same(train(model, optimizer, 6, True), train(twin, other, 6, True, scaled), 1e-9)


@each()
@pytest.mark.parametrize("tasks", [3, 5])
def test_gradient_normalisation_takes_negative_losses_and_drops_flat_ones(make, tasks):
    (model, optimizer), (twin, other) = twins(make, Net(tasks), normalize="gradient")

    def odd(net, seed, offset=100):
        first, second, *rest = losses(net, seed)
        return [0 * first, second - offset, *rest]

    # Between its turns, a tracked norm follows a loss only if that is positive.
    offset = 200 if make.keywords.get("solver") == "tracked" else 0
    train(twin, other, 6, losses=lambda net, seed: [None, *odd(net, seed, offset)[1:]])
    assert_same(train(model, optimizer, 6, losses=odd), twin)
    assert optimizer.stats()["weight/0"] == 0


@each()
def test_with_every_gradient_zero_nothing_moves(make):
    x = torch.zeros(2, requires_grad=True)
    make([x], normalize="gradient").step(lambda: [x @ x, 2 * x @ x])
    assert x.tolist() == [0, 0]


@each()
@pytest.mark.parametrize("factor", [0, -1])
def test_loss_normalisation_names_a_loss_that_is_not_positive(make, factor):
    model = Net()
    optimizer = make(model.parameters(), normalize="loss")
    before, (depth, edges) = snapshot(model, optimizer), losses(model, 0)
    with pytest.raises(ValueError, match=r"positive losses.*'edges'"):
        optimizer.backward({"depth": depth, "edges": factor * edges})
    assert snapshot(model, optimizer) == before


@each()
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
    optimizer = torchmoo.AccGNoQ([x], lr=0.01, max_momentum=0.9, preference=[3, 1])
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
    for bad, message in (({"c": 1}, "names"), ([1, 2], "dict by name"), ({"a": 0}, "above 0")):
        with pytest.raises(ValueError, match=message):
            optimizer.preference = bad
    assert optimizer.preference == {"a": 5, "b": 10}
