"""Limits, against closed forms: the nearest point to a target, within balls and half-planes."""

import copy
import math
import pickle
import warnings

import pytest
import pytorch_optimizer
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn

import torchmoo
from tests.balance.loops import Loop, both, loop, once, twins, uneven
from tests.optim.toys import Net, assert_same, flat, saved_and_loaded
from torchmoo._balance.saving import checkpoint_text, read_checkpoint, state_text
from torchmoo._balance.state import BalanceState

pytestmark = pytest.mark.filterwarnings("error:torchmoo")
TARGET = torch.tensor([1.2, 1.6, 0.0], dtype=torch.float64)  # at a distance of 2


def point():
    return nn.ParameterList([torch.full((3,), 0.01, dtype=torch.float64)])


def ball(model, seed, unit=1.0, offset=0.0):
    (x,) = model
    return {"fit": (x - TARGET).square().sum(), "size": unit * (x @ x + offset)}


def size(run):
    return flat(run.model).square().sum().item()


def with_sgd(model, lr=0.05, **options):
    optimizer = torch.optim.SGD(model.parameters(), lr)
    return Loop(model, optimizer, torchmoo.Balancer(optimizer, **options))


def any_loop(kind, **options):
    options["goals"] = []
    return with_sgd(point(), **options) if kind == "SGD" else loop(kind, point(), 0.03, **options)


# AdamAccG's momentum of 0.95 takes twice as long as Adam's 0.9 to turn round after an overshoot.
PATIENCE = {"Balancer": 1, "AdamAccG": 2}
all_three = pytest.mark.parametrize("kind", ["AdamAccG", "Balancer", "SGD"])


@all_three
@pytest.mark.parametrize(
    ("unit", "offset"), [(1, 0), (1e-4, 0), (1e4, 0), (1, -1), (1, -9), (1, 99)]
)
def test_it_ends_on_the_limit_whatever_the_units_and_the_offset(kind, unit, offset):
    run = any_loop(kind, limits={"size": unit * (1 + offset)})
    run.train(500, lambda *given: ball(*given, unit, offset), decay=True)
    torch.testing.assert_close(flat(run.model), TARGET / 2, atol=0.01, rtol=0)
    stats = run.balancer.stats()
    assert stats["excess/size"] == pytest.approx(stats["loss/size"] - unit * (1 + offset))
    assert abs(stats["excess/size"]) < 0.01 * unit
    # The multiplier of this problem is 1.
    assert unit * stats["coefficient/size"] / stats["coefficient/fit"] == pytest.approx(1, rel=0.2)


@all_three
def test_a_limit_is_reached_from_far_above_when_the_rest_starts_solved(kind):
    run = any_loop(kind, limits={"fit": 0.25}).train(600, ball, decay=True)
    torch.testing.assert_close(flat(run.model), 0.75 * TARGET, atol=0.01, rtol=0)


@pytest.mark.parametrize("way", ["backward", "closure"])
def test_adam_accg_keeps_a_limit_by_backward_and_with_a_closure(way):
    model = point()
    ours = torchmoo.AdamAccG(model.parameters(), limits={"size": 1})
    for step in range(400):
        ours.param_groups[0]["lr"] = 0.03 * (1 - step / 400)
        ours.zero_grad()
        if way == "backward":
            ours.backward(ball(model, step))
        ours.step((lambda: ball(model, 0)) if way == "closure" else None)
    torch.testing.assert_close(flat(model), TARGET / 2, atol=0.01, rtol=0)


def test_micro_batches_through_backward_would_loosen_a_limit_and_are_refused():
    model = point()
    optimizer = torchmoo.AdamAccG(model.parameters(), limits={"size": 1})
    optimizer.backward(ball(model, 0))
    with pytest.raises(RuntimeError, match=r"'size' has a limit.*combine"):
        optimizer.backward(ball(model, 0))


