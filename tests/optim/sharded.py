"""Scenarios for two ranks under FSDP2. Each is compared with one process on the joined batch."""

import copy
import os
from functools import partial
from unittest import mock

import accelerate
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import Shard, distribute_tensor

from tests.optim.toys import PER_TASK, Net, batch, errors, flat

FOLDER = None  # that both ranks can write to


class Trio:
    """A sharded model that sees this rank's half of each batch, and a twin that sees all."""

    def __init__(self, pair, mesh=(2,), policy=None, **options):
        make, self.alone, self.tasks = pair.args
        self.make, self.rank = partial(make, **options), dist.get_rank()
        torch.manual_seed(0)
        # 5 rows do not divide by 2, and a head has fewer rows than there are ranks.
        trunk = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 6), nn.Tanh())
        self.model = Net(self.tasks, trunk)
        self.twin = copy.deepcopy(self.model)
        names = ("replicate", "shard")[-len(mesh) :]
        settings = {"mesh": init_device_mesh("cpu", mesh, mesh_dim_names=names)}
        for module in (trunk[0], trunk[2], self.model):
            fully_shard(module, mp_policy=policy or MixedPrecisionPolicy(), **settings)
        self.optimizer = self.make(self.model.parameters())
        self.other = self.make(self.twin.parameters(), process_group=self.alone)

    def mine(self, seed):
        return errors(self.model, *(part.chunk(2)[self.rank] for part in batch(seed, self.tasks)))

    def train(self, seeds, pieces=1):
        for seed in seeds:
            self.optimizer.zero_grad(), self.other.zero_grad()
            for piece in range(pieces):
                self.model.set_requires_gradient_sync(piece == pieces - 1)
                self.optimizer.combine(self.mine(seed + piece)).backward()
                self.other.combine(errors(self.twin, *batch(seed + piece, self.tasks))).backward()
            for net, optimizer in ((self.model, self.optimizer), (self.twin, self.other)):
                nn.utils.clip_grad_norm_(net.parameters(), 0.5)
                optimizer.step()
        return self

    def check(self, tolerance=1e-9):
        whole = torch.cat([p.full_tensor().flatten() for p in self.model.parameters()])
        torch.testing.assert_close(whole, flat(self.twin), atol=tolerance, rtol=0)


def plain(pair, pieces=1, steps=16, **options):
    """The ranks' means are as of their last exchange: the 16th step, or with goals the 44th."""
    trio = Trio(pair, **options).train(range(steps), pieces)
    trio.check()
    weights = {key: value for key, value in trio.other.stats().items() if "grad" not in key}
    assert {key: trio.optimizer.stats()[key] for key in weights} == pytest.approx(weights)


def nothing_is_whole(pair):
    trio = Trio(pair).train(range(2))
    states = [trio.optimizer.state[param] for param in trio.model.parameters()]
    momenta = [state["momentum_buffer"].to_local() for state in states]
    assert sum(map(torch.numel, momenta)) < 0.7 * len(flat(trio.twin))
    (kept,), (unsharded,) = (opt._run.spares[0].buffers for opt in (trio.optimizer, trio.other))
    assert len(kept) < 0.7 * len(unsharded)


def mixed_precision(pair):
    policy = MixedPrecisionPolicy(param_dtype=torch.float32, reduce_dtype=torch.float64)
    Trio(pair, policy=policy).train(range(10), pieces=2).check(1e-5)


def evaluation_at_the_iterate(pair):
    trio = Trio(pair).train(range(3))
    x, y = batch(9, trio.tasks)
    with trio.optimizer.iterate(), trio.other.iterate(), torch.no_grad():
        torch.testing.assert_close(errors(trio.model, x, y), errors(trio.twin, x, y))
    trio.train(range(3, 5)).check()


def heads_in_a_second_optimizer(pair):
    trio = Trio(pair)
    trio.optimizer = trio.make(trio.model.trunk.parameters())
    trio.other = trio.make(trio.twin.trunk.parameters(), process_group=trio.alone)
    trio.train([0]).check()
    for ours, theirs in zip(
        trio.model.heads.parameters(), trio.twin.heads.parameters(), strict=True
    ):
        torch.testing.assert_close(ours.grad.full_tensor(), theirs.grad)


