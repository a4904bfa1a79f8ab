"""Hard families of gradients, and an oracle that works on the gradients, not on Q."""

import itertools

import mpmath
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


def nearest_in_hull(G, u):
    """The point of the hull of the rows that is nearest u: every face, in 80 digits."""
    with mpmath.workdps(80):
        unit = mpmath.mpf(smallest_norm(G))
        rows = [(mpmath.matrix(g.tolist()) - mpmath.matrix(u.tolist())) / unit for g in G]
        best = None
        for size in range(1, min(len(G), G.shape[1] + 1) + 1):
            for face in itertools.combinations(rows, size):
                system = mpmath.matrix([[(a.T * b)[0] + 1 for a in face] for b in face])
                weights = mpmath.lu_solve(system + 1e-50 * mpmath.eye(size), mpmath.ones(size, 1))
                if min(weights) >= 0:
                    point = sum(w * g for w, g in zip(weights, face, strict=True)) / sum(weights)
                    if best is None or mpmath.norm(point) < mpmath.norm(best):
                        best = point
        return np.array([float(entry * unit) for entry in best]) + u
