"""Scenarios for two ranks that split a model in other ways. Each is compared with one process."""

import copy
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.tensor import DTensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

from tests.optim.toys import Net, assert_same, batch, errors, flat

STEPS = range(40)  # the first probes, and a later one


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2)).double()


def uneven(outputs, targets):
    errors = (outputs - targets).square()
    return [errors[:, 0].mean(), 100 * errors[:, 1].mean()]


def train(optimizer, losses, seeds=STEPS):
    for seed in seeds:
        optimizer.zero_grad()
        optimizer.combine(losses(*batch(seed, 2))).backward()
        optimizer.step()
    return optimizer


def in_one_process(pair):
    make, alone, _ = pair.args
    twin = network()
    return twin, train(
        make(twin.parameters(), process_group=alone), lambda x, y: uneven(twin(x), y)
    )


def fsdp1(pair):
    model = FullyShardedDataParallel(network(), use_orig_params=True, device_id=torch.device("cpu"))
    mine = slice(dist.get_rank(), None, 2)
    train(pair.args[0](model.parameters()), lambda x, y: uneven(model(x[mine]), y[mine]))
    x = batch(99, 2)[0]
    torch.testing.assert_close(model(x), in_one_process(pair)[0](x))


def tensor_parallel(pair):
    """The losses are DTensors."""
    plan = {"0": ColwiseParallel(), "2": RowwiseParallel(use_local_output=False)}
    model = parallelize_module(network(), mesh := init_device_mesh("cpu", (2,)), plan)
    train(
        pair.args[0](model.parameters()), lambda x, y: uneven(model(x), DTensor.from_local(y, mesh))
    )
    whole = torch.cat([param.full_tensor().flatten() for param in model.parameters()])
    torch.testing.assert_close(whole, flat(in_one_process(pair)[0]))


def pipeline(pair):
    """Only the last stage has losses. In one process, its parameters have the balancer."""
    (make, alone, _), is_last = pair.args, dist.get_rank() == 1
    stage, twin = network()[2:] if is_last else network()[:2], network()
    optimizer = make(stage.parameters())
    first = torch.optim.AdamW(twin[0].parameters(), lr=0.01)
    last = make(twin[2].parameters(), process_group=alone)
    for seed in STEPS:
        (x, y), received = batch(seed, 2), torch.empty(8, 6, dtype=torch.float64)
        optimizer.zero_grad(), twin.zero_grad()
        if is_last:
            dist.recv(received, 0)
            optimizer.combine(uneven(stage(received.requires_grad_()), y)).backward()
            dist.send(received.grad, 0)
        else:
            dist.send((hidden := stage(x)).detach(), 1), dist.recv(received, 1)
            hidden.backward(received)
        optimizer.step()
        last.combine(uneven(twin(x), y)).backward()
        last.step()
        if twin[2].bias.grad.all():  # no probe
            first.step()
    assert_same(stage, twin[2:] if is_last else twin[:2])


def a_task_that_is_turned_off(pair, find_unused):
    """Its head gets no gradient, which must leave DDP waiting for nothing."""
    (make, alone, _), mine = pair.args, slice(dist.get_rank(), None, 2)
    model, twin = Net(3), Net(3)
    wrapped = nn.parallel.DistributedDataParallel(model, find_unused_parameters=find_unused)
    twin.load_state_dict(model.state_dict())

    def losses(net, x, y):
        first, second, third = errors(net, x, y[:, [0, 1, 1]])
        return [first, second, third * torch.nan]

    train(
        make(model.parameters(), preference=[1, 1, 0]),
        lambda x, y: losses(wrapped, x[mine], y[mine]),
    )
    train(make(twin.parameters(), preference=[1, 1, 0], process_group=alone), partial(losses, twin))
    assert_same(model.trunk, twin.trunk)


def shards_of_many_rows(pair):
    """The ranks' shards meet inside a block of rows, and each goal has rows on one rank."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 601)).double()
    twin, mine = copy.deepcopy(model), slice(dist.get_rank(), None, 2)
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))

    def losses(net, x, y):
        return uneven(torch.stack([net(x)[:, :290].mean(1), net(x)[:, 310:].mean(1)], 1), y)

    make, alone, _ = pair.args
    ours = train(make(model.parameters()), lambda x, y: losses(model, x[mine], y[mine]))
    theirs = train(make(twin.parameters(), process_group=alone), partial(losses, twin))
    assert ours.stats()["coefficient/0"] == pytest.approx(theirs.stats()["coefficient/0"])


def few_exchanges_and_an_exact_resume(pair):
    """Every rank loads the first rank's checkpoint, which is from between two exchanges."""
    make, mine = pair.args[0], slice(dist.get_rank(), None, 2)

    def trained(seeds, saved=None):
        model = nn.parallel.DistributedDataParallel(network())
        optimizer = make(model.parameters())
        if saved:
            model.load_state_dict(saved[0]), optimizer.load_state_dict(saved[1])
        train(optimizer, lambda x, y: uneven(model(x[mine]), y[mine]), seeds)
        if dist.get_rank() == 0:
            optimizer.stats()  # which must not wait for the other rank
        return model, optimizer

    with mock.patch.object(dist, "all_gather_object", wraps=dist.all_gather_object) as exchange:
        whole, optimizer = trained(range(200))
    assert exchange.call_count <= 20
    assert optimizer.stats()["coefficient/0"] != pytest.approx(optimizer.stats()["coefficient/1"])
    saved = [copy.deepcopy(part.state_dict()) for part in trained(range(21))]
    dist.broadcast_object_list(saved)
    assert_same(trained(range(21, 200), saved)[0], whole, 0)


def scenarios():
    for run in (fsdp1, tensor_parallel, pipeline):
        yield run.__name__, (run, "balancer", 2)
    for name in ("adam", "balancer"):
        yield f"{name}, shards of many rows", (shards_of_many_rows, name, 2)
        for find_unused in (False, True):
            run = partial(a_task_that_is_turned_off, find_unused=find_unused)
            yield f"{name}, a task that is turned off, {find_unused}", (run, name, 2)
        yield f"{name}, few exchanges", (few_exchanges_and_an_exact_resume, name, 2)