@both
def test_two_limits_hold_beside_two_tasks_that_are_balanced(kind):
    def losses(model, seed):
        x, y = model
        return [(x - TARGET).square().sum(), -1e-3 * (1 + y).sum(), 50 * x[0], 0.01 * x[1] ** 2]

    model = point().append(torch.zeros(1, dtype=torch.float64))
    run = loop(kind, model, 0.03, limits=[None, None, -25, 0.01]).train(600, losses, decay=True)
    assert model[0].tolist() == pytest.approx([-0.5, 1, 0], abs=0.015)
    first, second, *_ = run.coefficients()
    assert second / first == pytest.approx(1000 * 2 * math.hypot(1.7, 0.6), rel=0.2)


@pytest.mark.slow
@once
@pytest.mark.parametrize("batches", ["noisy", "skewed", "a hinge", "None", "left out", "NaN"])
def test_it_is_the_mean_over_the_batches_that_is_held(kind, batches):
    def losses(model, seed):
        actual = ball(model, seed)
        factor = {
            "noisy": 1 + 0.8 * math.sin(2.4 * seed),
            "skewed": 20.5 if seed % 40 == 7 else 0.5,
            "a hinge": 4.0 * (seed % 4 == 1),
        }.get(batches, 1.0)
        actual["size"] = factor * actual["size"]
        if batches in ("None", "left out", "NaN") and seed % 3 != 1:
            nan = actual.pop("size").expand(2)[:0].mean()
            actual |= {"None": {"size": None}, "NaN": {"size": nan}}.get(batches, {})
        return actual

    run = loop(kind, point(), 0.02, limits={"size": 1})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*tasks so far")
        sizes = [size(run.train([seed], losses)) for seed in range(1600)]
    held = [
        losses([torch.tensor([s**0.5, 0, 0], requires_grad=True)], k)
        for k, s in enumerate(sizes, 1)
    ]
    values = torch.tensor([h["size"].item() for h in held[1000:] if h.get("size") is not None])
    assert values.nanmean() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@all_three
@pytest.mark.parametrize("every", [5, 20])
def test_a_limit_holds_on_a_task_that_is_rare(kind, every):
    def losses(model, seed):
        return ball(model, seed) | ({"size": None} if seed % every else {})

    run = any_loop(kind, limits={"size": 1}).train(1000 + 50 * every, losses, decay=True)
    assert size(run) == pytest.approx(1, rel=0.05)


def test_a_limited_task_that_has_left_the_run_stops_damping_the_others():
    run = with_sgd(point(), 0.2, limits={"size": 0.01}).train(400, ball)
    assert run.balancer.stats()["coefficient/fit"] < 0.5
    run.train(400, lambda *given: ball(*given) | {"size": None})
    assert run.balancer.stats()["coefficient/fit"] == 1


def test_a_limit_below_the_noise_of_a_high_rate_does_not_starve_the_other_task():
    """The limit can be met only once the rate has fallen, whatever the multiplier."""

    def losses(model, seed):
        targets = torch.tensor([0.0, 0.3])[:, None, None] + 0.25 * torch.randn(2, 4, 20)
        return dict(zip("ab", (model[0] - targets).square().mean((1, 2)), strict=True))

    run = loop("Balancer", nn.ParameterList([torch.ones(20)]), 1.0, limits={"a": 0.08})
    multipliers = []
    for step in range(1500):
        run.optimizer.param_groups[0]["lr"] = 1 - step / 1500
        limited, other = run.train([step], losses).coefficients()
        multipliers.append(limited / other)
    assert sum(multipliers[250:1000]) / 750 < 6
    assert 0.25**2 + flat(run.model).square().mean().item() == pytest.approx(0.08, rel=0.05)


