"""A task that the weights leave untrained is named, and `report()` works on every optimizer."""

from functools import partial

import pytest
import torch
from matplotlib import pyplot
from torch import nn

import torchmoo
from examples.paper import experiments
from tests.optim.toys import PAPER, Net, each, losses, saved_and_loaded, train, warnings_of


def two_heads():
    return nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))


def easy_and_hard(model, seed, size=64):
    a, b = model(x := torch.randn(size, 4)).unbind(1)
    return {
        "sine": (a - x[:, 0].sin()).square().mean(),
        "product": (b - x[:, 1] * x[:, 2]).square().mean(),
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("way", ["backward", "combine"])
def test_the_starved_task_is_named_once_and_the_remedy_trains_it(seed, way):
    for normalize in (None, "gradient"):
        torch.manual_seed(seed)
        model = two_heads()
        optimizer = torchmoo.AccG(model.parameters(), 0.05, max_momentum=0.9, normalize=normalize)
        told = warnings_of(partial(train, model, optimizer, 400, losses=easy_and_hard, way=way))
        left, report = easy_and_hard(model, 0, 5000)["product"], optimizer.report()
        assert (left > 0.3, left < 0.1) == (normalize is None, normalize is not None)
        for texts in (told, report.findings):
            assert len(texts) == (normalize is None)
            assert all("'product'" in t and "'sine'" not in t and "normalize=" in t for t in texts)


def test_a_resumed_run_knows_where_its_losses_began():
    model = two_heads()
    first, second = (PAPER["accg"](model.parameters(), 0.05, max_momentum=0.9) for _ in range(2))
    train(model, first, 100, losses=easy_and_hard)
    second.load_state_dict(saved_and_loaded(first.state_dict()))
    assert "Too few steps" in str(second.report())
    assert len(warnings_of(partial(train, model, second, 250, losses=easy_and_hard))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", PAPER)
@pytest.mark.parametrize("example", [experiments.FIRST, experiments.SECOND], ids="12")
def test_the_papers_experiments_stay_quiet(method, example):
    for start in example.problem.starts(4):
        optimizer = PAPER[method]([x := start.clone().requires_grad_()], example.lr)
        step = partial(optimizer.step, partial(example.problem, x))
        assert warnings_of(lambda step=step: [step() for _ in range(250)]) == []
        assert str(optimizer.report()).endswith("No findings.")


@pytest.mark.parametrize(
    ("second", "starved"),
    [
        (lambda x, step: 9 + x[1], True),
        (lambda x, step: 9 * 0.997**step + x[1], False),  # it is still falling
        (lambda x, step: (9 if step < 9 else 1) + x[1], False),  # it has been learnt
        (lambda x, step: -9 + x[1], False),  # it has no share of its first loss
    ],
)
def test_a_task_without_weight_is_starved_only_if_it_has_stopped_high(second, starved):
    x = torch.tensor([1.0, 0.0], requires_grad=True)
    optimizer = torchmoo.AccG([x], 0.01, max_momentum=0.5, weighting=lambda gram: [1, 0])
    job = partial(train, x, optimizer, 300, losses=lambda x, step: [x[0] ** 2, second(x, step)])
    assert len(warnings_of(job)) == starved


@each()
def test_a_report_has_the_mean_losses_and_coefficients(make):
    model, seen = Net(3), []
    optimizer = make(model.parameters())
    assert optimizer.report().rows == {}
    for seed in range(8):
        values = [loss.item() for loss in losses(model, seed)]
        train(model, optimizer, [seed])
        seen.append([values, [optimizer.stats()[f"coefficient/{task}"] for task in range(3)]])
    report, (means, coefficients) = optimizer.report(), torch.tensor(seen).double().mean(0).tolist()
    assert [row.mean for row in report.rows.values()] == pytest.approx(means)
    assert list(report.weights.values()) == pytest.approx(coefficients)
    figure = report.plot()
    assert len(figure.axes[0].lines) == 3
    pyplot.close(figure)
