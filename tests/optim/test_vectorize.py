"""`vectorize=True` takes one batched backward pass. The default takes a pass for each task."""

import pytest
import torch
from torch import nn

import torchmoo
from examples.benchmarks.reporting import peak_megabytes
from tests.optim.test_models import TRUNKS
from tests.optim.toys import (
    Net,
    assert_same,
    each,
    jacobian,
    losses,
    passes,
    snapshot,
    train,
    twins,
    warnings_of,
)

FORMS = {
    "list": losses,
    "stack": lambda net, seed: torch.stack(losses(net, seed)),
    "vector": lambda net, seed: 1 * torch.stack(losses(net, seed)),
    "absent": lambda net, seed: [None, *losses(net, seed)[1:]],
}


@each("accg_default", "accg_noq")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("trunk", ["batch norm and dropout", "tied", "lstm", "transformer"])
@pytest.mark.filterwarnings("ignore:torchmoo.*second derivative")
def test_one_batched_pass_gives_the_steps_of_the_default(make, form, trunk):
    (model, _), (twin, other) = twins(make, Net(4, TRUNKS[trunk]()))
    optimizer = make(model.parameters(), vectorize=True)
    torch.manual_seed(1)
    assert passes(model, optimizer, 3, losses=FORMS[form]) == 3
    torch.manual_seed(1)
    assert passes(twin, other, 3, losses=FORMS[form]) >= 9
    assert_same(model, twin, 1e-7)


def test_what_cannot_be_batched_is_an_error_that_names_the_option():
    model = Net(3)
    model.trunk.register_forward_hook(
        lambda module, args, output: output.register_hook(lambda g: g * g.norm().item()) and None
    )
    optimizer = torchmoo.AccG(model.parameters(), vectorize=True)
    before = snapshot(model, optimizer)
    with pytest.raises(RuntimeError, match="vectorize=True"):
        train(model, optimizer, 1)
    assert snapshot(model, optimizer) == before


@pytest.mark.parametrize(
    "hook", [lambda g: g / g.norm(), lambda g: g + 0.1], ids=["not finite at zero", "not zero"]
)
def test_by_default_a_hook_on_one_tasks_activation_does_not_reach_the_others(hook):
    def hooked(net, seed):
        outputs = net(torch.ones(3, 4, dtype=torch.float64))
        outputs[0].register_hook(hook)
        return [(output - 1).square().mean() for output in outputs]

    model = Net()
    optimizer = torchmoo.AccG(model.parameters())
    expected = jacobian(model, hooked(model, 0)).norm(dim=1).tolist()
    train(model, optimizer, 1, losses=hooked)
    assert [optimizer.stats()[f"grad_norm/{task}"] for task in range(2)] == pytest.approx(expected)


def test_by_default_a_retained_gradient_is_an_ordinary_tensor():
    model = nn.Sequential(nn.Linear(4, 6), nn.Linear(6, 2))
    x = torch.randn(8, 4)
    retained = []
    for backward in (torchmoo.AccG(model.parameters()).backward, lambda each: sum(each).backward()):
        hidden = model[0](x)
        hidden.retain_grad()
        backward(list((model[1](hidden) - 1).square().mean(0)))
        retained.append(hidden.grad)
    torch.testing.assert_close(*retained)


def test_by_default_frozen_features_are_not_copied_for_each_task():
    features = torch.randn(16, 100, 256)
    query = nn.Parameter(torch.zeros(256))
    head = nn.Linear(256, 6)
    optimizer = torchmoo.AccG([query, *head.parameters()])

    def backward():
        pooled = torch.bmm((features @ query).softmax(1)[:, None], features)[:, 0]
        optimizer.backward(head(pooled).square().mean(0))

    assert peak_megabytes(backward) < features.nbytes / 1e6


@pytest.mark.filterwarnings("error")
def test_anomaly_mode_raises_no_false_alarm():
    model = Net(3)
    optimizer = torchmoo.AccG(model.parameters())
    with torch.autograd.set_detect_anomaly(True):
        assert warnings_of(lambda: train(model, optimizer, 2)) == []
