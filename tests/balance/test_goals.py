"""`goals`: the formula against closed forms, and what a user may give."""

import copy
import enum
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchmoo
from tests.balance.loops import Loop, both, for_one_pass, loop, once, twins, uneven
from tests.optim.toys import Net, assert_same, flat, flat_grad, jacobian
from torchmoo._balance.saving import checkpoint_text, read_checkpoint, state_text
from torchmoo._balance.state import BalanceState

pytestmark = pytest.mark.filterwarnings("error:torchmoo")


def still(kind, size=3, **options):
    """A run so slow that its losses and gradients stay as they are."""
    return loop(kind, nn.ParameterList([torch.zeros(size, dtype=torch.float64)]), 1e-12, **options)


def named(net, seed):
    return dict(zip("abc", uneven(net, seed), strict=False))


@once
@given(st.lists(st.floats(-9, 8), min_size=3, max_size=3))
def test_with_exact_gradients_the_coefficients_are_the_formulas(kind, exponents):
    units, targets = 10 ** torch.tensor(exponents).double(), torch.tensor([0.1, 1, 30]).double()
    run = still(kind).train(6, lambda net, _: units * (net[0] - targets) ** 2)
    losses, norms = units * targets**2, 2 * units * targets
    expected = losses**0.75 / norms**1.75
    expected *= norms.norm() / (expected * norms).norm()
    assert run.coefficients() == pytest.approx(expected.tolist(), rel=1e-6)


@once
@pytest.mark.parametrize("floor", ["noisy", "negative"])
def test_goals_at_a_floor_get_gradients_of_one_length(kind, floor):
    def losses(net, seed):
        offsets = torch.tensor([1e3, 1.0]) * (torch.rand(2) + 1 if floor == "noisy" else -1)
        return net[0] * torch.tensor([1, 0.01]) + offsets

    first, second = still(kind, 2).train(1500, losses).coefficients()
    # The formula for exact gradients would give 100 / 10 ** 0.75.
    assert second / first == pytest.approx(100, rel=0.25 if floor == "noisy" else 1e-6)


@once
@pytest.mark.parametrize("unit", [1e-9, 1e8])
def test_a_goals_units_do_not_matter(kind, unit):
    def errors(unit):
        torch.manual_seed(0)
        factors = torch.tensor([unit, 1e-3])
        run = loop(kind, Net(), 0.02)
        run.train(400, lambda *given: factors * torch.stack(uneven(*given)), decay=True)
        return sum(torch.stack(uneven(run.model, seed)) for seed in range(-9, 0)).tolist()

    assert errors(unit) == pytest.approx(errors(1), rel=0.5)


@both
def test_other_losses_keep_their_weight_next_to_the_first_goal(kind):
    run = loop(kind, Net(3), goals=["b", "a"], preference={"b": 0.5}).train(40, named)
    a, b, c = run.coefficients()
    assert (c / b, a > 100 * b) == (pytest.approx(2), True)
    run.balancer.goals = ["a", "b"]
    a, b, c = run.coefficients()
    assert (c, a > 100 * b) == (a, True)


@once
def test_a_loss_that_is_raised_with_the_first_goal_counts_toward_the_gradients_size(kind):
    units = torch.tensor([1e-3, 1, 1]).double()
    run = still(kind, goals=[0, 1]).train(6, lambda net, _: units * (net[0] - 1) ** 2)
    first, second, kept = run.coefficients()
    assert (kept, first / second) == (first, pytest.approx(1000))
    assert flat_grad(run.model).norm() == pytest.approx((2 * units).norm())


@once
def test_goals_that_take_turns_count_as_noisy(kind):
    def losses(net, seed):
        both = net[0] * torch.tensor([1, 0.01]) + torch.tensor([1e3, 1.0])
        return {name: loss for name, loss in zip("ab", both, strict=True) if "ab"[seed % 2] == name}

    first, second = still(kind, 2).train(100, losses).coefficients()
    assert second / first == pytest.approx(100)


def test_the_keys_of_a_dict_are_a_list_of_goals():
    assert loop("Balancer", Net(), goals={"b": 1, "a": 2}.keys()).balancer.goals == ("b", "a")


def test_a_checkpoints_preference_holds_with_a_warning():
    run, saved = loop("Balancer", Net(), preference=[1, 0]), loop("Balancer", Net()).train(1)
    with pytest.warns(UserWarning, match=r"preference=None.*\(1, 0\)"):
        run.optimizer.load_state_dict(saved.optimizer.state_dict())
    assert run.balancer.preference is None


@both
@pytest.mark.parametrize("goals", [[], [1]])
def test_no_goal_or_one_is_exactly_the_sum_in_every_step(kind, goals):
    run = loop(kind, Net(), goals=goals)
    for seed in range(70):
        plain, before = jacobian(run.model, [sum(uneven(run.model, seed))])[0], flat(run.model)
        assert torch.equal(flat_grad(run.train([seed]).model), plain)
        assert not torch.equal(flat(run.model), before)


@both
def test_goals_may_be_assigned_between_steps_and_are_saved(kind):
    run = loop(kind, Net(), goals=[]).train(20)
    run.balancer.goals = torch.tensor([1, 0, 1])
    first, second = run.train(3).coefficients()
    assert first > 100 * second
    resumed = loop(kind, Net(), goals=None)
    resumed.optimizer.load_state_dict(run.optimizer.state_dict())
    assert resumed.balancer.goals == (1, 0)
    run.balancer.goals = []
    assert run.coefficients() == [1, 1]


