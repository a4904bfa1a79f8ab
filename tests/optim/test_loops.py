"""What training loops do between one step and the next."""

import copy
import gc
import weakref
from unittest import mock

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torchmoo
from tests.optim.toys import (
    OPTIMIZERS,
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
    with_exact_norms,
)


@with_exact_norms
@few_and_many
def test_accumulation_equals_one_large_batch(make, tasks):
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    # Accumulation begins unannounced, stops, and begins again.
    for seed, pieces in enumerate([1, 1, 2, 4, 1, 1, 4]):
        x, y = batch(seed, tasks)
        for xs, ys in zip(x.chunk(pieces), y.chunk(pieces), strict=True):
            optimizer.backward([loss / pieces for loss in errors(model, xs, ys)])
        optimizer.step()
    assert_same(model, train(twin, other, 7))


@with_exact_norms
@few_and_many
def test_one_call_for_each_task_equals_one_call_with_all(make, tasks):
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    for seed in range(5):
        for task in reversed(range(tasks)):
            actual = losses(model, seed)
            optimizer.backward([loss if i == task else None for i, loss in enumerate(actual)])
        optimizer.step()
    assert_same(model, train(twin, other, 5))


@each()
@few_and_many
def test_an_absent_task_equals_training_without_it(make, tasks):
    (model, _), (twin, other) = twins(make, Net(tasks), weight_decay=0.1)
    optimizer = make(model.parameters(), weight_decay=0.1, preference=[0.1] + [1] * (tasks - 1))
    head = flat(model.heads[0])
    train(model, optimizer, 5, losses=lambda net, seed: [None, *losses(net, seed)[1:]])
    assert_same(model, train(twin, other, 5, losses=lambda net, seed: losses(net, seed)[1:]))
    assert torch.equal(flat(model.heads[0]), head)


@each(among=OPTIMIZERS)
def test_the_head_of_a_task_that_goes_absent_stands_still(make):
    model = Net(3)
    optimizer = make(model.parameters())
    head = flat(train(model, optimizer, 3).heads[2])
    optimizer.backward([*losses(model, 3)[:2], None])  # over the last step's .grad
    optimizer.step()
    assert torch.equal(flat(model.heads[2]), head)


@each(among=OPTIMIZERS)
@few_and_many
@pytest.mark.parametrize("form", ["dict", "stack", "product", "closure", "calling closure"])
def test_every_form_of_losses_trains_alike(make, tasks, form):
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    for seed in range(5):
        if form == "closure":
            returned = optimizer.step(lambda seed=seed: losses(model, seed))
            assert torch.allclose(torch.stack(returned), torch.stack(losses(twin, seed)))
        elif form == "calling closure":
            assert optimizer.step(lambda s=seed: optimizer.backward(losses(model, s)) or 7) == 7
        else:
            actual = losses(model, seed)
            named = {f"task{i}": actual[i] for i in torch.randperm(tasks).tolist()}
            forms = {
                "dict": named,
                "stack": torch.stack(actual),
                "product": 1 * torch.stack(actual),
            }
            optimizer.backward(forms[form])
            optimizer.step()
        train(twin, other, [seed])
    assert_same(model, twin)


@each()
@few_and_many
def test_backward_sets_the_weighted_gradient_and_nothing_lasting(make, tasks):
    model = Net(tasks)
    optimizer = make(model.parameters())
    before = snapshot(train(model, optimizer, 3), optimizer)
    G = jacobian(model, losses(model, 3))
    optimizer.backward(losses(model, 3))
    assert snapshot(model, optimizer) == before
    optimizer.step()
    weights = torch.tensor(
        [optimizer.stats()[f"coefficient/{i}"] for i in range(tasks)], dtype=G.dtype
    )
    torch.testing.assert_close(flat_grad(model), weights @ G)


@each()
@few_and_many
@pytest.mark.parametrize("set_to_none", [True, False])
@pytest.mark.parametrize("owner", ["model", "optimizer"])
def test_zero_grad_forgets_a_skipped_step(make, tasks, set_to_none, owner):
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    for seed in range(4):
        optimizer.backward(losses(model, 100))
        (model if owner == "model" else optimizer).zero_grad(set_to_none)
        optimizer.step()  # has nothing to apply
        optimizer.backward(losses(model, 101))
        (model if owner == "model" else optimizer).zero_grad(set_to_none)
        optimizer.backward(losses(model, seed))
        optimizer.step()
    assert_same(model, train(twin, other, 4), 0)


def test_gradients_that_cancel_are_not_taken_for_cleared():
    x = torch.zeros(1, requires_grad=True)
    optimizer = torchmoo.SteepestDescent([x], lr=1.0)
    optimizer.backward([x.sum(), -x.sum()])
    assert x.grad.item() == 0
    optimizer.backward([x.sum(), 4 * x.sum()])
    assert x.grad.item() == pytest.approx(2)


