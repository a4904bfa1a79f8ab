"""`Balancer` in Lightning, with one step for training and validation."""

import torch
from combine_lightning import TwoTasks, make_trainer
from regression import make_loader

import torchmoo


class BalancedTasks(TwoTasks):
    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), lr=0.01)
        self.combine = torchmoo.Balancer(optimizer, goals="all").combine
        return optimizer


if __name__ == "__main__":
    trainer, module = make_trainer(), BalancedTasks()
    trainer.validate(module, make_loader())
    trainer.fit(module, make_loader(), make_loader())
    print(trainer.callback_metrics)