@both
def test_a_checkpoints_goals_hold_with_a_warning_unless_it_has_none(kind):
    def resumed(saved):
        run = loop(kind, Net())
        run.optimizer.load_state_dict(
            loop(kind, Net(), goals=saved, preference=[1, 2]).train(3).optimizer.state_dict()
        )
        return run.balancer.goals

    assert resumed(None) == "all"
    with pytest.warns(UserWarning, match=r"checkpoint has goals=\(\).*assign"):
        assert resumed([]) == ()


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goals": ["a", "typo"]}, r"names \['typo'\].*\['a', 'b'\].*pass None"),
        ({"goals": [0, 1]}, r"names \[0, 1\]"),
        ({"goals": "a"}, "a list"),
        ({"goals": {"a", "b"}}, "a list"),
        ({"goals": [-1]}, "positions from 0"),
        ({"goals": [True, False]}, "positions"),
        ({"goals": ["a", 1]}, "goals must be"),
        ({"goals": ["a", "b"], "limits": {"b": 1}}, "'b' cannot be a goal and have a limit"),
    ],
)
def test_bad_goals_are_refused_before_any_step(kind, options, message):
    before = flat(model := Net())
    with pytest.raises(ValueError, match=message):
        loop(kind, model, **options).train(1, named)
    assert torch.equal(flat(model), before)


@both
def test_without_goals_limits_or_a_preference_the_first_combine_in_training_says_what_to_give(kind):
    run = loop(kind, Net(), goals=None)
    with torch.no_grad():
        losses = named(run.model, 0)
        assert run.combine(losses).item() == pytest.approx(sum(losses.values()).item())
    with pytest.raises(ValueError, match=r"""A goal is a loss.*goals="all".*goals=\['a', 'b'\]"""):
        run.train(1, named)
    run.balancer.goals = []
    assert run.train(1, named).coefficients() == [1, 1]


@both
def test_goals_that_do_not_fit_are_refused_and_the_old_ones_stay(kind):
    run = loop(kind, Net()).train(2)
    with pytest.raises(ValueError, match=r"names \[2\]"):
        run.balancer.goals = [0, 2]
    assert run.balancer.goals == "all"


@once
def test_members_of_an_enum_are_the_names_that_they_stand_for(kind):
    names = enum.Enum("Names", {"FIRST": "a", "SECOND": "b"}, type=str)
    model = Net()
    twin = loop(kind, copy.deepcopy(model), goals=["a", "b"], preference={"a": 2}).train(5, named)
    run = loop(kind, model, goals=list(names), preference={names.FIRST: 2})
    run.train(5, lambda *given: dict(zip(names, uneven(*given), strict=True)))
    assert (run.balancer.stats(), run.snapshot()) == (twin.balancer.stats(), twin.snapshot())


@once
@pytest.mark.parametrize("by_name", [False, True])
def test_a_tensor_of_one_number_counts_as_that_number(kind, by_name):
    run, twin = twins(kind, Net())
    for each, numbers in ((run, torch.tensor([[2.0], [0.5]]).unbind()), (twin, (2.0, 0.5))):
        each.balancer.preference = dict(zip("ab", numbers, strict=True)) if by_name else numbers
        each.train(5, named if by_name else uneven)
    assert_same(run.model, twin.model, 0)


def regression(losses_of, steps, balanced=True, lr=0.02):
    """Two linear tasks with parameters of their own, under SGD with clipping."""
    torch.manual_seed(0)
    weights, truth = torch.zeros(2, 8, requires_grad=True), torch.randn(2, 8)
    optimizer = torch.optim.SGD([weights], lr)
    run = Loop(None, optimizer, torchmoo.Balancer(optimizer, goals="all") if balanced else None)
    for step in range(steps):
        optimizer.zero_grad()
        x = torch.randn(32, 8)
        run.combine(for_one_pass(losses_of(step, truth, x @ (weights - truth).T))).backward()
        nn.utils.clip_grad_norm_([weights], 5.0)
        optimizer.step()
        yield (weights[0] - truth[0]).square().sum().item(), not weights.grad[1].any()


def test_a_goal_in_small_units_is_learnt_again_after_a_shift():
    def losses(step, truth, errors):
        if step == 400:
            truth.normal_(std=3)
        return (errors + 0.3 * torch.randn(32, 2)).square().mean(0) * torch.tensor([1e-3, 1])

    errors = [error for error, _ in regression(losses, 1200)]
    assert errors[-1] < 0.01 * errors[401]


def test_a_wild_batch_in_a_probe_does_not_silence_its_goal():
    def late_error(wild_step):
        def losses(step, truth, errors):
            truth += 0.01 * torch.randn(2, 8)
            noise = 0.3 * torch.randn(32, 2)
            noise[0, 0] += 3000 * (step == wild_step)
            return (errors + noise).square().mean(0)

        errors, is_probe = zip(*regression(losses, 900), strict=True)
        return sum(errors[500:]), is_probe.index(True, 300)

    calm, probe = late_error(None)
    assert late_error(probe)[0] < 1.5 * calm


numbers = st.floats(-1e300, 1e300) | st.sampled_from([0.0, 5e-324, math.nan, math.inf])


@given(st.lists(st.tuples(*[numbers] * 4), max_size=30), st.sampled_from([(), "all", (2, 0)]))
def test_any_numbers_leave_finite_factors_and_a_state_that_survives_json(rows, goals):
    balance, preference = BalanceState(listed=(0, 1, 2), named=goals), dict.fromkeys(range(3), 1.0)
    for *losses, norm in rows:
        balance.steps = max(balance.steps, balance.next_sample)
        norms = {task: [[0, 3 << task, abs(norm)]] for task in balance.to_probe(preference)[:1]}
        balance.update(dict(enumerate(losses)), norms, True, preference)
        assert all(0 < c < math.inf for c in balance.coefficients(range(3), preference).values())
        assert (
            read_checkpoint(checkpoint_text(balance.steps, state_text(balance, None)), None).balance
            == balance
        )