def test_clipping_a_zero_gradient_does_not_cancel_the_step():
    x = torch.ones(1, requires_grad=True)
    optimizer = torchmoo.SteepestDescent([x], lr=0.5, weight_decay=1.0)
    optimizer.backward([0 * x.sum(), 0 * x.sum()])
    nn.utils.clip_grad_norm_([x], 1.0)
    optimizer.step()
    assert x.item() == 0.5


@each()
@pytest.mark.parametrize("set_to_none", [True, False])
def test_clearing_some_gradients_before_the_step_masks_them(make, set_to_none):
    (model, optimizer), (twin, other) = twins(make, Net())
    heads = flat(model.heads)
    optimizer.backward(losses(model, 0))
    model.heads.zero_grad(set_to_none)
    optimizer.step()
    assert torch.equal(flat(model.heads), heads)
    assert_same(model.trunk, train(twin, other, 1).trunk, 0)


@each()
@pytest.mark.parametrize("set_to_none", [True, False])
def test_clearing_between_calls_counts_parameter_by_parameter_as_in_torch(make, set_to_none):
    (model, optimizer), (twin, other) = twins(make, Net(), normalize=None)
    optimizer.backward(losses(model, 9))
    for part in (model.trunk, model.heads[0]):
        part.zero_grad(set_to_none)
    for part in (twin.trunk, twin.heads[0]):
        part.requires_grad_(False)
    other.backward([None, losses(twin, 9)[1]])
    twin.requires_grad_(True)
    for net, opt in ((model, optimizer), (twin, other)):
        opt.step(lambda net=net: losses(net, 0))
    assert_same(model, twin)


@each()
@few_and_many
def test_clipping_scales_the_step(make, tasks):
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    start = flat(model)
    optimizer.backward(losses(model, 0))
    norm = nn.utils.clip_grad_norm_(model.parameters(), 0.01)
    optimizer.step()
    expected = (flat(train(twin, other, 1)) - start) * 0.01 / norm
    torch.testing.assert_close(flat(model) - start, expected, rtol=1e-4, atol=0)


def test_parameters_that_get_one_tensor_from_autograd_are_clipped_once():
    a, b = (torch.zeros(3, requires_grad=True) for _ in range(2))
    optimizer = torchmoo.AccGNoQ([a, b], lr=1.0)
    optimizer.backward([(a + b) @ torch.ones(3) for _ in range(4)])
    nn.utils.clip_grad_norm_([a, b], 1.0)
    assert torch.cat([a.grad, b.grad]).norm().item() == pytest.approx(1, abs=1e-5)


@each(baselines=True)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("schedule", ["warm-up", "one cycle", "cosine"])
def test_schedulers_equal_setting_the_options_by_hand(make, schedule):
    (model, optimizer), (twin, other) = twins(make, Net())
    cycles = not isinstance(optimizer, torchmoo.SteepestDescent)  # it has no momentum
    scheduler = {
        "warm-up": lambda: lr_scheduler.LambdaLR(optimizer, lambda step: step / 8),
        "one cycle": lambda: lr_scheduler.OneCycleLR(
            optimizer, 0.05, 12, cycle_momentum=cycles, base_momentum=0.2, max_momentum=0.4
        ),
        "cosine": lambda: lr_scheduler.CosineAnnealingLR(optimizer, 8),
    }[schedule]()
    group, start = optimizer.param_groups[0], flat(model)
    for seed in range(10):
        by_hand = other.param_groups[0]
        by_hand.update({key: group[key] for key in ("lr", "betas") if key in group})
        if "momentum" in group:
            cap = "max_momentum" if "max_momentum" in by_hand else "momentum"
            by_hand[cap] = group["momentum"]
        train(model, optimizer, [seed])
        train(twin, other, [seed])
        assert optimizer.stats()["step_size"] == scheduler.get_last_lr()[0]
        assert torch.equal(flat(model), start) == (schedule == "warm-up" and seed == 0)
        if schedule == "one cycle":
            assert optimizer.stats()["momentum"] <= 0.4
        scheduler.step()
    assert_same(model, twin, 0)


@with_exact_norms
@few_and_many
def test_an_added_group_equals_parameters_that_are_unfrozen(make, tasks):
    model = Net(tasks)
    twin, trunk = copy.deepcopy(model), flat(model.trunk)
    optimizer, other = make(model.heads.parameters()), make(twin.parameters())
    twin.trunk.requires_grad_(False)
    train(model, optimizer, 3)
    train(twin, other, 3)
    assert torch.equal(flat(twin.trunk), trunk)
    optimizer.add_param_group({"params": model.trunk.parameters()})
    twin.trunk.requires_grad_(True)
    assert_same(train(model, optimizer, range(3, 6)), train(twin, other, range(3, 6)))
    assert not torch.equal(flat(twin.trunk), trunk)


