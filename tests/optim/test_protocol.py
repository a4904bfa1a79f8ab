"""What else torch lets a loop do: other gradients, hooks, threads, devices and loaders."""

import copy
import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from lightning.pytorch.core.optimizer import LightningOptimizer
from torch import nn
from torch.distributed.checkpoint import state_dict as dsd
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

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
    losses,
    snapshot,
    train,
    twins,
)

ways = pytest.mark.parametrize("way", ["backward", "combine"])


def penalty(model):
    return 0.5 * sum(param.square().sum() for param in model.parameters())


@each("accg_default", "accg", "accg_noq")
@few_and_many
@pytest.mark.parametrize("quiet", [False, True])
@pytest.mark.parametrize("clear", ["optimizer", "optimizer, in place", "model"])
@pytest.mark.filterwarnings("error")
def test_gradients_made_before_between_and_after_our_calls_count(make, tasks, quiet, clear):
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    train(model, optimizer, 2), train(twin, other, 2)
    optimizer.backward(losses(model, 9))  # a step that is skipped
    (model if clear == "model" else optimizer).zero_grad(set_to_none="place" not in clear)
    for seed in (2, 3):
        penalty(model).backward()
        with optimizer.no_sync() if quiet and seed == 2 else nullcontext():
            optimizer.backward(losses(model, seed))
        other.backward(losses(twin, seed))
    penalty(model).backward()
    torch.testing.assert_close(flat_grad(model), flat_grad(twin) + 3 * flat(model))


def test_a_parameter_that_only_an_earlier_pass_reaches_is_trained():
    x, code = (torch.ones(1, requires_grad=True) for _ in range(2))
    optimizer = torchmoo.SteepestDescent([x, code], lr=0.1)
    (3 * code).sum().backward()
    optimizer.step(lambda: [x.sum(), 2 * x.sum()])
    assert (x.item(), code.item()) == pytest.approx((0.9, 0.7))


@each(among=OPTIMIZERS)
@pytest.mark.parametrize("zero", [lambda grad: grad.zero_(), lambda grad: grad.data.zero_()])
def test_a_penalty_counts_after_zeroing_in_place(make, zero):
    (model, optimizer), (twin, other) = twins(make, Net())
    for seed in range(6):
        for param in model.parameters() if seed else ():
            zero(param.grad)
        twin.zero_grad()
        for net, ours in ((model, optimizer), (twin, other)):
            penalty(net).backward()
            ours.backward(losses(net, seed))
            ours.step()
    assert_same(model, twin)


@each("accg", "accg_default")
def test_a_batch_that_is_zeroed_through_data_is_gone(make):
    (model, optimizer), (twin, other) = twins(make, Net())
    optimizer.backward([1e4 * loss for loss in losses(model, 9)])
    for param in model.parameters():
        param.grad.data.zero_()
    optimizer.step(lambda: losses(model, 0))
    assert_same(model, train(twin, other, 1))


@each("accg_default", "adam", among=OPTIMIZERS)
@ways
def test_a_parameters_grad_dtype_is_followed(make, way):
    x = nn.Parameter(torch.ones(3, dtype=torch.bfloat16))
    x.grad_dtype = torch.float32
    train(x, make([x], lr=0.1), 9, losses=lambda *_: (x.float()[:2] - 3).square(), way=way)
    assert x.grad.dtype == torch.float32
    assert (x[:2] > 1).all()


@each(among=OPTIMIZERS)
def test_a_users_own_entries_in_the_state_survive_a_checkpoint(make):
    model = Net()
    optimizer, other = (make(model.parameters()) for _ in range(2))
    train(model, optimizer, 1)
    param = model.heads[0].bias
    optimizer.state[param]["note"] = torch.ones(1)
    optimizer.state["epoch"] = 7
    other.load_state_dict(optimizer.state_dict())
    assert (other.state[param]["note"].item(), other.state["epoch"]) == (1, 7)


