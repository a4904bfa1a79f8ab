"""An oracle for the hard families that works on the gradients, not on Q."""

import itertools

import mpmath
import numpy as np

from examples.benchmarks.problems.gradients import smallest_norm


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
