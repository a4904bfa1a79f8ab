"""`Balancer` under DeepSpeed, with any ZeRO stage.

Run with:
    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/frameworks/balancer_deepspeed.py
"""

import deepspeed
import torch
from regression import make_loader, make_model, task_losses

import torchmoo


def main(stage=2, epochs=20, resume_from=None, save_to=None):
    model = make_model()
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    # Before DeepSpeed takes the optimizer over.
    balancer = torchmoo.Balancer(optimizer, goals="all")
    config = {
        "train_batch_size": 64,
        "gradient_accumulation_steps": 2,
        "gradient_clipping": 1.0,
        "zero_optimization": {"stage": stage, "reduce_bucket_size": 10_000},
    }
    engine, *_ = deepspeed.initialize(model=model, optimizer=optimizer, config=config)
    if resume_from:
        engine.load_checkpoint(resume_from)
    mine = slice(engine.global_rank, None, engine.world_size)
    for x, y in [*make_loader()] * epochs:
        engine.backward(balancer.combine(task_losses(engine, x[mine], y[mine])))
        engine.step()
    if save_to:
        engine.save_checkpoint(save_to)
    return balancer.stats()


if __name__ == "__main__":
    print(main())