@each("accg_default", "accg")
@pytest.mark.parametrize("quiet", [False, True])
def test_a_clip_that_changes_nothing_loses_no_micro_batch(make, quiet):
    pairs = twins(make, Net())
    for clips, (model, optimizer) in enumerate(pairs):
        for seed in range(4):
            with optimizer.no_sync() if quiet and seed < 3 else nullcontext():
                optimizer.backward(losses(model, seed))
            if clips:
                nn.utils.clip_grad_norm_(model.parameters(), 1e9)
        optimizer.step()
    assert_same(pairs[0][0], pairs[1][0], 0)


def test_zeroing_in_place_inside_no_sync_does_forget():
    (model, optimizer), (twin, other) = twins(torchmoo.AccG, Net())
    with optimizer.no_sync():
        optimizer.backward(losses(model, 9))
    model.zero_grad(set_to_none=False)
    optimizer.step(lambda: losses(model, 0))
    assert_same(model, train(twin, other, 1), 0)


@each("accg_default", "accg_noq")
@few_and_many
@pytest.mark.filterwarnings("error")
def test_a_leaf_outside_the_optimizer_gets_the_weighted_gradient(make, tasks):
    model = Net(tasks)
    optimizer = make(model.parameters())
    scales = torch.ones(tasks, dtype=torch.float64, requires_grad=True)
    values = torch.stack(losses(model, 0))
    optimizer.step(lambda: scales * values)
    coefficients = [optimizer.stats()[f"coefficient/{task}"] for task in range(tasks)]
    torch.testing.assert_close(scales.grad, values * values.new_tensor(coefficients))


class Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, block):
        ctx.x, ctx.block = x.detach().requires_grad_(), block
        return block(x)

    @staticmethod
    def backward(ctx, gradient):
        with torch.enable_grad():
            ctx.block(ctx.x).backward(gradient)
        return ctx.x.grad, None


@each("accg_default", "accg_noq")
@ways
def test_a_backward_pass_inside_a_layers_own_is_refused(make, way):
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 5))

    def nested(net, seed):
        return net[2](Recompute.apply(net[0](torch.randn(8, 4)), net[1])).square().mean(0)

    with pytest.raises(RuntimeError, match="inside its own"):
        train(model, make(model.parameters()), 2, losses=nested, way=way)
    assert all(param.grad is None for param in model.parameters())


@each()
@few_and_many
@ways
def test_hooks_see_the_combined_gradient_once_as_they_would_with_adam(make, tasks, way):
    (model, optimizer), (twin, other) = twins(make, Net(tasks))
    seen = []
    for param in model.parameters():
        param.register_hook(lambda grad: seen.append(1) or (0.5 * grad).clamp(-0.01, 0.01))
        param.register_post_accumulate_grad_hook(lambda param: param.grad.neg_() is None or None)
    train(model, optimizer, 1, way=way), train(twin, other, 1, way=way)
    torch.testing.assert_close(flat_grad(model), -(0.5 * flat_grad(twin)).clamp(-0.01, 0.01))
    assert len(seen) == len(list(model.parameters()))


@each("accg_default", "steepest_descent")
def test_a_misused_scaler_is_refused_and_moves_nothing(make):
    model = Net()
    optimizer = make(model.parameters())
    scaler = torch.amp.GradScaler("cpu")
    before = snapshot(model, optimizer)
    optimizer.backward(losses(model, 0), scaler=scaler)
    with pytest.raises(RuntimeError, match=r"scaler\.step"):
        optimizer.step()
    optimizer.zero_grad()
    optimizer.backward(scaler.scale(losses(model, 0)))
    with pytest.raises(RuntimeError, match="scaler=scaler"):
        scaler.step(optimizer)
    assert snapshot(model, optimizer) == before


@each(among=OPTIMIZERS, baselines=True)
@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_tensor_as_lr_is_followed(make, shape):
    (model, _), (twin, other) = twins(make, Net(), lr=0.5)
    lr = torch.full(shape, 9.0)
    optimizer = make(model.parameters(), lr=lr)
    lr.fill_(0.5)
    assert_same(train(model, optimizer, 5), train(twin, other, 5), 0)


