"""`combine` in frameworks, in any number of processes.

Each trains for an epoch with accumulation, clipping and validation, saves, and resumes for another.
"""

import os
import sys
from pathlib import Path

import balancer_lightning
import combine_accelerate
import lightning
import torch
from regression import make_loader, make_model, task_losses
from torch.utils.data import DataLoader, Subset, default_collate
from transformers import Trainer, TrainingArguments

import torchmoo
from tests.balance.loops import for_one_pass
from tests.optim.toys import flat
from torchmoo.integrations.lightning import BalancedLosses as LightningLosses
from torchmoo.integrations.transformers import BalancedLosses

RANK, RANKS = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def plain_loop(balancer=False, ranks=1):
    """Several ranks make no extra pass for a probe."""
    prepared = for_one_pass if ranks > 1 else dict
    model = make_model()
    optimizer = (torch.optim.AdamW if balancer else torchmoo.AdamAccG)(model.parameters(), lr=0.01)
    weighting = torchmoo.Balancer(optimizer) if balancer else optimizer
    weighting.goals = "all"
    for position, (x, y) in enumerate([*make_loader()] * 2):
        (weighting.combine(prepared(task_losses(model, x, y))) / 2).backward()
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


class RegressionTrainer(BalancedLosses, Trainer):
    def compute_losses(self, model, inputs):
        return task_losses(model, inputs["x"], inputs["labels"]), {}


def make_trainer(folder, make_optimizer=None, **settings):
    model, rows = make_model(), [{"x": x, "labels": y} for x, y in make_loader().dataset]
    defaults = {
        "num_train_epochs": 2,
        "learning_rate": 0.01,
        "weight_decay": 0.01,
        "per_device_train_batch_size": 32 // RANKS,
        "per_device_eval_batch_size": 128,
        "gradient_accumulation_steps": 2,
        "max_grad_norm": 0.5,
        "train_sampling_strategy": "sequential",
        "lr_scheduler_type": "constant",
        "eval_strategy": "epoch",
        "save_strategy": "no",
        "label_names": ["labels"],
        "prediction_loss_only": True,
        "remove_unused_columns": False,
        "use_cpu": True,
        "disable_tqdm": True,
    }
    optimizers = make_optimizer and make_optimizer(model.parameters(), lr=0.01), None
    arguments = TrainingArguments(folder, **defaults | settings)
    given = {"optimizers": optimizers, "goals": "all"}
    return RegressionTrainer(model, arguments, default_collate, rows, rows, **given)


def in_trainer(folder):
    make_trainer(folder, torchmoo.AdamAccG, num_train_epochs=1, save_strategy="epoch").train()
    trainer = make_trainer(folder, torchmoo.AdamAccG)
    trainer.train(resume_from_checkpoint=True)
    return trainer.model


class WithAdamAccG(balancer_lightning.TwoTasks):
    def configure_optimizers(self):
        return torchmoo.AdamAccG(self.parameters(), lr=0.01)


def in_lightning(folder, kind=WithAdamAccG, **extra):
    rows = make_loader().dataset
    loader = DataLoader(Subset(rows, range(RANK, len(rows), RANKS)), 32 // RANKS)
    settings = {"accelerator": "cpu", "devices": RANKS, "use_distributed_sampler": False}
    settings |= {"accumulate_grad_batches": 2, "gradient_clip_val": 0.5, "log_every_n_steps": 3}
    settings |= {"logger": False, "enable_checkpointing": False}
    settings |= {"enable_progress_bar": False, "enable_model_summary": False, **extra}
    first = lightning.Trainer(max_epochs=1, **settings)
    first.validate(module := kind(), loader, verbose=False)
    first.fit(module, loader, loader)
    first.save_checkpoint(folder / "last.ckpt")
    second = lightning.Trainer(max_epochs=2, **settings)
    second.fit(module := kind(), loader, loader, ckpt_path=folder / "last.ckpt")
    return module.model


def balanced_in_lightning(folder):
    return in_lightning(folder, balancer_lightning.TwoTasks)


class Validated(LightningLosses, lightning.LightningModule):
    """Each row has two losses, with NaN for a missing label. It forgets to call ``super()``."""

    def validation_step(self, rows, batch_idx=0, dataloader_idx=0):
        means = zip(("depth", "edges"), rows.nanmean(0), strict=True)
        return self.combine({task: None if mean.isnan() else mean for task, mean in means})

    def on_validation_epoch_end(self):
        self.seen = dict(self.trainer.callback_metrics)


def validated(module, loaders):
    settings = {"accelerator": "cpu", "devices": RANKS, "use_distributed_sampler": False}
    trainer = lightning.Trainer(logger=False, enable_progress_bar=False, **settings)
    trainer.validate(module, loaders, verbose=False)
    return {name: value.item() for name, value in trainer.callback_metrics.items()}


def validated_on_unlike_ranks():
    """Rank 1 lacks the depth in one batch, and then in all."""
    for depths in ([[1, 3], [torch.nan, 8]], [[1, 3], [torch.nan] * 2]):
        rows = torch.tensor([depths[RANK], [1000.0, 2000.0 + 1000 * RANK]]).T
        yield validated(Validated(), DataLoader(rows))


FRAMEWORKS = (in_accelerate, in_trainer, in_lightning, balanced_in_lightning)

if __name__ == "__main__":
    for run in FRAMEWORKS:
        folder = Path(sys.argv[1]) / run.__name__
        torch.save(flat(run(folder)), f"{folder}.{RANK}.pt")
    torch.save(list(validated_on_unlike_ranks()), f"{sys.argv[1]}/validated.{RANK}.pt")