@pytest.mark.parametrize(("lr", "limit", "every"), [(0.2, 0.1, 1), (0.05, 1e-3, 1), (0.2, 1, 5)])
def test_sgd_stays_stable_where_the_multiplier_is_too_large_for_its_rate(lr, limit, every):
    assert lr * 2 * every * (2 / math.sqrt(limit)) > 2  # the rate times the Lagrangian's curvature
    sizes = []

    def losses(model, seed):
        if seed % every:
            return ball(model, seed) | {"size": None}
        sizes.append((model[0] @ model[0]).item())
        return ball(model, seed)

    with_sgd(point(), lr, limits={"size": limit}).train(1000, losses)
    late = torch.tensor(sizes[len(sizes) // 2 :]) / limit
    assert late.mean().item() == pytest.approx(1, rel=0.03)
    assert late.max() < 1.5


@pytest.mark.slow
@all_three
@pytest.mark.parametrize("outlier", [1e2, 1e4])
def test_one_outlier_is_got_over_without_a_warning(kind, outlier):
    def losses(model, seed):
        return ball(model, seed, offset=outlier * (seed == 200))

    run = any_loop(kind, limits={"size": 1}).train(700, losses, decay=True)
    assert size(run) == pytest.approx(1, rel=0.03)


@pytest.mark.slow
@all_three
def test_a_limit_holds_again_soon_after_a_burst_of_bad_batches(kind):
    run, sizes = any_loop(kind, limits={"size": 1}), []
    for step in range(1100):
        actual = ball(
            run.model, step, unit=(0.5 + torch.rand(())) * (1e4 if 500 <= step < 520 else 1)
        )
        run.optimizer.zero_grad()
        run.combine(actual).backward()
        nn.utils.clip_grad_norm_(run.model.parameters(), 5.0)
        run.optimizer.step()
        sizes.append(size(run))
    assert sum(sizes[920:1020]) / 100 == pytest.approx(1, rel=0.1)


@pytest.mark.slow
@both
def test_a_far_limit_starts_gently_and_is_met(kind):
    """At the start the loss's gradient is tiny, so the ratio of the norms is in the thousands."""

    def losses(model, seed):
        return {"fit": (model[0][0] - 8) ** 2 + 1, "open": model[0][0].sigmoid()}

    run = loop(kind, nn.ParameterList([torch.tensor([7.0])]), goals=[], limits={"open": 0.5})
    steps = 2400  # The overshoot has died down by then.
    for step in range(steps):
        run.optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps)
        fit, limited = run.train([step], losses).coefficients()
        assert step > 100 or limited / fit < 10
    assert run.model[0].sigmoid().item() == pytest.approx(0.5, rel=0.03)


@once
def test_a_rate_without_a_gradient_is_held_through_a_surrogate(kind):
    x = torch.randn(2000, 2)
    labels, model = (x[:, 0] + torch.randn(2000) > 0.5).float(), nn.Linear(2, 1)

    def losses(net, seed):
        logits = net(x)[:, 0]
        surrogate = nn.functional.softplus(-logits[labels == 1]).mean()
        missed = (logits[labels == 1] < 0).float().mean()
        fit = nn.functional.binary_cross_entropy_with_logits(logits, labels)
        return {"fit": fit, "missed": surrogate - surrogate.detach() + missed}

    loop(kind, model, 0.03, limits={"missed": 0.1}).train(700, losses, decay=True)
    assert losses(model, 0)["missed"].item() == pytest.approx(0.1, rel=0.05)


@pytest.mark.slow
@both
def test_boundary_conditions_as_limits_give_the_solution_of_an_equation(kind):
    """u″ = −2 with u(0) = u(1) = 0, for a cubic, and with the equation in large units."""
    x = torch.linspace(0, 1, 11)

    def losses(net, seed):
        a, b, c, d = net[0]
        ends = (a**2 + (a + b + c + d) ** 2) / 2
        return {"equation": 1e6 * (2 * c + 6 * d * x + 2).square().mean(), "ends": ends}

    model = nn.ParameterList([torch.tensor([0.3, -0.2, 0.5, 0.4])])
    loop(kind, model, 0.03, limits={"ends": 1e-4}).train(1500, losses, decay=True)
    assert losses(model, 0)["ends"] < 1.1e-4
    assert model[0].tolist() == pytest.approx([0, 1, -1, 0], abs=0.04)


@both
def test_a_checkpoints_limit_holds_with_a_warning_that_says_how_to_change_it(kind):
    old, new = (any_loop(kind, limits={"size": level}) for level in (2, 1))
    saved = old.train(3, ball).optimizer.state_dict()
    with pytest.warns(UserWarning, match=r"\{'size': 2\}.*\{'size': 1\}.*assign `limits`"):
        new.optimizer.load_state_dict(saved)
    assert new.balancer.limits == {"size": 2}
    new.optimizer.load_state_dict(saved)  # they agree now, so there is nothing to say


@once
def test_a_hinge_that_is_all_but_zero_is_not_out_of_reach(kind):
    def losses(model, seed):
        return {"fit": ball(model, seed)["fit"], "over": (model[0][0] - 0.5).relu()}

    run = any_loop(kind, limits={"over": 0}).train(900, losses, decay=True)
    assert flat(run.model)[0] < 0.51


@once
def test_a_limited_loss_without_a_gradient_is_named_at_once(kind):
    run = any_loop(kind, limits={"size": 1})
    with pytest.raises(ValueError, match="'size' has a limit but no gradient"):
        run.combine(ball(run.model, 0) | {"size": 2.0})


@once
@pytest.mark.parametrize("limit", [1e3, math.inf])
@pytest.mark.parametrize("preference", [None, {"a": 0.5, "b": 0.25}])
def test_a_limit_with_room_to_spare_is_as_if_its_task_were_not_there(kind, limit, preference):
    def named(net, seed):
        return dict(zip("abc", uneven(net, seed), strict=True))

    run, twin = twins(kind, Net(3), preference=preference)
    run.balancer.limits = {"c": limit}
    run.train(100, named)
    twin.train(100, lambda *given: {t: v for t, v in named(*given).items() if t != "c"})
    assert_same(run.model, twin.model, 1e-12)
    assert run.balancer.stats()["coefficient/c"] == 0 > run.balancer.stats()["excess/c"]


@pytest.mark.slow
@all_three
@pytest.mark.parametrize("before", [{"size": 10}, None])
def test_a_new_limit_is_approached_gradually_and_can_be_lifted(kind, before):
    run = any_loop(kind, limits=before).train(400, ball)
    start = size(run)  # It is 4 under the loose limit, and 1 with the weight of a plain sum.
    limit = start / 8
    run.balancer.limits = {"size": limit}
    sizes = [size(run.train([0], ball)) for _ in range(300)]
    assert min(sizes[:31]) > start / 4
    assert sum(sizes[-150:]) / 150 == pytest.approx(limit, rel=0.1)
    assert size(run.train(400, ball, decay=True)) == pytest.approx(limit, rel=0.03)
    run.balancer.limits = None
    assert run.train(1, ball).coefficients() == pytest.approx([1, 1], rel=0.05)  # a newcomer


@all_three
def test_a_limit_that_comes_late_starts_from_the_weight_that_its_loss_had(kind):
    run, sizes = any_loop(kind), []
    lr = run.optimizer.param_groups[0]["lr"]
    for step in range(500):
        run.optimizer.param_groups[0]["lr"] = lr * (1 - step / 500)
        if step == 300:
            run.balancer.limits = {"size": 0.8}
        sizes.append(size(run.train([step], ball)))
    assert (max(sizes[300:]), sizes[-1]) == pytest.approx((1, 0.8), rel=0.04)


@pytest.mark.slow
@all_three
@pytest.mark.parametrize("value", [0.0, -1e-9])
def test_another_loss_may_be_a_surrogate_whose_value_says_nothing(kind, value):
    def losses(*given):
        actual = ball(*given)
        return actual | {"fit": actual["fit"] - actual["fit"].detach() + value}

    run = any_loop(kind, limits={"size": 1}).train(500, losses, decay=True)
    torch.testing.assert_close(flat(run.model), TARGET / 2, atol=0.02, rtol=0)


@all_three
def test_a_constant_in_another_loss_changes_little(kind):
    def losses(*given):
        actual = ball(*given)
        return actual | {"fit": actual["fit"] + 1000}

    run = any_loop(kind, limits={"size": 1}).train(500, losses, decay=True)
    torch.testing.assert_close(flat(run.model), TARGET / 2, atol=0.02, rtol=0)


@once
def test_a_limit_may_change_in_every_step(kind):
    run, ratios = any_loop(kind), []
    for step in range(600):
        run.balancer.limits = {"size": torch.tensor(0.5 + step / 600)}
        run.train([step], ball)
        ratios.append(size(run) / (0.5 + step / 600))
    assert sum(ratios[200:]) / 400 == pytest.approx(1, abs=0.03)
    assert run.balancer.limits == {"size": pytest.approx(1.5, abs=0.01)}
    with pytest.raises(TypeError, match="at once"):
        run.balancer.limits["size"] = 3


@pytest.mark.slow
@all_three
@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_limit_out_of_reach_warns_once_stays_finite_and_recovers(kind, unit):
    def losses(*given):
        return ball(*given, unit, offset=2)

    run = any_loop(kind, limits={"size": unit})
    with pytest.warns(UserWarning, match=r"'size' seemed out of reach.* at 2") as said:
        run.train(900, losses)
    assert len(said) == 1
    assert size(run) < 0.02
    run.balancer.limits = {"size": 3 * unit}
    run.train(500, losses, decay=True)
    torch.testing.assert_close(flat(run.model), TARGET / 2, atol=0.02, rtol=0)


@once
@pytest.mark.parametrize("change", ["pieces", "a call a task", "negated", "scaler"])
def test_the_shape_of_the_loop_changes_nothing(kind, change):
    run, twin = twins(kind, point(), lr=0.1, limits={"size": 0.3})
    scaler = torch.amp.GradScaler("cpu", growth_interval=3, enabled=change == "scaler")
    steps = 150  # By then the limit is in force.
    passes = []
    run.model[0].register_hook(passes.append)
    for seed in range(steps):
        run.optimizer.zero_grad()
        if change == "pieces":
            for share, offset in ((0.25, 3), (0.75, -1)):  # Their weighted mean is 0.
                (share * run.combine(ball(run.model, seed, offset=offset))).backward()
        elif change == "a call a task":
            for task in ("size", "fit"):
                run.combine({task: ball(run.model, seed)[task]}).backward()
        elif change == "negated":
            (-run.combine({t: -loss for t, loss in ball(run.model, seed).items()})).backward()
        else:
            scaler.scale(run.combine(ball(run.model, seed))).backward()
        scaler.step(run.optimizer), scaler.update()
    assert len(passes) == steps * (2 if change in ("pieces", "a call a task") else 1)
    assert_same(run.model, twin.train(steps, ball).model, 1e-5)
    assert twin.balancer.stats()["coefficient/size"] > 0.5


@both
@pytest.mark.parametrize("at", [0, 1, 6, 25])
def test_a_resume_a_copy_and_a_pickle_go_on_bit_for_bit(kind, at):
    run = loop(kind, Net(3), limits=[None, None, 0.3]).train(at)
    resumed = loop(kind, Net(3))
    weights, state = saved_and_loaded((run.model.state_dict(), run.optimizer.state_dict()))
    resumed.model.load_state_dict(weights), resumed.optimizer.load_state_dict(state)
    others = [resumed, copy.deepcopy(run), pickle.loads(pickle.dumps(run))]
    expected = run.train(range(at, 50)).snapshot()
    for other in others:
        assert other.train(range(at, 50)).snapshot() == expected
        assert other.balancer.limits == (None, None, 0.3)


@both
def test_a_checkpoint_from_before_any_limit_keeps_the_new_ones(kind):
    old, new = any_loop(kind).train(5, ball), any_loop(kind, limits={"size": 1})
    new.optimizer.load_state_dict(old.optimizer.state_dict())
    assert new.balancer.limits == {"size": 1}
    old.balancer.limits = {"size": 2}
    old.balancer.limits = None
    with pytest.warns(UserWarning, match=r"limits=None.*\{'size': 1\}.*assign `limits` after"):
        new.optimizer.load_state_dict(old.optimizer.state_dict())
    assert new.balancer.limits is None


@once
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"size": math.nan}}, "NaN"),
        ({"limits": {"size": -math.inf}}, "-inf"),
        ({"limits": {"size": "3"}}, "limits must be"),
        ({"limits": 3.0}, "limits must be"),
        ({"limits": {1: 3.0}}, "limits must be"),
        ({"limits": {"Sizes": 1}}, r"names \['Sizes'\], but the tasks are \['fit', 'size'\]"),
        ({"limits": {"size": 1, "fit": 1}}, "Every task has a limit"),
        ({"limits": [1, 1]}, "Every task has a limit"),
        ({"limits": [None, 1]}, "must be a dict by name"),
        ({"limits": {"size": 1}, "preference": {"size": 2}}, "preference of .*'size'"),
    ],
)
def test_bad_limits_are_refused_before_any_step(kind, options, message):
    model = point()
    with pytest.raises(ValueError, match=message):
        loop(kind, model, **options).train(1, ball)
    assert_same(model, point(), 0)


