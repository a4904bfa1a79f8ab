"""The rule on scripted numbers, without a network."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchmoo._balance import saving
from torchmoo._balance.rule import Reading, Rule

E = np.eye(4) + 1e-3  # nearly at right angles, on shared parameters


def driven(steps, losses, gradients, rule=None):
    """``losses`` and ``gradients`` map a step to one entry for each task."""
    rule = rule or Rule()
    for step in range(rule.steps, rule.steps + steps):
        values = dict(enumerate(losses(step)))
        preference, readings = dict.fromkeys(values, 1.0), {}
        for task in rule.to_read(preference)[:1] if rule.steps >= rule.due else ():
            gradient = gradients(step)[task]
            readings[task] = Reading(float(np.linalg.norm(gradient)), gradient)
        rule.update(tuple(values), values, readings, preference)
    return rule


def factors(rule):
    return np.array(list(rule.factors.values()))


@given(st.lists(st.floats(-6, 6), min_size=1, max_size=4))
def test_units_are_undone_and_the_length_is_the_sums(exponents):
    units = 10.0 ** np.array(exponents)
    rule = driven(160, lambda _: units, lambda _: units[:, None] * E[: len(units)])
    lengths = factors(rule) * units
    assert lengths == pytest.approx(np.full(len(units), math.hypot(*units) / len(units) ** 0.5))


def test_balance_comes_gradually_from_the_users_weights():
    rule, ratios = Rule(), []
    for _ in range(170):
        driven(1, lambda _: [1, 1000], lambda _: [E[0], 1000 * E[1]], rule)
        ratios.append(rule.factors[0] / rule.factors[1])
    assert np.log(ratios) == pytest.approx(np.log(1000) * np.minimum(np.arange(1, 171) / 150, 1))


SIGNS = {
    "opposed gradients": (lambda k: [1, 0.1], [E[0], -0.1 * E[0]]),
    "a weak angle that lasts": (lambda k: [1, 0.1], [E[0], 0.1 * (E[1] - 0.45 * E[0])]),
    "a loss that rises from its start": (lambda k: [1, 1e-4 * (k + 1)], [E[0], 1e-4 * E[1]]),
    "a bonus": (lambda k: [1, -0.01], [E[0], 1e-3 * E[1]]),
    "a loss that starts solved": (lambda k: [1, 1e-4], [E[0], 1e-2 * E[1]]),
    "a sum that rises again": (lambda k: [1 + (k > 200), 0.1], [E[0], 0.1 * E[1]]),
}


@pytest.mark.parametrize("sign", SIGNS)
def test_each_sign_of_a_conflict_gives_exactly_the_sum_and_ends_the_readings(sign):
    losses, gradients = SIGNS[sign]
    rule = driven(400, losses, lambda _: gradients)
    assert factors(rule).tolist() == [1, 1]
    assert rule.to_read({0: 1, 1: 1}) == []


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_third_task_is_balanced_against_a_pair_that_keeps_its_weights(unit):
    gradients = [E[0], 0.01 * (E[1] - E[0]), unit * E[2]]
    rule = driven(400, lambda k: [1, 1e-4 * min(k + 1, 50), unit], lambda _: gradients)
    main, regulariser, third = factors(rule)
    assert main == regulariser
    assert third * unit / main == pytest.approx(1, rel=0.01)


def test_a_weak_angle_proves_nothing_while_the_smaller_loss_still_falls():
    gradients = SIGNS["a weak angle that lasts"][1]
    rule = driven(400, lambda k: [1, 1 / (10 + k)], lambda _: gradients)
    assert rule.factors[1] > 5 * rule.factors[0]


def test_a_bonus_follows_the_task_whose_parameters_it_shares():
    actor, critic, entropy = np.array([[1, 1, 1, 0], [100, -100, 0, 100], [0.1, -0.1, 0.1, 0]])
    rule = driven(300, lambda _: [1, 100, -0.01], lambda _: [actor, critic, entropy])
    assert rule.factors[2] == rule.factors[0] > 50 * rule.factors[1]


@pytest.mark.parametrize(("own_fall", "others_fall"), [(1, 1000), (10, 3), (10, 1000)])
def test_a_tie_ends_only_when_both_have_fallen(own_fall, others_fall):
    def losses(k):
        late = k > 50
        return [1000 / others_fall**late, 0.01 if k < 5 else 1 / own_fall**late]

    rule = driven(400, losses, lambda _: [100 * E[0], E[1]])
    assert (rule.factors[1] > 1) == ((own_fall, others_fall) == (10, 1000))


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_late_task_starts_at_the_users_weight(unit):
    def losses(k):
        return [1, 10, unit * (k >= 300)]

    rule = driven(303, losses, lambda _: [E[0], 10 * E[1], unit * E[2]])
    assert rule.factors[0] / rule.factors[1] == pytest.approx(10)
    assert rule.factors[2] / rule.factors[1] == pytest.approx(1, rel=0.25)


@given(st.lists(st.lists(st.floats(width=32), min_size=3, max_size=3), min_size=5, max_size=40))
def test_any_losses_leave_finite_factors_and_a_state_that_survives_json(rows):
    def gradients(k):
        return np.nan_to_num(rows[k - 1], posinf=1, neginf=1)[:, None] * (E[:3] - 0.4)

    rule = driven(len(rows) - 2, rows.__getitem__, gradients)
    copy = saving.loaded(json.loads(json.dumps(saving.saved(rule))))
    for each in (rule, copy):
        driven(2, rows.__getitem__, gradients, each)
    assert copy.factors == rule.factors
    assert all(0 < factor < math.inf for factor in rule.factors.values())


def test_the_state_grows_no_faster_than_the_tasks():
    def size(tasks):
        rows = np.random.default_rng(0).normal(size=(tasks, 64))
        rule = Rule()
        for _ in range(40):  # enough readings to fill the store of samples
            rule.due = 0
            driven(1, lambda _: [1.0] * tasks, lambda _: rows, rule)
        return len(json.dumps(saving.saved(rule)))

    assert size(1000) < 10 * size(100)
