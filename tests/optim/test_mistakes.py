"""A mistake names its cause, and training goes on as if it had not been made."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchmoo
from tests.optim.toys import (
    Net,
    assert_same,
    batch,
    each,
    few_and_many,
    losses,
    snapshot,
    train,
    twins,
)


def named(model, seed):
    return {f"t{task}": loss for task, loss in enumerate(losses(model, seed))}


def replacing(change):
    def spoiled(model):
        actual = named(model, 9)
        return {**actual, "t1": change(actual["t1"], model)}

    return spoiled


def reentrant(loss, model):
    x = batch(0, 1)[0].requires_grad_()
    return model.heads[1](checkpoint(model.trunk, x, use_reentrant=True)).sum()


BAD_LOSSES = {
    "nan loss": (replacing(lambda loss, _: loss * torch.nan), "loss of task 't1' is not finite"),
    "infinite loss": (replacing(lambda loss, _: loss + torch.inf), "loss of task 't1'"),
    "infinite gradient": (
        replacing(lambda loss, _: (loss - loss.detach()).sqrt()),
        "gradient of task 't1' is not finite",
    ),
    "detached": (replacing(lambda loss, _: loss.detach()), "'t1' is detached"),
    "float": (replacing(lambda loss, _: loss.item()), "'t1' must be a real tensor"),
    "vector": (replacing(lambda loss, _: loss.expand(3)), "'t1' must be a scalar"),
    "foreign": (
        replacing(lambda *_: torch.ones(2, requires_grad=True).sum()),
        "'t1' depends on none",
    ),
    "reentrant": (replacing(reentrant), "use_reentrant=False"),
    "empty": (lambda model: [], "no losses"),
    "summed": (lambda model: sum(losses(model, 9)), "Do not sum"),
    "unnamed": (lambda model: losses(model, 9), "tasks changed"),
    "generator": (lambda model: iter(losses(model, 9)), "sequence of scalars"),
}
ERRORS = (ValueError, TypeError, RuntimeError)


@each()
@few_and_many
def test_bad_losses_are_refused_and_nothing_is_lost(make, tasks):
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    train(model, optimizer, 2, losses=named)
    train(twin, other, 2, losses=named)
    before = snapshot(model, optimizer)
    for spoiled, message in BAD_LOSSES.values():
        with pytest.raises(ERRORS, match=message):
            optimizer.backward(spoiled(model))
        with pytest.raises(ERRORS, match=message):
            optimizer.step(lambda spoiled=spoiled: spoiled(model))
        assert snapshot(model, optimizer) == before

    optimizer.backward(named(model, 2))
    for spoiled, message in BAD_LOSSES.values():
        with pytest.raises(ERRORS, match=message):
            optimizer.backward(spoiled(model))
    optimizer.backward(named(model, 3))
    optimizer.step()
    for seed in (2, 3):
        other.backward(named(twin, seed))
    other.step()
    assert_same(model, twin, 0)


@each()
def test_all_absent_and_detached_inside_a_stack(make):
    model = Net()
    optimizer, (first, second) = make(model.parameters()), losses(model, 0)
    with pytest.raises(ValueError, match="every task is None"):
        optimizer.backward([None, None])
    with pytest.raises(ValueError, match="task 1 is detached"):
        optimizer.backward(torch.stack([first, second.detach()]))


@each()
@few_and_many
def test_mistakes_around_step(make, tasks):
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    before = snapshot(train(model, optimizer, 2), optimizer)

    def plain_backward():
        optimizer.zero_grad()
        loss = sum(losses(model, 9))
        loss.backward()
        return loss

    def failing(error):
        optimizer.backward(losses(model, 9))
        raise error

    plain_backward()
    for closure in (None, plain_backward):
        with pytest.raises(ERRORS, match=r"optimizer\.backward"):
            optimizer.step(closure)
    for error in (KeyError, RuntimeError, KeyboardInterrupt):
        with pytest.raises(error):
            optimizer.step(lambda error=error: failing(error))
    with optimizer.iterate():
        with pytest.raises(RuntimeError, match=r"backward.*iterate"):
            optimizer.backward(losses(model, 9))
        with pytest.raises(RuntimeError, match=r"step.*iterate"):
            optimizer.step()
    assert snapshot(model, optimizer) == before
    optimizer.step(lambda: losses(model, 2))
    assert_same(model, train(twin, other, 3))


@each()
def test_gradients_that_are_not_ready_are_not_applied(make):
    model = Net()
    optimizer, scaler = make(model.parameters()), torch.amp.GradScaler("cpu")
    before = snapshot(model, optimizer)
    with optimizer.no_sync():
        optimizer.backward(losses(model, 0))
    with pytest.raises(RuntimeError, match="no_sync"):
        optimizer.step()
    with pytest.raises(ValueError, match="scaler to every call"):
        optimizer.backward(losses(model, 0), scaler=scaler)
    optimizer.backward(losses(model, 0))
    model.heads[0].bias.grad.fill_(torch.nan)
    with pytest.raises(ValueError, match="after backward"):
        optimizer.step()
    optimizer.zero_grad()
    optimizer.backward([loss * torch.inf for loss in losses(model, 0)], scaler=scaler)
    with pytest.raises(RuntimeError, match=r"scaler\.step"):
        optimizer.step()
    assert snapshot(model, optimizer) == before


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (torchmoo.AccG, {"lr": -1}),
        (torchmoo.AccG, {"lr": float("nan")}),
        (torchmoo.AccG, {"lr": "0.1"}),
        (torchmoo.AccG, {"alpha": 0}),
        (torchmoo.AccG, {"max_momentum": 1.1}),
        (torchmoo.AccG, {"restart": "yes"}),
        (torchmoo.AccG, {"weight_decay": -0.1}),
        (torchmoo.AccG, {"backtracking": 1.0}),
        (torchmoo.AccG, {"backtracking": 0.999999}),
        (torchmoo.AccG, {"normalize": "norm"}),
        (torchmoo.AccG, {"preference": [0, 0]}),
        (torchmoo.AccG, {"preference": 2}),
        (torchmoo.AccG, {"solver": "osqp"}),
        (torchmoo.AccG, {"measure_every": 4}),
        (torchmoo.AccG, {"normalize": "loss"}),
        (torchmoo.AccG, {"vectorize": 1}),
        (torchmoo.AccG, {"goals": "first"}),
        (torchmoo.AccG, {"maximize": True}),
        (torchmoo.AdamAccG, {"maximize": True}),
        (torchmoo.AdamAccG, {"normalize": "gradient"}),
        (torchmoo.AdamAccG, {"solver": "qpth"}),
        (torchmoo.AccG, {"solver": "tracked"}),
        (torchmoo.AccG, {"process_group": "world"}),
        (torchmoo.AccGNoQ, {"switch": -1}),
        (torchmoo.AccGNoQ, {"switch": "later"}),
        (torchmoo.AccGNoQ, {"max_momentum": 0}),
        (torchmoo.AccGNoQ, {"solver": "qpth"}),
        (torchmoo.InertialG, {"momentum": 1}),
        (torchmoo.SteepestDescent, {"restart": True}),
        (torchmoo.AdamAccG, {"betas": (0.9, 1)}),
        (torchmoo.AdamAccG, {"eps": 0}),
        (torchmoo.AdamAccG, {"backtracking": True}),
    ],
)
def test_bad_options_are_named_in_the_constructor_and_in_groups(kind, options):
    a, b = (torch.zeros(1, requires_grad=True) for _ in range(2))
    name = next(iter(options))
    with pytest.raises((ValueError, TypeError), match=name):
        kind([a], **{"lr": 0.1, **options})
    optimizer = kind([a], lr=0.1)
    with pytest.raises(ValueError, match=name):
        optimizer.add_param_group({"params": [b], **options})
    assert len(optimizer.param_groups) == 1


def test_options_are_checked_when_they_are_edited():
    model = Net()
    groups = [{"params": model.trunk.parameters()}, {"params": model.heads.parameters()}]
    optimizer = torchmoo.AccG(groups, lr=0.1, preference=[1, 2, 3])
    with pytest.raises(ValueError, match="3 entries, but there are 2 tasks"):
        optimizer.backward(losses(model, 0))
    optimizer.param_groups[0]["preference"] = [1, 2]
    with pytest.raises(ValueError, match="whole optimizer"):
        optimizer.backward(losses(model, 0))
    with pytest.raises(TypeError, match="real parameters"):
        torchmoo.AccG([torch.zeros(1, dtype=torch.cfloat)], lr=0.1)
