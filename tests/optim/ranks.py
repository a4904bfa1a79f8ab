"""Scenarios for two ranks. Each is compared with one process on the joined batch."""

import copy
import datetime
import json
import pickle
import sys
import traceback
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from tests.optim.test_models import TRUNKS
from tests.optim.toys import OPTIMIZERS, PAPER, Net, assert_same, batch, errors, flat, snapshot


class Pair:
    """A DDP model that sees this rank's half of each batch, and a twin that sees all of it."""

    def __init__(self, make, alone, tasks, trunk=None, ddp=None, **options):
        torch.manual_seed(0)
        self.tasks, self.rank = tasks, dist.get_rank()
        self.model = Net(tasks, trunk and trunk())
        self.twin = copy.deepcopy(self.model)
        self.ddp = DistributedDataParallel(self.model, **(ddp or {}))
        self.optimizer = make(self.ddp.parameters(), **options)
        self.other = make(self.twin.parameters(), process_group=alone, **options)

    def mine(self, seed, piece=0, pieces=1):
        x, y = (t.chunk(2)[self.rank].chunk(pieces)[piece] for t in batch(seed, self.tasks))
        return [loss / pieces for loss in errors(self.ddp, x, y)]

    def joined(self, seed):
        return errors(self.twin, *batch(seed, self.tasks))

    def step(self, seed, closure=True):
        if closure:
            self.optimizer.step(lambda: self.mine(seed))
        else:
            self.optimizer.backward(self.mine(seed))
            self.optimizer.step()
        self.other.step(lambda: self.joined(seed))

    def check(self):
        copies = [torch.empty_like(flat(self.model)) for _ in range(2)]
        dist.all_gather(copies, flat(self.model))
        assert torch.equal(*copies)
        assert_same(self.model, self.twin)


def plain(pair, **options):
    pair = pair(**options)
    for seed in range(6):
        pair.step(seed, closure=seed % 2 or "backtracking" in options)
    pair.check()


def accumulation(pair, normalize):
    pair = pair(normalize=normalize)
    for seed in range(6):
        pieces = 2 if seed > 1 else 1
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
            for piece in range(pieces):
                quiet = seed > 3 and piece == 0
                with pair.optimizer.no_sync() if quiet else nullcontext():
                    pair.optimizer.backward(pair.mine(seed, piece, pieces))
            if seed > 3:
                assert all_reduce.call_count == 1
        pair.optimizer.step()
        pair.other.step(lambda seed=seed: pair.joined(seed))
    pair.check()


def absent(pair, ddp):
    """A rank without a task adds nothing to its average."""
    pair = pair(ddp=ddp)
    everyone = range(pair.tasks)
    for seed, missing in enumerate([([], []), ([0], []), ([1], [1]), ([0], [1]), (everyone, [])]):
        found = pair.mine(seed)
        pair.optimizer.backward([None if t in missing[pair.rank] else found[t] for t in everyone])
        pair.optimizer.step()
        halves = zip(*(t.chunk(2) for t in batch(seed, pair.tasks)), missing, strict=True)
        for x, y, gone in halves:
            found = errors(pair.twin, x, y)
            with pair.other.no_sync():
                pair.other.backward([None if t in gone else found[t] / 2 for t in everyone])
        pair.other.backward([None] * pair.tasks)
        pair.other.step()
    pair.check()


def faults(pair):
    """A fault on rank 1 alone is raised on both, and both go on."""
    pair = pair()
    pair.step(0), pair.step(1)
    optimizer, before = pair.optimizer, snapshot(pair.model, pair.optimizer)

    def spoiled(change):
        first, *rest = pair.mine(9)
        return [change(first) if pair.rank else first, *rest]

    for change, message in [
        (lambda loss: loss * torch.nan, "loss of task 0"),
        (lambda loss: (loss - loss.detach()).sqrt(), "gradient of task 0"),
        (lambda loss: loss.detach(), "detached"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.backward(spoiled(change))
        with pytest.raises(ValueError, match=message):
            optimizer.step(partial(spoiled, change))
    with pytest.raises(ValueError, match="tasks changed"):
        optimizer.backward(pair.mine(9)[: pair.tasks - pair.rank])
    with pytest.raises(Exception, match="division by zero"):
        optimizer.step(partial(spoiled, lambda loss: 1 / 0))
    with pytest.raises(Exception, match="division by zero"):
        optimizer.step(lambda: optimizer.backward(pair.mine(9)) or 1 / (1 - pair.rank))
    with optimizer.no_sync():
        optimizer.backward(spoiled(lambda loss: loss * torch.nan))
    with pytest.raises(ValueError, match="not finite"):
        optimizer.backward(pair.mine(9))

    scaler = torch.amp.GradScaler("cpu", init_scale=8.0)
    optimizer.backward(spoiled(lambda loss: loss.half().double() * 1e5), scaler=scaler)
    scaler.step(optimizer)
    scaler.update()
    assert (scaler.get_scale(), snapshot(pair.model, optimizer)) == (4, before)
    pair.model.zero_grad()
    pair.step(2)
    pair.check()


def refusals(pair):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    pair = pair()
    model = nn.Linear(4, 4)
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    with pytest.raises(NotImplementedError, match="FSDP"):
        type(pair.optimizer)(model.parameters(), lr=0.1)
    with pytest.raises(TypeError, match="state_dict"):
        pickle.dumps(pair.other)
    pair.twin, pair.other = copy.deepcopy((pair.twin, pair.other))
    pair.step(0)
    pair.check()


def scenarios():
    for name in OPTIMIZERS:
        for tasks in (2, 5):
            variants = {
                "faults": faults,
                "absent": partial(absent, ddp={}),
                "absent, find_unused": partial(absent, ddp={"find_unused_parameters": True}),
                "bucket views": partial(plain, ddp={"gradient_as_bucket_view": True}),
                "static graph": partial(plain, ddp={"static_graph": True}),
                "a route that fails": partial(plain, trunk=TRUNKS["hook"][0]),
            }
            for normalize in (None, "gradient", "loss"):
                variants[f"{normalize}"] = partial(plain, normalize=normalize)
                variants[f"accumulation, {normalize}"] = partial(accumulation, normalize=normalize)
                if name in PAPER:
                    variants[f"backtracking, {normalize}"] = partial(
                        plain, normalize=normalize, backtracking=True, lr=9.0
                    )
            for variant, run in variants.items():
                yield f"{name}, {tasks} tasks, {variant}", (run, name, tasks)
    yield "refusals", (refusals, "accg", 2)


def main(rank, folder):
    store = dist.FileStore(str(folder / "store"), 2)
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timeout)
    alone = [dist.new_group([each]) for each in range(2)][rank]
    outcomes = {}
    for title, (run, name, tasks) in scenarios():
        try:
            run(partial(Pair, OPTIMIZERS[name], alone, tasks))
            outcomes[title] = "passed"
        except (Exception, pytest.fail.Exception):
            outcomes[title] = traceback.format_exc()
        (folder / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
