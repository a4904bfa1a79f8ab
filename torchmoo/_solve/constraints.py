"""Write linearised constraints as rows of a step's subproblem.

A constraint's *normal* is its gradient.
"""

import numpy as np

from torchmoo._basics.tensors import TINY, Array
from torchmoo._qp import BoxProblem, solve_in_box

FEASIBLE = 1e-6  # The most by which a constraint may exceed zero.
_FLAT = 1e-12  # A constraint's slope below this share of its value counts as none.
_HARD = 1e4  # A constraint's row that is this much longer than the objectives' hardly yields.


def constraint_rows(G: Array, normals: Array, values: Array, length: float) -> tuple[Array, Array]:
    """A factor and an offset for each constraint.

    The factor makes its normal ``length`` times as long as the longest row of G. The offset
    takes away one that is met and flat, such as a hinge, which would block every direction.
    """
    longest = np.linalg.norm(G, axis=2).max(1, keepdims=True)
    longest = np.where(longest > 0, longest, 1.0)
    norms = np.linalg.norm(normals, axis=2)
    is_inactive = (norms == 0) & (values <= 0)
    factors = length * longest / np.maximum(norms, _FLAT * abs(values) + TINY**0.5)
    offsets = -longest / _FLAT
    return factors * ~is_inactive, offsets * is_inactive


def with_constraints(
    problem: BoxProblem, normals: Array, values: Array, equalities: int
) -> BoxProblem:
    """Add values + normals·v ≤ 0, which yield only if they cannot be met.

    The last ``equalities`` of them must be equal to 0.
    """
    count = values.shape[1] - equalities
    if count:
        factors, offsets = constraint_rows(problem.G, normals[:, :count], values[:, :count], _HARD)
        problem = problem._replace(
            G=np.concatenate([problem.G, factors[:, :, None] * normals[:, :count]], axis=1),
            b=np.concatenate([problem.b, factors * values[:, :count] + offsets], axis=1),
        )
    return problem.with_equalities(normals[:, count:], values[:, count:])


def steepest_step(
    G: Array, low: Array, high: Array, normals: Array, values: Array, equalities: int
) -> Array:
    """The move of steepest descent with a step size of 1, between ``low`` and ``high``."""
    problem = BoxProblem(
        G=G,
        b=np.zeros(G.shape[:2]),
        u=np.zeros_like(low),
        s=np.ones((len(G), 1)),
        low=low,
        high=high,
    )
    _, move = solve_in_box(with_constraints(problem, normals, values, equalities))
    return move


def no_feasible_point(least_violation: float) -> ValueError:
    return ValueError(
        "No feasible point was found: at best, a constraint still fails by "
        f"{least_violation:.3g}. A point is feasible where all constraints are at most 0, and all "
        "equalities are 0. Check their signs and the bounds, or give a feasible start."
    )
