"""Problems with one loss to lower, which is the first, and others to keep at a limit.

`levels` gives every loss on the whole training distribution. `exact` is cvxpy's least loss.
"""

import math

import cvxpy
import torch
from torch import nn
from torch.nn.functional import (
    cross_entropy,
    kl_div,
    mse_loss,
    softplus,
)

from examples.applications import limit_sweep
from examples.benchmarks.problems import conflicts, tables


class _Measured:
    @torch.no_grad()
    def levels(self):
        return {task: loss.item() for task, loss in self.losses(*self.everything()).items()}


class VAE(_Measured, conflicts.VAE):
    lr, limits = 0.01, ({"kl": 3.0}, {"kl": 10.0})

    def everything(self):
        return self.train.images.repeat(5, 1), None


class FineTuning(_Measured, conflicts.FineTuning):
    """The KL has lost its weight, and is in nats."""

    lr, limits = 0.01, ({"kl": 0.2}, {"kl": 1.0})

    def losses(self, images, labels):
        terms = super().losses(images, labels)
        return terms | {"kl": 5 * terms["kl"]}

    def everything(self):
        return self.train


class Fairness(_Measured, limit_sweep.Fairness):
    steps, limits = 1000, ({"gap": 0.05}, {"gap": 0.15})

    def everything(self):
        return (slice(None),)


class _Convex(_Measured):
    def __init__(self, size):
        self.model = nn.ParameterList([torch.zeros(size)])

    def exact(self, limits):
        weights = cvxpy.Variable(len(self.model[0]))
        (_, lowered), *others = self.in_cvxpy(weights).items()
        constraints = [loss <= limits[task] for task, loss in others]
        return cvxpy.Problem(cvxpy.Minimize(lowered), constraints).solve("SCS", eps=1e-7)


class Logistic(_Convex):
    """Logistic regression with exact gradients, and a limit on its weights' squared norm."""

    steps, lr, limits = 1000, 0.03, ({"size": 0.5}, {"size": 4.0})

    def __init__(self):
        super().__init__(20)
        rows = torch.randn(500, 20) + torch.randn(500, 1)
        self.signed = rows * (rows @ torch.randn(20) + torch.randn(500)).sign()[:, None]

    def draw(self):
        return ()

    everything = draw

    def losses(self):
        (weights,) = self.model
        return {"fit": softplus(-self.signed @ weights).mean(), "size": weights @ weights}

    def in_cvxpy(self, weights):
        misfits = cvxpy.logistic(-self.signed.double().numpy() @ weights)
        return {"fit": cvxpy.mean(misfits), "size": cvxpy.sum_squares(weights)}


class ThreeSites(_Convex):
    """Least squares on batches from one site, with limits on two others, in units far apart."""

    steps, lr, limits = 1000, 0.03, ({"b": 600.0, "c": 0.007}, {"b": 900.0, "c": 0.005})

    def __init__(self):
        super().__init__(12)
        self.rows = torch.randn(3, 2000, 12)
        truths = 3**0.5 * torch.linalg.qr(torch.randn(12, 12)).Q[:4]
        self.targets = (self.rows @ (1.5 * truths[:3] + truths[3])[:, :, None])[:, :, 0]
        self.targets += torch.randn(3, 2000)
        self.units = {"a": 1.0, "b": 100.0, "c": 1e-3}

    def draw(self):
        return (torch.randint(2000, (128,)),)

    def everything(self):
        return (slice(None),)

    def losses(self, rows):
        errors = (self.rows[:, rows] @ self.model[0] - self.targets[:, rows]).square().mean(1)
        return {task: unit * e for (task, unit), e in zip(self.units.items(), errors, strict=True)}

    def in_cvxpy(self, weights):
        sites = zip(self.units.items(), self.rows.numpy(), self.targets.numpy(), strict=True)
        return {t: unit * cvxpy.sum_squares(X @ weights - y) / 2000 for (t, unit), X, y in sites}


class Codec(_Measured):
    """A learned transform codec for 16 correlated samples, with a limit on its bits per sample.

    Rounding is replaced by uniform noise, and each latent has a logistic prior, as in Ballé et al.
    """

    steps, lr, limits = 1500, 0.01, ({"rate": 0.3}, {"rate": 0.6})

    def __init__(self):
        transforms = {
            name: nn.Sequential(nn.Linear(inputs, 48), nn.GELU(), nn.Linear(48, outputs))
            for name, inputs, outputs in (("analysis", 16, 12), ("synthesis", 12, 16))
        }
        self.model = nn.ModuleDict(transforms)
        self.model.log_widths = nn.Parameter(torch.zeros(12))
        apart = (torch.arange(16) - torch.arange(16)[:, None]).abs()
        self.source = torch.distributions.MultivariateNormal(torch.zeros(16), 0.9**apart)

    def draw(self):
        return (self.source.sample((64,)),)

    def everything(self):
        return (self.source.sample((50_000,)),)

    def losses(self, signals):
        exact = self.model["analysis"](signals)
        latents = exact + torch.empty_like(exact).uniform_(-0.5, 0.5)
        # The prior is symmetric, and its lower tail is the more accurate.
        upper, lower = (
            (edge - latents.abs()) * (-self.model.log_widths).exp() for edge in (0.5, -0.5)
        )
        bits = -(upper.sigmoid() - lower.sigmoid()).clamp(min=1e-9).log2()
        distortion = mse_loss(self.model["synthesis"](latents), signals) / 25
        return {"distortion": distortion, "rate": bits.sum() / signals.numel()}


