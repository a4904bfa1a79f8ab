"""`combine` where it repeats backward passes, in one process."""

import copy
from contextlib import nullcontext
from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchmoo
from tests.optim.test_models import TRUNKS
from tests.optim.toys import (
    PAPER,
    Net,
    assert_same,
    batch,
    each,
    errors,
    few_and_many,
    flat,
    flat_grad,
    jacobian,
    losses,
    snapshot,
    train,
    twins,
)

with_equal_weights = partial(
    torchmoo.AccG, normalize="gradient", weighting=lambda gram: [1 / len(gram)] * len(gram)
)


def combined(model, optimizer, steps, **options):
    return train(model, optimizer, steps, way="combine", **options)


@each()
@few_and_many
@pytest.mark.parametrize("closure", [False, True])
def test_with_one_call_a_step_it_gives_the_iterates_of_backward(make, tasks, closure):
    options = {"weight_decay": 0.1, "preference": range(1, tasks + 1)}
    (model, optimizer), (twin, other) = twins(make, Net(tasks), **options)
    assert_same(combined(model, optimizer, 6, closure=closure), train(twin, other, 6))


@pytest.mark.filterwarnings("ignore:torchmoo.*second derivative")
@each("accg_default", "accg_noq", "accg_noq_default")
@pytest.mark.parametrize("trunk", TRUNKS)
def test_awkward_models_train_as_through_backward(make, trunk):
    (model, optimizer), (twin, other) = twins(make, Net(5, TRUNKS[trunk]()))
    torch.manual_seed(1)
    combined(model, optimizer, 5)
    torch.manual_seed(1)
    assert_same(model, train(twin, other, 5), 1e-7)


@each()
@pytest.mark.parametrize("form", [list, torch.stack, lambda actual: dict(zip("ba", actual))])  # noqa: B905
def test_its_value_is_the_sum_and_an_unused_loss_changes_nothing(make, form):
    (model, optimizer), (twin, other) = twins(make, Net())

    def with_validation(net, seed):
        for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
            with mode():
                actual = losses(net, 99)
                assert optimizer.combine(form(actual)).item() == pytest.approx(sum(actual).item())
        return form(losses(net, seed))

    combined(model, optimizer, 12, losses=with_validation)
    combined(twin, other, 12, losses=lambda net, seed: form(losses(net, seed)))
    assert snapshot(model, optimizer) == snapshot(twin, other)
    optimizer.zero_grad()
    optimizer.combine(form(losses(model, 0)))
    optimizer.step()
    assert snapshot(model, optimizer) == snapshot(twin, other)
    sum(losses(model, 0)).backward()
    with pytest.raises(RuntimeError, match=r"optimizer\.combine"):
        optimizer.step()


@each()
@pytest.mark.parametrize("clear", ["optimizer", "model", "model, in place"])
@pytest.mark.parametrize("late", [False, True])
def test_zero_grad_before_or_after_it_forgets_a_skipped_step(make, clear, late):
    (model, optimizer), (twin, other) = twins(make, Net())
    owner = optimizer if clear == "optimizer" else model
    for seed in range(4):
        owner.zero_grad()
        optimizer.combine(losses(model, 99)).backward()
        late or owner.zero_grad("place" not in clear)
        loss = optimizer.combine(losses(model, seed))
        late and owner.zero_grad("place" not in clear)
        loss.backward()
        optimizer.step()
    assert snapshot(model, optimizer) == snapshot(combined(twin, other, 4), other)


@each()
@pytest.mark.parametrize("together", [False, True])
def test_the_first_call_fixes_the_coefficients_of_a_step(make, together):
    (model, optimizer), (twin, other) = twins(make, Net(3))
    other.combine(losses(twin, 0)).backward()
    first, second = (jacobian(twin, losses(twin, seed)) for seed in (0, 1))
    coefficients = torch.linalg.lstsq(first.T, flat_grad(twin)).solution
    if together:  # autograd reaches the later call first
        later = optimizer.combine(losses(model, 1))
        ((optimizer.combine(losses(model, 0)) + later) / 2).backward()
    else:
        for seed in (0, 1):
            (optimizer.combine(losses(model, seed)) / 2).backward()
    torch.testing.assert_close(flat_grad(model), coefficients @ (first + second) / 2)


def test_a_call_for_each_task_gives_each_its_unit_gradient():
    model = Net()
    optimizer, G = torchmoo.AccG(model.parameters()), jacobian(model, losses(model, 0))
    optimizer.combine({"a": losses(model, 0)[0]}).backward()
    optimizer.combine({"b": 1000 * losses(model, 0)[1]}).backward()
    torch.testing.assert_close(flat_grad(model), (G / G.norm(dim=1, keepdim=True)).sum(0))


