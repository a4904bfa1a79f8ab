"""`Balancer` beside other people's optimizers."""

import copy

import pytest
import torch
from pytorch_optimizer import SOAP
from torch import nn

import torchmoo
from tests.balance.loops import Loop, loop, uneven, without_extra_passes
from tests.optim.toys import Net, assert_same, flat, saved_and_loaded


def eight_bit(params):
    from torchao.optim import AdamW8bit

    return AdamW8bit(params, 0.003)


OPTIMIZERS = {
    "SGD": lambda params: torch.optim.SGD(params, 3e-5, momentum=0.9),
    "fused AdamW": lambda params: torch.optim.AdamW(params, 0.003, fused=True),
    "Muon": lambda params: torch.optim.Muon([p for p in params if p.ndim == 2], 0.003),
    "SOAP": lambda params: SOAP(params, 0.003, betas=(0.95, 0.99), weight_decay=0.0),
    "8-bit Adam": eight_bit,
}


def wide():
    """Its middle layer is large enough to get 8-bit state."""
    model = Net(trunk=nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()))
    model.heads = nn.ModuleList(nn.Linear(64, 1) for _ in range(2))
    return model.float()


def balanced(name, model):
    optimizer = OPTIMIZERS[name](list(model.parameters()))
    return Loop(model, optimizer, torchmoo.Balancer(optimizer, goals="all"))


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
@torch.compiler.set_stance("force_eager")  # torchao would compile its update
def test_an_optimizer_takes_its_own_steps_on_the_balanced_gradient_and_resumes(name):
    run = balanced(name, wide())
    twin = copy.deepcopy(run.model)
    plain = OPTIMIZERS[name](list(twin.parameters()))

    for seed in range(155):
        before = flat(run.model)
        run.train([seed])
        plain.zero_grad()  # That is how it finds a step that is skipped.
        if seed == 0 or not torch.equal(flat(run.model), before):  # SOAP first only looks.
            for theirs, ours in zip(twin.parameters(), run.model.parameters(), strict=True):
                theirs.grad = ours.grad.clone()
        plain.step()
    assert_same(run.model, twin, 0)
    assert run.coefficients()[0] > 100 * run.coefficients()[1]

    resumed = balanced(name, twin)
    resumed.optimizer.load_state_dict(saved_and_loaded(run.optimizer.state_dict()))
    assert resumed.balancer.stats() == run.balancer.stats()


def test_checkpoints_pass_between_balanced_and_plain_optimizers():
    run = loop("Balancer", Net(), preference=[1, 2]).train(20)
    saved = saved_and_loaded(run.optimizer.state_dict())
    assert saved.keys() == {"state", "param_groups"}
    plain = loop("sum", copy.deepcopy(run.model))
    plain.optimizer.load_state_dict(saved)
    late = torchmoo.Balancer(plain.optimizer)  # as when a framework resumes before the first batch
    assert (late.stats(), late.preference) == (run.balancer.stats(), (1, 2))

    before = loop("sum", Net()).train(5)
    run.optimizer.load_state_dict(before.optimizer.state_dict())
    assert (run.balancer.stats(), run.balancer.preference) == ({}, (1, 2))
    assert run.train(1).optimizer.state_dict()["state"][0]["step"] == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "damaged"), ('{"format_version": 9}', "Upgrade"), ('{"format_version": 3}', "damaged")],
)
def test_a_damaged_checkpoint_is_refused_and_changes_nothing(text, message):
    run = loop("Balancer", Net()).train(5)
    before, saved = run.snapshot(), loop("sum", Net()).optimizer.state_dict()
    saved["param_groups"][0]["torchmoo"] = text
    with pytest.raises(ValueError, match=message):
        run.optimizer.load_state_dict(saved)
    assert run.snapshot() == before


def test_what_cannot_be_balanced_is_refused_with_the_remedy():
    params = list(Net().parameters())
    torchmoo.Balancer(taken := torch.optim.SGD(params))
    for given, message in [
        (torch.optim.LBFGS(params), r"report\(\)\.weights"),
        (torchmoo.AdamAccG(params), r"optimizer\.combine"),
        (params, r"torch\.optim\.Optimizer"),
        (taken, "already"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            torchmoo.Balancer(given)


@pytest.mark.parametrize("set_to_none", [True, False])
def test_steps_that_never_arrive_are_reported_and_leave_no_probe_running(set_to_none):
    run = loop("Balancer", Net()).train(1, without_extra_passes)  # The next step is a probe.
    other = torch.optim.SGD(run.model.parameters(), 1e-6)

    def go_on():
        for seed in range(6):
            other.zero_grad(set_to_none)
            run.combine(without_extra_passes(run.model, seed)).backward()
            other.step()

    with pytest.warns(UserWarning, match="do not reach this Balancer") as said:
        go_on()
    assert len(said) == 1
    assert all(param.grad.any() for param in run.model.parameters())


@pytest.mark.filterwarnings("error")
def test_long_accumulation_and_a_scalers_first_skips_are_no_missing_steps():
    run = loop("Balancer", Net())
    for seed in range(120):
        run.optimizer.zero_grad() if seed < 20 else None
        run.combine(uneven(run.model, seed)).backward()
    run.optimizer.step()
    assert run.coefficients()


def test_an_optimizer_of_other_tensors_is_reported():
    model = Net()
    optimizer = torch.optim.SGD(copy.deepcopy(model).parameters())
    with pytest.warns(UserWarning, match="nothing is balanced"):
        run = Loop(model, optimizer, torchmoo.Balancer(optimizer, goals="all")).train(90)
    assert run.coefficients() == [1, 1]


def test_a_fused_step_that_a_scaler_skips_leaves_no_trace():
    run = balanced("fused AdamW", wide()).train(4)
    before, scaler = run.balancer.stats(), torch.amp.GradScaler("cpu", init_scale=2.0**127)
    run.optimizer.zero_grad()
    scaler.scale(run.combine(uneven(run.model, 4))).backward()
    scaler.step(run.optimizer)
    assert run.balancer.stats() == before


def test_a_step_into_nan_does_not_spoil_the_balancer():
    run = loop("Balancer", Net()).train(4)  # The next step has a probe.
    weights, before = copy.deepcopy(run.model.state_dict()), run.balancer.stats()
    run.train(3, lambda net, seed: [loss * torch.nan for loss in uneven(net, seed)])
    assert run.balancer.stats()["loss/0"] == before["loss/0"]
    run.model.load_state_dict(weights), run.optimizer.state.clear()
    assert run.train(150).coefficients()[0] > 100


def test_a_sparse_table_is_read_as_a_dense_one_is():
    def coefficients(sparse):
        torch.manual_seed(0)
        table = nn.Embedding(3000, 4, sparse=sparse)
        optimizer = torch.optim.SGD(table.parameters(), 1e-3)

        def losses(net, seed):
            rows = net(torch.randint(3000, (256,)))
            return [(rows - 1).square().mean(), 100 * (rows[:, :2] - 2).square().mean()]

        return (
            Loop(table, optimizer, torchmoo.Balancer(optimizer, goals="all"))
            .train(30, losses)
            .coefficients()
        )

    assert coefficients(sparse=True) == pytest.approx(coefficients(sparse=False), rel=1e-4)