def test_a_schedulers_last_negative_lr_stops_neither_evaluation_nor_loading():
    model = Net()
    optimizer, other = (torchmoo.AccG(model.parameters()) for _ in range(2))
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, 10, anneal_strategy="linear")
    for seed in range(10):
        train(model, optimizer, [seed])
        scheduler.step()
    other.load_state_dict(optimizer.state_dict())
    assert other.param_groups[0]["lr"] < 0
    held = flat(model)
    with optimizer.iterate():
        assert not torch.equal(flat(model), held)
    with pytest.raises(ValueError, match="lr must"):
        train(model, optimizer, 1)


def test_state_dict_hooks_see_and_change_the_whole_format():
    x = torch.ones(3, requires_grad=True)
    optimizer = torchmoo.InertialG([x], lr=0.1)
    optimizer.step(lambda: [x.sum()])
    optimizer.register_state_dict_post_hook(lambda _, saved: {"inner": saved})
    saved = copy.deepcopy(optimizer.state_dict())
    assert list(saved) == ["inner"]
    changed = {"state": {0: {"momentum_buffer": torch.ones(3)}}}
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["inner"] | changed)
    optimizer.register_load_state_dict_post_hook(lambda o: o.state[x]["momentum_buffer"].mul_(7))
    optimizer.load_state_dict(saved)
    assert optimizer.state[x]["momentum_buffer"].tolist() == [7, 7, 7]


@each("accg_default", "adam", among=OPTIMIZERS)
def test_loading_through_lightnings_proxy_reaches_the_optimizer(make):
    (model, optimizer), (twin, other) = twins(make, Net())
    train(model, optimizer, 5)
    optimizer.param_groups[0]["lr"] = 1.0
    model.load_state_dict(train(twin, other, 2).state_dict())
    proxy = LightningOptimizer(optimizer)
    proxy.load_state_dict(other.state_dict())
    train(model, optimizer, [2]), train(twin, other, [2])
    assert snapshot(model, proxy) == snapshot(model, optimizer) == snapshot(twin, other)
    assert proxy.stats() == other.stats()


@each(among=OPTIMIZERS, baselines=True)
@pytest.mark.parametrize("helpers", [None, "nested", "flat"])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_torch_distributed_checkpoint_resumes_bit_for_bit(make, helpers, tmp_path):
    (model, optimizer), (twin, other) = twins(make, Net(5))
    options = dsd.StateDictOptions(flatten_optimizer_state_dict=helpers == "flat")

    def state(net, opt):
        actual = dsd.get_optimizer_state_dict(net, opt, options=options) if helpers else None
        return {"model": net.state_dict(), "optimizer": actual or opt.state_dict()}

    dcp.save(state(train(model, optimizer, 5), optimizer), checkpoint_id=tmp_path)
    dcp.load(loaded := state(twin, other), checkpoint_id=tmp_path)
    if helpers:
        dsd.set_optimizer_state_dict(twin, other, loaded["optimizer"], options=options)
    else:
        other.load_state_dict(loaded["optimizer"])
    train(model, optimizer, range(5, 9)), train(twin, other, range(5, 9))
    assert snapshot(twin, other) == snapshot(model, optimizer)


@pytest.mark.filterwarnings("ignore:Using `torch.compile")
@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
@pytest.mark.parametrize("make", [partial(torchmoo.AccG, backtracking=True), torchmoo.AccGNoQ])
def test_replays_leave_buffers_as_one_call_would_also_compiled_and_expanded(make, backend):
    torch.compiler.reset()
    model = Net(trunk=nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6, affine=False)))
    model.register_buffer("grid", torch.arange(4.0).expand(3, -1))
    optimizer, (x, y) = make(model.parameters(), lr=5.0), batch(0, 2)
    closure = torch.compile(lambda: errors(model, x, y), backend=backend)
    gc.freeze()  # as large jobs do, which hides the model from the collector
    for _ in range(3):
        optimizer.step(closure)
    torch.compiler.reset()
    assert (model.trunk[1].num_batches_tracked.item(), model.grid.stride()) == (3, (0, 1))


