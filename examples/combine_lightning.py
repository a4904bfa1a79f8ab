"""`combine` in Lightning, with automatic optimization."""

import lightning
from regression import make_loader, make_model, task_losses

import torchmoo


class TwoTasks(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = make_model()

    def configure_optimizers(self):
        optimizer = torchmoo.AdamAccG(self.parameters(), lr=0.01, goals="all")
        self.combine = optimizer.combine
        return optimizer

    def shared_step(self, batch):
        losses = task_losses(self.model, *batch)
        # A validate() on its own builds no optimizer.
        return self.combine(losses) if self.training else sum(losses.values())

    def training_step(self, batch):
        return self.shared_step(batch)

    def validation_step(self, batch):
        self.log("validation", self.shared_step(batch), sync_dist=True)


def make_trainer(**settings):
    defaults = {"max_epochs": 2, "logger": False, "enable_checkpointing": False}
    return lightning.Trainer(
        accumulate_grad_batches=2, gradient_clip_val=0.5, **defaults | settings
    )


if __name__ == "__main__":
    trainer = make_trainer()
    trainer.fit(TwoTasks(), make_loader(), make_loader())
    print(trainer.callback_metrics)
