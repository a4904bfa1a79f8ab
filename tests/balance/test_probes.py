"""Probes, and the balancer's hooks, leave the run alone."""

import gc
import math
import weakref
from functools import partial
from itertools import groupby, pairwise

import pytest
import pytorch_optimizer
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchmoo
from tests.balance.loops import Loop, both, for_one_pass, loop, uneven
from tests.optim.toys import Net, assert_same, flat, saved_and_loaded

pytestmark = pytest.mark.filterwarnings("error:torchmoo")


def vector(size):
    return nn.ParameterList([torch.zeros(size)])


def far(model, seed):
    return (model[0] - 9).square()


def far_for_one_pass(model, seed):
    return for_one_pass(far(model, seed))


def with_sgd(model, lr=1e-3, **options):
    optimizer = torch.optim.SGD(model.parameters(), lr)
    return Loop(model, optimizer, torchmoo.Balancer(optimizer, **{"goals": "all"} | options))


def still_steps(run, steps, before=lambda step: None):
    def stands_still(step):
        before(step)
        return torch.equal(flat(run.model), flat(run.train([step], far_for_one_pass).model))

    return list(map(stands_still, range(steps)))


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from([with_sgd, partial(loop, "AdamAccG")]),
    st.integers(2, 45),
    st.integers(0, 5),
    st.sampled_from([1, 2, 7, 1000]),
)
def test_few_steps_stand_still_whatever_the_goals_and_limits(make, goals, limited, assigned_every):
    run = make(vector(goals + limited), limits=[None] * goals + [60.0] * limited)

    def assign(step):
        if (step + 1) % assigned_every == 0:
            run.balancer.goals = [(step + k) % goals for k in range(max(2, goals // 2))]

    still = still_steps(run, 130, assign)
    assert max(len(list(row)) for is_still, row in groupby(still) if is_still) <= 8
    assert max(sum(still[start : start + 100]) for start in range(30)) <= 20


def test_each_of_many_goals_is_probed_in_the_end():
    report = with_sgd(vector(40)).train(600, far).balancer.report()
    assert all(row.share for row in report.rows.values())


def test_no_epoch_locks_on_to_the_gaps_and_they_draw_nothing_from_torch():
    before = torch.get_rng_state()
    probes = [step for step, still in enumerate(still_steps(with_sgd(vector(2)), 2000)) if still]
    assert torch.equal(torch.get_rng_state(), before)
    gaps = [b - a for a, b in pairwise(probes[2:])]
    assert (min(gaps) > 20, sum(gaps) / len(gaps)) == (True, pytest.approx(31, abs=2))
    for epoch in range(10, 100):
        visits = math.ceil(2000 / epoch)
        assert max(sum(p % epoch == b for p in probes) for b in range(epoch)) < visits / 3


def test_a_scheduler_takes_the_first_probes_for_no_plateau():
    run = loop("Balancer", vector(12))
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(run.optimizer)
    for step in range(60):
        scheduler.step(far(run.train([step], far_for_one_pass).model, 0).sum().item())
    assert run.optimizer.param_groups[0]["lr"] == 0.01


@both
@pytest.mark.parametrize("divided", [True, False])
def test_twins_get_equal_weights_from_steps_of_unequal_numbers_of_micro_batches(kind, divided):
    run = loop(kind, vector(2), 1e-9)
    for count in (8, 2, 5) * 30:
        run.optimizer.zero_grad()
        for _ in range(count):
            (run.combine(far(run.model, 0)) / (count if divided else 1)).backward()
        run.optimizer.step()
    assert run.coefficients() == pytest.approx([1, 1], rel=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda model: loop("Balancer", model),
        lambda model: loop("AdamAccG", model),
        lambda model: Loop(
            model,
            optimizer := pytorch_optimizer.SOAP(model.parameters()),
            torchmoo.Balancer(optimizer, goals="all"),
        ),
    ],
    ids=["Balancer", "AdamAccG", "SOAP"],
)
def test_a_dropped_run_is_freed_without_the_cycle_collector(make):
    def references():
        run = make(Net())
        torch.optim.lr_scheduler.StepLR(run.optimizer, 9)
        run.train(5)
        return [weakref.ref(each) for each in (*run, run.model.heads[0].weight)]

    references()  # whatever is imported late
    gc.disable()
    try:
        assert [reference() for reference in references()] == [None] * 4
    finally:
        gc.enable()


def test_a_compiled_step_is_not_compiled_again_as_the_run_goes_on():
    run, twin = loop("Balancer", vector(2)), loop("Balancer", vector(2))
    step = torch.compile(lambda: run.optimizer.step(), backend="eager")

    def train(steps):
        for _ in range(steps):
            run.optimizer.zero_grad()
            run.combine(far(run.model, 0)).backward()
            step()

    train(6)
    with torch.compiler.set_stance("fail_on_recompile"):
        train(60)
    assert_same(run.model, twin.train(66, far).model, 1e-5)
    # Some tools copy the groups, and never call `state_dict`.
    fresh = torch.optim.Adam(vector(2).parameters())
    fresh.param_groups[0].update(run.optimizer.param_groups[0])
    assert torchmoo.Balancer(fresh).report().steps == 66


@pytest.mark.parametrize("scheduler_first", [True, False])
def test_an_optimizer_that_fails_in_a_probe_has_the_probe_named(scheduler_first):
    optimizer = pytorch_optimizer.AdamS((model := vector(2)).parameters())
    schedule = partial(torch.optim.lr_scheduler.StepLR, optimizer, 9)
    scheduler_first and schedule()
    run = Loop(model, optimizer, torchmoo.Balancer(optimizer, goals="all"))
    schedule()
    with pytest.raises(Exception, match=r"a probe of torchmoo's Balancer.* AdamS"):
        run.train(5, far)


def test_embeddings_that_change_in_the_forward_pass_are_no_missed_steps():
    tables = nn.ModuleList(nn.Embedding(20, 4, max_norm=1.0) for _ in range(2))
    run = loop("Balancer", tables)
    for _ in range(10):
        run.optimizer.zero_grad()
        for users, items in torch.randint(20, (6, 2, 32)):
            products = tables[0](users) * tables[1](items)
            run.combine([(products - 1).square().mean(), 50 * products.square().mean()]).backward()
        run.optimizer.step()
    assert run.coefficients()[0] > run.coefficients()[1]


@both
def test_a_nan_loss_whose_preference_is_zero_does_not_reach_the_model(kind):
    def spoiled(net, seed):
        *rest, last = uneven(net, seed)
        return [*rest, last * torch.nan]

    run = loop(kind, Net(3), preference=[1, 1, 0])
    twin = loop(kind, Net(3))
    twin.model.load_state_dict(run.model.state_dict())
    twin.train(50, lambda *given: [*uneven(*given)[:2], None])
    assert_same(run.train(50, spoiled).model, twin.model, 1e-12)


@both
@pytest.mark.parametrize("at", [0, 5])
def test_a_preference_by_position_resumes(kind, at):
    run, resumed = loop(kind, Net(), preference={0: 2.0}).train(at), loop(kind, Net())
    resumed.optimizer.load_state_dict(saved_and_loaded(run.optimizer.state_dict()))
    assert resumed.train(3).balancer.preference == {0: 2.0}


@both
def test_a_short_run_moves_and_has_read_every_goal_at_the_starting_point(kind):
    run = loop(kind, vector(4))
    units = torch.tensor([1, 10, 100, 1000.0])
    moves = 0
    for step in range(5):
        before = flat(run.model)
        run.train([step], lambda *given: units * far(*given))
        moves += not torch.equal(flat(run.model), before)
        assert all(row.share for row in run.balancer.report().rows.values())
    assert moves >= 4


def test_without_extra_passes_eight_goals_are_read_at_one_point():
    assert still_steps(with_sgd(vector(8)), 11) == [False] + [True] * 8 + [False] * 2


each_graph = pytest.mark.parametrize("graph", [list, for_one_pass])


@each_graph
def test_a_second_optimizer_never_steps_along_one_goal(graph):
    shared = nn.Parameter(torch.zeros(4))
    held = nn.Parameter(torch.zeros(()))
    run = with_sgd(nn.ParameterList([shared]), 0.01)
    for _ in range(100):
        run.optimizer.zero_grad()
        held.grad = None
        common = (shared - 1).square().sum()
        run.combine(graph([common + (held - 1) ** 2, common + (held + 1) ** 2])).backward()
        run.optimizer.step()
        assert abs(held.grad) < 0.5  # That of one goal is 2.


@each_graph
@pytest.mark.parametrize("of", ["an activation", "a parameter"])
def test_a_gradient_that_the_user_takes_has_every_goal(graph, of):
    run = loop("Balancer", nn.Linear(4, 2))
    for _ in range(80):
        run.optimizer.zero_grad()
        outputs = run.model(torch.randn(8, 4))
        loss = run.combine(graph((outputs - 9).square().mean(0)))
        (slope,) = torch.autograd.grad(loss, outputs if of == "an activation" else run.model.bias)
        assert slope.all()
        run.combine(graph((run.model(torch.randn(8, 4)) - 9).square().mean(0))).backward()
        run.optimizer.step()
    assert all(row.share for row in run.balancer.report().rows.values())


def test_a_pass_that_names_its_inputs_can_be_a_probe():
    run = with_sgd(vector(2))
    for _ in range(8):
        run.optimizer.zero_grad()
        losses = for_one_pass(torch.tensor([1, 100]) * far(run.model, 0))
        run.combine(losses).backward(inputs=list(run.model))
        run.optimizer.step()
    assert run.coefficients()[0] > 50 * run.coefficients()[1]


@each_graph
@pytest.mark.parametrize("is_hook_first", [False, True])
def test_the_hooks_around_a_step_always_find_a_gradient(graph, is_hook_first):
    model = vector(2)
    optimizer = torch.optim.Adam(model.parameters())
    found = []

    def register():
        optimizer.register_step_pre_hook(lambda *_: found.append(model[0].grad is not None))
        optimizer.register_step_post_hook(lambda *_: found.append(model[0].grad is not None))

    if is_hook_first:
        register()
    run = Loop(model, optimizer, torchmoo.Balancer(optimizer, goals="all"))
    if not is_hook_first:
        register()
    run.train(10, lambda *given: graph(far(*given)))
    assert found == [True] * 20
    assert optimizer.state[model[0]]["step"] < 10  # Some step was skipped.