def test_another_threads_model_keeps_its_buffers():
    model, other = Net(), nn.BatchNorm1d(4)

    def meanwhile(gradient):
        thread = threading.Thread(target=other, args=[torch.randn(8, 4)])
        thread.start(), thread.join()

    model.trunk.register_forward_hook(lambda *args: args[2].register_hook(meanwhile) and None)
    train(model, torchmoo.AccG(model.parameters()), 1)
    assert other.num_batches_tracked.item() == 2


@pytest.mark.filterwarnings("ignore:Using `torch.compile")
def test_a_model_may_be_compiled_in_another_thread():
    trunk = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 6), nn.Tanh())
    (model, optimizer), (twin, other) = twins(torchmoo.AccG, Net(2, trunk))

    def loop(forward, opt):
        for size in (8, 8, 5, 5):
            opt.step(lambda size=size: errors(forward, *batch(0, 2, size)))

    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: loop(torch.compile(model, backend="aot_eager"), optimizer)).result()
    torch.compiler.reset()
    loop(twin, other)
    assert_same(model, twin)


@each(among=OPTIMIZERS)
@ways
@pytest.mark.parametrize("closure", [False, True])
def test_torchs_default_device_does_not_matter(make, way, closure):
    (model, optimizer), (twin, other) = twins(make, Net(5))
    batches = [batch(seed, 5) for seed in range(4)]
    with torch.device("meta"):
        train(model, optimizer, 4, closure, lambda net, seed: errors(net, *batches[seed]), way)
        stats, _ = optimizer.stats(), optimizer.load_state_dict(optimizer.state_dict())
    assert_same(model, train(twin, other, 4, closure, way=way), 0)
    assert stats == other.stats()


class WideTensors(TorchDispatchMode):
    """Records float64 results that do not come straight from a copy to the host."""

    def __init__(self):
        super().__init__()
        self.actual = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        is_wide = any(getattr(leaf, "dtype", None) == torch.float64 for leaf in tree_leaves(result))
        if is_wide and function.__name__.split(".")[0] not in ("_to_copy", "detach"):
            self.actual.append(function)
        return result


@each(among=OPTIMIZERS)
@ways
def test_nothing_is_computed_in_float64_by_torch_for_a_float32_model(make, way):
    model = Net(5, dtype=torch.float32)
    optimizer, data = make(model.parameters()), batch(0, 5, dtype=torch.float32)
    with WideTensors() as wide:
        train(model, optimizer, 4, losses=lambda net, seed: errors(net, *data), way=way)
    assert wide.actual == []


def test_a_batch_that_a_model_zeroed_in_place_stays_gone_under_another_pass():
    model = nn.Linear(1, 1, bias=False)
    optimizer = torchmoo.SteepestDescent(model.parameters(), 0.1)
    optimizer.backward([1000 * model.weight.sum()])
    model.zero_grad(set_to_none=False)
    (10 * model.weight.sum()).backward()
    optimizer.backward([model.weight.sum()])
    assert model.weight.grad.item() == 11


def test_inside_no_sync_a_leaf_outside_the_optimizer_gets_no_gradient_in_a_losss_raw_units():
    def gradient_with(unit):
        x = torch.ones(2, requires_grad=True)
        outside = torch.ones(2, requires_grad=True)
        optimizer = torchmoo.AccG([x])
        with optimizer.no_sync():
            optimizer.backward(unit * (x * outside).square())
        optimizer.backward(unit * (x * outside).square())
        return outside.grad

    assert gradient_with(1.0).min() > 0.1
    torch.testing.assert_close(gradient_with(1e6), gradient_with(1.0))
