"""A small two-task problem that the examples for frameworks and ranks share."""

import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset


def make_model() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2))


def make_loader(batch_size: int = 32) -> DataLoader:
    x = torch.randn(512, 4, generator=torch.Generator().manual_seed(0))
    y = torch.stack([x[:, 0].sin(), x[:, 1] * x[:, 2]], dim=1)
    return DataLoader(TensorDataset(x, y), batch_size)


def task_losses(model, x, y) -> dict[str, torch.Tensor]:
    prediction = model(x)
    return {
        "sine": mse_loss(prediction[:, 0], y[:, 0]),
        "product": 1000 * mse_loss(prediction[:, 1], y[:, 1]),
    }
