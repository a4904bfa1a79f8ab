"""Autocast, 16-bit parameters and GradScaler."""

import pytest
import torch
from torch import nn

from tests.optim.toys import (
    Net,
    assert_same,
    batch,
    each,
    few_and_many,
    flat,
    flat_grad,
    jacobian,
    losses,
    snapshot,
    train,
    twins,
    with_exact_norms,
)


def normalised_net(tasks):
    trunk = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Linear(6, 6), nn.LayerNorm(6))
    return Net(tasks, trunk, torch.float32)


def weights(optimizer):
    return torch.tensor([v for k, v in optimizer.stats().items() if k.startswith("weight/")])


@each()
@few_and_many
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("closure", [False, True])
def test_autocast_gives_the_weighted_gradient_of_its_own_losses(make, tasks, dtype, closure):
    def mixed(net, seed):
        with torch.autocast("cpu", dtype):
            return losses(net, seed)

    (model, optimizer), (twin, other) = twins(make, normalised_net(tasks), normalize=None)
    train(model, optimizer, 3, closure, mixed)
    G = jacobian(model, mixed(model, 3))
    train(model, optimizer, [3], closure, mixed)
    error = flat_grad(model) - weights(optimizer).double() @ G
    assert error.norm() <= 4 * torch.finfo(dtype).eps * G.norm(dim=1).max()

    # Autocast around the optimizer's own calls must not reach its arithmetic.
    with torch.autocast("cpu", dtype, cache_enabled=False):
        train(twin, other, 4, closure, mixed)
    assert_same(model, twin, 0)


@each(baselines=True)
@few_and_many
@pytest.mark.parametrize("head_dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_bfloat16_and_mixed_parameters_follow_float64(make, tasks, head_dtype):
    def cast(net, seed):
        x, y = batch(seed, tasks)
        features = net.trunk(x.to(net.trunk[0].weight.dtype)).to(net.heads[0].weight.dtype)
        return [
            (head(features)[:, 0] - t).square().mean()
            for head, t in zip(net.heads, y.T, strict=True)
        ]

    (model, _), (twin, other) = twins(make, Net(tasks).bfloat16().double())
    model.trunk.bfloat16(), model.heads.to(head_dtype)
    optimizer, start = make(model.parameters()), flat(model)
    train(model, optimizer, 2, True, cast)
    train(twin, other, 2, True, cast)
    torch.testing.assert_close(weights(optimizer), weights(other), atol=0.03, rtol=0)
    assert_same(model, twin, 4 * 2**-9)  # half a bfloat16 digit for each of four roundings
    assert not torch.equal(flat(model), start)
    assert all(p.grad.dtype == p.dtype for p in model.parameters())
    assert all(
        value.dtype != torch.bfloat16
        for state in optimizer.state.values()
        for value in state.values()
        if torch.is_tensor(value)
    )


def scaled_step(model, optimizer, scaler, seed, spoil=None, halves=1):
    for half in range(halves):
        actual = [loss / halves for loss in losses(model, seed)]
        optimizer.backward(spoil(actual) if spoil and not half else actual, scaler=scaler)
    scaler.unscale_(optimizer)
    nn.utils.clip_grad_norm_(model.parameters(), 0.3)
    scaler.step(optimizer)
    scaler.update()


@with_exact_norms
@few_and_many
@pytest.mark.parametrize("scale", [1.0, 2.0**16])
def test_the_loss_scale_changes_nothing(make, tasks, scale):
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    scaler = torch.amp.GradScaler("cpu", init_scale=scale, growth_interval=2)
    for seed in range(5):
        scaled_step(model, optimizer, scaler, seed, halves=2)
        scaled_step(twin, other, torch.amp.GradScaler("cpu", enabled=False), seed)
    assert scaler.get_scale() == 4 * scale
    torch.testing.assert_close(weights(optimizer), weights(other))
    assert_same(model, twin)


@each()
@pytest.mark.parametrize("halves", [1, 2])
@pytest.mark.parametrize("where", ["gradient", "loss"])
@pytest.mark.filterwarnings("error:torchmoo")
def test_an_overflow_skips_the_step_and_leaves_no_trace(make, halves, where):
    def spoil(actual):
        if where == "loss":
            return [actual[0], actual[1] + torch.inf]
        return [actual[0], actual[1].half().float() * 1e4]

    (model, optimizer), (twin, other) = twins(make, Net(dtype=torch.float32))
    scaler, calm = (torch.amp.GradScaler("cpu", init_scale=64.0) for _ in range(2))
    scaled_step(model, optimizer, scaler, 0)
    before = snapshot(model, optimizer)
    scaled_step(model, optimizer, scaler, 9, spoil, halves)
    assert (snapshot(model, optimizer), scaler.get_scale()) == (before, 32)
    scaled_step(model, optimizer, scaler, 1)
    for seed in range(2):
        scaled_step(twin, other, calm, seed)
    assert_same(model, twin, 0)


@each()
def test_the_scaler_rescues_float16_gradients_that_would_underflow(make):
    def tiny(net):
        with torch.autocast("cpu", torch.float16):
            return [1e-9 * loss for loss in losses(net, 0)]

    (model, optimizer), (twin, other) = twins(make, normalised_net(2), normalize="gradient")
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**32)
    optimizer.backward(tiny(model), scaler=scaler)
    scaler.unscale_(optimizer)
    other.backward(losses(twin, 0))
    assert (flat_grad(model) - flat_grad(twin)).norm() < 0.02 * flat_grad(twin).norm()
