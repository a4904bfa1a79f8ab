"""Tasks that are awkward to balance."""

import math

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss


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


class Recommender:
    """Two towers with a summed in-batch softmax, and a rating regressed on their product."""

    steps = 1000

    def __init__(self):
        self.tastes, self.traits = torch.randn(300, 6), torch.randn(200, 6)
        self.choices = (self.tastes @ self.traits.T).softmax(1).cumsum(1)
        self.model = nn.ModuleDict(
            {
                "users": nn.Embedding(300, 16),
                "films": nn.Embedding(200, 16),
                "rating": nn.Sequential(nn.Linear(16, 32), nn.SiLU(), nn.Linear(32, 1)),
            }
        )
        for table in ("users", "films"):
            nn.init.normal_(self.model[table].weight, std=0.1)
        self.styles = torch.randn(500, 3)  # of users, then films; only the ratings depend on them

    def draw(self, size=128):
        users = torch.randint(300, (size,))
        films = (self.choices[users] < torch.rand(size, 1)).sum(1).clamp(max=199)
        liking = (self.styles[users] * self.styles[300 + films]).sum(1) / 2
        return users, films, liking + 0.5 * torch.randn(size)

    def rating_loss(self, users, films, ratings):
        features = self.model["users"](users) * self.model["films"](films)
        return mse_loss(self.model["rating"](features)[:, 0], ratings)

    def losses(self, users, films, ratings):
        scores = self.model["users"](users) @ self.model["films"](films).T
        retrieval = cross_entropy(scores, torch.arange(len(users)), reduction="sum")
        return {"rating": self.rating_loss(users, films, ratings), "retrieval": retrieval}

    @torch.no_grad()
    def error(self):
        """The ratings' RMSE, of which 0.5 is noise."""
        return self.rating_loss(*self.draw(20_000)).sqrt().item()


class SideBySide(Recommender):
    """The same, but the rating's head reads the two embeddings side by side."""

    def __init__(self):
        super().__init__()
        self.model["rating"] = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 1))

    def rating_loss(self, users, films, ratings):
        features = torch.cat([self.model["users"](users), self.model["films"](films)], dim=1)
        return mse_loss(self.model["rating"](features)[:, 0], ratings)


class SharedOutputLayer:
    """A label that 0.5% of the rows have, a common label and a number, from one `Linear`."""

    steps = 1000

    def __init__(self):
        hidden = [part for width in (8, 64) for part in (nn.Linear(width, 64), nn.ReLU())]
        self.model = nn.Sequential(*hidden, nn.Linear(64, 3))

    @staticmethod
    def truth(x):
        """Two logits and a mean."""
        rare, common = x[:, 0] + 0.5 * x[:, 5] - 6, 2 * x[:, 1] * x[:, 2] + x[:, 0]
        return rare, common, (2 * x[:, 3]).sin() + x[:, 4] * x[:, 5]

    def draw(self):
        rare, common, mean = self.truth(x := torch.randn(64, 8))
        return x, rare.sigmoid().bernoulli(), common.sigmoid().bernoulli(), torch.normal(mean, 0.1)

    def losses(self, x, rare, common, number):
        outputs = self.model(x).T
        return {
            "rare": binary_cross_entropy_with_logits(outputs[0], rare),
            "common": binary_cross_entropy_with_logits(outputs[1], common),
            "number": mse_loss(outputs[2], number),
        }

    @torch.no_grad()
    def error(self):
        """The geometric mean of the three losses, each beyond that of the truth."""
        *logits, mean = self.truth(x := torch.randn(50_000, 8))
        chances = [each.sigmoid() for each in logits]
        least = [*map(binary_cross_entropy_with_logits, logits, chances), 0]
        losses = self.losses(x, *chances, mean).values()
        return float(math.prod(a - b for a, b in zip(losses, least, strict=True))) ** (1 / 3)


class LargeHead:
    """A deep decoder of a curve at 32 points, beside a linear head, on one narrow trunk."""

    steps = 1000

    def __init__(self):
        trunk = nn.Sequential(nn.Linear(6, 32), nn.SiLU(), nn.Linear(32, 12), nn.SiLU())
        decoder = [part for width in (12, 128) for part in (nn.Linear(width, 128), nn.SiLU())]
        decoder = nn.Sequential(*decoder, nn.Linear(128, 32))
        self.model = nn.ModuleList([trunk, decoder, nn.Linear(12, 1)])

    def draw(self, size=64, noise=0.1):
        x, t = torch.randn(size, 6), torch.linspace(0, 6, 32)
        curve = x[:, :1] * (t + x[:, 1:2]).sin() + (t / 2 - 1.5 + x[:, 2:3]).tanh()
        number = x[:, 3] * x[:, 4].tanh() + x[:, 5].abs() - 0.8
        return x, torch.normal(curve, noise), torch.normal(number, noise)

    def losses(self, x, curve, number):
        trunk, decoder, head = self.model
        features = trunk(x)
        return {
            "curve": mse_loss(decoder(features), curve, reduction="sum") / len(x),
            "number": mse_loss(head(features)[:, 0], number),
        }

    @torch.no_grad()
    def error(self):
        """The geometric mean of the two RMSEs against the truth."""
        return float(math.prod(self.losses(*self.draw(20_000, noise=0)).values()) / 32) ** 0.25
