"""The networks and methods whose cost is measured."""

from functools import partial
from itertools import pairwise

import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchmoo
from examples.benchmarks.training import NESTEROV, ours, summed, torchjd
from examples.multimnist import LeNet


class Headed(nn.Module):
    def __init__(self, trunk, width, tasks):
        super().__init__()
        self.trunk = trunk
        self.heads = nn.ModuleList(nn.Linear(width, 10) for _ in range(tasks))

    def forward(self, x):
        features = self.trunk(x)
        return [head(features) for head in self.heads]


class Encoder(nn.Module):
    """Two layers of width 128. The fused attention kernel has no second derivative."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(1000, 128)
        layer = nn.TransformerEncoderLayer(128, 4, 256, dropout=0.0, batch_first=True)
        self.layers = nn.TransformerEncoder(layer, 2)

    def forward(self, tokens):
        return self.layers(self.embedding(tokens)).mean(1)


def mlp(tasks, width):
    sizes = (784, width, width, width // 4)
    layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.ReLU())]
    return Headed(nn.Sequential(*layers), sizes[-1], tasks), torch.randn(128, 784)


def transformer(tasks):
    return Headed(Encoder(), 128, tasks), torch.randint(1000, (32, 32))


NETWORKS = {
    "LeNet": lambda tasks: (LeNet(tasks), torch.randn(256, 1, 28, 28)),
    "MLP 2M": partial(mlp, width=1000),
    "Transformer": transformer,
    "MLP 20M": partial(mlp, width=3700),
}

TORCHJD = {
    f"TorchJD, chunks of {chunk}, gramian {gramian}": torchjd("MGDA", NESTEROV, chunk, gramian)
    for chunk in (1, None)
    for gramian in (False, True)
}
METHODS = {
    "SGD": summed(NESTEROV),
    "AccG": ours(torchmoo.AccG),
    "AccGNoQ": ours(torchmoo.AccGNoQ),
    "AccGNoQ, closure": ours(torchmoo.AccGNoQ, closure=True),
    **TORCHJD,
}


def make_step(network, tasks, method, device="cpu"):
    """A function that takes one training step on a fixed batch."""
    torch.manual_seed(0)
    model, x = (part.to(device) for part in NETWORKS[network](tasks))
    labels = torch.randint(10, (tasks, len(x))).to(device)
    _, step = METHODS[method](model, lambda outputs, y: list(map(cross_entropy, outputs, y)), 1e-5)
    return partial(step, x, labels)
