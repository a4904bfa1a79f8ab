"""A task of interest beside one that is awkward to balance. The first is the one scored."""

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss


class RareLabel:
    """Clicks and purchases. 1% of rows are purchases, so half of the batches have none."""

    steps = 1500

    def __init__(self):
        hidden = [part for width in (8, 32) for part in (nn.Linear(width, 32), nn.SiLU())]
        self.model = nn.Sequential(*hidden, nn.Linear(32, 2))

    @staticmethod
    def chances(x):
        logits = [x[:, 0] + 0.7 * x[:, 3] - 5.3, x[:, 0] + x[:, 1] * x[:, 2] - 1]
        return torch.stack(logits, dim=1).sigmoid()

    def draw(self):
        x = torch.randn(64, 8)
        return x, self.chances(x).bernoulli()

    def losses(self, x, labels):
        pairs = zip(("purchase", "click"), self.model(x).T, labels.T, strict=True)
        return {name: binary_cross_entropy_with_logits(*pair) for name, *pair in pairs}

    @torch.no_grad()
    def error(self):
        """The log loss of purchases, beyond that of the true chances."""
        x = torch.randn(50_000, 8)
        chances = self.chances(x)
        least = binary_cross_entropy_with_logits(chances[:, 0].logit(), chances[:, 0])
        return (self.losses(x, chances)["purchase"] - least).item()


class _BesideAProduct:
    steps = 600

    def __init__(self):
        self.model = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))

    def losses(self, x, other):
        first, second = self.model(x).T
        return {"product": mse_loss(first, x[:, 1] * x[:, 2]), "other": mse_loss(second, other)}


class ConvergedTask(_BesideAProduct):
    """One full batch, and a linear task that is solved almost at once."""

    def __init__(self):
        super().__init__()
        self.x = torch.randn(256, 4)

    def draw(self):
        return self.x, self.x[:, 0]

    @torch.no_grad()
    def error(self):
        return self.losses(*self.draw())["product"].item()


class NoiseTask(_BesideAProduct):
    """Fresh minibatches, and a task whose targets are noise."""

    def draw(self, size=64):
        return torch.randn(size, 4), torch.randn(size)

    @torch.no_grad()
    def error(self):
        return self.losses(*self.draw(50_000))["product"].item()