def test_it_reaches_every_leaf_and_takes_a_regulariser():
    table = nn.Embedding(50, 4, sparse=True).double()
    model, rows = Net(), torch.arange(8)
    optimizer, y = torchmoo.AccG(model.trunk.parameters()), batch(0, 2)[1]
    others = [
        torch.optim.SparseAdam(table.parameters()),
        torch.optim.Adam(model.heads.parameters()),
    ]
    everything = nn.ModuleList([model, table])
    G = jacobian(everything, errors(model, table(rows), y))
    scales = 0.5 / jacobian(model.trunk, errors(model, table(rows), y)).norm(dim=1)
    loss = optimizer.combine(errors(model, table(rows), y))
    loss += 0.5 * sum(param.square().sum() for param in model.parameters())
    loss.backward()
    assert table.weight.grad.is_sparse
    actual = torch.cat([flat_grad(model) - flat(model), table.weight.grad.to_dense().flatten()])
    torch.testing.assert_close(actual, scales @ G)
    before = [flat(part) for part in (model.trunk, table, model.heads)]
    for each_optimizer in (optimizer, *others):
        each_optimizer.step()
    assert not any(map(torch.equal, before, map(flat, (model.trunk, table, model.heads))))


@each("accg_default", "accg_noq")
@pytest.mark.parametrize("at", [0, 3])
@pytest.mark.parametrize("where", ["loss", "gradient"])
@pytest.mark.parametrize("scaled", [False, True])
def test_what_is_not_finite_leaves_no_trace(make, at, where, scaled):
    (model, optimizer), (twin, other) = twins(make, Net())
    scaler = torch.amp.GradScaler("cpu", enabled=scaled)
    for seed in range(7):
        for is_bad in (True, False) if seed == at else (False,):
            first, second = losses(model, seed)
            if is_bad:
                second = (
                    second * torch.nan if where == "loss" else (second - second.detach()).sqrt()
                )
            loss = optimizer.combine([first, second])
            optimizer.zero_grad()
            scaler.scale(loss).backward()
            refused = is_bad and not scaled
            with pytest.raises(ValueError, match=f"{where}.*finite") if refused else nullcontext():
                scaler.step(optimizer)
            scaler.update()
    assert scaler.get_scale() == (2**15 if scaled else 1)
    assert_same(model, combined(twin, other, 7))


def test_a_scaler_rescues_the_measurement_from_underflow_in_float16():
    (model, optimizer), (twin, other) = twins(torchmoo.AccG, Net(dtype=torch.float32))
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**10)
    with torch.autocast("cpu", torch.float16):
        loss = optimizer.combine([1e-6 * loss for loss in losses(model, 0)])
    scaler.scale(loss).backward()
    scaler.unscale_(optimizer)
    other.combine(losses(twin, 0)).backward()
    assert (flat_grad(model) - flat_grad(twin)).norm() < 0.01 * flat_grad(twin).norm()


@pytest.mark.parametrize("kind", ["autocast", "parameters"])
def test_bfloat16_follows_float32(kind):
    (model, optimizer), (twin, other) = twins(torchmoo.AccG, Net(dtype=torch.float32), lr=0.03)
    model.bfloat16() if kind == "parameters" else None
    for seed in range(12):
        twin.load_state_dict(model.state_dict())
        with torch.autocast("cpu", torch.bfloat16, enabled=kind == "autocast", cache_enabled=False):
            combined(model, optimizer, [seed])
        expected = flat_grad(combined(twin, other, [seed]))
        assert (flat_grad(model) - expected).norm() < 0.03 * expected.norm()


@pytest.mark.parametrize("compiled", ["model", "step"])
def test_compiled_code_equals_eager_code(compiled):
    torch.compiler.reset()
    (model, optimizer), (twin, other) = twins(torchmoo.AccG, Net(3), lr=0.01)

    def loss_of(net, opt, x, y):
        return opt.combine(errors(net, x, y))

    forward = torch.compile(model, backend="aot_eager") if compiled == "model" else model
    step = torch.compile(loss_of, backend="aot_eager") if compiled == "step" else loss_of
    for seed in range(10):
        for function, net, opt in ((step, forward, optimizer), (loss_of, twin, other)):
            opt.zero_grad()
            function(net, opt, *batch(seed, 3, size=5 if seed == 7 else 8)).backward()
            opt.step()
    torch.compiler.reset()
    assert_same(model, twin)


@each("accg_default", "accg")
def test_checkpointed_layers_update_their_buffers_as_under_a_sum(make):
    model = Net(3, nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Tanh()))
    twin, (x, y) = copy.deepcopy(model), batch(0, 3)
    for net, join in ((model, make(model.parameters()).combine), (twin, sum)):
        join(checkpoint(errors, net, x, y, use_reentrant=False)).backward()
    assert all(map(torch.equal, model.buffers(), twin.buffers()))


