"""Why a front should not be trusted."""

import numpy as np

from torchmoo._autodiff.vectors import Array
from torchmoo._solve.front_search import FrontSearch
from torchmoo._solve.target_descent import Points, TargetDescent

_FEW = 5  # distinct points, which are no front


def diagnose(
    descent: TargetDescent, search: FrontSearch, front: Points, population: Points
) -> str | None:
    verdicts, far = search.verdicts, search.unfinished
    eps = descent.problem.eps
    distinct = min(_distinct(a, eps) for a in (population.x, population.values[:, : descent.m]))
    if "unbounded" in verdicts and search.has_run_off(front):
        return (
            f"the points have run off to |x| = {abs(front.x).max():.1e}. The objectives probably "
            "have no lower bound: give bounds or constraints."
        )
    if "unbounded" in verdicts:
        return (
            f"{descent.problem.name_of(verdicts.index('unbounded'))} seems to improve without "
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
            "be better. A function probably has many kinks (abs, max, a norm at zero) and is "
            "not smooth enough: smooth it, or raise effort."
        )
    return None


def _distinct(rows: Array, eps: float) -> int:
    """How many differ by more than rounding."""
    grain = min(1e5 * eps, 1e-6) * abs(rows).max(0) + 1e-300
    return len(np.unique((rows / grain).round(), axis=0))
