"""Graphs that can be run only once, and state that frameworks move about."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint import state_dict as dcp
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torchmoo
from tests.balance.loops import both, for_one_pass, loop, twins
from tests.optim.toys import OPTIMIZERS, Net, assert_same, batch, each, flat, train


class TanhInPlace(torch.autograd.Function):
    """Like a Triton kernel, it writes over what it saved without autograd's knowledge."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x.tanh())
        return x.tanh()

    @staticmethod
    def backward(ctx, incoming):
        (saved,) = ctx.saved_tensors
        return saved.data.copy_(incoming * (1 - saved**2))


def cached(trunk, x):
    """Gradient caching: a leaf whose hook runs the real backward pass."""

    def replay(incoming):
        with torch.enable_grad():
            trunk(x).backward(incoming)

    (leaf := trunk(x).detach().requires_grad_()).register_hook(replay)
    return leaf


def split(trunk, x):
    halves = trunk(x).chunk(2, 1)
    halves[1].register_hook(lambda gradient: gradient.clamp(-1e9, 1e9))
    return torch.cat(halves, 1)


MATMULS = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
FEATURES = {
    "a kernel that overwrites": lambda trunk, x: TanhInPlace.apply(trunk[0](x)),
    "reentrant": lambda trunk, x: checkpoint(trunk, x.requires_grad_(), use_reentrant=True),
    "selective": lambda trunk, x: checkpoint(trunk, x, use_reentrant=False, context_fn=MATMULS),
    "gradient caching": cached,
    "a hook on a split output": split,
}


def through(features):
    def losses(net, seed):
        x = batch(seed, 1)[0]
        actual = features(net.trunk, x.clone())
        first, second = ((head(actual)[:, 0] - x[:, 0]).square().mean() for head in net.heads)
        return [first, 100 * second]

    return losses


plain = through(lambda trunk, x: trunk(x))


def plain_for_one_pass(net, seed):
    return for_one_pass(plain(net, seed))


@both
@pytest.mark.parametrize("name", FEATURES)
def test_a_graph_for_one_pass_trains_as_a_plain_one(kind, name):
    run, twin = twins(kind, Net())
    expected = plain if name == "a hook on a split output" else plain_for_one_pass
    assert_same(run.train(12, through(FEATURES[name])).model, twin.train(12, expected).model)
    assert run.coefficients() == pytest.approx(twin.coefficients())


@each("accg_default", "accg_noq")
@pytest.mark.parametrize("way", ["backward", "combine"])
def test_repeated_passes_refuse_a_kernel_that_overwrites(make, way):
    model, losses = Net(), through(FEATURES["a kernel that overwrites"])
    optimizer, before = make(model.parameters()), flat(model)
    with pytest.raises(RuntimeError, match=r"TanhInPlace.*overwrites.*Balancer"):
        train(model, optimizer, 2, losses=losses, way=way)
    assert torch.equal(flat(model), before)


@pytest.mark.slow
@both
@pytest.mark.parametrize("autograd", [False, True])
def test_a_compiled_step_equals_an_eager_one(kind, autograd):
    run, twin = twins(kind, Net())
    torch.compiler.reset()
    with torch._dynamo.config.patch(compiled_autograd=autograd):

        @torch.compile(backend="aot_eager")
        def backward(x):
            first, second = ((output - x[:, 0]).square().mean() for output in run.model(x))
            run.combine([first, 100 * second]).backward()

        for seed in range(8):
            run.optimizer.zero_grad()
            backward(batch(seed, 1)[0])
            run.optimizer.step()
    torch.compiler.reset()
    assert_same(run.model, twin.train(8, plain_for_one_pass).model)
    assert run.coefficients() == pytest.approx(twin.coefficients())


@pytest.mark.slow
def test_clipping_under_compiled_autograd_is_reported():
    run = loop("Balancer", nn.ParameterList([torch.zeros(2)]))

    def clipped_steps():
        backward = torch.compile(lambda x: run.combine(9 - x).backward(), backend="aot_eager")
        for _ in range(90):
            run.optimizer.zero_grad()
            backward(run.model[0])
            nn.utils.clip_grad_norm_(run.model.parameters(), 0.1)
            run.optimizer.step()

    with torch._dynamo.config.patch(compiled_autograd=True):  # noqa: SIM117
        with pytest.warns(UserWarning, match="nothing is balanced.*compiled autograd"):
            clipped_steps()
    torch.compiler.reset()