@once
def test_limits_that_do_not_fit_the_tasks_are_refused_and_the_old_ones_stay(kind):
    run = loop(kind, Net(3), limits=[None, None, 1]).train(2)
    for bad, message in (([None, 1], "2 entries"), ({"a": 1}, "a sequence"), ([1] * 3, "Every")):
        with pytest.raises(ValueError, match=message):
            run.balancer.limits = bad
    assert run.balancer.limits == (None, None, 1)
    with pytest.raises(ValueError, match=r"names \['other'\]"):
        any_loop(kind).train(1, ball).balancer.limits = {"other": 1}


@once
def test_a_name_that_never_comes_is_a_warning_at_once_and_then_an_error(kind):
    run = any_loop(kind, limits={"other": 1})
    with pytest.warns(UserWarning, match="Check the spelling"):
        run.train(50, ball)
    with pytest.raises(ValueError, match=r"names \['other'\].*pass None"):
        run.train(1, ball)


numbers = st.floats(-1e30, 1e30) | st.sampled_from([0.0, 1e-300, math.nan, math.inf])


@given(st.lists(st.tuples(*[numbers] * 4, st.floats(-1e30, 1e30) | st.none()), max_size=40))
@example([(0.0, 1e-300, 0.0, 0.0, None), (0.0, 0.0, 0.0, 0.0, 1e30)])
def test_no_history_makes_a_coefficient_negative_or_not_finite_or_is_lost_in_saving(history):
    balance, preference = BalanceState(listed=tuple("abc"), named="all"), dict.fromkeys("abc", 1.0)
    for *losses, norm, limit in history:
        balance.limits.assign({"c": limit}, (), balance.steps)
        wanted = balance.to_probe(preference)
        norms = dict.fromkeys(wanted[:1], abs(norm))
        gradients = {task: [[0, 1, norm * norm]] for task in norms}
        balance.update(values := dict(zip("abc", losses, strict=True)), gradients, True, preference)
        others = balance.others(values, preference)
        balance.limits.update(values, norms, others, 0.1, False, balance.steps)
        actual = balance.coefficients("abc", preference)
        assert all(0 <= coefficient < math.inf for coefficient in actual.values())
        assert (
            read_checkpoint(
                checkpoint_text(balance.steps, state_text(balance, None)), None
            ).balance.coefficients("abc", preference)
            == actual
        )


