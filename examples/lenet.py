"""A LeNet trunk with one head for each task."""

import torch
from torch import Tensor, nn


class LeNet(nn.Module):
    def __init__(self, tasks: int = 2, classes: int = 10) -> None:
        super().__init__()
        self.trunk = nn.Sequential(
            nn.Conv2d(1, 10, 5),
            nn.MaxPool2d(2),
            nn.ReLU(),
            nn.Conv2d(10, 20, 5),
            nn.MaxPool2d(2),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(320, 100),
            nn.ReLU(),
        )
        self.heads = nn.ModuleList(nn.Linear(100, classes) for _ in range(tasks))
        self.to(memory_format=torch.channels_last)  # pooling is much faster so on a CPU

    def forward(self, images: Tensor) -> list[Tensor]:
        features = self.trunk(images)
        return [head(features) for head in self.heads]
