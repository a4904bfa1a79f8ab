"""Awkward models. Every method must take the steps of a dense Jacobian by plain autograd."""

import copy

import pytest
import torch
import torch._functorch.config
from functorch.compile import make_boxed_func, nop
from torch import nn
from torch._dynamo.backends.common import aot_autograd
from torch._guards import TracingContext
from torch.utils.checkpoint import checkpoint

import torchmoo
from tests.optim.toys import (
    OPTIMIZERS,
    Net,
    assert_same,
    each,
    flat,
    jacobian,
    losses,
    train,
    twins,
)


class Apply(nn.Module):
    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x):
        return self.function(x, *self.parts)


class Reverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return -gradient


def tied():
    first, second = nn.Linear(6, 6), nn.Linear(6, 6)
    second.weight = first.weight
    return nn.Sequential(nn.Linear(4, 6), first, nn.Tanh(), second)


def self_taught(x, layer):
    with torch.no_grad():
        target = layer(x.flip(0))
    return layer(x).tanh() - target


def hooked(x, layer):
    features = layer(x)
    features.register_hook(lambda gradient: -0.5 * gradient)
    return features


def block():
    return nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(0.3), nn.Tanh())


def convolutions():
    layers = (nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 3, 3, padding=1), nn.Conv2d(3, 6, 2))
    return nn.Sequential(*layers, nn.Flatten()).to(memory_format=torch.channels_last)


TRUNKS = {
    "batch norm and dropout": block,
    "unused": lambda: Apply(lambda x, a, b: a(x), block(), block()),
    "tied": tied,
    "channels_last": convolutions,
    "sparse embedding": lambda: Apply(
        lambda x, e: e((x > 0).sum(1)), nn.Embedding(6000, 6, sparse=True)
    ),
    "lstm": lambda: Apply(lambda x, rnn: rnn(x.T[..., None])[0][-1], nn.LSTM(1, 6)),
    "transformer": lambda: Apply(
        lambda x, first, layer: layer(first(x)[:, None])[:, 0],
        block(),
        nn.TransformerEncoderLayer(6, 2, 8, dropout=0.0),
    ),
    "checkpoint": lambda: Apply(
        lambda x, inner: checkpoint(inner, x, use_reentrant=False), block()
    ),
    "no_grad branch": lambda: Apply(self_taught, nn.Linear(4, 6)),
    "hook": lambda: Apply(hooked, nn.Linear(4, 6)),
    "custom backward": lambda: Apply(lambda x, inner: Reverse.apply(inner(x)), block()),
}

pytestmark = pytest.mark.filterwarnings("ignore:torchmoo.*second derivative")


def train_on_dense_jacobians(make, model, steps):
    """Hide the model from the optimizer behind linear losses with the same values and gradients."""
    params = list(model.parameters())
    optimizer = make(params)
    for seed in range(steps):
        actual = losses(model, seed)
        G = jacobian(model, actual).to(params[0].dtype)
        for row, loss, others in zip(G, actual, torch.eye(len(G)), strict=True):
            linear = row @ torch.cat([p.reshape(-1) for p in params])
            linear = linear - linear.detach() + loss.detach()
            optimizer.backward([linear if mine else None for mine in others])
        optimizer.step()
    return model


@each("accg_default", "accg_noq")
@pytest.mark.parametrize("trunk", TRUNKS)
@pytest.mark.parametrize(("tasks", "closure"), [(2, False), (5, False), (5, True)])
def test_steps_equal_those_of_a_dense_jacobian(make, trunk, tasks, closure):
    (model, optimizer), (twin, _) = twins(make, Net(tasks, TRUNKS[trunk]()))
    torch.manual_seed(1)
    train(model, optimizer, 4, closure)
    torch.manual_seed(1)
    assert_same(model, train_on_dense_jacobians(make, twin, 4), 1e-8)
    assert all(p.grad is None or p.grad.stride() == p.stride() for p in model.parameters())


@each("accg_noq", "accg_noq_default", "accg_default")
@pytest.mark.parametrize("trunk", TRUNKS)
def test_a_step_leaves_the_buffers_and_random_numbers_of_one_plain_pass(make, trunk):
    (model, optimizer), (twin, _) = twins(make, Net(5, TRUNKS[trunk]()), lr=1e-30)
    torch.manual_seed(1)
    train(model, optimizer, 5, closure=True)
    random_state = torch.get_rng_state()
    torch.manual_seed(1)
    for seed in range(5):
        sum(losses(twin, seed)).backward()
    assert torch.equal(random_state, torch.get_rng_state())
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


@each("accg", "accg_noq")
def test_float32_lstm(make):
    (model, optimizer), (twin, _) = twins(make, Net(5, TRUNKS["lstm"](), torch.float32))
    assert_same(train(model, optimizer, 4, True), train_on_dense_jacobians(make, twin, 4), 1e-5)


