"""A step's subproblem inside a box, solved through its dual on the simplex.

Minimise maxᵢ (bᵢ + gᵢ·v) + ‖v − u‖²/2s over low ≤ v ≤ high. For weights θ the best move is
v(θ) = clip(u − s Gᵀθ), as in Tanabe, Fukuda and Yamashita (arXiv 2202.10994). The dual is
piecewise quadratic: fix the clipped coordinates, solve the QP in the others, search along the
line, and repeat. An equality bᵢ + gᵢ·v = 0 has a weight of any sign, which the QP eliminates.
Of many rows, only a working set enters the QP, and the others are checked afterwards.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmoo._basics.tensors import TINY, Array
from torchmoo._qp.solvers import solve_gram

_RIDGE = 1e-13  # spares the QP an eigendecomposition where rows outnumber free coordinates
_GAP = 1e-13  # a relative rise of the dual that is only rounding
_PROXIMITY = 1e-10  # for equalities that are redundant, or have no free coordinate
_SPARE_ROWS = 16  # in a working set, beyond those with weight; so few cost no more than one
_MOST_WORKING_SETS = 100  # each raises the dual, so only rounding could need more


class BoxProblem(NamedTuple):
    """A batch. ``G`` is (batch, rows, n), ``b`` (batch, rows), and ``s`` (batch, 1)."""

    G: Array
    b: Array
    u: Array
    s: Array
    low: Array
    high: Array
    equalities: int = 0  # the last rows

    def take(self, rows: NDArray[np.bool_]) -> "BoxProblem":
        G, b, u, s, low, high = (part[rows] for part in self[:6])
        return BoxProblem(G, b, u, s, low, high, self.equalities)

    def with_equalities(self, normals: Array, values: Array) -> "BoxProblem":
        if not values.shape[1]:
            return self
        lengths = np.linalg.norm(normals, axis=2)
        factors = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        G = np.concatenate([self.G, factors[:, :, None] * normals], axis=1)
        b = np.concatenate([self.b, factors * values], axis=1)
        return self._replace(G=G, b=b, equalities=self.equalities + values.shape[1])

    def unclipped(self, theta: Array) -> Array:
        move: Array = self.u - self.s * (theta[:, None, :] @ self.G)[:, 0]
        return move

    def move(self, theta: Array) -> Array:
        return self.unclipped(theta).clip(self.low, self.high)

    def levels(self, v: Array) -> Array:
        levels: Array = self.b + (self.G @ v[:, :, None])[:, :, 0]
        return levels


_Improve = Callable[[BoxProblem, Array, str], tuple[Array, NDArray[np.bool_]]]


def solve_in_box(
    problem: BoxProblem, start: Array | None = None, solver: str = "auto", rounds: int = 50
) -> tuple[Array, Array]:
    """Return θ and v. It takes two or three ``rounds`` as a rule, and fewer from a good start."""
    theta, count = np.zeros_like(problem.b), problem.b.shape[1] - problem.equalities
    if count <= _SPARE_ROWS:
        theta[:, :count] = 1 / count
        theta = _repeat(_improve, problem, theta if start is None else start, solver, rounds)
    else:
        theta[np.arange(len(theta)), problem.b[:, :count].argmax(1)] = 1
        improve, theta = partial(_solve_on_working_set, rounds), theta if start is None else start
        theta = _repeat(improve, problem, theta, solver, _MOST_WORKING_SETS)
    return theta, problem.move(theta)


def _repeat(improve: _Improve, problem: BoxProblem, theta: Array, solver: str, most: int) -> Array:
    theta, open_rows = theta.copy(), np.arange(len(theta))
    for _ in range(most if theta.shape[1] > 1 else 0):
        theta[open_rows], is_final = improve(problem, theta[open_rows], solver)
        if is_final.all():
            break
        open_rows, problem = open_rows[~is_final], problem.take(~is_final)
    return theta


def _solve_on_working_set(
    rounds: int, problem: BoxProblem, theta: Array, solver: str
) -> tuple[Array, NDArray[np.bool_]]:
    """The set has the equalities, the rows with weight, and the highest of the others."""
    count, each = theta.shape[1] - problem.equalities, np.arange(len(theta))[:, None]
    priority = np.where(theta > 0, np.inf, problem.levels(problem.move(theta)))[:, :count]
    size = min(count, _SPARE_ROWS + (theta[:, :count] > 0).sum(1).max())
    chosen = np.argpartition(-priority, size - 1)[:, :size]
    rows = np.hstack([chosen, np.tile(np.arange(count, theta.shape[1]), (len(theta), 1))])
    reduced = problem._replace(G=problem.G[each, rows], b=problem.b[each, rows])
    theta = theta.copy()
    theta[each, rows] = _repeat(_improve, reduced, theta[each, rows], solver, rounds)
    levels = problem.levels(problem.move(theta))[:, :count]
    return theta, ~(levels.max(1) > levels[each, chosen].max(1))


def _improve(problem: BoxProblem, theta: Array, solver: str) -> tuple[Array, NDArray[np.bool_]]:
    """Also return for which problems θ is now the answer."""
    G, _, u, s, low, high, equalities = problem
    before = problem.unclipped(theta)
    clipped = before.clip(low, high)
    free = clipped == before
    moving = G * free[:, None, :]
    costs = -problem.levels(np.where(free, u, clipped)) / s
    if equalities:
        target = _with_multipliers(moving, costs, theta, equalities, solver)
    else:
        target = _on_simplex(moving, costs, theta, solver)

    after = problem.unclipped(target)
    is_final = (after.clip(low, high) == np.where(free, after, clipped)).all(1)
    if is_final.all():
        return target, is_final
    rise = ((target - theta) * problem.levels(clipped)).sum(1, keepdims=True)
    length = _line_search(before, after - before, rise * s, low, high)
    is_flat = rise[:, 0] <= _GAP * abs(theta * problem.levels(clipped)).sum(1)
    theta = np.where(is_final[:, None], target, theta + length * (target - theta))
    return theta, is_final | is_flat


def _on_simplex(rows: Array, costs: Array, theta: Array, solver: str) -> Array:
    gram = rows @ rows.swapaxes(1, 2)
    gram *= 1 + _RIDGE * np.eye(gram.shape[1])
    return solve_gram(gram, costs, solver, theta) if theta.shape[1] > 1 else theta


def _with_multipliers(rows: Array, costs: Array, theta: Array, count: int, solver: str) -> Array:
    """The equalities' weights are linear in the others: −(offsets + shares θ)."""
    G, A = rows[:, :-count], rows[:, -count:]
    system = A @ A.swapaxes(1, 2) + _PROXIMITY * np.eye(count)
    shares = np.linalg.solve(system, A @ G.swapaxes(1, 2))
    pull = (costs[:, -count:] - _PROXIMITY * theta[:, -count:])[:, :, None]
    reduced = costs[:, :-count] - (shares * pull).sum(1)
    weights = _on_simplex(G - shares.swapaxes(1, 2) @ A, reduced, theta[:, :-count], solver)
    multipliers = -np.linalg.solve(system, pull) - shares @ weights[:, :, None]
    return np.concatenate([weights, multipliers[:, :, 0]], axis=1)


def _line_search(start: Array, change: Array, rise: Array, low: Array, high: Array) -> Array:
    """Where in [0, 1] the dual stops rising. Each coordinate bends it while it is free."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ends = np.sort(np.nan_to_num([(low - start) / change, (high - start) / change]), axis=0)
    times = np.concatenate([*ends.clip(0, 1), np.ones_like(rise)], axis=1)
    bend = np.where(times[:, : start.shape[1]] < times[:, start.shape[1] : -1], change**2, 0.0)
    order = times.argsort(1)
    times = np.take_along_axis(times, order, 1)
    changes = np.concatenate([bend, -bend, np.zeros_like(rise)], axis=1)
    curvature = np.take_along_axis(changes, order, 1).cumsum(1)[:, :-1].clip(min=TINY)
    losses = curvature * np.diff(times, axis=1)
    left = rise - (losses.cumsum(1) - losses)  # at the start of each piece
    with np.errstate(over="ignore"):
        inside = (left / curvature).clip(0, np.diff(times, axis=1))
    length: Array = times[:, :1] * (rise > 0) + inside.sum(1, keepdims=True)
    return length
