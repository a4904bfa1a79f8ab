"""With only its parameters, `AccG` or `AccGNoQ` trains every task. So it does with `goals`."""

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss

import torchmoo
from tests import oracle
from tests.optim.toys import Net, assert_same, losses, path, train, twins, warnings_of
from torchmoo import metrics

both = pytest.mark.parametrize("kind", [torchmoo.AccG, torchmoo.AccGNoQ])
ways = pytest.mark.parametrize("way", ["backward", "combine"])


def fit(optimizer, losses_of, steps, decays=True):
    """A torch optimizer gets the sum."""
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps if decays else 1e9)
    for step in range(steps):
        optimizer.zero_grad()
        actual = losses_of(step)
        if isinstance(optimizer, torchmoo.MultiTaskOptimizer):
            optimizer.backward(actual)
        else:
            sum(actual.values() if isinstance(actual, dict) else actual).backward()
        optimizer.step()
        schedule.step()


@both
@pytest.mark.parametrize("decays", [False, True])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_an_easy_and_a_hard_task_are_learnt_in_any_units(kind, decays, unit):
    model = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))

    def errors(size):
        x = torch.randn(size, 4)
        sine, product = model(x).unbind(1)
        return torch.stack([mse_loss(sine, x[:, 0].sin()), mse_loss(product, x[:, 1] * x[:, 2])])

    optimizer = kind(model.parameters())
    units = torch.tensor([1, unit])
    assert warnings_of(lambda: fit(optimizer, lambda _: units * errors(256), 500, decays)) == []
    assert (errors(5000) < torch.tensor([0.05, 0.1])).all()  # A tenth of where they start.


@both
def test_many_tasks_are_all_learnt(kind):
    model = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 12))
    mixing = torch.randn(4, 12) / 2

    def errors(size):
        x = torch.randn(size, 4)
        return (model(x) - (x @ mixing).sin()).square().mean(0)

    start = errors(5000)
    fit(kind(model.parameters()), lambda _: torch.logspace(-4, 4, 12) * errors(64), 500)
    assert (errors(5000) < 0.25 * start).all()


@both
def test_two_data_sets_that_take_turns_are_both_learnt(kind):
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    inputs = pixels.float() / 16, 1 - pixels.float() / 16
    trunk = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU())
    heads = nn.ModuleList([nn.Linear(32, 10), nn.Linear(32, 10)])

    def in_turn(step):
        task = step // 40 % 2
        rows = torch.randint(1300, (32,))
        return {"ab"[task]: cross_entropy(heads[task](trunk(inputs[task][rows])), labels[rows])}

    fit(kind([*trunk.parameters(), *heads.parameters()], 0.05), in_turn, 480)
    for head, data in zip(heads, inputs, strict=True):
        assert (head(trunk(data[1300:])).argmax(1) == labels[1300:]).float().mean() > 0.7


@pytest.mark.slow
@both
@pytest.mark.parametrize("tasks", [2, 6])
def test_the_mean_of_skewed_targets_is_not_biased(kind, tasks):
    mean = nn.Parameter(torch.zeros(tasks))
    claims = 200.0 * (torch.rand(1500, 32, tasks) < 0.005)
    fit(kind([mean], 0.02), lambda step: (mean - claims[step]).square().mean(0), 1500)
    assert mean.mean().item() == pytest.approx(claims.mean().item(), abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        torchmoo.AccG,
        torchmoo.AccGNoQ,
        lambda params: torchmoo.AdamAccG(params, 0.01, goals="all"),
    ],
)
def test_the_rate_of_a_rare_label_is_learnt(make):
    model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2))

    def chances(x):
        return (x[:, :2] - 6.5).sigmoid()  # One in 400.

    def log_losses(step):
        x = torch.randn(32, 4)
        labels = torch.bernoulli(chances(x))
        return binary_cross_entropy_with_logits(model(x), labels, reduction="none").mean(0)

    fit(make(model.parameters()), log_losses, 1200)
    x = torch.randn(20_000, 4)
    assert 0.7 < model(x).sigmoid().mean() / chances(x).mean() < 1.4


@both
@pytest.mark.parametrize("problem", [oracle.Example1(), oracle.Example2()], ids="12")
def test_they_reach_a_pareto_critical_point_of_the_papers_problems(kind, problem):
    x, _ = path(kind, problem, 1000, 0.1)
    assert metrics.criticality(problem, x[-1:]) < (1e-5 if kind is torchmoo.AccG else 3e-3)


@both
@ways
def test_a_loss_that_is_no_goal_is_added_to_the_first_goal(kind, way):
    def apart(net, seed):
        return dict(zip("abc", losses(net, seed), strict=True))

    def added(net, seed):
        a, b, c = losses(net, seed)
        return {"a": a, "c": c + 0.5 * b}

    (model, _), (twin, other) = twins(kind, Net(3))
    optimizer = kind(model.parameters(), goals=["c", "a"], preference={"b": 0.5})
    train(model, optimizer, 10, losses=apart, way=way)
    assert_same(model, train(twin, other, 10, losses=added))
    stats = optimizer.stats()
    assert stats["coefficient/b"] == pytest.approx(0.5 * stats["coefficient/c"])
    assert [row.role for row in optimizer.report().rows.values()] == ["goal", "kept weight", "goal"]


@both
def test_without_any_goal_the_sum_is_the_one_task(kind):
    (model, _), (twin, other) = twins(kind, Net(3))
    train(model, kind(model.parameters(), goals=[]), 5)
    assert_same(model, train(twin, other, 5, losses=lambda *at: [sum(losses(*at))]))


@both
def test_a_goal_that_is_not_among_the_losses_is_named(kind):
    model = Net()
    with pytest.raises(ValueError, match="depht"):
        kind(model.parameters(), goals=["depht"]).backward({"depth": losses(model, 0)[0]})


@both
def test_an_entropy_bonus_beside_a_goal_does_not_stop_the_learning(kind):
    net = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 4))
    rewards = []

    def bandit(step):
        x = torch.randn(128, 4)
        policy = torch.distributions.Categorical(logits=net(x))
        action = policy.sample()
        reward = (action == x.argmax(1)).float()
        rewards.append(reward.mean().item())
        surrogate = -(policy.log_prob(action) * (reward - reward.mean())).mean()
        return {"policy": surrogate, "entropy": -0.01 * policy.entropy().mean()}

    fit(kind(net.parameters(), 0.05, goals=["policy"]), bandit, 400)
    assert sum(rewards[-50:]) / 50 > 0.85  # Chance is 0.25.


@pytest.mark.parametrize("options", [{"backtracking": True}, {"weighting": torch.diagonal}])
def test_backtracking_and_a_weighting_get_the_gradients_as_they_are(options):
    (model, optimizer), (twin, _) = twins(torchmoo.AccG, Net(), lr=0.01, **options)
    other = torchmoo.AccG(twin.parameters(), 0.01, normalize=None, **options)
    assert_same(train(model, optimizer, 40, True), train(twin, other, 40, True), 0)
