"""`AccGNoQ` with many tasks needs only G u and the norms, and does not store G."""

from functools import partial

import pytest
import torch

import torchmoo
from tests.optim.test_models import TRUNKS
from tests.optim.toys import (
    Net,
    assert_same,
    batch,
    each,
    errors,
    losses,
    passes,
    train,
    twins,
    warnings_of,
)

both = each("accg_noq", "accg_noq_default")


@pytest.mark.parametrize("tasks", [5, 30])
@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize(("normalize", "expected"), [(None, 8 * 3), ("auto", 8 + 2 * 3)])
def test_the_number_of_passes_ignores_the_tasks(tasks, closure, normalize, expected):
    model = Net(tasks)
    optimizer = torchmoo.AccGNoQ(model.parameters(), 0.01, normalize=normalize)
    train(model, optimizer, 2, closure)
    assert passes(model, optimizer, 8, closure=closure) == expected


def test_estimated_norms_follow_tasks_that_change_scale():
    x = torch.zeros(5, 50, dtype=torch.float64, requires_grad=True)
    optimizer = torchmoo.AccGNoQ([x])
    optimizer.step(lambda: x.sum(1) + 1)
    for _ in range(1500):
        optimizer.step(lambda: torch.tensor([0.2, 0.5, 1.0, 2.0, 5.0]) * x.sum(1))
    weights = torch.tensor([optimizer.stats()[f"weight/{task}"] for task in range(5)])
    assert (x.grad.norm(dim=1) / weights).tolist() == pytest.approx([1] * 5, rel=0.3)


def test_a_gradient_that_leaps_between_measurements_is_measured_at_once():
    model = Net(5)
    optimizer = torchmoo.AccGNoQ(model.parameters(), 0.01)
    train(model, optimizer, 5)
    train(model, optimizer, 1, losses=lambda *at: [1e6 * loss for loss in losses(*at)])
    assert torch.nn.utils.get_total_norm(param.grad for param in model.parameters()) < 10


def test_a_zero_for_want_of_labels_takes_no_weight_from_the_others():
    def lacking(net, seed):
        first, *rest = losses(net, seed)
        return [(seed < 2) * first, *rest]

    model = Net(5)
    optimizer = torchmoo.AccGNoQ(model.parameters(), 0.01)
    train(model, optimizer, 2, losses=lacking)
    for seed in range(2, 7):
        train(model, optimizer, [seed], losses=lacking)
        assert sum(optimizer.stats()[f"weight/{task}"] for task in range(1, 5)) == pytest.approx(1)


@both
def test_a_closure_may_return_losses_that_were_computed_before(make):
    (model, optimizer), (twin, other) = twins(make, Net(5))
    for seed in range(5):
        actual = losses(model, seed)
        optimizer.step(lambda actual=actual: actual)
    assert_same(model, train(twin, other, 5))


@both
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


def test_a_loss_that_is_changed_in_place_after_its_call_counts_as_it_was():
    (model, optimizer), (twin, other) = twins(torchmoo.AccGNoQ, Net(5))
    for net, ours in ((model, optimizer), (twin, other)):
        first = losses(net, 0)
        ours.backward(first)
        if net is model:
            first[0].mul_(100)
        ours.step(lambda net=net: losses(net, 1))
    assert_same(model, twin)


def test_a_graph_that_saved_views_of_parameters_is_let_go():
    x = torch.ones(5, requires_grad=True)
    optimizer = torchmoo.AccGNoQ([x], 0.1)
    for _ in range(10):
        optimizer.backward([entry * entry for entry in x.unbind()])
        optimizer.step()
    assert x.square().sum() < 4


@both
@pytest.mark.parametrize("closure", [True, False])
def test_fused_attention_is_cheap_with_a_closure_and_otherwise_says_so_once(make, closure):
    model = Net(5, TRUNKS["transformer"]())
    optimizer = make(model.parameters(), lr=0.01)
    told = warnings_of(partial(train, model, optimizer, 9, closure))
    assert len(told) == (not closure)
    assert all("each of the 5 tasks" in text and "closure" in text for text in told)
    assert torch.backends.cuda.flash_sdp_enabled()


def test_running_out_of_memory_once_does_not_rule_out_double_backward():
    def fail(gradient):
        raise torch.OutOfMemoryError("out of memory")

    model = Net(5)
    optimizer = torchmoo.AccGNoQ(model.parameters(), lr=0.05, normalize=None)
    train(model, optimizer, 2)
    straining = losses(model, 0)
    straining[0].register_hook(fail)
    with pytest.raises(torch.OutOfMemoryError):
        optimizer.backward(straining)
    assert passes(model, optimizer) == 3


def test_rounding_in_a_very_large_layer_does_not_rule_it_out():
    weight = torch.zeros(2**23, requires_grad=True)
    slopes = torch.rand(4, len(weight)) ** 8
    optimizer = torchmoo.AccGNoQ([weight], lr=1e-6, normalize=None)
    job = partial(train, weight, optimizer, 3, losses=lambda *_: (slopes * weight).sum(1) + 1)
    assert warnings_of(job) == []
