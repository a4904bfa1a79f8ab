"""The examples of `combine` in frameworks, in any number of processes.

Each trains for an epoch with accumulation, clipping and validation, saves, and resumes for another.
"""

import os
import sys
from pathlib import Path

import balancer_lightning
import combine_accelerate
import combine_lightning
import combine_trainer
import torch
from regression import make_loader, make_model, task_losses
from torch.utils.data import DataLoader, Subset

import torchmoo
from tests.optim.toys import flat

RANK, RANKS = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def plain_loop(balancer=False):
    model = make_model()
    optimizer = (torch.optim.AdamW if balancer else torchmoo.AdamAccG)(model.parameters(), lr=0.01)
    weighting = torchmoo.Balancer(optimizer) if balancer else optimizer
    weighting.goals = "all"
    for position, (x, y) in enumerate([*make_loader()] * 2):
        (weighting.combine(task_losses(model, x, y)) / 2).backward()
        if position % 2:
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()
            optimizer.zero_grad()
    return model


def in_accelerate(folder):
    settings = {"epochs": 1, "batch_size": 32 // RANKS, "cpu": True}
    combine_accelerate.main(save_to=folder, **settings)
    torch.distributed.barrier() if RANKS > 1 else None
    return combine_accelerate.main(resume_from=folder, **settings)


def in_trainer(folder):
    settings = {
        "per_device_train_batch_size": 32 // RANKS,
        "per_device_eval_batch_size": 128,
        "train_sampling_strategy": "sequential",
        "lr_scheduler_type": "constant",
        "use_cpu": True,
        "disable_tqdm": True,
    }
    combine_trainer.make_trainer(
        folder, num_train_epochs=1, save_strategy="epoch", **settings
    ).train()
    trainer = combine_trainer.make_trainer(folder, **settings)
    trainer.train(resume_from_checkpoint=True)
    return trainer.model


def in_lightning(folder, kind=combine_lightning.TwoTasks, **extra):
    rows = make_loader().dataset
    loader = DataLoader(Subset(rows, range(RANK, len(rows), RANKS)), 32 // RANKS)
    settings = {"accelerator": "cpu", "devices": RANKS, "use_distributed_sampler": False}
    settings |= {"enable_progress_bar": False, "enable_model_summary": False, **extra}
    first = combine_lightning.make_trainer(max_epochs=1, **settings)
    first.validate(module := kind(), loader, verbose=False)
    first.fit(module, loader, loader)
    first.save_checkpoint(folder / "last.ckpt")
    module = kind()
    combine_lightning.make_trainer(**settings).fit(
        module, loader, loader, ckpt_path=folder / "last.ckpt"
    )
    return module.model


def balanced_in_lightning(folder):
    return in_lightning(folder, balancer_lightning.BalancedTasks)


FRAMEWORKS = (in_accelerate, in_trainer, in_lightning, balanced_in_lightning)

if __name__ == "__main__":
    for run in FRAMEWORKS:
        folder = Path(sys.argv[1]) / run.__name__
        torch.save(flat(run(folder)), f"{folder}.{RANK}.pt")