def resuming(pair, **options):
    def load(model, optimizer, name, **options):
        state = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
        dcp.load(state, checkpoint_id=FOLDER / name, **options)
        set_state_dict(model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"])

    trio, resumed = Trio(pair, **options).train(range(11)), Trio(pair)
    name = (
        f"{type(trio.optimizer).__name__} {trio.optimizer.defaults.get('normalize')} {[*options]}"
    )
    state = dict(zip("mo", get_state_dict(trio.model, trio.optimizer), strict=True))
    dcp.save(state, checkpoint_id=FOLDER / name)
    load(resumed.model, resumed.optimizer, name)
    load(resumed.twin, resumed.other, name, no_dist=True)  # on another number of ranks
    trio.train(range(11, 16)), resumed.train(range(11, 16))
    for first, second in zip(trio.model.parameters(), resumed.model.parameters(), strict=True):
        assert torch.equal(first.to_local(), second.to_local())
    resumed.check()


def a_deferred_all_reduce(pair):
    trio = Trio(pair, mesh=(2, 1))
    trio.model.set_requires_gradient_sync = trio.model.set_requires_all_reduce
    trio.train(range(10), pieces=3).check()


def a_head_outside_the_forward_pass(pair):
    trio = Trio(pair)
    for net in (trio.model, trio.twin):
        net.forward = net.trunk.forward
    for seed in range(6):
        x, y = batch(seed, trio.tasks)
        for net, optimizer, rows in (
            (trio.model, trio.optimizer, slice(trio.rank, None, 2)),
            (trio.twin, trio.other, slice(None)),
        ):
            outputs = partial(lambda net, actual: [head(actual)[:, 0] for head in net.heads], net)
            optimizer.zero_grad()
            optimizer.combine(errors(outputs, net(x[rows]), y[rows])).backward()
            optimizer.step()
    trio.check()


def prepared_by_accelerate(pair):
    rank = str(dist.get_rank())
    place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    with mock.patch.dict(os.environ, place | {"MASTER_ADDR": "127.0.0.1"}):
        accelerator = accelerate.Accelerator(cpu=True)
    # Accelerate turns FSDP on only for accelerators, by setting these fields.
    state, plugin = accelerator.state, accelerate.FullyShardedDataParallelPlugin
    accelerate.PartialState().distributed_type = accelerate.DistributedType.FSDP
    state.distributed_type = accelerate.DistributedType.FSDP
    state.fsdp_plugin = plugin(fsdp_version=2, cpu_ram_efficient_loading=False)

    trio = Trio(pair)
    trio.model = copy.deepcopy(trio.twin)
    trio.optimizer = trio.make(trio.model.parameters())
    accelerator.prepare(trio.model, trio.optimizer)
    trio.train(range(6))
    assert set(trio.optimizer.state) == set(trio.model.parameters())
    saved = accelerator.save_state(FOLDER / f"accelerate {type(trio.optimizer).__name__}")
    for seed in (98, 99):  # a detour, which loading must undo
        trio.optimizer.combine(trio.mine(seed)).backward()
        trio.optimizer.step()
    accelerator.load_state(saved)
    trio.train(range(6, 12)).check()


def no_task_on_any_rank_is_refused(pair):
    with pytest.raises(ValueError, match=r"0 \* output"):
        Trio(pair).optimizer.combine([None, None])


def refusals(pair):
    trio = Trio(pair)
    with pytest.raises(NotImplementedError, match="combine"):
        trio.optimizer.backward(trio.mine(0))
    first, second = trio.mine(0)
    with pytest.raises(ValueError, match=r"0 \* output"):
        trio.optimizer.combine([first, None if trio.rank else second]).backward()
    mesh = init_device_mesh("cpu", (2,))
    by_hand = nn.Parameter(distribute_tensor(torch.ones(4), mesh, [Shard(0)]))
    for extra in (by_hand, torch.ones(1, requires_grad=True)):
        trio = Trio(pair)
        optimizer = trio.make([*trio.model.parameters(), extra])
        with pytest.raises((NotImplementedError, RuntimeError), match="second optimizer"):
            optimizer.combine(trio.mine(0)).backward()


def scenarios():
    for name in PER_TASK:
        yield f"FSDP, {name}", (plain, name, 5 if name == "accg_noq" else 2)
    variants = {
        "accumulation": partial(plain, pieces=3),
        "weight decay": partial(plain, weight_decay=0.1),
        "replicas": partial(plain, mesh=(2, 1)),
    }
    for run in (nothing_is_whole, mixed_precision, evaluation_at_the_iterate, resuming):
        variants[run.__name__] = run
    for run in (heads_in_a_second_optimizer, refusals):
        variants[run.__name__] = run
    for title, run in variants.items():
        yield f"FSDP, accg_default, {title}", (run, "accg_default", 2)
    variants = {"plain": plain} | {title: variants[title] for title in ("accumulation", "replicas")}
    variants = {title: partial(run, steps=44) for title, run in variants.items()}
    for run in (mixed_precision, resuming, heads_in_a_second_optimizer):
        variants[run.__name__] = run
    for run in (a_deferred_all_reduce, a_head_outside_the_forward_pass, prepared_by_accelerate):
        variants[run.__name__] = run
    variants["a limit"] = partial(plain, pieces=2, limits=[None, 0.5])
    variants["resuming with a limit"] = partial(resuming, limits=[None, 0.5])
    for name in ("adam", "balancer"):
        for title, run in variants.items():
            yield f"FSDP, {name}, {title}", (run, name, 2)
    yield "FSDP, no task", (no_task_on_any_rank_is_refused, "balancer", 2)
    yield "FSDP, accg_default, deferred", (a_deferred_all_reduce, "accg_default", 2)
    yield "FSDP, restart", (partial(plain, restart=True, lr=0.5, weight_decay=0.1), "accg", 2)
    yield "FSDP, resuming without state", (resuming, "steepest_descent", 2)