class Gates(_Measured):
    """A student of 64 units with hard-concrete gates (Louizos et al.), and a teacher of 16."""

    steps, lr, limits = 1500, 3e-3, ({"open": 0.2}, {"open": 0.4})
    speed = 16  # of the gates' logits, which get a higher rate in practice
    temperature, stretch = 2 / 3, 0.1

    def __init__(self):
        self.teacher = nn.Sequential(nn.Linear(10, 16), nn.Tanh(), nn.Linear(16, 1))
        for param in self.teacher.requires_grad_(False).parameters():
            param.mul_(3)
        self.model = nn.ModuleList([nn.Linear(10, 64), nn.Linear(64, 1)])
        self.model.gates = nn.Parameter(torch.full((64,), 3 / self.speed))

    def draw(self):
        return (torch.randn(64, 10),)

    def everything(self):
        return (torch.randn(50_000, 10),)

    def losses(self, x):
        (hidden, output), logits = self.model, self.speed * self.model.gates
        relaxed = ((torch.rand(len(x), 64).logit(1e-6) + logits) / self.temperature).sigmoid()
        gates = ((1 + 2 * self.stretch) * relaxed - self.stretch).clamp(0, 1)
        chances = (logits + self.temperature * math.log(1 + 1 / self.stretch)).sigmoid()
        misfit = mse_loss(output(gates * hidden(x).tanh()), self.teacher(x))
        return {"fit": misfit, "open": chances.mean()}


class TightKL(_Measured, conflicts.FineTuning):
    """The classifier learns rotated digits, and may hardly change on upright ones."""

    steps, lr, limits = 600, 0.01, ({"kl": 0.01}, {"kl": 0.03})

    def losses(self, images, labels):
        rotated = images.view(-1, 14, 14).rot90(1, (1, 2)).flatten(1)
        ours, theirs = (net(images).log_softmax(1) for net in (self.model, self.start))
        kl = kl_div(ours, theirs, reduction="batchmean", log_target=True)
        return {"new": cross_entropy(self.model(rotated), labels), "kl": kl}

    def everything(self):
        return self.train


class SparseCode(_Measured, conflicts.VAE):
    """An autoencoder of digits, with a limit on its code's mean activity per unit of decoder."""

    lr, limits = 3e-3, ({"activity": 3.0}, {"activity": 8.0})

    def __init__(self):
        super().__init__()
        self.model = nn.ModuleList(
            [nn.Linear(conflicts.PIXELS, 128), nn.Linear(128, conflicts.PIXELS)]
        )

    def everything(self):
        return self.train

    def losses(self, images, labels):
        encoder, decoder = self.model
        code = encoder(images).relu()
        misfit = (decoder(code) - images).square().sum(1).mean()
        return {"pixels": misfit, "activity": (code @ decoder.weight.norm(dim=0)).mean()}


class SafePolicy:
    """Policy gradient on a bandit with 6 arms, whose better arms more often have an accident.

    The rate of accidents has no gradient. Its surrogate has, but a value near zero.
    """

    steps, lr, limits = 1000, 0.01, ({"accidents": 0.15}, {"accidents": 0.25})
    measures = True  # whether the limited loss has the measured rate as its value

    def __init__(self):
        self.model = nn.Sequential(nn.Linear(6, 32), nn.Tanh(), nn.Linear(32, 6))

    @staticmethod
    def chances(states):
        """Of a reward and of an accident, for each arm."""
        risks = torch.linspace(0.02, 0.6, 6)
        return (1.5 * states + 5 * risks - 2).sigmoid(), risks.expand_as(states)

    def draw(self):
        return (torch.randn(512, 6),)

    def losses(self, states):
        policy = torch.distributions.Categorical(logits=self.model(states))
        arms = policy.sample()
        reward, accident = (
            p.gather(1, arms[:, None])[:, 0].bernoulli() for p in self.chances(states)
        )
        ratios = (policy.log_prob(arms) - policy.log_prob(arms).detach()).exp()
        gain, cost = (
            (ratios * (outcome - outcome.mean())).mean() for outcome in (reward, accident)
        )
        if self.measures:
            cost = cost - cost.detach() + accident.mean()
        return {"failures": -gain, "accidents": cost}

    @torch.no_grad()
    def levels(self):
        probabilities = self.model(states := torch.randn(50_000, 6)).softmax(1)
        reward, risk = ((probabilities * p).sum(1).mean().item() for p in self.chances(states))
        return {"failures": 1 - reward, "accidents": risk}


class RobotArm(_Measured):
    """Two torques of SARCOS, which compete for four hidden units. Its limits are tight."""

    steps, lr, limits = 3000, 0.03, ({"first": 0.06}, {"first": 0.08})

    def __init__(self, folder):
        inputs, torques = tables.load(folder, "SARCOS")
        self.x, self.y = ((part - part.mean(0)) / part.std(0) for part in (inputs, torques))
        self.model = nn.Sequential(nn.Linear(21, 4), nn.Tanh(), nn.Linear(4, 2))

    def draw(self):
        return (torch.randint(len(self.x), (128,)),)

    def everything(self):
        return (slice(None),)

    def losses(self, rows):
        fifth, first = (self.model(self.x[rows]) - self.y[rows][:, [4, 0]]).square().mean(0)
        return {"fifth": fifth, "first": first}
