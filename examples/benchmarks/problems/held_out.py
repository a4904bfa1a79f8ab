"""Problems that were written after the weights' formula was fixed.

Two are physics problems, and two have a goal whose loss has a floor. The last two have heads of
unlike kinds, and were written after the rule for shared parameters was fixed too.
"""

import math
from typing import ClassVar

import torch
from torch import nn
from torch.nn.functional import (
    binary_cross_entropy_with_logits,
    cross_entropy,
    mse_loss,
    poisson_nll_loss,
)

from examples.benchmarks.problems import equations
from examples.benchmarks.problems.equations import TanhNetwork, mean_squares, unit_square


class String(equations.FixedPoints):
    """The wave equation u_tt = 4 u_xx, for a string that is let go from a half sine."""

    lr, expert = 1e-3, dict.fromkeys(("ends", "shape", "speed"), 100)

    def __init__(self):
        self.model = TanhNetwork(2, 32, 32, 32, 1)
        self.points, self.tested = unit_square(16), unit_square(50)
        x, t = self.points.T
        self.at_ends, self.at_start = x % 1 == 0, t == 0

    def solution(self, points):
        x, t = (math.pi * points).split(1, dim=1)
        return x.sin() * (2 * t).cos()

    def losses(self):
        u, (_, u_t), (u_xx, u_tt) = self.model.derivatives(self.points, 2)
        shape = (u - self.solution(self.points))[self.at_start]
        return mean_squares(
            equation=u_tt - 4 * u_xx, ends=u[self.at_ends], shape=shape, speed=u_t[self.at_start]
        )


class PredatorAndPrey(equations.Identification):
    """The four rates of Lotka and Volterra's equations, over about one cycle."""

    lr, expert = 3e-3, dict.fromkeys("xy", 0.1)
    constants, start, duration = (4.0, 2.0, 6.0, 1.5), (7, 2), 1.5

    @staticmethod
    def rates(prey, predators, birth, hunting, death, feeding):
        return prey * (birth - hunting * predators), predators * (feeding * prey - death)


class Demand:
    """Minibatches of noisy sales, whose Poisson loss is negative, and of a rate near 0.05."""

    steps = 1000

    def __init__(self):
        hidden = [part for width in (6, 32) for part in (nn.Linear(width, 32), nn.SiLU())]
        self.model = nn.Sequential(*hidden, nn.Linear(32, 2))

    @staticmethod
    def truth(x):
        """The logarithm of the expected sales, and the rate of returns."""
        returns = 0.05 + 0.04 * (x[:, 2] * x[:, 3]).tanh() + 0.02 * x[:, 0].sin()
        return 2.5 + (x[:, 0] + x[:, 1] * x[:, 4]).tanh(), returns

    def draw(self):
        log_sales, returns = self.truth(x := torch.randn(64, 6))
        return x, torch.poisson(log_sales.exp()), torch.normal(returns, 0.02)

    def losses(self, x, sales, returns):
        first, second = self.model(x).T
        return {"sales": poisson_nll_loss(first, sales), "returns": mse_loss(second, returns)}

    @torch.no_grad()
    def error(self):
        """The geometric mean of the two RMSEs against the truth."""
        x = torch.randn(20_000, 6)
        first, second = map(mse_loss, self.model(x).T, self.truth(x))
        return float(first * second) ** 0.25


