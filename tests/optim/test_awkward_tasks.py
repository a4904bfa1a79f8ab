"""Tasks that are rare, solved, pure noise, only rounding error, or zero for want of labels."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmoo
from examples.applications.pinn import schedule
from examples.benchmarks.problems.awkward import ConvergedTask, NoiseTask, RareLabel
from tests.optim.toys import (
    OPTIMIZERS,
    Net,
    assert_same,
    each,
    flat,
    losses,
    train,
    twins,
    with_exact_norms,
)


def by_backward(make):
    """A method maps parameters and a rate to an optimizer, and to what makes its gradients."""
    return lambda params, lr: (optimizer := make(params, lr), optimizer.backward)


def on_the_sum(params, lr):
    return torch.optim.Adam(params, lr), lambda losses: sum(losses.values()).backward()


ADAM = {"AdamAccG": by_backward(partial(torchmoo.AdamAccG, goals="all"))}
SGD = {"AccG": by_backward(torchmoo.AccG), "AccGNoQ": by_backward(torchmoo.AccGNoQ)}


def trained(kind, method, lr, steps):
    torch.manual_seed(0)
    workload = kind()
    workload.steps = steps
    optimizer, backward = method(list(workload.model.parameters()), lr)
    scheduler = schedule(optimizer, workload.steps)
    for _ in range(workload.steps):
        optimizer.zero_grad()
        backward(workload.losses(*workload.draw()))
        optimizer.step()
        scheduler.step()
    return workload


@pytest.mark.parametrize("name", ADAM | SGD)
def test_a_rare_label_keeps_its_rate(name):
    workload, x = trained(RareLabel, (ADAM | SGD)[name], 0.01, 600), torch.randn(20_000, 8)
    predicted, true = workload.model(x)[:, 0].sigmoid().mean(), workload.chances(x)[:, 0].mean()
    assert 0.6 < predicted / true < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ConvergedTask, NoiseTask])
@pytest.mark.parametrize("name", ADAM | SGD)
def test_a_solved_or_hopeless_task_does_not_hold_the_other_back(kind, name):
    ours = trained(kind, (ADAM | SGD)[name], 0.01 if name in ADAM else 0.1, 400)
    assert ours.error() < 1.25 * trained(kind, on_the_sum, 0.01, 400).error()


@each("accg_default", "accg_noq_default")
@pytest.mark.parametrize("way", ["backward", "combine"])
def test_a_task_of_rounding_error_sits_out_with_one_warning(make, way):
    def fading(net, seed, rounding=None):
        depth, edges = losses(net, seed)
        return {"depth": depth / 2**seed, "wall": rounding and rounding * edges}

    (model, optimizer), (twin, other) = twins(make, Net())
    with pytest.warns(UserWarning, match="'wall' is left out") as said:
        train(model, optimizer, 60, losses=partial(fading, rounding=1e-15), way=way)
    assert len(said) == 1
    assert_same(model, train(twin, other, 60, losses=fading))
    assert torch.equal(flat(model.heads[1]), flat(twin.heads[1]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", ["backward", "combine"])
@pytest.mark.parametrize("scales", [(1e-6, 1), (1, 1e6), (1e-6, 1e6)])
def test_loss_scales_change_nothing_in_float32(way, scales):
    def scaled(net, seed):
        return torch.stack(losses(net, seed)) * torch.tensor(scales)

    (model, optimizer), (twin, other) = twins(torchmoo.AccG, Net(dtype=torch.float32), lr=0.01)
    train(model, optimizer, 60, way=way)
    assert_same(model, train(twin, other, 60, losses=scaled, way=way), 1e-4)


@pytest.mark.filterwarnings("ignore:torchmoo")
@each("accg", "steepest_descent")
@given(st.lists(st.integers(-24, 24), min_size=2, max_size=5), st.integers(1, 4))
def test_our_own_gram_matrix_is_never_refused(make, exponents, size):
    torch.manual_seed(0)
    x = torch.zeros(size, requires_grad=True)
    G = torch.randn(len(exponents), size) * 10.0 ** torch.tensor(exponents)[:, None]
    optimizer = make([x], normalize="gradient")
    for _ in range(3):
        optimizer.step(lambda: G @ x + G[:, 0].abs())
    assert x.isfinite().all()
    assert all(map(math.isfinite, optimizer.stats().values()))


@with_exact_norms
@pytest.mark.parametrize("tasks", [2, 5])
@pytest.mark.parametrize(
    "empty",
    [
        lambda loss: 0 * loss,
        lambda loss: loss.expand(3)[torch.zeros(3, dtype=torch.bool)].sum(),
        lambda loss: torch.tensor(0.0),
        lambda loss: 0.0,
        lambda loss: 0,
    ],
    ids=["0 * output", "masked", "tensor", "float", "int"],
)
def test_a_zero_for_want_of_labels_is_an_absent_task(make, tasks, empty):
    def lacking(net, seed, empty=empty):
        first, *rest = losses(net, seed)
        return [empty(first), *rest]

    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    train(twin, other, 5, losses=partial(lacking, empty=lambda loss: None))
    assert_same(train(model, optimizer, 5, losses=lacking), twin)


@each()
@pytest.mark.parametrize("way", ["backward", "combine"])
def test_names_may_be_left_out_and_join_late(make, way):
    def named(net, seed, listed):
        actual = dict(zip("cab", losses(net, seed), strict=True))
        gone = "a" if seed < 4 else "c" if seed == 6 else ""
        return {k: None if k == gone else v for k, v in actual.items() if listed or k != gone}

    (model, optimizer), (twin, other) = twins(make, Net(3))
    head = flat(model.heads[1])
    train(model, optimizer, 5, losses=partial(named, listed=False), way=way)
    assert torch.equal(flat(model.heads[1]), head) == (optimizer.stats()["weight/a"] == 0)
    train(model, optimizer, range(5, 9), losses=partial(named, listed=False), way=way)
    assert_same(model, train(twin, other, 9, losses=partial(named, listed=True), way=way), 0)
    assert {"weight/a", "weight/b", "weight/c"} <= optimizer.stats().keys()


@each("accg_default", "adam", among=OPTIMIZERS)
def test_a_preference_for_a_name_that_has_not_come_warns_once(make):
    model = Net()
    optimizer = make(model.parameters(), preference={"depht": 2})
    with pytest.warns(UserWarning, match="depht") as said:
        train(model, optimizer, 3, losses=lambda net, seed: {"depth": losses(net, seed)[0]})
    assert len(said) == 1
