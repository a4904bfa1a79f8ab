"""Why a front should not be trusted. All is measured in the units that the search has learnt."""

import numpy as np
from numpy.typing import NDArray

from torchmoo._autodiff.vectors import Array
from torchmoo._solve.front_search import FrontSearch
from torchmoo._solve.region import steepest_step
from torchmoo._solve.target_descent import Points, TargetDescent

_FEW = 5
# Of the criticality for unit gradients, which is at most 1; and with a kink's other sides.
_UNCRITICAL, _STILL_UNCRITICAL = 0.1, 0.04
_FLAT = 0.007  # a slope in the front's extent, whose square is about what a step can gain
_NEAR = 3e-3  # within which a boundary or a kink counts as reached
_LOOKS = 8  # for further sides of a kink


def doubt(
    descent: TargetDescent, search: FrontSearch, front: Points, population: Points
) -> str | None:
    verdicts = search.verdicts
    scale = descent.scales.of_sums(np.zeros((1, descent.m)))
    with np.errstate(all="ignore"):
        far = int(_is_uncritical(descent, front.x, scale).sum())
    eps = descent.problem.eps
    distinct = min(_distinct(a, eps) for a in (population.x, population.values[:, : descent.m]))
    is_sound = far <= len(front.x) / 2 and distinct > _FEW and set(verdicts) == {"settled"}
    if search.has_sunk(front) and not is_sound:
        return (
            f"the points have run off to |x| = {abs(front.x).max():.1e}. The objectives probably "
            "have no lower bound: give bounds or constraints."
        )
    if "bottomless" in verdicts:
        return (
            f"{descent.problem.name_of(verdicts.index('bottomless'))} seems to improve without "
            "bound, so the front was cut at the worst values of the starts and the other ends. "
            "Give bounds or constraints, or a start that lies as far out as you care for."
        )
    if "moving" in verdicts:
        return (
            f"the end with the best {descent.problem.name_of(verdicts.index('moving'))} was still "
            "moving when its budget ran out, so the front may go on. Raise effort, pass front.x "
            "as the starts to go on from here, or give bounds."
        )
    if distinct <= _FEW:
        return (
            f"the front has collapsed to {distinct} distinct point(s). The objectives may not "
            "conflict, or the starts may share one basin: spread them out, or give finite bounds."
        )
    if far > max(descent.m, len(front.x) // 4):  # an end may be any objective's own minimum
        return (
            f"{far} of {len(front.x)} points are far from Pareto critical, so the true front may "
            "be better. An objective is probably not smooth (abs, max, a norm at zero): smooth "
            "it, or raise effort. See front.criticality."
        )
    return None


def _distinct(rows: Array, eps: float) -> int:
    """How many differ by more than rounding."""
    grain = min(1e5 * eps, 1e-6) * abs(rows).max(0) + 1e-300
    return len(np.unique((rows / grain).round(), axis=0))


def _is_uncritical(descent: TargetDescent, x: Array, scale: Array) -> NDArray[np.bool_]:
    """A kink or a hinge shows its other side only a small step further on."""
    m, equalities = descent.m, descent.problem.equalities

    def rows_at(points: Array) -> tuple[Array, Array, Array, Array]:
        values, jacobian = (np.nan_to_num(a, posinf=0, neginf=0) for a in descent.slopes(points))
        G, normals = np.split(jacobian * scale, [m], axis=1)
        lengths = np.linalg.norm(G, axis=2).clip(min=1e-150)
        return G / lengths[:, :, None], lengths, normals, values[:, m:]

    G, lengths, normals, levels = rows_at(x)
    low, high = ((side - x) / scale for side in (descent.lower, descent.upper))
    size = np.full((len(x), 1), _NEAR)
    least = np.maximum(_UNCRITICAL, _FLAT / (lengths / descent.scales.unit).min(1))
    is_far = np.ones(len(x), bool)
    for look in range(_LOOKS):
        move = steepest_step(G, size, low, high, normals, levels, equalities)
        criticality = np.linalg.norm(move / size, axis=1)
        is_far &= criticality > (_STILL_UNCRITICAL if look else least)
        if not is_far.any():
            break
        ahead = descent.representable(x + scale * move / criticality[:, None].clip(min=1e-150))
        more, _, slopes, beyond = rows_at(ahead)
        is_wall = ~normals.any(2) & (beyond > 0)
        G, normals = np.concatenate([G, more], 1), np.where(is_wall[:, :, None], slopes, normals)
        levels = np.where(is_wall, 0, levels)
    return is_far