OPTIMIZERS = {
    "Adam": lambda params: torch.optim.Adam(params, 0.03),
    "RMSprop": lambda params: torch.optim.RMSprop(params, 0.01),
    "SGD": lambda params: torch.optim.SGD(params, 0.05),
    "momentum": lambda params: torch.optim.SGD(params, 0.01, momentum=0.9),
    "SGD with an eps": lambda params: torch.optim.SGD([{"params": params, "eps": 1e-8}], 0.05, 0.9),
    "SGDP": lambda params: pytorch_optimizer.SGDP(params, 0.05, momentum=0.9),
    "Lion": lambda params: pytorch_optimizer.Lion(params, 0.003),
}


def accident(name, limit, shown=lambda size: size, wild=(None, "size", 1), decay=True, steps=600):
    """A clipped run. Return its last sizes over the limit, and its findings.

    ``wild`` is a step, a task, and a factor on that task's loss in that step.
    """
    optimizer = OPTIMIZERS[name](list((model := point()).parameters()))
    balancer = torchmoo.Balancer(optimizer, limits={"size": float(shown(torch.tensor(limit)))})
    run, sizes, lr = Loop(model, optimizer, balancer), [], optimizer.param_groups[0]["lr"]
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 - decay * step / steps)
        losses = ball(model, step)
        losses[wild[1]] = losses[wild[1]] * (wild[2] if step == wild[0] else 1)
        optimizer.zero_grad()
        run.combine(losses | {"size": shown(losses["size"])}).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 10.0)
        optimizer.step()
        sizes.append(size(run) / limit)
    return sizes[-20:], balancer.report().findings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "step"), [("Adam", 0), ("SGD", 2), ("SGD", 4), ("Adam", 20), ("Adam", 300)]
)
@pytest.mark.parametrize(("task", "factor"), [("size", 1e8), ("size", -1e8), ("fit", 1e8)])
def test_one_wild_batch_at_any_step_leaves_the_limit_in_force(name, step, task, factor):
    sizes, findings = accident(name, 1.0, wild=(step, task, factor))
    assert (sizes[-1], findings) == (pytest.approx(1, rel=0.03), [])


