"""What a step with one backward pass does to `.grad`, against plain autograd."""

import copy
import pickle
from unittest import mock

import pytest
import torch
from torch import nn

from tests.balance.loops import both, loop, twins, uneven, without_extra_passes
from tests.host_reads import HostReads
from tests.optim.toys import (
    Net,
    assert_same,
    flat,
    flat_grad,
    jacobian,
    saved_and_loaded,
)

ENDS = torch.tensor([[1.0, 0.0], [-1.0, 0.0]], dtype=torch.float64)


def point():
    return nn.ParameterList([torch.tensor([0.2, 1.0], dtype=torch.float64)])


def distances(model, seed):
    return (model[0] - ENDS).square().sum(1)


@both
def test_on_an_ordinary_graph_every_gradient_has_the_coefficients_in_stats(kind):
    run = loop(kind, Net(3))
    seen_by_a_hook = []
    run.model.trunk[0].weight.register_hook(seen_by_a_hook.append)
    skipped = 0
    for seed in range(200):
        G = jacobian(run.model, uneven(run.model, seed))
        expected = torch.tensor(run.coefficients() or [1.0] * 3, dtype=torch.float64) @ G
        start = flat(run.model)
        seen_by_a_hook.clear()
        run.train([seed])
        assert len(seen_by_a_hook) == 1
        torch.testing.assert_close(flat_grad(run.model), expected, atol=1e-6, rtol=1e-6)
        skipped += torch.equal(flat(run.model), start)
    assert 1 <= skipped <= 5


@both
def test_on_any_other_graph_a_step_is_one_pass_and_a_probe_is_skipped(kind):
    run = loop(kind, Net(3))
    probes = 0
    for seed in range(200):
        G = jacobian(run.model, uneven(run.model, seed))
        start = flat(run.model)
        with mock.patch("torch.autograd.grad", side_effect=AssertionError):
            run.train([seed], without_extra_passes)
        coefficients = torch.linalg.lstsq(G.T, flat_grad(run.model)).solution
        is_probe = bool((coefficients.abs() > 1e-6).sum() == 1)
        assert torch.equal(flat(run.model), start) == is_probe
        probes += is_probe
    assert 6 <= probes <= 20


@both
def test_the_gradient_has_the_size_of_the_sums_and_the_value_is_the_sum(kind):
    run, ratios = loop(kind, Net()).train(150), []
    for seed in range(150, 200):
        actual = uneven(run.model, seed)
        assert run.combine(actual).item() == pytest.approx(sum(actual).item())
        plain = jacobian(run.model, [sum(actual)]).norm()
        ratios.append(flat_grad(run.train([seed]).model).norm() / plain)
    assert 0.7 < torch.stack(ratios).median() < 1.4
    assert run.coefficients()[0] > 100


@both
def test_one_task_gives_exactly_its_own_gradient(kind):
    run = loop(kind, Net())
    for seed in range(20):
        own = jacobian(run.model, [sum(uneven(run.model, seed))])[0]
        run.train([seed], lambda net, seed: [sum(uneven(net, seed))])
        assert torch.equal(flat_grad(run.model), own)


@both
@pytest.mark.filterwarnings("error")
def test_without_goals_tasks_that_conflict_give_exactly_the_sums(kind):
    def named(model, seed):
        fit, anchor = distances(model, seed)
        return {"fit": fit, "anchor": 0.1 * anchor}

    run = loop(kind, point(), lr=0.03, goals=[]).train(400, named)
    for seed in range(40):
        plain = jacobian(run.model, [sum(named(run.model, seed).values())])[0]
        assert torch.equal(flat_grad(run.train([seed], named).model), plain)
    assert flat(run.model).tolist() == pytest.approx([0.9 / 1.1, 0], abs=0.02)


@both
@pytest.mark.parametrize("preference", [0, 0.5, 1, 1.2, 4])
def test_a_preference_ends_at_the_minimum_of_the_preferred_sum(kind, preference):
    run = loop(kind, point(), lr=0.03, goals=[], preference=[preference, 1])
    run.train(400, distances, decay=True)
    expected = (preference - 1) / (preference + 1)
    assert flat(run.model).tolist() == pytest.approx([expected, 0], abs=0.02)


@both
def test_a_preference_may_change_in_every_step_and_only_ratios_count(kind):
    run, twin = twins(kind, Net())
    for seed in range(30):
        run.balancer.preference, twin.balancer.preference = [seed, 10], [3 * seed, 30]
        run.train([seed]), twin.train([seed])
    assert_same(run.model, twin.model)
    with HostReads() as reads:
        run.balancer.preference = [0, 1]
        run.train([30])
    own = 4 if kind == "Balancer" else 1  # Adam reads its counts of steps, and AdamAccG a norm
    assert (reads.count, run.model.heads[0].bias.grad) == (own, None)
    for bad in ([0, 0], [-1, 1], [1, 2, 3], {"a": 1}):
        with pytest.raises(ValueError, match="preference"):
            run.balancer.preference = bad