@each()
@pytest.mark.parametrize("tasks", [2, 5])
def test_a_hook_that_masks_a_gradient_is_honoured(make, tasks, monkeypatch):
    monkeypatch.setattr("torchmoo._optim.jacobian._LARGE", 10)
    model = Net(tasks)
    weight = model.trunk[0].weight
    before = weight.detach().clone()
    weight.register_hook(lambda gradient: gradient.tril())
    train(model, make(model.parameters()), 4, closure=True)
    assert torch.equal(weight == before, torch.ones(6, 4).tril() == 0)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (torchmoo.AdamAccG, {"goals": "all"}),
        (torchmoo.AccG, {"restart": True}),
        (torchmoo.AccG, {"backtracking": True}),
    ],
)
def test_a_model_that_is_handled_in_pieces_takes_the_same_steps(kind, options, monkeypatch):
    (model, optimizer), (twin, other) = twins(kind, Net(3), lr=0.5, weight_decay=0.1, **options)
    train(twin, other, 10, closure=True)
    monkeypatch.setattr("torchmoo._optim.jacobian._LARGE", 6)
    monkeypatch.setattr("torchmoo._optim.base._PART", 7)
    assert_same(train(model, optimizer, 10, closure=True), twin, 1e-9)


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
@each()
def test_a_parameter_listed_twice_moves_once(make):
    (model, _), (twin, other) = twins(make, Net())
    optimizer = make([*model.parameters(), *model.trunk.parameters()])
    assert_same(train(model, optimizer, 3), train(twin, other, 3), 0)


@pytest.mark.filterwarnings("ignore:Using `torch.compile")
@each("accg_default", "accg_noq")
@pytest.mark.parametrize(("tasks", "closure"), [(2, False), (5, False), (5, True)])
def test_a_compiled_model_equals_the_eager_one(make, tasks, closure):
    torch.compiler.reset()
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    model.trunk = torch.compile(model.trunk, backend="aot_eager")
    assert_same(train(model, optimizer, 4, closure), train(twin, other, 4, closure))


@pytest.mark.filterwarnings("ignore:Using `torch.compile")
def test_inductor_with_a_smaller_last_batch_and_backtracking():
    torch.compiler.reset()
    trunk = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Tanh())
    pairs = twins(torchmoo.AccG, Net(2, trunk), lr=5.0, backtracking=True)
    for wrap, (model, optimizer) in zip((torch.compile, lambda net: net), pairs, strict=True):
        forward = wrap(model)
        for size in (8, 8, 5):
            x = torch.linspace(-1, 1, 4 * size, dtype=torch.float64).view(size, 4).sin()
            optimizer.step(lambda f=forward, x=x: [(y - 1).square().mean() for y in f(x)])
    torch.testing.assert_close(pairs[0][0].state_dict(), pairs[1][0].state_dict())


def overwriting(graph, inputs):
    """A compiler of backward passes that spoils the donated buffers, as a fused kernel may."""
    donated = TracingContext.get().fw_metadata.bw_donated_idxs or ()

    def run(*arguments):
        gradients = [part if part is None else part.clone() for part in graph(*arguments)]
        for position in donated:
            arguments[position].data.zero_()
        return gradients

    return make_boxed_func(run)


def test_a_model_compiled_for_one_backward_pass_gives_each_task_its_gradient():
    torch.compiler.reset()
    trunk = nn.Sequential(nn.Linear(4, 6), nn.LayerNorm(6), nn.Tanh(), nn.Linear(6, 6))
    (model, optimizer), (eager, twin) = twins(torchmoo.AccG, Net(2, trunk))
    backend = aot_autograd(fw_compiler=nop, bw_compiler=overwriting)
    model.trunk = torch.compile(model.trunk, backend=backend)
    sum(losses(model, 0)).backward()
    model.zero_grad()
    torch.testing.assert_close(flat(train(model, optimizer, 3)), flat(train(eager, twin, 3)))
    assert torch._functorch.config.donated_buffer


@each(among=OPTIMIZERS)
def test_torchs_settings_stay_as_they_were(make):
    model = Net()
    optimizer = copy.deepcopy(make(model.parameters()))
    optimizer.load_state_dict(optimizer.state_dict())
    train(model, make(model.parameters()), 2)
    assert torch._functorch.config.donated_buffer


class Graphed(torch.autograd.Function):
    """Passes for the function behind `torch.cuda.make_graphed_callables`."""

    __module__ = "torch.cuda.graphs"

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient


def test_a_graphed_callable_is_refused_since_it_reuses_its_memory():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(RuntimeError, match="make_graphed_callables"):
        torchmoo.AccG([x]).backward(Graphed.apply(x).square())
    assert x.grad is None
