"""Short runs of each kind that a scale-invariant rule ruins, and of awkward sets of tasks."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, kl_div

import torchmoo
from examples.benchmarks.problems.conflicts import PolicyGradient
from tests.balance.loops import Loop, both, for_one_pass, loop, once, uneven
from tests.optim.toys import Net, batch, errors


def mlp(inputs, outputs, width=32):
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, outputs))


def beside_the_sum(kind, model, losses, steps, lr=0.01, goals=()):
    """The losses of a large batch, after our run and after Adam's on the sum."""
    actual = []
    for name in (kind, "sum"):
        torch.manual_seed(1)
        run = loop(name, copy.deepcopy(model), lr, goals=goals)
        run.train(steps, lambda net, seed: losses(net, seed, 64), decay=True)
        actual.append(torch.stack(list(losses(run.model, steps, 20_000))).detach())
    return actual


def vae():
    mixing = torch.randn(3, 32)

    def losses(net, seed, size):
        x = (torch.randn(size, 3) @ mixing > 0).float()
        mean, log_variance = net[0](x).chunk(2, 1)
        logits = net[1](mean + torch.randn_like(mean) * (log_variance / 2).exp())
        kl = (mean**2 + log_variance.exp() - 1 - log_variance).sum(1).mean() / 2
        return [32 * binary_cross_entropy_with_logits(logits, x), kl]

    return nn.ModuleList([mlp(32, 6), mlp(3, 32)]), losses


def kl_to_the_start():
    start, teacher = mlp(8, 4), torch.randn(8, 4)

    def losses(net, seed, size):
        x = torch.randn(size, 8)
        ours, theirs = net(x).log_softmax(1), start(x).log_softmax(1).detach()
        kl = kl_div(ours, theirs, log_target=True, reduction="batchmean")
        return [cross_entropy(ours, (x @ teacher).argmax(1)), 0.05 * kl]

    return start, losses


def two_targets(weight, noise=0):
    def losses(net, seed, size):
        x = torch.randn(size, 4)
        targets = x[:, :1] + x[:, 1:2] * torch.tensor([0, 1]) + noise * torch.randn(size, 2)
        first, second = (net(x) - targets).square().mean(0)
        return [first, weight(seed) * second]

    return nn.Linear(4, 1), losses


def a_penalty_that_falls_at_first():
    (model, losses), norms = kl_to_the_start(), lambda net: sum(p.square().sum() for p in net)
    model[0].weight.data *= 8
    return model, lambda net, *rest: [losses(net, *rest)[0], 3e-4 * norms(net.parameters())]


CONFLICTS = {
    "a VAE": vae,
    "a KL to the start": kl_to_the_start,
    "a weight ramped from zero": lambda: two_targets(lambda step: step / 5000),
    "a conflict under noise": lambda: two_targets(lambda step: 0.1, noise=1),
    "a penalty that falls at first": a_penalty_that_falls_at_first,
}


@pytest.mark.slow
@both
@pytest.mark.parametrize("problem", CONFLICTS)
def test_where_losses_conflict_the_users_sum_is_as_low_as_adams(kind, problem):
    ours, plain = beside_the_sum(kind, *CONFLICTS[problem](), steps=600)
    assert ours.sum() < 1.05 * plain.sum()


@both
def test_an_entropy_bonus_does_not_pin_the_policy(kind):
    actual = []
    for name in (kind, "sum"):
        torch.manual_seed(1)
        task = PolicyGradient()
        run = loop(name, task.model, goals=[])
        run.train(250, lambda *_, t=task: t.losses(*t.draw()), decay=True)
        actual.append(task.error())
    assert actual[0] < 1.03 * actual[1]


@both
def test_a_penalty_that_is_added_keeps_its_strength(kind):
    run = loop(kind, nn.ParameterList([torch.zeros(2)]), lr=0.03)
    for step in range(400):
        run.optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / 400)
        run.optimizer.zero_grad()
        (run.combine((run.model[0] - 1).square()) + 0.5 * run.model[0].square().sum()).backward()
        run.optimizer.step()
    # A task with the coefficient c ends at 2c / (2c + 1), and no c is below 1/√2.
    assert run.model[0].mean().item() == pytest.approx(2 / 3, abs=0.03)
    assert run.model[0].min() > 2 - 2**0.5


@both
def test_a_short_run_at_adams_rate_gets_as_far(kind):
    teacher = torch.randn(8, 2, 4)

    def losses(net, seed, size):
        x = torch.randn(4 * size, 8)
        labels = torch.tensordot(x, teacher, 1).argmax(2)
        return list(map(cross_entropy, net(x).chunk(2, 1), labels.T))

    ours, plain = beside_the_sum(kind, mlp(8, 8, 64), losses, steps=40, goals="all")
    assert ours.sum() < 1.25 * plain.sum()