def test_lora_with_fused_attention_on_a_frozen_transformer():
    import peft
    from transformers import BertConfig, BertModel

    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2, "vocab_size": 9}
    config = BertConfig(num_hidden_layers=1, attn_implementation="sdpa", **sizes)
    model = peft.get_peft_model(BertModel(config), peft.LoraConfig(target_modules=["value"]))
    model.eval().double()
    trainable = nn.ParameterList(p for p in model.parameters() if p.requires_grad)
    tokens, optimizer = torch.randint(9, (4, 5)), with_equal_weights(model.parameters())

    def actual(*_):
        return list((model(tokens).last_hidden_state[..., :3] - 1).square().mean((0, 1)))

    G, before = jacobian(trainable, actual()), sum(actual())
    combined(model, optimizer, 1, losses=actual)
    torch.testing.assert_close(flat_grad(trainable), (G / G.norm(dim=1, keepdim=True)).mean(0))
    combined(model, optimizer, 20, losses=actual)
    assert sum(actual()) < before


@each("accg_default", "accg")
def test_mixing_the_two_ways_in_one_step_is_refused(make):
    model = Net()
    optimizer = make(model.parameters())
    optimizer.backward(losses(model, 0))
    with pytest.raises(RuntimeError, match="both used"):
        optimizer.combine(losses(model, 0)).backward()
    optimizer.zero_grad()
    optimizer.combine(losses(model, 0)).backward()
    with pytest.raises(RuntimeError, match="both used"):
        optimizer.backward(losses(model, 0))
    optimizer.step()
    train(model, optimizer, 1)
    assert optimizer.report().steps == 2


def test_a_batch_without_any_task_moves_nothing():
    model = Net()
    optimizer = torchmoo.AccG(model.parameters())
    before = snapshot(combined(model, optimizer, 2), optimizer)
    assert (
        snapshot(combined(model, optimizer, 1, losses=lambda *_: [None, 0.0]), optimizer) == before
    )


@pytest.mark.parametrize("method", PAPER)
def test_backtracking_is_refused(method):
    model = Net()
    with pytest.raises(RuntimeError, match="closure that returns the losses"):
        combined(model, PAPER[method](model.parameters(), 1.0, backtracking=True), 1, closure=True)


@pytest.mark.parametrize("tasks", [[0], [0, 1]])
def test_a_head_that_starts_at_zero_in_a_second_optimizer_gets_going(tasks):
    model = Net()
    for task in tasks:
        nn.init.zeros_(model.heads[task].weight)
    optimizer, heads = (
        torchmoo.AccG(model.trunk.parameters()),
        torch.optim.Adam(model.heads.parameters()),
    )
    for seed in range(2):
        model.zero_grad()
        combined(model, optimizer, [seed])
        heads.step()
    assert optimizer.stats()["weight/0"] == pytest.approx(0.5, abs=0.125)  # It has its floor.


@pytest.mark.parametrize("calls", [["a", "b", "c"], ["bc", "a"], ["abc"]])
def test_preferences_hold_however_the_tasks_are_spread_over_calls(calls):
    x = torch.zeros(3, requires_grad=True)
    optimizer = with_equal_weights([x], preference={"a": 10})
    for step in (["ab"], ["bc"], calls):
        optimizer.zero_grad()
        for names in step:
            optimizer.combine({name: x["abc".index(name)] - 9 for name in names}).backward()
        optimizer.step()
    assert (x.grad / x.grad[1]).tolist() == pytest.approx([10, 1, 1])


@each("accg_default", "accg")
def test_the_nan_of_an_empty_mean_stops_no_step_as_with_adam(make):
    def masked(net, seed, empty):
        first, second = losses(net, seed)
        return [first, empty(second.expand(3)[:0]) if seed % 3 == 2 else second]

    (model, optimizer), (twin, other) = twins(make, Net())
    combined(model, optimizer, 9, losses=partial(masked, empty=torch.mean))
    assert_same(model, combined(twin, other, 9, losses=partial(masked, empty=torch.sum)))


def test_a_task_that_joins_in_a_later_call_leaves_the_others_norms_alone():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = torchmoo.AccG([x], 0.0)
    for calls in ([{"a": 1}], [{"a": 3}, {"a": 100, "b": 1}], [{"a": 8}]):
        optimizer.zero_grad()
        for call in calls:
            optimizer.combine({t: v * x["ab".index(t)] + 1 for t, v in call.items()}).backward()
        optimizer.step()
    assert optimizer.stats()["coefficient/a"] == pytest.approx((3 / (1 + 9 + 64)) ** 0.5)


def test_a_task_that_is_turned_off_is_not_measured_in_every_call():
    model = Net()
    optimizer = torchmoo.AccG(model.parameters(), 0.01, goals="all", preference=[1, 0])
    optimizer.combine(losses(model, 0)).backward()
    with mock.patch("torch.autograd.grad", wraps=torch.autograd.grad) as grad:
        optimizer.combine(losses(model, 1)).backward()
    assert grad.call_count == 0
