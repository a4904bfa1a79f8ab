"""Goals in Lightning, with one step for training and validation."""

import lightning
import torch
from regression import make_loader, make_model, task_losses

from torchmoo.integrations.lightning import BalancedLosses


class TwoTasks(BalancedLosses, lightning.LightningModule):
    def __init__(self):
        super().__init__(goals="all")
        self.model = make_model()

    def training_step(self, batch):
        return self.combine(task_losses(self.model, *batch))

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.01)


def main(**settings):
    module, settings = TwoTasks(), {"max_epochs": 20, "default_root_dir": "results"} | settings
    lightning.Trainer(log_every_n_steps=16, **settings).fit(module, make_loader(), make_loader())
    print(module.balancer.report())


if __name__ == "__main__":
    main()
