"""The tasks' gradients from one batched backward pass, and the loop that takes over from it."""

import warnings
from unittest import mock

import pytest
import torch
from torch import nn

import torchmoo
from tests.optim.test_models import TRUNKS
from tests.optim.toys import Net, assert_same, each, jacobian, losses, route, train, twins

FORMS = {
    "list": losses,
    "stack": lambda net, seed: torch.stack(losses(net, seed)),
    "vector": lambda net, seed: 1 * torch.stack(losses(net, seed)),
    "absent": lambda net, seed: [None, *losses(net, seed)[1:]],
}


def passes(model, optimizer, **options):
    with mock.patch("torch.autograd.grad", wraps=torch.autograd.grad) as grad:
        train(model, optimizer, 1, **options)
    return grad.call_count


@each("accg", "adam")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("trunk", ["batch norm and dropout", "tied", "lstm", "transformer"])
def test_one_batched_pass_gives_the_steps_of_the_loop(make, form, trunk, monkeypatch):
    (model, optimizer), (twin, other) = twins(make, Net(4, TRUNKS[trunk][0]()))
    torch.manual_seed(1)
    assert [passes(model, optimizer, losses=FORMS[form]) for _ in range(3)] == [1, 1, 1]
    monkeypatch.setattr("torchmoo._autodiff.graph._MOST_BATCHED", 0)
    torch.manual_seed(1)
    assert min(passes(twin, other, losses=FORMS[form]) for _ in range(3)) >= 3
    assert_same(model, twin, 1e-7)


@pytest.mark.parametrize(("rows", "expected"), [(8, 1), (100_000, 3)])
def test_the_choice_goes_by_the_size_of_the_activations_too(rows, expected):
    model, x = nn.Sequential(nn.Linear(4, 6), nn.Linear(6, 3)), torch.randn(rows, 4)
    optimizer = torchmoo.AccG(model.parameters(), 0.1)
    assert passes(model, optimizer, losses=lambda *_: model(x).square().mean(0)) == expected


def test_a_hook_that_cannot_be_batched_is_tried_once():
    (model, optimizer), (twin, other) = twins(torchmoo.AccG, Net(3), lr=0.1)
    norms = []

    def log_norm(module, args, output):
        output.register_hook(lambda gradient: norms.append(gradient.norm().item()))

    model.trunk.register_forward_hook(log_norm)
    assert [passes(model, optimizer) for _ in range(3)] == [4, 3, 3]
    assert len(norms) == 9
    assert_same(model, train(twin, other, [0, 0, 0]))


@pytest.mark.parametrize(
    "hook", [lambda g: g / g.norm(), lambda g: g + 0.1], ids=["not finite at zero", "not zero"]
)
def test_a_hook_on_one_tasks_activation_does_not_reach_the_others(hook):
    def hooked(net, seed):
        outputs = net(torch.ones(3, 4, dtype=torch.float64))
        outputs[0].register_hook(hook)
        return [(output - 1).square().mean() for output in outputs]

    model = Net()
    expected = jacobian(model, hooked(model, 0)).norm(dim=1).tolist()
    train(model, optimizer := torchmoo.AccG(model.parameters(), 0.1), 1, losses=hooked)
    assert [optimizer.stats()[f"grad_norm/{task}"] for task in range(2)] == pytest.approx(expected)


def test_a_loss_that_is_changed_in_place_after_its_call_counts_as_it_was():
    (model, optimizer), (twin, other) = twins(torchmoo.AccGNoQ, Net(5), lr=0.1)
    for net, ours in ((model, optimizer), (twin, other)):
        ours.backward(first := losses(net, 0))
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


@pytest.mark.parametrize(("closure", "expected"), [(True, "forward_mode"), (False, "loop")])
def test_fused_attention_is_cheap_with_a_closure_and_otherwise_says_so_once(closure, expected):
    model = Net(5, TRUNKS["transformer"][0]())
    optimizer = torchmoo.AccGNoQ(model.parameters(), 0.01)
    with warnings.catch_warnings(record=True, action="always") as said:
        train(model, optimizer, 5, closure)
    told = [str(each.message) for each in said if each.category is torchmoo.TorchmooWarning]
    assert route(optimizer) == expected
    assert ["each of the 5 tasks" in text and "closure" in text for text in told] == [True] * (
        not closure
    )
    assert torch.backends.cuda.flash_sdp_enabled()