def balanced_sgd(params):
    optimizer = torch.optim.SGD(params, 1e-3)
    optimizer.combine = torchmoo.Balancer(optimizer, goals="all").combine
    return optimizer


@pytest.mark.parametrize("make", [torchmoo.AccG, OPTIMIZERS["adam"], balanced_sgd])
def test_a_small_loss_in_float16_gets_a_finite_coefficient(make):
    x = torch.zeros(2, dtype=torch.float16, requires_grad=True)
    optimizer = make([x])
    for _ in range(170):
        optimizer.zero_grad()
        optimizer.combine([(x[0] - 9).abs(), 2e-6 * (x[1] - 9).abs()]).backward()
        optimizer.step()
    assert x.isfinite().all()
    assert x.grad[1] < -0.01


@both
@pytest.mark.parametrize("metric", [torch.tensor(2.0), torch.tensor(2), 2.0])
def test_a_metric_in_the_dict_adds_to_the_value_with_one_warning(kind, metric):
    def named(net, seed, **more):
        return dict(zip("ab", plain(net, seed), strict=True)) | more

    run, twin = twins(kind, Net())
    with pytest.warns(UserWarning, match="'cardinality': no gradient") as said:
        run.train(5, partial(named, cardinality=metric))
    assert len(said) == 1
    assert run.snapshot() == twin.train(5, named).snapshot()
    actual = named(run.model, 0, cardinality=metric)
    assert run.combine(actual).item() == pytest.approx(sum(actual.values()).item())
    with pytest.raises(ValueError, match="detached"):
        run.combine({"cardinality": metric})


@each()
def test_a_negated_combine_takes_the_steps_of_the_negated_losses(make):
    def trained(sign):
        torch.manual_seed(0)
        model = Net()
        optimizer = make(model.parameters())
        for seed in range(8):
            optimizer.zero_grad()
            (sign * optimizer.combine([sign * loss for loss in plain(model, seed)])).backward()
            optimizer.step()
        return model

    assert_same(trained(-1), trained(1))


def test_a_pass_for_one_entry_of_a_long_vector_does_not_touch_the_others():
    x = torch.zeros(200, requires_grad=True)
    optimizer = torchmoo.AccG([x])
    with torch.profiler.profile() as profiler:
        optimizer.combine(x + 1).backward()
    assert len(profiler.events()) < 100 * len(x)
    assert x.grad.tolist() == pytest.approx([1 / 200] * 200)


@each(among=OPTIMIZERS)
def test_a_state_dict_before_the_first_step_leaves_no_state_to_be_stranded(make):
    model = Net(dtype=torch.float32)
    optimizer = make(model.parameters())
    optimizer.load_state_dict(optimizer.state_dict())  # as Accelerate does
    assert not optimizer.state
    train(model.double(), optimizer, 1)
    tensors = [t for state in optimizer.state.values() for t in state.values()]
    assert all(t.dtype == torch.float64 for t in tensors if torch.is_tensor(t))


@both
@pytest.mark.parametrize("flatten", [False, True])
def test_torchs_helpers_for_distributed_checkpoints_restore_everything(kind, flatten):
    options = dcp.StateDictOptions(flatten_optimizer_state_dict=flatten)
    run = loop(kind, Net()).train(9)
    saved = copy.deepcopy(dcp.get_optimizer_state_dict(run.model, run.optimizer, options=options))
    fresh = loop(kind, copy.deepcopy(run.model))
    dcp.set_optimizer_state_dict(fresh.model, fresh.optimizer, saved, options=options)
    assert fresh.train(range(9, 20)).snapshot() == run.train(range(9, 20)).snapshot()


def test_a_gradient_penalty_can_be_taken_through_combine():
    run = loop("Balancer", nn.ParameterList([torch.ones(2)]))
    (slope,) = torch.autograd.grad(run.combine(run.model[0] ** 3), run.model[0], create_graph=True)
    slope.sum().backward()
    assert run.model[0].grad.tolist() == [6, 6]