@both
@pytest.mark.parametrize("change", ["pieces", "a call a task", "negated", "scaler", "vector"])
def test_the_shape_of_the_loop_changes_nothing(kind, change):
    run, twin = twins(kind, Net())
    scaler = torch.amp.GradScaler("cpu", growth_interval=3, enabled=change == "scaler")
    for seed in range(25):
        run.optimizer.zero_grad()
        for piece in range(2 if change in ("pieces", "a call a task") else 1):
            actual = uneven(run.model, seed)
            loss = {
                "pieces": lambda actual: run.combine(actual) / 2,
                "a call a task": lambda f, k=piece: run.combine(
                    [f[0], None] if k else [None, f[1]]
                ),
                "negated": lambda actual: -run.combine([-loss for loss in actual]),
                "scaler": lambda actual: scaler.scale(run.combine(actual)),
                "vector": lambda actual: run.combine(torch.stack(actual) * 1),
            }[change](actual)
            loss.backward()
        scaler.step(run.optimizer), scaler.update()
    assert_same(run.model, twin.train(25).model, 1e-6)


@both
def test_a_reading_is_taken_before_the_user_clips(kind):
    run = loop(kind, nn.ParameterList([torch.zeros(2)]), lr=1e-6)
    for _ in range(160):
        run.optimizer.zero_grad()
        run.combine((9 - run.model[0]) * torch.tensor([10, 5000])).backward()
        nn.utils.clip_grad_norm_(run.model.parameters(), 1.0)
        run.optimizer.step()
    first, second = run.coefficients()
    assert first / second == pytest.approx(500, rel=1e-3)


@both
@pytest.mark.parametrize("at", [0, 1, 2, 3])
@pytest.mark.parametrize("where", ["loss", "gradient"])
@pytest.mark.parametrize("skipper", ["user", "scaler"])
def test_a_skipped_batch_that_is_not_finite_leaves_no_trace(kind, at, where, skipper):
    run, twin = twins(kind, Net())
    first, second = uneven(run.train(at).model, 99)
    second = second * torch.nan if where == "loss" else (second - second.detach()).sqrt() + 5
    scaler = torch.amp.GradScaler("cpu", enabled=skipper == "scaler")
    run.model.zero_grad()
    scaler.scale(run.combine([first, second])).backward()
    if skipper == "scaler":
        scaler.step(run.optimizer)
    elif kind == "AdamAccG":
        with pytest.raises(ValueError, match=f"{where}.*not finite"):
            run.optimizer.step()
    assert run.train(range(at, 12)).snapshot() == twin.train(12).snapshot()


@both
def test_the_nan_of_an_empty_mean_is_an_absent_task(kind):
    def masked(empty):
        def losses(net, seed):
            first, second = uneven(net, seed)
            return [first, empty(second.expand(3)[:0]) if seed % 3 == 1 else second]

        return losses

    run, twin = twins(kind, Net())
    assert_same(run.train(30, masked(torch.mean)).model, twin.train(30, masked(torch.sum)).model)


@both
@pytest.mark.parametrize("last", [20, 33])
def test_a_task_that_leaves_for_good_costs_one_step_at_most(kind, last):
    def leaving(net, seed):
        return [
            loss if task or seed < last else None for task, loss in enumerate(uneven(net, seed))
        ]

    run = loop(kind, Net()).train(last, leaving)
    lengths = [run.train([seed], leaving).model.heads[1].bias.grad for seed in range(last, 100)]
    assert sum(length == 0 for length in lengths) <= 1


@both
def test_a_loss_that_is_never_used_changes_nothing(kind):
    def with_validation(net, seed):
        for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
            with mode():
                actual = uneven(net, 99)
                assert run.combine(actual).item() == pytest.approx(sum(actual).item())
        return uneven(net, seed)

    run, twin = twins(kind, Net())
    assert run.train(12, with_validation).snapshot() == twin.train(12).snapshot()


@both
@pytest.mark.parametrize("at", [0, 1, 2, 9, 40])
def test_a_resume_a_copy_and_a_pickle_go_on_bit_for_bit(kind, at):
    def named(net, seed):
        actual = dict(zip("abc", uneven(net, seed), strict=True))
        return actual | {"c": -0.01 * actual["c"].rsqrt() if seed % 2 else None}

    run = loop(kind, Net(3, dtype=torch.float32), preference={"a": 2}).train(at, named)
    resumed = loop(kind, Net(3, dtype=torch.float32))
    weights, state = saved_and_loaded((run.model.state_dict(), run.optimizer.state_dict()))
    resumed.model.load_state_dict(weights), resumed.optimizer.load_state_dict(state)
    others = [resumed, copy.deepcopy(run), pickle.loads(pickle.dumps(run))]
    expected = run.train(range(at, 60), named).snapshot()
    for other in others:
        assert other.train(range(at, 60), named).snapshot() == expected


@both
def test_stats_have_each_tasks_running_mean(kind):
    run, seen = loop(kind, Net()), []
    assert run.balancer.stats() == {}
    for seed in range(8):
        seen.append(uneven(run.model, seed)[1].item())
        run.train([seed])
    assert run.balancer.stats()["loss/1"] == pytest.approx(sum(seen) / 8)
