"""A main loss beside small terms, at the weights that published code gives them.

Those weights are meant, so the plain sum is the expert. All run at a constant rate.
"""

from itertools import pairwise

import torch
from torch import nn
from torch.nn.functional import avg_pool2d, cross_entropy, grid_sample, mse_loss

from examples.multimnist import Digits

SIDE = 14
PIXELS = SIDE * SIDE


def shrunk(digits):
    """12,000 digits to train on and 8,000 to test, at half the size."""
    images, labels = digits.take(slice(20_000))
    small = Digits(avg_pool2d(images[:, None] / 255, 2).flatten(1), labels)
    return small.take(slice(12_000)), small.take(slice(12_000, None))


def perceptron(*widths):
    first, *others = (nn.Linear(*pair) for pair in pairwise(widths))
    return nn.Sequential(first, *(part for layer in others for part in (nn.ReLU(), layer)))


class _Classifier:
    """The error is the share of test digits that are misread."""

    steps, lr, batch = 1200, 3e-3, 64

    def __init__(self, digits):
        (self.train, self.test), self.model = digits, self.build()

    def draw(self):
        return self.train.take(torch.randint(len(self.train.labels), (self.batch,)))

    def logits(self, images):
        return self.model(images)

    @torch.no_grad()
    def error(self):
        self.model.eval()
        is_wrong = self.logits(self.test.images).argmax(1) != self.test.labels
        self.model.train()
        return is_wrong.double().mean().item()


class WeightPenalty(_Classifier):
    """Weight decay, written as a loss."""

    steps = 1500

    def build(self):
        return perceptron(PIXELS, 96, 96, 10)

    def losses(self, images, labels):
        squares = [param.square().sum() for param in self.model.parameters() if param.ndim > 1]
        return {"digit": cross_entropy(self.model(images), labels), "l2": 5e-5 * sum(squares)}


class Slimming(_Classifier):
    """Network slimming: an L1 penalty on the scales of a batch norm."""

    steps, lr = 1500, 1e-2

    def build(self):
        return perceptron(PIXELS, 96, 10).insert(1, nn.BatchNorm1d(96))

    def losses(self, images, labels):
        sparsity = self.model[1].weight.norm(1)
        return {"digit": cross_entropy(self.model(images), labels), "l1": 1e-4 * sparsity}


class Orthogonal(_Classifier):
    """PointNet's penalty, which keeps a predicted matrix near a rotation. It starts near zero."""

    def build(self):
        features, matrix = (perceptron(PIXELS, 32, outputs) for outputs in (8, 8 * 8))
        nn.init.normal_(matrix[-1].weight, std=1e-3)
        matrix[-1].bias.data = torch.eye(8).flatten()
        return nn.ModuleList([features, matrix, perceptron(8, 32, 10)])

    def forward(self, images):
        features, matrix, head = self.model
        matrices = matrix(images).unflatten(1, (8, 8))
        return head(torch.linalg.vecdot(matrices, features(images)[:, None])), matrices

    def logits(self, images):
        return self.forward(images)[0]

    def losses(self, images, labels):
        logits, matrices = self.forward(images)
        skew = torch.linalg.matrix_norm(matrices @ matrices.mT - torch.eye(8)).mean()
        return {"digit": cross_entropy(logits, labels), "rotation": 1e-3 * skew}


class FaintDecoder(_Classifier):
    """A capsule network's reconstruction loss, on a code of 8 numbers."""

    def build(self):
        parts = perceptron(PIXELS, 64, 8), nn.Linear(8, 10), perceptron(8, 64, PIXELS)
        return nn.ModuleList(parts)

    def logits(self, images):
        return self.model[1](self.model[0](images))

    def losses(self, images, labels):
        encoder, head, decoder = self.model
        code = encoder(images)
        misfit = PIXELS * mse_loss(decoder(code).sigmoid(), images)
        return {"digit": cross_entropy(head(code), labels), "pixels": 5e-4 * misfit}


