"""The example for DeepSpeed at every ZeRO stage, whole and resumed, in one of several ranks."""

import json
import sys
from pathlib import Path
from unittest import mock

import balancer_deepspeed
import deepspeed
import numpy
import pytest
import torch
from regression import make_loader, make_model, task_losses

import torchmoo
from tests.integrations import frameworks
from tests.optim.toys import flat


def two_groups_of_many_tensors():
    """Whether each of four steps moves anything, and the most reads of ours in one."""
    model = torch.nn.Sequential(*(torch.nn.LayerNorm(4) for _ in range(30)))
    optimizer = torch.optim.AdamW(
        [{"params": half.parameters()} for half in (model[:15], model[15:])]
    )
    balancer = torchmoo.Balancer(optimizer, goals="all")
    config = {
        "train_batch_size": 16,
        "zero_optimization": {"stage": 2, "reduce_bucket_size": 10_000},
    }
    engine, *_ = deepspeed.initialize(model=model, optimizer=optimizer, config=config)
    moves, reads = [], []
    for _ in range(4):
        before = flat(model)
        with mock.patch("torchmoo._basics.tensors.np", wraps=numpy) as on_host:
            engine.backward(balancer.combine(engine(torch.randn(8, 4)).square().mean(0)[:2]))
            engine.step()
        moves.append(not torch.equal(flat(model), before)), reads.append(on_host.array.call_count)
    return moves, max(reads)


def on_equal_batches(stage):
    """ZeRO measures each micro-batch on each rank, and not their mean. Here the two are equal."""
    model = make_model()
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    balancer = torchmoo.Balancer(optimizer, goals="all")
    batch = next(iter(make_loader()))
    if stage is not None:
        config = {"train_batch_size": 128, "gradient_accumulation_steps": 2, "gradient_clipping": 0}
        config["zero_optimization"] = {"stage": stage, "reduce_bucket_size": 10_000}
        engine, *_ = deepspeed.initialize(model=model, optimizer=optimizer, config=config)
    for _ in range(50):
        if stage is None:
            optimizer.zero_grad()
            balancer.combine(task_losses(model, *batch)).backward()
            optimizer.step()
            continue
        for _ in range(2):
            engine.backward(balancer.combine(task_losses(engine, *batch)))
            engine.step()
    return balancer.stats()


def with_an_optimizer_in_the_config(folder):
    config = dict.fromkeys(("train_batch_size", "train_micro_batch_size_per_gpu"), "auto")
    config |= dict.fromkeys(("gradient_accumulation_steps", "gradient_clipping"), "auto")
    config["optimizer"] = {"type": "AdamW", "params": {"lr": "auto", "torch_adam": True}}
    config["zero_optimization"] = {"stage": 2, "reduce_bucket_size": 10_000}
    trainer = frameworks.make_trainer(folder, deepspeed=config, eval_strategy="no", use_cpu=False)
    trainer.train()
    assert trainer.is_deepspeed_enabled
    return trainer.balancer.stats()


def at_every_stage(folder):
    actual = {}
    for stage in range(4):
        balancer_deepspeed.main(stage, 2, save_to=folder / str(stage))
        resumed = balancer_deepspeed.main(stage, 1, resume_from=folder / str(stage))
        actual[stage] = balancer_deepspeed.main(stage, 3), resumed

    model = make_model()
    optimizer = torchmoo.AdamAccG(model.parameters())
    zero = {"zero_optimization": {"stage": 1}, "zero_allow_untested_optimizer": True}
    deepspeed.initialize(model=model, optimizer=optimizer, config={"train_batch_size": 2, **zero})
    with pytest.raises(NotImplementedError) as refusal:
        optimizer.combine(model(torch.ones(4)))
    actual["AdamAccG"] = str(refusal.value)
    actual["equal batches"] = [on_equal_batches(stage) for stage in (None, 1, 2, 3)]
    actual["moves"], actual["reads"] = two_groups_of_many_tensors()
    (folder / f"{torch.distributed.get_rank()}.json").write_text(json.dumps(actual))


if __name__ == "__main__":
    # Its collectives through shared memory would take a minute to compile.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    deepspeed.init_distributed("gloo")
    if torch.distributed.get_world_size() == 1:  # On the CPU, Accelerate gives DeepSpeed no more.
        print(with_an_optimizer_in_the_config(Path(sys.argv[1])))
    else:
        at_every_stage(Path(sys.argv[1]))
