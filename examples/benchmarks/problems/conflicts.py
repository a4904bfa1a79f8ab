"""Losses that really pull against each other. The error is what the weighted sum stands for."""

import copy

import torch
from torch import nn
from torch.nn.functional import (
    cross_entropy,
    kl_div,
)

from examples.applications import vae
from examples.applications.vae import PIXELS, small_digits


class _OnDigits:
    def __init__(self):
        self.train, self.test = small_digits()

    def draw(self):
        return self.train.take(torch.randint(len(self.train.labels), (128,)))


class VAE(_OnDigits):
    """A variational autoencoder with 8 latent units."""

    steps = 1000

    def __init__(self):
        super().__init__()
        self.model = vae.VAE()

    def losses(self, images, labels):
        return self.model(images)

    @torch.no_grad()
    def error(self):
        """The negative ELBO of the test digits, in nats."""
        images = self.test.images.repeat(10, 1)
        return sum(self.model(images).values()).item()


class LabelledVAE(VAE):
    """The VAE's trunk also feeds a classifier, whose loss is 1000 times too small."""

    def __init__(self):
        super().__init__()
        self.model.classifier = nn.Linear(128, 10)

    def losses(self, images, labels):
        features = self.model.trunk(images)
        label = cross_entropy(self.model.classifier(features), labels)
        return self.model.losses(images, features) | {"label": 1e-3 * label}

    @torch.no_grad()
    def third_error(self):
        """The share of test digits that are misread."""
        guesses = self.model.classifier(self.model.trunk(self.test.images)).argmax(1)
        return (guesses != self.test.labels).double().mean().item()


class FineTuning(_OnDigits):
    """A classifier of upright digits learns mirrored ones, with 0.2 times a KL to its start."""

    steps = 1000

    def __init__(self):
        super().__init__()
        self.model = nn.Sequential(nn.Linear(PIXELS, 128), nn.SiLU(), nn.Linear(128, 10))
        optimizer = torch.optim.Adam(self.model.parameters(), 3e-3)
        for _ in range(200):
            images, labels = self.draw()
            cross_entropy(self.model(images), labels).backward()
            optimizer.step()
            optimizer.zero_grad()
        self.start = copy.deepcopy(self.model).requires_grad_(False)

    def losses(self, images, labels):
        mirrored = images.view(-1, 14, 14).flip(2).flatten(1)
        ours, theirs = (net(mirrored).log_softmax(1) for net in (self.model, self.start))
        kl = kl_div(ours, theirs, reduction="batchmean", log_target=True)
        return {"new": cross_entropy(ours, labels), "kl": 0.2 * kl}

    @torch.no_grad()
    def error(self):
        """The weighted sum on the test digits."""
        return sum(self.losses(*self.test).values()).item()


class PolicyGradient:
    """An actor and a critic on a bandit with 6 arms, and an entropy bonus of 0.05."""

    steps = 1000
    bonus = 0.05

    def __init__(self):
        hidden = [part for width in (8, 64) for part in (nn.Linear(width, 64), nn.Tanh())]
        self.model = nn.Sequential(*hidden, nn.Linear(64, 6 + 1))

    @staticmethod
    def chances(states):
        """Of a reward, for each arm."""
        return (2 * states[:, :6] + states[:, 6:7] * states[:, 1:7] - 2).sigmoid()

    def draw(self):
        return (torch.randn(128, 8),)

    def losses(self, states):
        logits, value = self.model(states).split(6, dim=1)
        policy = torch.distributions.Categorical(logits=logits)
        arms = policy.sample()
        advantage = self.chances(states).gather(1, arms[:, None]).bernoulli() - value
        return {
            "actor": -(policy.log_prob(arms) * advantage.detach()[:, 0]).mean(),
            "critic": 0.5 * advantage.square().mean(),
            "entropy": -self.bonus * policy.entropy().mean(),
        }

    @torch.no_grad()
    def error(self):
        """One over the expected reward, the bonus included."""
        states = torch.randn(50_000, 8)
        policy = torch.distributions.Categorical(logits=self.model(states)[:, :6])
        reward = (policy.probs * self.chances(states)).sum(1) + self.bonus * policy.entropy()
        return 1 / reward.mean().item()