class Quantised(_Classifier):
    """A VQ-VAE with 8 codes an image. The error is that of the reconstruction."""

    def build(self):
        book = nn.Embedding.from_pretrained(0.1 * torch.randn(32, 4), freeze=False)
        return nn.ModuleList([perceptron(PIXELS, 64, 32), book, perceptron(32, 64, PIXELS)])

    def losses(self, images, labels):
        encoder, book, decoder = self.model
        exact = encoder(images).unflatten(1, (8, 4))
        nearest = book(torch.cdist(exact.detach(), book.weight.detach()[None]).argmin(2))
        straight_through = nearest.detach() + (exact - exact.detach())
        return {
            "pixels": mse_loss(decoder(straight_through.flatten(1)), images),
            "codebook": mse_loss(nearest, exact.detach()),
            "commitment": 0.25 * mse_loss(exact, nearest.detach()),
        }

    @torch.no_grad()
    def error(self):
        return self.losses(*self.test)["pixels"].item()


class Experts(_Classifier):
    """Two of eight experts for each digit, with the usual load-balancing loss and z-loss."""

    batch = 128

    def build(self):
        return nn.ModuleList([nn.Linear(PIXELS, 12), nn.Linear(12, 8), nn.Linear(12, 8 * 10)])

    def forward(self, images):
        trunk, router, experts = self.model
        features = trunk(images).relu()
        scores = router(features)
        is_used = scores >= scores.topk(2).values[:, 1:]
        gates = scores.softmax(1) * is_used
        return (gates[:, None] @ experts(features).unflatten(1, (8, 10)))[:, 0], scores, is_used

    def logits(self, images):
        return self.forward(images)[0]

    def losses(self, images, labels):
        logits, scores, is_used = self.forward(images)
        crowding = 8 * (is_used.float().mean(0) / 2 * scores.softmax(1).mean(0)).sum()
        return {
            "digit": cross_entropy(logits, labels),
            "load": 0.01 * crowding,
            "z": 0.001 * scores.logsumexp(1).square().mean(),
        }


class PseudoLabels(_Classifier):
    """FixMatch with 100 labels. The labelled loss falls to zero, while the other grows."""

    lr, batch = 2e-3, 128

    def build(self):
        return perceptron(PIXELS, 96, 10)

    def draw(self):
        return *self.train.take(torch.randint(100, (32,))), super().draw().images

    @staticmethod
    def shifted(images):
        down, right = torch.randint(-1, 2, (2,)).tolist()
        return images.unflatten(1, (SIDE, SIDE)).roll((down, right), (1, 2)).flatten(1)

    def losses(self, images, labels, others):
        with torch.no_grad():
            confidence, guesses = self.model(others).softmax(1).max(1)
        damaged = self.shifted(others) * torch.full_like(others, 0.7).bernoulli()
        disagreement = cross_entropy(self.model(damaged), guesses, reduction="none")
        return {
            "labelled": cross_entropy(self.model(self.shifted(images)), labels),
            "unlabelled": disagreement.where(confidence > 0.95, 0).mean(),
        }


class SmoothGrid:
    """A 48 × 48 grid is fitted to 3,000 noisy samples, with a penalty on its differences."""

    steps, lr = 1000, 2e-2

    def __init__(self, digits=None):
        self.model = nn.ParameterList([0.01 * torch.randn(48, 48)])
        self.sites, self.tested = (2 * torch.rand(count, 2) - 1 for count in (3000, 20_000))
        self.measured = torch.normal(self.picture(self.sites), 0.05)

    @staticmethod
    def picture(points):
        x, y = points.T
        return (7 * x).sin() * (5 * y).cos() + (x.hypot(y) < 0.5)

    def interpolated(self, points):
        return grid_sample(
            self.model[0][None, None], points[None, None], align_corners=True
        ).ravel()

    def draw(self):
        return (torch.randint(3000, (512,)),)

    def losses(self, rows):
        roughness = sum(self.model[0].diff(dim=axis).square().mean() for axis in (0, 1))
        misfit = mse_loss(self.interpolated(self.sites[rows]), self.measured[rows])
        return {"samples": misfit, "roughness": 0.02 * roughness}

    @torch.no_grad()
    def error(self):
        return mse_loss(self.interpolated(self.tested), self.picture(self.tested)).item()
