"""The example for DeepSpeed at every ZeRO stage, whole and resumed, in one of several ranks."""

import json
import sys
from pathlib import Path

import balancer_deepspeed
import deepspeed
import pytest
import torch
from regression import make_model

import torchmoo

if __name__ == "__main__":
    # Its collectives through shared memory would take a minute to compile.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    deepspeed.init_distributed("gloo")
    folder, found = Path(sys.argv[1]), {}
    for stage in range(4):
        balancer_deepspeed.main(stage, 2, save_to=folder / str(stage))
        resumed = balancer_deepspeed.main(stage, 1, resume_from=folder / str(stage))
        found[stage] = balancer_deepspeed.main(stage, 3), resumed

    model = make_model()
    optimizer = torchmoo.AdamAccG(model.parameters())
    zero = {"zero_optimization": {"stage": 1}, "zero_allow_untested_optimizer": True}
    deepspeed.initialize(model=model, optimizer=optimizer, config={"train_batch_size": 2, **zero})
    with pytest.raises(NotImplementedError) as refusal:
        optimizer.combine(model(torch.ones(4)))
    found["AdamAccG"] = str(refusal.value)
    (folder / f"{torch.distributed.get_rank()}.json").write_text(json.dumps(found))
