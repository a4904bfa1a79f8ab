"""What a step would cost on a GPU: its waits, its launches and its memory."""

from collections import Counter

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmoo
from tests.device.conftest import DEVICE, only_simulated
from tests.device.simulated import counting

pytestmark = only_simulated


@pytest.fixture(autouse=True)
def _uploads_as_on_cuda(monkeypatch):
    monkeypatch.setattr("torchmoo._basics.tensors._COPY_AT_ONCE", {DEVICE})


class Operations(TorchDispatchMode):
    """Counts an operation on a list of tensors once, as CUDA launches it. The simulation cannot."""

    def __init__(self):
        super().__init__()
        self.counts, self.bytes = Counter(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        if not operation.is_view and not all(tensor.is_cpu for tensor in tensors):
            self.counts[operation] += 1
            self.bytes += getattr(result, "nbytes", 0)
        return result


def network(tasks, layers=2, width=16, heads=False):
    """Parameters, and their losses. With ``heads`` each task has an output layer of its own."""
    trunk = nn.Sequential(*(m for _ in range(layers) for m in (nn.Linear(width, width), nn.SiLU())))
    last = nn.ModuleList(
        [nn.Linear(width, 1) for _ in range(tasks)] if heads else [nn.Linear(width, tasks)]
    )
    model, x = nn.ModuleList([trunk, last]).to(DEVICE), torch.randn(2, width).to(DEVICE)

    def losses():
        features = trunk(x)
        if heads:
            return [head(features).square().mean() for head in last]
        return last[0](features).square().mean(0)

    return model, losses


def step(optimizer, losses, way):
    if way == "closure":
        optimizer.step(losses)
        return
    optimizer.backward(losses()) if way == "backward" else optimizer.combine(losses()).backward()
    optimizer.step()


def waits(optimizer, losses, way, clear):
    """The most in any step after the first few."""
    most = 0
    for count in range(4):
        with counting() as counts:
            clear()
            step(optimizer, losses, way)
        most = max(most, (count > 1) * (counts["read"] + counts["upload"]))
    return most


@pytest.mark.parametrize("shape", [(2, 2, 16, False), (9, 2, 16, True), (5, 8, 512, True)], ids=str)
@pytest.mark.parametrize(
    ("kind", "options", "way", "expected"),
    [
        (torchmoo.AccG, {}, "backward", 3),
        (torchmoo.AccG, {"normalize": None}, "closure", 3),
        (torchmoo.AccG, {"vectorize": True}, "backward", 3),
        (torchmoo.AccG, {"restart": True}, "backward", 4),
        (torchmoo.AccG, {}, "combine", 3),
        (torchmoo.AccG, {"goals": [0, 1]}, "backward", 3),
    ],
)
def test_a_step_with_a_qp_waits_a_few_times_whatever_the_model(shape, kind, options, way, expected):
    model, losses = network(*shape)
    first, *rest = model.parameters()
    optimizer = kind([{"params": [first], "lr": 0.002}, {"params": rest}], 0.001, **options)
    assert waits(optimizer, losses, way, optimizer.zero_grad) == expected


@pytest.mark.parametrize("way", ["backward", "closure", "combine"])
@pytest.mark.parametrize("normalize", [None, "auto"])
def test_so_does_a_step_without_one(way, normalize):
    model, losses = network(9)
    optimizer = torchmoo.AccGNoQ(model.parameters(), 0.001, normalize=normalize)
    for _ in range(2):
        step(optimizer, losses, way)
    assert waits(optimizer, losses, way, optimizer.zero_grad) == 4


def test_adam_accg_waits_once():
    model, losses = network(9)
    optimizer = torchmoo.AdamAccG(model.parameters(), goals=[])
    for _ in range(3):  # The first losses are read too.
        step(optimizer, losses, "backward")
    assert waits(optimizer, losses, "backward", optimizer.zero_grad) == 1


def test_zeroing_in_place_adds_no_wait_and_tensors_as_rates_add_two():
    model, losses = network(3, layers=10)
    optimizer = torchmoo.AccG(model.parameters(), 0.01)
    assert waits(optimizer, losses, "backward", lambda: model.zero_grad(set_to_none=False)) == 3
    groups = [{"params": [p], "lr": torch.tensor(0.01).to(DEVICE)} for p in model.parameters()]
    optimizer = torchmoo.AccG(groups, 0.01)
    assert waits(optimizer, losses, "backward", optimizer.zero_grad) == 5


def test_the_launches_of_a_vectorized_step_hardly_grow_with_the_tasks():
    launches = []
    for tasks in (4, 32):
        model, losses = network(tasks)
        optimizer = torchmoo.AccG(model.parameters(), 0.01, vectorize=True)
        for _ in range(2):
            with counting() as counts:
                step(optimizer, losses, "backward")
        launches.append(counts["kernel"])
    assert 0 < launches[1] <= 1.1 * launches[0]


def test_adam_accg_launches_its_update_for_whole_lists():
    params = [nn.Parameter(torch.randn(4).to(DEVICE)) for _ in range(300)]
    optimizer = torchmoo.AdamAccG(params, goals=[])
    for _ in range(2):
        optimizer.combine([(z := torch.stack(params)).square().mean(), z.abs().mean()]).backward()
        with Operations() as seen:
            optimizer.step()
    assert 0 < seen.counts.total() <= 20


def test_large_parameters_are_not_cut_into_parts_to_fit_a_cpus_cache():
    params = [nn.Parameter(torch.randn(1 << 20).to(DEVICE)) for _ in range(8)]
    optimizer = torchmoo.AccG(params)
    for _ in range(2):
        optimizer.backward([param.square().mean() for param in params])
        with Operations() as seen:
            optimizer.step()
    assert 0 < seen.counts.total() <= 10


@pytest.mark.parametrize("goals", ["all", []])
@pytest.mark.parametrize("is_scaled", [False, True])
def test_a_balancer_on_a_fused_optimizer_reads_in_one_step_of_ten(goals, is_scaled):
    model, losses = network(3)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-5, fused=True)
    balancer = torchmoo.Balancer(optimizer, goals=goals)
    scaler, waited = torch.amp.GradScaler(DEVICE, enabled=is_scaled), []
    for _ in range(250):
        with counting() as counts:
            optimizer.zero_grad()
            scaler.scale(balancer.combine(losses())).backward()
            scaler.step(optimizer)
            scaler.update()
        waited.append(counts["read"] > 0)
    assert 0 < sum(waited[100:]) <= 15


def test_accelerate_puts_nothing_of_a_fresh_optimizer_on_the_device(monkeypatch):
    monkeypatch.setenv("ACCELERATE_TORCH_DEVICE", DEVICE)
    from accelerate import Accelerator

    accelerator, model = Accelerator(), nn.Linear(100, 100)
    with Operations() as seen:
        prepared = accelerator.prepare_optimizer(torchmoo.AdamAccG(model.parameters()))
    assert (accelerator.device.type, seen.bytes) == (DEVICE, 0)
    assert len(prepared.state_dict()["state"]) == 2  # a loader still finds tensors to fill


def test_an_overflow_leaves_the_gradients_on_the_device():
    x = torch.zeros(1000, device=DEVICE, requires_grad=True)
    optimizer, moved = torchmoo.AccG([x], 0.1), []

    class Downloads(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result.is_cpu:
                moved.append(result.numel())
            return result

    losses = [1e30 * x.sum(), -2e30 * x.sum()]
    with Downloads():
        optimizer.backward(losses)
    assert 0 < max(moved) < 100
