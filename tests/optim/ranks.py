"""Scenarios for two ranks. Each is compared with one process on the joined batch."""

import copy
import datetime
import json
import pickle
import re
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
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks
from torch.distributed.nn.functional import all_reduce
from torch.nn.parallel import DistributedDataParallel

from tests.optim import parallel, sharded
from tests.optim.test_models import Apply, Reverse
from tests.optim.toys import (
    BASELINES,
    ON_RANKS,
    PAPER,
    PER_TASK,
    Net,
    assert_same,
    batch,
    errors,
    flat,
    snapshot,
)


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


def reversing():
    return Apply(lambda x, layer: Reverse.apply(layer(x)), nn.Linear(4, 6))


def plain(pair, **options):
    pair = pair(**options)
    for seed in range(6):
        pair.step(seed, closure=seed % 2 or "backtracking" in options)
    pair.check()


def accumulation(pair):
    pair = pair()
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
        actual = pair.mine(seed)
        pair.optimizer.backward([None if t in missing[pair.rank] else actual[t] for t in everyone])
        pair.optimizer.step()
        halves = zip(*(t.chunk(2) for t in batch(seed, pair.tasks)), missing, strict=True)
        for x, y, gone in halves:
            actual = errors(pair.twin, x, y)
            with pair.other.no_sync():
                pair.other.backward([None if t in gone else actual[t] / 2 for t in everyone])
        pair.other.backward([None] * pair.tasks)
        pair.other.step()
    pair.check()


