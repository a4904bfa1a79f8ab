"""`optimizer.backward` in Lightning, by manual optimization."""

import lightning
from regression import make_loader, make_model, task_losses

import torchmoo


class TwoTasks(lightning.LightningModule):
    def __init__(self, make_optimizer):
        super().__init__()
        self.automatic_optimization = False
        self.model = make_model()
        self.make_optimizer = make_optimizer

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters(), lr=0.01)

    def training_step(self, batch):
        optimizer = self.optimizers()
        optimizer.zero_grad()
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)  # in float16
        optimizer.backward(task_losses(self.model, *batch), scaler=scaler)  # for manual_backward
        optimizer.step()
        self.log_dict(optimizer.stats())


def main(make_optimizer=torchmoo.AccG, **settings):
    module = TwoTasks(make_optimizer)
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, **settings)
    trainer.fit(module, make_loader())
    print(trainer.callback_metrics)
    return module.model


if __name__ == "__main__":
    main()
