"""Steps that need only G u: what they cost, and what tracked weights achieve."""

from unittest import mock

import numpy as np
import pytest
import torch

import torchmoo
from tests import oracle
from tests.optim.toys import (
    Net,
    assert_same,
    batch,
    each,
    errors,
    losses,
    path,
    route,
    train,
    twins,
)
from torchmoo import metrics

cheap = each("accg_noq", "accg_tracked", "adam_tracked")


@cheap
@pytest.mark.parametrize("tasks", [5, 30])
@pytest.mark.parametrize(
    ("closure", "expected", "passes"), [(True, "forward_mode", 1), (False, "double_backward", 3)]
)
def test_the_number_of_passes_ignores_the_tasks(make, tasks, closure, expected, passes):
    model = Net(tasks)
    optimizer = make(model.parameters())
    train(model, optimizer, 2, closure)
    with mock.patch("torch.autograd.grad", wraps=torch.autograd.grad) as grad:
        train(model, optimizer, 8, closure)
    norms_measured = 2 if make.func is torchmoo.AdamAccG else 0
    with_rates = 8 if make.func is torchmoo.AccGNoQ else 4
    assert route(optimizer) == expected
    assert grad.call_count == 8 + with_rates * (passes - 1) + norms_measured


@pytest.mark.parametrize(
    ("tasks", "options", "closure", "expected"),
    [
        (2, {}, True, "forward_mode"),
        (3, {}, False, "stored"),
        (5, {"normalize": "loss"}, True, "forward_mode"),
        (5, {"normalize": "gradient"}, True, "loop"),
        (5, {"backtracking": True}, True, "stored"),
        (5, {"switch": 3}, True, "stored"),
    ],
)
def test_options_choose_the_route(tasks, options, closure, expected):
    model = Net(tasks)
    optimizer = torchmoo.AccGNoQ(model.parameters(), lr=0.05, **options)
    train(model, optimizer, 5, closure)
    assert route(optimizer) == expected


@cheap
def test_a_fast_route_is_checked_again_when_the_graph_changes(make):
    def later_self_taught(net, seed):
        actual = losses(net, seed)
        if seed >= 3:
            with torch.no_grad():
                target = 10 * losses(net, seed + 1)[1]
            actual[1] = (actual[1] + target).abs()
        return actual

    (model, optimizer), (twin, other) = twins(make, Net(3))
    train(model, optimizer, 8, True, later_self_taught)
    assert_same(model, train(twin, other, 8, False, later_self_taught))
    assert route(optimizer) != "forward_mode"


@cheap
def test_a_term_that_spoils_forward_mode_after_a_warm_up_is_caught(make):
    def warming_up(net, seed):
        first, second = losses(net, seed)
        with torch.no_grad():
            target = losses(net, seed + 1)[1]
        return [first, second + (seed > 5) * (second - target) ** 2]

    model = Net()
    optimizer = make(model.parameters())
    train(model, optimizer, 6, True, warming_up)
    assert route(optimizer) == "forward_mode"
    train(model, optimizer, range(6, 20), True, warming_up)
    assert route(optimizer) == "stored"


@cheap
def test_a_closure_may_return_losses_that_were_computed_before(make):
    (model, optimizer), (twin, other) = twins(make, Net(5))
    for seed in range(5):
        actual = losses(model, seed)
        optimizer.step(lambda actual=actual: actual)
    assert_same(model, train(twin, other, 5))


@cheap
def test_overwriting_an_input_between_calls_points_to_no_sync(make):
    (model, optimizer), (twin, other) = twins(make, Net(5))
    x, y = batch(0, 5)
    optimizer.backward(errors(model, x, y))
    with pytest.raises(RuntimeError, match="no_sync"):
        optimizer.backward(errors(model, x.copy_(x.clone()), y))
    optimizer.zero_grad()
    with optimizer.no_sync():
        optimizer.backward([loss / 2 for loss in errors(model, x, y)])
    optimizer.backward([loss / 2 for loss in errors(model, x.copy_(x.clone()), y)])
    optimizer.step()
    assert_same(model, train(twin, other, 1))


def test_an_error_in_a_closure_does_not_rule_out_forward_mode():
    model = Net(5)
    optimizer = torchmoo.AccGNoQ(model.parameters(), lr=0.05)
    train(model, optimizer, 2, closure=True)
    with pytest.raises(RuntimeError, match="shapes"):
        optimizer.step(lambda: model(torch.ones(1, 9, dtype=torch.float64)))
    train(model, optimizer, 1, closure=True)
    assert route(optimizer) == "forward_mode"


def test_tracked_weights_approach_the_qps_on_constant_gradients():
    G = torch.diag(torch.tensor([1.0, 1.2, 1.5, 0.9], dtype=torch.float64))
    expected = G.diagonal() ** -2 / (G.diagonal() ** -2).sum()
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer = torchmoo.AccG([x], lr=0.1, max_momentum=0.9, solver="tracked")
    weights = []
    for _ in range(400):
        optimizer.step(lambda: G @ x)
        weights.append([optimizer.stats()[f"weight/{task}"] for task in range(4)])
    assert np.mean(weights[200:], axis=0) == pytest.approx(expected.tolist(), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_tracked_weights_come_close_to_the_front(seed):
    problem = oracle.Example1(seed)
    x, _ = path(torchmoo.AccG, problem, 600, 0.05, max_momentum=0.9, solver="tracked")
    first, last = metrics.criticality(problem, x[[0, -1]])
    assert last < 0.02 * first


def test_estimated_norms_follow_tasks_that_change_scale():
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer = torchmoo.AccG([x], lr=0.1, max_momentum=0.5, normalize="gradient", solver="tracked")
    optimizer.step(lambda: 1.0 * x)
    for _ in range(800):
        optimizer.step(lambda: torch.tensor([0.01, 0.1, 1.0, 5.0]) * x)
    weights = torch.tensor([optimizer.stats()[f"weight/{task}"] for task in range(4)])
    assert (x.grad / weights).tolist() == pytest.approx([1] * 4, abs=0.01)


@pytest.mark.parametrize(("growth", "followed"), [(0.5, 0.5), (3, 3), (100, 4)])
def test_estimated_norms_follow_the_losses_between_measurements(growth, followed):
    x = torch.ones(30, dtype=torch.float64, requires_grad=True)
    optimizer = torchmoo.AdamAccG([x], lr=0, solver="tracked", normalize="gradient")
    optimizer.step(lambda: x**2)
    for _ in range(100):  # the last task's turn to be measured does not come
        optimizer.step(lambda: (x + growth - 1) ** 2)
    length = x.grad[-1].item() / optimizer.stats()["weight/29"]
    assert length == pytest.approx(growth / followed, rel=1e-3)


def test_a_task_that_cannot_fall_does_not_take_all_the_weight():
    x = torch.zeros(10, requires_grad=True)
    optimizer = torchmoo.AccG([x], lr=0.1, max_momentum=0.9, solver="tracked")
    for _ in range(400):
        optimizer.step(lambda: torch.arange(10).clamp(max=1) * x + 1)
    assert 0.1 < optimizer.stats()["weight/0"] < 0.6


def test_rounding_in_a_very_large_layer_rules_out_no_route():
    weight = torch.zeros(2**24, requires_grad=True)
    slopes = torch.rand(2, len(weight)) ** 8
    optimizer = torchmoo.AccGNoQ([weight], lr=1e-6)
    for _ in range(4):
        optimizer.step(lambda: (slopes * weight).sum(1) + 1)
    assert route(optimizer) == "forward_mode"
