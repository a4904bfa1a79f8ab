"""Families of gradients whose QP is hard: opposed, equal, zero, or more than the parameters."""

import numpy as np


def _opposed(rng, m):
    G = rng.normal(size=(m, m + 2))
    G[-1] = -G[0] * rng.uniform(0.5, 2)
    return G


def _equal(rng, m):
    G = rng.normal(size=(m, m + 2))
    G[m // 2 :] = G[0]
    return G


def _one_zero(rng, m):
    G = rng.normal(size=(m, m + 2))
    G[-1] = 0
    return G


FAMILIES = {
    "generic": lambda rng, m: rng.normal(size=(m, m + 2)),
    "aligned": lambda rng, m: 0.1 * rng.normal(size=(m, m + 2)) + 1,
    "opposed": _opposed,
    "equal": _equal,
    "one_zero": _one_zero,
    "all_zero": lambda rng, m: np.zeros((m, 3)),
    "one_parameter": lambda rng, m: rng.normal(size=(m, 1)),
    "few_parameters": lambda rng, m: rng.normal(size=(m, max(1, m // 2))) + 0.5,
}


def draw(family, seed, m, scale=1.0, spread=1.0, momentum=False):
    """Gradients G whose norms differ by up to `spread`, and a momentum u."""
    rng = np.random.default_rng(seed)
    G = FAMILIES[family](rng, m) * spread ** rng.choice([0, 0.5, 1], size=(m, 1)) * scale
    u = rng.normal(size=G.shape[1]) * scale * momentum
    return G, u


def smallest_norm(G):
    norms = np.linalg.norm(G, axis=1)
    return norms[norms > 0].min() if norms.any() else 1.0
