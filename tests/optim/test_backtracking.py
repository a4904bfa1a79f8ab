import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchmoo
from tests import oracle
from tests.optim import toys
from tests.optim.toys import PAPER, Net, assert_same, batch, errors, losses, path, snapshot, twins

each = toys.each(*PAPER)


@pytest.mark.parametrize("shrink", [True, 0.8])
@pytest.mark.parametrize("method", PAPER)
def test_iterates_equal_the_oracle(method, shrink):
    problem = oracle.Example1()
    actual, optimizer = path(PAPER[method], problem, 20, 20.0, backtracking=shrink)
    expected = oracle.iterates(problem, method, 20, 20.0, backtracking=shrink)
    np.testing.assert_allclose(actual, expected, atol=1e-9, rtol=0)
    assert 0.5 / problem.lipschitz <= optimizer.stats()["step_size"] < 20


@pytest.mark.parametrize("method", PAPER)
def test_weight_decay_counts_in_the_test(method):
    problem = oracle.Quadratics()
    actual, _ = path(PAPER[method], problem, 15, 9.0, backtracking=0.9, weight_decay=2.0)
    expected, _ = path(
        PAPER[method], problem, 15, 9.0, lambda x: problem(x) + x @ x, backtracking=0.9
    )
    np.testing.assert_allclose(actual, expected, atol=1e-9, rtol=0)


def test_rounding_at_the_solution_leaves_the_step_size_alone():
    problem = oracle.Quadratics()
    _, optimizer = path(torchmoo.AccG, problem, 600, problem.step, backtracking=True, restart=True)
    assert optimizer.stats()["criticality"] < 1e-6
    assert optimizer.stats()["step_size"] == problem.step


@each
def test_trials_replay_dropout_and_leave_the_traces_of_one_pass(make):
    trunk = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(0.5))
    (model, optimizer), (twin, _) = twins(make, Net(trunk=trunk), lr=50.0, backtracking=True)
    masks = []
    model.trunk.register_forward_hook(lambda module, args, output: masks.append(output == 0))

    torch.manual_seed(1)
    optimizer.step(lambda: losses(model, 0))
    after_step = torch.get_rng_state()
    torch.manual_seed(1)
    losses(twin, 0)

    assert len(masks) > 3
    assert all(torch.equal(mask, masks[0]) for mask in masks)
    assert torch.equal(after_step, torch.get_rng_state())
    assert all(map(torch.equal, model.buffers(), twin.buffers()))


@each
def test_a_closure_may_accumulate_and_call_backward_itself(make):
    (model, optimizer), (twin, other) = twins(make, Net(), lr=50.0, backtracking=True)
    x, y = batch(0, 2)

    def in_halves():
        optimizer.zero_grad()
        for half in (slice(4), slice(4, 8)):
            optimizer.backward([loss / 2 for loss in errors(model, x[half], y[half])])
        return "mine"

    for _ in range(4):
        assert optimizer.step(in_halves) == "mine"
        other.step(lambda: errors(twin, x, y))
    assert_same(model, twin)


@each
@pytest.mark.parametrize("fault", ["nan", "rising", "exception"])
def test_giving_up_restores_everything(make, fault):
    (model, optimizer), (twin, other) = twins(make, Net(), backtracking=True)
    toys.train(model, optimizer, 2, closure=True)
    before, calls = snapshot(model, optimizer), []

    def closure():
        calls.append(1)
        if len(calls) == 1:
            return losses(model, 2)
        if fault == "exception":
            raise RuntimeError("gave up early")
        return [loss + (torch.nan if fault == "nan" else 1e30) for loss in losses(model, 2)]

    with pytest.raises(RuntimeError, match="gave up"):
        optimizer.step(closure)
    assert snapshot(model, optimizer) == before
    optimizer.step(lambda: losses(model, 2))
    assert_same(model, toys.train(twin, other, 3, closure=True), 0)


def test_trials_under_autocast_see_the_moved_parameters():
    model = Net(dtype=torch.float32)
    start, seen = copy.deepcopy(model), []
    optimizer = torchmoo.AccG(model.parameters(), lr=50.0, backtracking=True)
    with torch.autocast("cpu", torch.bfloat16):
        optimizer.step(lambda: seen.append(losses(model, 0)) or seen[-1])
    assert seen[1][0] != seen[0][0]
    assert sum(losses(model, 0)) < sum(losses(start, 0))


def test_what_cannot_be_replayed_is_refused():
    model = Net()
    optimizer = torchmoo.AccG(model.parameters(), lr=1.0, backtracking=True)
    before = snapshot(model, optimizer)
    optimizer.backward(losses(model, 0))
    with pytest.raises(RuntimeError, match=r"needs step\(closure\)"):
        optimizer.step()
    with pytest.raises(RuntimeError, match="inside the closure"):
        optimizer.step(lambda: losses(model, 0))
    optimizer.zero_grad()

    def clipping():
        optimizer.backward(losses(model, 0))
        nn.utils.clip_grad_norm_(model.parameters(), 0.01)

    with pytest.raises(RuntimeError, match="clipping"):
        optimizer.step(clipping)
    with pytest.raises(ValueError, match="GradScaler"):
        optimizer.backward(losses(model, 0), scaler=torch.amp.GradScaler("cpu"))
    assert snapshot(model, optimizer) == before


def test_a_rate_that_the_closure_sets_is_the_one_that_is_tested():
    x = torch.tensor(3.0, requires_grad=True)
    optimizer = torchmoo.SteepestDescent([x], 0.01, backtracking=True)
    optimizer.step(lambda: optimizer.param_groups[0].update(lr=10.0) or [x**2])
    assert optimizer.stats()["step_size"] == 10 / 32  # the first halving below 1/L
    assert x.item() == pytest.approx(3 - 6 * 10 / 32)


@pytest.mark.filterwarnings("ignore:Using `torch.compile")
def test_a_compiled_head_that_joins_late_updates_its_statistics_once_a_step():
    heads = [nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 1)) for _ in range(2)]
    params, x = [p for head in heads for p in head.parameters()], torch.randn(8, 4)
    optimizer = torchmoo.AccG(params, 9.0, backtracking=True)
    for count in (1, 2, 2):
        some = heads[:count]
        closure = lambda s=some: {f"{i}": h(x).square().mean() for i, h in enumerate(s)}  # noqa: E731
        optimizer.step(torch.compile(closure, backend="eager"))
    torch.compiler.reset()
    assert [head[0].num_batches_tracked.item() for head in heads] == [3, 2]


def test_a_cpu_that_may_round_its_products_does_not_shrink_the_step():
    """`set_float32_matmul_precision("medium")` allows bfloat16, which only some processors have."""

    def step_size(is_rounded):
        torch.manual_seed(0)
        x, A, b = torch.zeros(8, requires_grad=True), torch.randn(2, 30, 8), torch.randn(2, 30)
        optimizer = torchmoo.AccG([x], 1.0, backtracking=True, restart=True)

        def closure():
            error = (x.bfloat16().float() - x).detach()
            return (A @ (x + is_rounded * error) - b).square().mean(1)

        for _ in range(150):
            optimizer.step(closure)
        return optimizer.stats()["step_size"]

    exact = step_size(False)
    assert step_size(True) < exact / 4
    setting = torch.backends.mkldnn.matmul
    before, setting.fp32_precision = setting.fp32_precision, "bf16"
    try:
        assert step_size(True) >= exact / 2
    finally:
        setting.fp32_precision = before
