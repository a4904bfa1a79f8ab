"""MultiMNIST: pairs of overlaid digits, with a task for each digit."""

import torch
from torch.nn.functional import cross_entropy

from examples.benchmarks.problems.labelled import Labelled
from examples.multimnist import LeNet, batches


class MultiMNIST:
    """One loss is 1000 times larger."""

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


class Pairs(Labelled):
    """The losses are as they come. ``sizes`` count the training, validation and test images."""

    steps, higher_is_better = 300, (True, True)

    def __init__(self, images, labels, sizes):
        self.images, self.labels, self.model = images, labels, LeNet()
        _, self.validation, self.test = torch.arange(len(labels)).split(sizes)
        self.train, self.known = torch.randperm(sizes[0]), torch.ones(len(labels), 2, dtype=bool)

    def of_each(self, rows):
        logits = torch.stack(self.model(self.images[rows]), dim=2)
        return cross_entropy(logits, self.labels[rows], reduction="none")

    def metrics(self, rows):
        """Each digit's accuracy."""
        guesses = torch.cat([torch.stack(self.model(self.images[r]), 2) for r in rows.split(250)])
        return (guesses.argmax(1) == self.labels[rows]).float().mean(0).tolist()