def test_a_limit_in_decibels_is_met_from_far_below():
    sizes, findings = accident("Adam", 1.0, lambda size: 3 + 10 * size.log10(), steps=1000)
    assert (sizes[-1], findings) == (pytest.approx(1, rel=0.03), [])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("momentum", 1.0), ("SGD with an eps", 0.01)])
def test_momentum_at_a_constant_rate_settles_on_the_limit(name, limit):
    sizes, findings = accident(name, limit, decay=False, steps=1500)
    assert (sizes, findings) == (pytest.approx([1] * 20, rel=0.03), [])


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from(list(OPTIMIZERS)),
    st.sampled_from([0.01, 0.3, 2.0]),
    st.floats(-5, 5),
    st.sampled_from([0, 0, -1, -3, 2]),
    st.tuples(
        st.integers(0, 499), st.sampled_from(["size", "fit"]), st.sampled_from([1e6, -1e6, 1e-6])
    ),
    st.booleans(),
)
def test_a_limit_is_met_or_has_a_finding(name, limit, exponent, offset, wild, decay):
    def shown(size):
        return 10**exponent * (size + offset * limit)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*out of reach")
        sizes, findings = accident(name, limit, shown, wild, decay, steps=500)
    assert sum(sizes) / len(sizes) < 1.1 or findings


@once
def test_a_limit_is_seen_to_be_out_of_reach_though_some_batches_meet_it(kind):
    def losses(model, step):
        return ball(model, step, offset=0.5 if step % 10 == 0 else 1.7)

    with pytest.warns(UserWarning, match="out of reach"):
        run = any_loop(kind, limits={"size": 1}).train(500, losses)
    (finding,) = run.balancer.report().findings
    assert "out of reach" in finding


@both
def test_a_limit_that_the_rate_keeps_out_of_reach_at_first_winds_nothing_up(kind):
    """Until step 400 the loss has a floor above its limit, as a high rate's noise gives it."""
    run = any_loop(kind, limits={"size": 1})
    with pytest.warns(UserWarning, match="out of reach"):
        run.train(400, lambda *given: ball(*given, offset=1.5))
    assert size(run.train(150 * PATIENCE[kind], ball, decay=True)) == pytest.approx(1, rel=0.1)


def test_a_limit_is_refused_where_the_optimizer_maximises():
    optimizer = torch.optim.Adam((model := point()).parameters(), maximize=True)
    with pytest.raises(ValueError, match="maximize=True"):
        torchmoo.Balancer(optimizer, limits={"size": 1}).combine(ball(model, 0))
