"""`combine` in the Hugging Face Trainer."""

from regression import make_loader, make_model, task_losses
from torch.utils.data import default_collate
from transformers import Trainer, TrainingArguments

import torchmoo


class MultiTaskTrainer(Trainer):
    def __init__(self, *args, optimizer, **kwargs):
        super().__init__(*args, optimizers=(optimizer, None), **kwargs)
        self.combine = optimizer.combine  # self.optimizer will be a wrapper without it

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        loss = self.combine(task_losses(model, inputs["x"], inputs["labels"]))
        return (loss, {}) if return_outputs else loss


def make_trainer(folder, **settings):
    model = make_model()
    rows = [{"x": x, "labels": y} for x, y in make_loader().dataset]
    defaults = {"num_train_epochs": 2, "per_device_train_batch_size": 32, "save_strategy": "no"}
    arguments = TrainingArguments(
        folder,
        gradient_accumulation_steps=2,
        max_grad_norm=0.5,
        eval_strategy="epoch",
        label_names=["labels"],
        prediction_loss_only=True,
        remove_unused_columns=False,
        **defaults | settings,
    )
    optimizer = torchmoo.AdamAccG(model.parameters(), lr=0.01, goals="all")
    return MultiTaskTrainer(model, arguments, default_collate, rows, rows, optimizer=optimizer)


if __name__ == "__main__":
    make_trainer("results/trainer").train()
