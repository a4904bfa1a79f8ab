"""Problems with one loss to lower, which is the first, and others to keep at a limit.

`levels` gives every loss on the whole training distribution. `exact` is cvxpy's least loss.
"""

import cvxpy
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from examples.benchmarks.workloads import conflicts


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
        found = super().losses(images, labels)
        return found | {"kl": 5 * found["kl"]}

    def everything(self):
        return self.train


class Fairness(_Measured):
    """A classifier of made-up rows. The gap is between two groups' mean predicted chances."""

    steps, lr, limits = 1000, 0.01, ({"gap": 0.05}, {"gap": 0.15})

    def __init__(self):
        self.group = torch.arange(20_000) % 2
        self.rows = torch.randn(20_000, 8) + (self.group[:, None] - 0.5) * torch.linspace(1, 0, 8)
        logits = self.rows[:, :4].sum(1) + self.rows[:, 4] * self.rows[:, 5]
        self.labels = logits.sigmoid().bernoulli()
        self.model = nn.Sequential(nn.Linear(8, 32), nn.SiLU(), nn.Linear(32, 1), nn.Flatten(0))

    def draw(self):
        return (torch.randint(len(self.rows), (1024,)),)

    def everything(self):
        return (slice(None),)

    def losses(self, rows):
        logits, group = self.model(self.rows[rows]), self.group[rows]
        return {
            "fit": binary_cross_entropy_with_logits(logits, self.labels[rows]),
            "gap": logits[group == 1].sigmoid().mean() - logits[group == 0].sigmoid().mean(),
        }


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
