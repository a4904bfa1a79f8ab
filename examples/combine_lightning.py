"""`combine` in Lightning, with automatic optimization."""

import lightning
from regression import make_loader, make_model, task_losses

import torchmoo


class TwoTasks(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = make_model()

    def configure_optimizers(self):
        return torchmoo.AdamAccG(self.parameters(), lr=0.01)

    def training_step(self, batch):
        return self.optimizers().combine(task_losses(self.model, *batch))

    def validation_step(self, batch):
        self.log_dict(task_losses(self.model, *batch), sync_dist=True)


def make_trainer(**settings):
    defaults = {"max_epochs": 2, "logger": False, "enable_checkpointing": False}
    return lightning.Trainer(
        accumulate_grad_batches=2, gradient_clip_val=0.5, **defaults | settings
    )


if __name__ == "__main__":
    trainer = make_trainer()
    trainer.fit(TwoTasks(), make_loader(), make_loader())
    print(trainer.callback_metrics)