def faults(pair):
    """What is not finite on rank 1 alone is raised on both, and both go on."""
    pair = pair()
    pair.step(0), pair.step(1)
    optimizer, before = pair.optimizer, snapshot(pair.model, pair.optimizer)

    def spoiled(change):
        first, *rest = pair.mine(9)
        return [change(first) if pair.rank else first, *rest]

    for change, message in [
        (lambda loss: loss * torch.nan, "loss of task 0"),
        (lambda loss: (loss - loss.detach()).sqrt(), "gradient of task 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.backward(spoiled(change))
        with pytest.raises(ValueError, match=message):
            optimizer.step(partial(spoiled, change))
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


def nothing_on_one_rank_at_first(pair):
    pair = pair(ddp={"static_graph": True})
    actual = pair.mine(0)
    pair.optimizer.step(lambda: [None] * pair.tasks if pair.rank else actual)
    x, y = (part.chunk(2)[0] for part in batch(0, pair.tasks))
    pair.other.step(lambda: [loss / 2 for loss in errors(pair.twin, x, y)])
    pair.check()


class Centre(nn.Linear):
    """Subtracts the mean over all ranks, as SyncBatchNorm does. A twin has the whole batch."""

    def forward(self, x):
        features = super().forward(x)
        mean = features.mean(0)
        return (features - (all_reduce(mean) / 2 if len(x) == 4 else mean)).tanh()


def a_collective_in_backward(pair, missing, quiet):
    pair = pair(trunk=partial(Centre, 4, 6))
    for seed in range(3):
        actual = pair.mine(seed)
        with pair.optimizer.no_sync() if quiet else nullcontext():
            pair.optimizer.backward(without(actual, missing[pair.rank]))
        if quiet:
            pair.optimizer.backward([None] * pair.tasks)
        pair.optimizer.step()
        pair.other.step(partial(joined_without, pair, seed, missing))
    pair.check()


def without(actual, gone):
    return [None if task in gone else loss for task, loss in enumerate(actual)]


def joined_without(pair, seed, missing):
    x, y = batch(seed, pair.tasks)
    squares = ((torch.stack(pair.twin(x), dim=1) - y) ** 2).view(2, 4, -1).mean(1)
    halves = [without(row, gone) for row, gone in zip(squares, missing, strict=True)]
    return [sum(h / 2 for h in both if h is not None) for both in zip(*halves, strict=True)]


def combining(pair, ddp=None, pieces=1, missing=((), ()), **options):
    """DDP's own reducer does the averaging: once a step, and through its hook."""
    pair, reductions = pair(ddp=ddp, **options), []

    def hook(state, bucket):
        reductions.append(bucket.index())
        return default_hooks.allreduce_hook(None, bucket)

    pair.ddp.register_comm_hook(None, hook)
    for seed in range(11):
        gone = missing if seed % 3 != 1 else ((), ())
        pair.optimizer.zero_grad(), pair.other.zero_grad()
        for piece in range(pieces):
            with pair.ddp.no_sync() if piece < pieces - 1 else nullcontext():
                actual = without(pair.mine(seed + piece), gone[pair.rank])
                pair.optimizer.combine(actual).backward()
            pair.other.combine(joined_without(pair, seed + piece, gone)).backward()
        pair.optimizer.step(), pair.other.step()
    assert reductions == [0] * 11
    pair.check()


def a_limit(pair):
    """The limited task is at times on one rank only, whose mean then stands for both."""
    pair, seen = pair(limits=[None, 0.5]), []
    for seed in range(30):
        gone = ((), (1,)) if seed % 3 == 2 else ((), ())
        pair.optimizer.zero_grad()
        actual = pair.mine(seed)
        unused = 0 * actual[1]  # DDP waits for every output that the model returned
        (pair.optimizer.combine(without(actual, gone[pair.rank])) + unused).backward()
        both = [None, None]
        dist.all_gather_object(both, actual[1].item())
        seen.append(both[0] if gone[1] else sum(both) / 2)
        pair.optimizer.step()
        if seed < 10:
            assert pair.optimizer.stats()["excess/1"] == pytest.approx(sum(seen) / len(seen) - 0.5)
    dist.all_gather_object(both, (pair.optimizer.stats(), flat(pair.model).tolist()))
    assert both[0] == both[1]
    assert both[0][0]["coefficient/1"] > 0


def a_new_name_on_one_rank(pair):
    pair = pair(ddp={"find_unused_parameters": True})
    for seed in range(14):
        missing = ((1,), (1,) if seed < 11 else ())
        pair.optimizer.zero_grad(), pair.other.zero_grad()
        actual = dict(zip("ba", pair.mine(seed), strict=True))
        # DDP waits for every output that the model returned.
        unused = 0 * actual.pop("a") if missing[pair.rank] else 0
        (pair.optimizer.combine(actual) + unused).backward()
        joined = dict(zip("ba", joined_without(pair, seed, missing), strict=True))
        pair.other.combine(joined).backward()
        pair.optimizer.step(), pair.other.step()
        if seed == 10:  # DDP's zeros have aged the head that the twin left alone
            pair.other.load_state_dict(copy.deepcopy(pair.optimizer.state_dict()))
    pair.check()


def no_task_on_one_rank(pair, ddp):
    pair = pair(ddp=ddp)
    for seed in range(6):
        missing = ((), (0, 1) if seed % 2 else ())
        pair.optimizer.zero_grad(), pair.other.zero_grad()
        pair.optimizer.combine(without(pair.mine(seed), missing[pair.rank])).backward()
        pair.other.combine(joined_without(pair, seed, missing)).backward()
        pair.optimizer.step(), pair.other.step()
    pair.check()


def an_overflow_on_one_rank(pair):
    pair, scaler = pair(), torch.amp.GradScaler("cpu", init_scale=8.0)
    for seed, is_bad in enumerate([True, False, False]):
        first, second = pair.mine(seed)
        pair.optimizer.zero_grad(), pair.other.zero_grad()
        second = second.half().double() * 1e5 if is_bad and pair.rank else second
        scaler.scale(pair.optimizer.combine([first, second])).backward()
        scaler.step(pair.optimizer), scaler.update()
        if not is_bad:
            pair.other.combine(pair.joined(seed)).backward()
            pair.other.step()
    pair.check()


def a_random_weighting(pair):
    pair = pair(weighting=lambda gram: torch.rand(len(gram)))
    torch.manual_seed(pair.rank)
    pair.optimizer.step(lambda: pair.mine(0))
    torch.manual_seed(0)
    pair.other.step(lambda: pair.joined(0))
    pair.check()


def refusals(pair):
    pair = pair()
    part = pair.model.heads if pair.rank else pair.model.requires_grad_().trunk
    with pytest.raises(ValueError, match="different parameters"):
        type(pair.optimizer)(part.parameters(), lr=0.1).backward(errors(pair.model, *batch(0, 2)))
    with pytest.raises(TypeError, match="state_dict"):
        pickle.dumps(pair.other)
    pair.twin, pair.other = copy.deepcopy((pair.twin, pair.other))
    pair.step(0)
    pair.check()


def scenarios():
    for name in PER_TASK:
        for tasks in (2,) if name in BASELINES else (2, 5):
            variants = {
                "faults": faults,
                "absent": partial(absent, ddp={}),
                "absent, find_unused": partial(absent, ddp={"find_unused_parameters": True}),
                "bucket views": partial(plain, ddp={"gradient_as_bucket_view": True}),
                "static graph": partial(plain, ddp={"static_graph": True}),
                "no second derivative": partial(plain, trunk=reversing),
                "combine": combining,
            }
            variants["plain"] = plain
            if name in PAPER:
                variants["backtracking"] = partial(plain, backtracking=True, lr=9.0)
            if (name, tasks) == ("accg_noq_default", 5):
                del variants["absent"], variants["absent, find_unused"]  # Its twin would store G.
            else:
                variants["accumulation"] = accumulation
            for variant, run in variants.items():
                yield f"{name}, {tasks} tasks, {variant}", (run, name, tasks)
    for name, tasks in (("accg_default", 2), ("accg_noq", 5)):
        variants = {
            "static graph, no task on one rank": nothing_on_one_rank_at_first,
        }
        for missing in (((1,), (0,)), ((), (0,))):
            for quiet in (False, True):
                variants[f"a collective, {missing}, {quiet}"] = partial(
                    a_collective_in_backward, missing=missing, quiet=quiet
                )
        for variant, run in variants.items():
            yield f"{name}, {variant}", (run, name, tasks)
    for run in (refusals, a_random_weighting):
        yield run.__name__, (run, "accg_default", 2)
    variants = {
        "a new name": a_new_name_on_one_rank,
        "an overflow": an_overflow_on_one_rank,
        "no task": partial(no_task_on_one_rank, ddp={}),
        "no task, find_unused": partial(no_task_on_one_rank, ddp={"find_unused_parameters": True}),
        "no_sync": partial(combining, pieces=3),
        "static graph": partial(combining, ddp={"static_graph": True}),
        "bucket views": partial(combining, ddp={"gradient_as_bucket_view": True}),
        "absent": partial(combining, ddp={"find_unused_parameters": True}, missing=((0,), (1,))),
    }
    for name in ("adam", "accg_default", "balancer", "accg_noq"):
        for variant, run in variants.items():
            if name != "accg_noq" or variant in (
                "no_sync",
                "static graph",
                "bucket views",
                "absent",
            ):
                yield f"{name}, combine: {variant}", (run, name, 5 if name == "accg_noq" else 2)
    for name in ("adam", "balancer"):
        yield f"{name}, a limit", (partial(combining, pieces=2, limits=[None, 0.5]), name, 2)
        yield f"{name}, a limit on one rank", (a_limit, name, 2)
    yield from sharded.scenarios()
    yield from parallel.scenarios()


def main(rank, folder, only=""):
    store = dist.FileStore(str(folder / "store"), 2)
    timeout = datetime.timedelta(seconds=30)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timeout)
    alone = [dist.new_group([each]) for each in range(2)][rank]
    # The twins in one process are to probe as the ranks do.
    mock.patch("torchmoo._balance.step.allows_extra_pass", return_value=False).start()
    sharded.FOLDER, outcomes = folder, {}
    for title, (run, name, tasks) in scenarios():
        if not re.search(only, title):
            continue
        try:
            run(partial(Pair, ON_RANKS[name], alone, tasks))
            outcomes[title] = "passed"
        except (Exception, pytest.fail.Exception):
            outcomes[title] = traceback.format_exc()
        (folder / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:])
