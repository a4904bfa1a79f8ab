"""The paper's algorithms in NumPy, in its own variables, with gradients derived by hand."""

import itertools

import numpy as np
import torch
from scipy.special import logsumexp, softmax


class Example1:
    def __init__(self, seed=0):
        rng = np.random.default_rng(seed)
        self.A, self.b = rng.uniform(-1, 1, (3, 50, 20)), rng.uniform(-1, 1, (3, 50))
        self.x0, self.step = rng.uniform(-15, 15, 20), 0.05
        # The Hessian is a covariance of the rows, so the longest row bounds it.
        self.lipschitz = (self.A**2).sum(2).max()

    def values(self, x):
        return logsumexp(self.A @ x - self.b, axis=1)

    def gradients(self, x):
        return np.einsum("ij,ijn->in", softmax(self.A @ x - self.b, axis=1), self.A)

    def __call__(self, x):
        return (torch.tensor(self.A) @ x - torch.tensor(self.b)).logsumexp(1)


class Example2:
    x0, step = np.array([1.0, 2.0]), 5e-3

    def values(self, x):
        return self(torch.tensor(x)).numpy()

    def gradients(self, x):
        s, d = x[0] + x[1], x[0] - x[1]
        by_s = s / np.sqrt(1 + s**2) / 2
        by_d = d / np.sqrt(1 + d**2) / 2 - 1.2 * d * np.exp(-(d**2)) + np.array([0.5, -0.5])
        return np.stack([by_s + by_d, by_s - by_d], axis=1)

    def __call__(self, x):
        s, d = x[0] + x[1], x[0] - x[1]
        roots, bump = (1 + s**2).sqrt() + (1 + d**2).sqrt(), 0.6 * (-(d**2)).exp()
        return torch.stack([(roots + d) / 2 + bump, (roots - d) / 2 + bump])


class Quadratics:
    def __init__(self, seed=0, m=3, n=5):
        rng = np.random.default_rng(seed)
        roots = rng.normal(size=(m, n, n))
        self.H, self.centres = roots @ roots.swapaxes(1, 2) / n, rng.normal(size=(m, n))
        self.x0, self.lipschitz = 5 * rng.normal(size=n), np.linalg.eigvalsh(self.H).max()
        self.step = 0.5 / self.lipschitz

    def values(self, x):
        return 0.5 * ((x - self.centres) * self.gradients(x)).sum(1)

    def gradients(self, x):
        return np.einsum("ijk,ik->ij", self.H, x - self.centres)

    def __call__(self, x):
        offset = x - torch.tensor(self.centres)
        return 0.5 * torch.einsum("ij,ijk,ik->i", offset, torch.tensor(self.H), offset)


def hull_weights(points, target):
    """The weights of the point of the hull that is nearest the target, by trying every face."""
    best, least = None, np.inf
    for size in range(1, len(points) + 1):
        for first, *rest in itertools.combinations(range(len(points)), size):
            theta = np.zeros(len(points))
            edges = (points[rest] - points[first]).T
            theta[rest] = np.linalg.lstsq(edges, target - points[first], rcond=None)[0]
            theta[first] = 1 - theta.sum()
            slope = points @ (theta @ points - target)
            gap = theta @ slope - slope.min()
            if theta.min() >= 0 and gap < least:
                best, least = theta, gap
    return best


def iterates(problem, method, steps, s, *, backtracking=False, **options):
    """x¹, …, xˢᵗᵉᵖˢ⁺¹, where x⁰ = x¹ is the problem's start."""
    alpha, cap = options.get("alpha", 3), options.get("max_momentum", 1)
    momentum, switch = options.get("momentum", 0.9), options.get("switch", np.inf)
    previous = x = problem.x0
    actual, k = [x], 1
    for step in range(steps):
        accelerated = method in ("accg", "accg_noq")
        w = x + min(cap, (k - 1) / (k - 1 + alpha)) * (x - previous) if accelerated else x
        G = problem.gradients(w)
        while True:
            if method == "inertial":
                theta = hull_weights(s * G, x - previous)
                new = x + momentum * (x - previous) - s * momentum * theta @ G
            elif method == "accg_noq" and step < switch:
                new = w - s * G[np.argmax(G @ (x - previous) * (k > 1))]
            else:
                new = w - s * hull_weights(s * G, w - x) @ G
            d = (w - new) / s
            bound = problem.values(w) - s * G @ d + s / 2 * d @ d
            if not backtracking or (problem.values(new) <= bound + 1e-14).all():
                break
            s *= 0.5 if backtracking is True else backtracking
        k = 1 if options.get("restart") and (w - new) @ (new - x) > 0 else k + 1
        previous, x = x, new
        actual.append(x)
    return np.array(actual)
