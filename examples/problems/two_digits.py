"""MultiMNIST, with one loss 1000 times larger."""

import torch
from torch.nn.functional import cross_entropy

from examples.multimnist import LeNet, batches


class MultiMNIST:
    steps = 600

    def __init__(self, splits):
        self.train, self.test = splits["train"], splits["test"]
        self.model = LeNet()
        self.epoch = []

    def draw(self):
        self.epoch = self.epoch or batches(self.train, 256, torch.default_generator)
        return self.train.take(self.epoch.pop(0))

    def losses(self, images, labels):
        left, right = map(cross_entropy, self.model(images), labels.T)
        return {"left": left, "right": 1000 * right}

    @torch.no_grad()
    def error(self):
        """The share of test digits that are misread."""
        guesses = torch.stack(self.model(self.test.images), dim=1).argmax(2)
        return (guesses != self.test.labels).double().mean().item()