PRESENCE = {
    "always": lambda task, step: True,
    "rare": lambda task, step: task == 1 or step % 5 == 3,
    "late": lambda task, step: task == 1 or step > 100,
    "in turns": lambda task, step: step % 2 == task,
}


@pytest.mark.slow
@both
@pytest.mark.parametrize("pattern", PRESENCE)
@pytest.mark.parametrize("absent", [lambda loss: None, lambda loss: 0 * loss], ids=["None", "0"])
def test_a_task_in_small_units_gains_however_it_comes(kind, pattern, absent):
    def losses(net, seed):
        actual = enumerate(uneven(net, seed))
        return [loss if PRESENCE[pattern](task, seed) else absent(loss) for task, loss in actual]

    model, x, actual = Net(), batch(0, 1, size=2000)[0], []
    for name in (kind, "sum"):
        trained = loop(name, copy.deepcopy(model), 0.02).train(400, losses, decay=True).model
        actual.append(errors(trained, x, x[:, :2].sin())[0])
    assert actual[0] < actual[1] / 2


@pytest.mark.slow
@once
def test_among_a_thousand_tasks_one_in_large_units_does_not_rule(kind):
    units = torch.ones(1000).index_fill(0, torch.tensor(700), 1e5)
    run = loop(kind, nn.ParameterList([torch.zeros(1000)]), lr=1e-4)
    run.train(155, lambda net, seed: units * (net[0] - 1).square())
    lengths = torch.tensor(run.coefficients()) * units
    assert lengths.max() < 1.2 * lengths.min()


def two_heads():
    return nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))


def with_or_without(make, model, is_balanced):
    optimizer = make(model.parameters())
    return Loop(
        model, optimizer, torchmoo.Balancer(optimizer, goals="all") if is_balanced else None
    )


def momentum_sgd(params):
    return torch.optim.SGD(params, 0.02, momentum=0.9)


@pytest.mark.parametrize("graph", [list, for_one_pass])
def test_a_goal_that_starts_solved_is_as_stable_under_sgd_as_on_the_sum(graph):
    start = two_heads()

    def worst_loss(is_balanced):
        torch.manual_seed(1)
        run = with_or_without(momentum_sgd, copy.deepcopy(start), is_balanced)
        warm_up = torch.optim.lr_scheduler.LinearLR(run.optimizer, 1e-3, total_iters=100)
        totals = []

        def losses(net, seed):
            x = torch.randn(64, 4)
            targets = torch.stack([x[:, 0].sin(), start(x)[:, 1].detach()], 1)
            values = (net(x) - targets).square().mean(0)
            totals.append(values.sum().detach())
            return graph(values)

        for step in range(300):
            run.train([step], losses)
            warm_up.step()
        return torch.stack(totals).max()

    assert worst_loss(True) < 2 * worst_loss(False)


@pytest.mark.slow
@pytest.mark.parametrize("graph", [list, for_one_pass])
@pytest.mark.parametrize(
    ("make", "power"), [(momentum_sgd, 1), (lambda params: torch.optim.Adam(params, 0.01), 3)]
)
def test_a_goal_whose_weight_is_ramped_up_ends_about_as_on_the_sum(graph, make, power):
    def errors(net, size):
        x = torch.randn(size, 4)
        return (net(x) - torch.stack([x[:, 0].sin(), x[:, 1] * x[:, 2]], 1)).square().mean(0)

    def ramped(net, step):
        return graph(errors(net, 64) * torch.tensor([1, min(1, (step + 1) / 300) ** power]))

    def final_error(is_balanced, seed):
        torch.manual_seed(seed)
        run = with_or_without(make, two_heads(), is_balanced).train(600, ramped)
        return errors(run.model, 4096).sum()

    ratios = [final_error(True, seed) / final_error(False, seed) for seed in range(3)]
    assert sorted(ratios)[1] < 3


def test_a_coefficient_falls_once_its_loss_has_grown_but_not_for_the_present_batch():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    run = loop("Balancer", nn.ParameterList([x]), 1e-12)

    def gradient(growth):
        run.train(1, lambda net, _: torch.tensor([1, 1e-4 * growth]) * (net[0] - 1).square())
        return -run.model[0].grad[1].item()

    usual = [gradient(1) for _ in range(8)][-1]
    assert usual == pytest.approx(2**0.5, rel=1e-3)  # As long as the other's.
    first, *later = (gradient(100) for _ in range(6))
    assert first == pytest.approx(100 * usual)
    assert max(later) < 3 * usual
    assert gradient(1e8) > gradient(1e8) == pytest.approx(2e4)  # It never falls below 1.