@each(among=OPTIMIZERS)
def test_step_hooks_run_once_around_the_update(make):
    model = Net()
    optimizer, seen = make(model.parameters()), []
    optimizer.register_step_pre_hook(lambda *_: seen.append(flat(model).tolist()))
    optimizer.register_step_post_hook(lambda *_: seen.append(flat(model).tolist()))
    before = flat(model).tolist()
    assert [before, flat(train(model, optimizer, 1, closure=True)).tolist()] == seen


@each()
@few_and_many
def test_the_graph_is_freed_unless_it_is_retained(make, tasks):
    model = Net(tasks)
    optimizer, activations = make(model.parameters()), []
    train(model, optimizer, 2)
    for head in model.heads:
        head.register_forward_hook(lambda module, args, output: output.tanh())
        head.register_forward_hook(
            lambda module, args, output: activations.append(weakref.ref(output.untyped_storage()))
        )
    actual = losses(model, 0)
    optimizer.backward(actual, retain_graph=True)
    optimizer.zero_grad()
    torch.autograd.grad(sum(actual), list(model.parameters()), retain_graph=True)
    assert all(ref() is not None for ref in activations)

    optimizer.backward(actual)
    if tasks > 3:  # a method that stores no Jacobian needs the graph until the step is final
        optimizer.step()
    assert all(ref() is None for ref in activations)
    with pytest.raises(RuntimeError, match="second time"):
        actual[0].backward()


@pytest.mark.slow
@each(among=OPTIMIZERS)
def test_memory_stays_flat_over_1000_steps(make):
    def live_tensors():
        actual = [o for o in gc.get_objects() if type(o) is torch.Tensor]
        return len(actual), sum(tensor.numel() for tensor in actual)

    x = torch.randn(5, requires_grad=True)
    centres, optimizer = torch.randn(4, 5), make([x], lr=1e-3)
    gc.collect()
    gc.disable()  # reference cycles would hold graphs for long
    try:
        for step in range(1000):
            optimizer.step(lambda: (x - centres).square().sum(1))
            if step == 19:
                optimizer.stats()  # It reads the losses that are waiting on the device.
                early = live_tensors()
        assert live_tensors()[0] <= early[0] + 40  # So many steps' losses may be waiting.
        optimizer.stats()
        assert live_tensors() == early
    finally:
        gc.enable()


@each(among=OPTIMIZERS, baselines=True)
@pytest.mark.parametrize("way", ["backward", "combine"])
def test_a_group_whose_rate_is_zero_stands_still_and_goes_on_without_its_old_momentum(make, way):
    model = Net()
    optimizer = make([{"params": part.parameters()} for part in (model.trunk, model.heads)])
    train(model, optimizer, 10, way=way)
    lr, optimizer.param_groups[0]["lr"] = optimizer.param_groups[0]["lr"], 0.0
    trunk, heads = flat(model.trunk), flat(model.heads)
    train(model, optimizer, range(10, 15), way=way)
    with optimizer.iterate():
        assert torch.equal(flat(model.trunk), trunk)
    assert not torch.equal(flat(model.heads), heads)
    optimizer.param_groups[0]["lr"] = lr
    assert not torch.equal(flat(train(model, optimizer, 2, way=way).trunk), trunk)


@each("accg", "accg_noq", "adam", among=OPTIMIZERS)
def test_iterate_leaves_alone_the_parameters_that_were_clamped_and_says_so_once(make):
    bounded, free = (torch.ones(2, requires_grad=True) for _ in range(2))
    optimizer = make([bounded, free], lr=0.1)
    for _ in range(20):
        optimizer.step(lambda: (bounded + 9).square() + (free - 99).square())
        with torch.no_grad():
            bounded.clamp_(min=0)
    held = free.detach().clone()
    with pytest.warns(torchmoo.TorchmooWarning, match="changed after the last step") as said:  # noqa: PT031
        for _ in range(2):
            with optimizer.iterate():
                assert (bounded.tolist(), torch.equal(free, held)) == ([0, 0], False)
    assert len(said) == 1


def test_each_new_group_is_checked_a_few_times_however_many_there_are():
    groups = [{"params": [torch.zeros(1, requires_grad=True)]} for _ in range(100)]
    with mock.patch.object(torchmoo.AccG, "_check_options") as check:
        torchmoo.AccG(groups, lr=0.1)
    assert 100 <= check.call_count <= 300
