"""A step's subproblem inside a box, solved through its dual on the simplex.

Minimise maxᵢ (bᵢ + gᵢ·v) + ‖v − u‖²/2s over low ≤ v ≤ high. For weights θ the best move is
v(θ) = clip(u − s Gᵀθ), as in Tanabe, Fukuda and Yamashita (arXiv 2202.10994). The dual is
piecewise quadratic: fix the clipped coordinates, solve the QP in the others, search along the
line, and repeat.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmoo._qp.scaling import Array
from torchmoo._qp.simplex import solve_gram

_RIDGE = 1e-13  # spares the QP an eigendecomposition where rows outnumber free coordinates
_GAP = 1e-13


class BoxProblem(NamedTuple):
    """A batch. ``G`` is (batch, rows, n), ``b`` (batch, rows), and ``s`` (batch, 1)."""

    G: Array
    b: Array
    u: Array
    s: Array
    low: Array
    high: Array

    def unclipped(self, theta: Array) -> Array:
        found: Array = self.u - self.s * (theta[:, None, :] @ self.G)[:, 0]
        return found

    def levels(self, v: Array) -> Array:
        found: Array = self.b + (self.G @ v[:, :, None])[:, :, 0]
        return found


def solve_in_box(
    problem: BoxProblem, start: Array | None = None, solver: str = "auto", rounds: int = 50
) -> tuple[Array, Array]:
    """Return θ and v. It takes two or three ``rounds`` as a rule, and fewer from a good start."""
    theta = np.full_like(problem.b, 1 / problem.b.shape[1]) if start is None else start.copy()
    open_rows, rest = np.arange(len(theta)), problem
    for _ in range(rounds if theta.shape[1] > 1 else 0):
        theta[open_rows], is_final = _improve(rest, theta[open_rows], solver)
        if is_final.all():
            break
        open_rows, rest = open_rows[~is_final], BoxProblem(*(part[~is_final] for part in rest))
    return theta, problem.unclipped(theta).clip(problem.low, problem.high)


def _improve(problem: BoxProblem, theta: Array, solver: str) -> tuple[Array, NDArray[np.bool_]]:
    """Also return for which problems θ is now the answer."""
    G, _, u, s, low, high = problem
    before = problem.unclipped(theta)
    clipped = before.clip(low, high)
    free = clipped == before
    moving = G * free[:, None, :]
    gram = moving @ moving.swapaxes(1, 2)
    gram *= 1 + _RIDGE * np.eye(gram.shape[1])
    target = solve_gram(gram, -problem.levels(np.where(free, u, clipped)) / s, solver, theta)

    after = problem.unclipped(target)
    is_final = (after.clip(low, high) == np.where(free, after, clipped)).all(1)
    if is_final.all():
        return target, is_final
    rise = ((target - theta) * problem.levels(clipped)).sum(1, keepdims=True)
    length = _line_search(before, after - before, rise * s, low, high)
    is_flat = rise[:, 0] <= _GAP * (theta * abs(problem.levels(clipped))).sum(1)
    theta = np.where(is_final[:, None], target, theta + length * (target - theta))
    return theta, is_final | is_flat


def _line_search(start: Array, change: Array, rise: Array, low: Array, high: Array) -> Array:
    """Where in [0, 1] the dual stops rising. Each coordinate bends it while it is free."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ends = np.sort(np.nan_to_num([(low - start) / change, (high - start) / change]), axis=0)
    times = np.concatenate([*ends.clip(0, 1), np.ones_like(rise)], axis=1)
    bend = np.where(times[:, : start.shape[1]] < times[:, start.shape[1] : -1], change**2, 0.0)
    order = times.argsort(1)
    times = np.take_along_axis(times, order, 1)
    changes = np.concatenate([bend, -bend, np.zeros_like(rise)], axis=1)
    curvature = np.take_along_axis(changes, order, 1).cumsum(1)[:, :-1].clip(min=1e-300)
    losses = curvature * np.diff(times, axis=1)
    left = rise - (losses.cumsum(1) - losses)  # at the start of each piece
    with np.errstate(over="ignore"):
        inside = (left / curvature).clip(0, np.diff(times, axis=1))
    length: Array = times[:, :1] * (rise > 0) + inside.sum(1, keepdims=True)
    return length
