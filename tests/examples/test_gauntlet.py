"""A quick part of the gauntlet, on seeds that its published runs do not use."""

import statistics
from dataclasses import replace
from functools import cache

import pytest

from examples.benchmarks import gauntlet
from examples.benchmarks.problems import composed

SEEDS = range(5)
STEPS = 120


def plan_of(seed):
    return replace(composed.plan_from(seed), steps=STEPS)


@cache
def trained(seed, method):
    """At the middle one of its three rates."""
    plan = plan_of(seed)
    _, lr, _ = gauntlet.RATES[plan.optimizer if method == "Balancer" else method]
    return gauntlet.train(plan, method, lr)


@pytest.mark.xdist_group("gauntlet")  # The runs on the sum are shared.
@pytest.mark.filterwarnings("ignore:Detected call of")
@pytest.mark.parametrize("method", gauntlet.OURS)
def test_losses_in_any_units_are_trained_as_an_experts_sum_would_train_them(method):
    outcomes = []
    for seed in SEEDS:
        plan = plan_of(seed)
        summed = trained(seed, gauntlet.nearest(method, plan))
        outcomes.append(gauntlet.compared(plan, trained(seed, method), summed))
    assert min(outcome["least fall"] for outcome in outcomes) > 0.5
    assert statistics.geometric_mean(outcome["ratio"] for outcome in outcomes) < 1.25


def test_the_gauntlet_sees_a_goal_that_is_left_untrained():
    plan = plan_of(0)
    summed = trained(0, "Adam")
    neglected = summed | {"after": [summed["before"][0], *summed["after"][1:]]}
    assert gauntlet.compared(plan, summed, summed) == {"ratio": 1, "least fall": 1}
    assert gauntlet.compared(plan, neglected, summed)["least fall"] == 0


def test_the_plans_cover_the_range_of_ordinary_runs():
    plans = [composed.plan_from(seed) for seed in range(300)]
    goals = [goal for plan in plans for goal in plan.goals]
    assert {len(plan.goals) + plan.has_penalty for plan in plans} == set(range(2, 13))
    assert {goal.kind for goal in goals} == set(composed.KINDS)
    assert {plan.network for plan in plans} == set(composed.NETWORKS)
    assert max(goal.unit for goal in goals) / min(goal.unit for goal in goals) > 1e7


@pytest.mark.slow
def test_the_gauntlet_prints_its_tables(tmp_path, capsys):
    shortest = min(range(50), key=lambda seed: composed.plan_from(seed).steps)
    gauntlet.main(f"--out {tmp_path} --runs 1 --first {shortest}".split())
    summary = capsys.readouterr().out.splitlines()[-len(gauntlet.OURS) :]
    assert [line.split(" | ")[:2] for line in summary] == [[f"| {m}", "0"] for m in gauntlet.OURS]
    assert (tmp_path / "gauntlet.png").exists()