class FullBatch:
    """Floors under exact gradients: all 2,000 rows at once, with noisy classes and a noisy size."""

    steps = 500
    noise: ClassVar = {"class": 0.3, "size": 0.5}  # the share of random labels; a deviation

    def __init__(self):
        self.model = nn.Sequential(nn.Linear(6, 24), nn.Tanh(), nn.Linear(24, 3 + 1))
        classes, sizes = self.truth(x := torch.randn(2000, 6))
        is_random = torch.rand(2000) < self.noise["class"]
        classes = torch.randint(3, (2000,)).where(is_random, classes)
        self.rows = x, classes, torch.normal(sizes, self.noise["size"])

    @staticmethod
    def truth(x):
        scores = torch.stack([x[:, 0] * x[:, 1], x[:, 2], x[:, 3].abs() - 0.5], dim=1)
        return scores.argmax(1), 5 * (x[:, 0] + x[:, 4]).sin() + 3 * x[:, 2]

    def draw(self):
        return self.rows

    def losses(self, x, classes, sizes):
        outputs = self.model(x)
        return {
            "class": cross_entropy(outputs[:, :3], classes),
            "size": mse_loss(outputs[:, 3], sizes),
        }

    @torch.no_grad()
    def error(self):
        """The geometric mean of the share of true classes that are missed, and the sizes' RMSE."""
        classes, sizes = self.truth(x := torch.randn(20_000, 6))
        outputs = self.model(x)
        missed = (outputs[:, :3].argmax(1) != classes).double().mean()
        return float(missed * mse_loss(outputs[:, 3], sizes).sqrt()) ** 0.5


class Tagger:
    """Sentences of made-up words: a tag for each word, as a summed loss, and one rating."""

    steps = 800

    def __init__(self):
        self.senses, self.tags = torch.randn(400, 4), torch.randn(8, 6)
        rating = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 1))
        layers = nn.Embedding(400, 8), nn.Linear(16, 16), nn.Linear(16, 6), rating
        self.model = nn.ModuleList(layers)

    @staticmethod
    def with_neighbours(words):
        return torch.cat([words, words.roll(1, 1)], dim=2)

    def draw(self, size=32, noise=0.2):
        senses = self.senses[words := torch.randint(400, (size, 10))]
        tags = (self.with_neighbours(senses * torch.tensor([1, 1, 1, 0])) @ self.tags).argmax(2)
        return words, tags, torch.normal((senses[..., 3].sum(1) / 3).tanh(), noise)

    def outputs(self, words):
        embedding, trunk, tagger, rater = self.model
        features = trunk(self.with_neighbours(embedding(words))).tanh()
        return tagger(features).mT, rater(features.mean(1))[:, 0]

    def losses(self, words, tags, ratings):
        logits, guesses = self.outputs(words)
        tagging = cross_entropy(logits, tags, reduction="sum") / len(words)
        return {"tags": tagging, "rating": mse_loss(guesses, ratings)}

    @torch.no_grad()
    def error(self):
        """The geometric mean of the share of wrong tags and the ratings' RMSE."""
        words, tags, ratings = self.draw(5000, noise=0)
        logits, guesses = self.outputs(words)
        wrong = (logits.argmax(1) != tags).double().mean()
        return float(wrong * mse_loss(guesses, ratings).sqrt()) ** 0.5


class Detector:
    """A bump in a noisy signal: its shape, its place in samples, and a mask of where it is."""

    steps = 1000

    def __init__(self):
        trunk = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 24), nn.ReLU())
        mask = nn.Sequential(nn.Linear(24, 128), nn.ReLU(), nn.Linear(128, 32))
        self.model = nn.ModuleList([trunk, nn.Linear(24, 3), nn.Linear(24, 1), mask])

    def draw(self, size=64):
        shapes, places = torch.randint(3, (size,)), 20 * torch.rand(size) - 10
        t = (torch.arange(32) - 15.5 - places[:, None]) / 3
        bumps = torch.stack([t * 0 + 1, 2 * t, (3 * t).cos()]) * (-t * t).exp()
        signals = torch.normal(bumps[shapes, torch.arange(size)], 0.2)
        return signals, shapes, places, (t.abs() < 1).float()

    def losses(self, signals, shapes, places, masks):
        trunk, shape, place, mask = self.model
        features = trunk(signals)
        return {
            "shape": cross_entropy(shape(features), shapes),
            "place": mse_loss(place(features)[:, 0], places),
            "mask": binary_cross_entropy_with_logits(mask(features), masks),
        }

    @torch.no_grad()
    def error(self):
        """The geometric mean of the three losses on new signals."""
        return float(math.prod(self.losses(*self.draw(20_000)).values())) ** (1 / 3)
