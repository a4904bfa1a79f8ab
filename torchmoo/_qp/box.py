"""A step's subproblem inside a box, solved through its dual on the simplex.

Minimise maxᵢ (bᵢ + gᵢ·v) + ‖v − u‖²/2s over low ≤ v ≤ high. For weights θ the best move is
v(θ) = clip(u − s Gᵀθ), as in Tanabe, Fukuda and Yamashita (arXiv 2202.10994). The dual is
piecewise quadratic: fix the clipped coordinates, solve the QP in the others, search along the
line, and repeat. An equality bᵢ + gᵢ·v = 0 has a weight of any sign, which the QP eliminates.
Of many rows, only a working set enters the QP, and the others are checked afterwards.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from torchmoo._basics.tensors import TINY, Array, Mask, inverse
from torchmoo._qp.solvers import solve_gram

_RIDGE = 1e-13  # It spares the QP an eigendecomposition where rows outnumber free coordinates.
_LEAST_RISE = 1e-13  # A smaller relative rise of the dual is only rounding.
_PROXIMITY = 1e-10  # A proximal term, for equalities that are redundant or cannot move.
_SPARE_ROWS = 16  # In a working set, beyond those with weight. So few cost no more than one.
_MOST_WORKING_SETS = 100  # Each raises the dual, so only rounding could need more.


class BoxProblem(NamedTuple):
    """A batch. ``G`` is (batch, rows, n), ``b`` (batch, rows), and ``s`` (batch, 1)."""

    G: Array
    b: Array
    u: Array
    s: Array
    low: Array
    high: Array
    equalities: int = 0  # So many of the last rows are equalities.

    @property
    def inequalities(self) -> int:
        return int(self.b.shape[1]) - self.equalities

    def take(self, rows: Mask) -> "BoxProblem":
        G, b, u, s, low, high = (part[rows] for part in self[:6])
        return BoxProblem(G, b, u, s, low, high, self.equalities)

    def with_equalities(self, normals: Array, values: Array) -> "BoxProblem":
        count = values.shape[1]
        if not count:
            return self
        factors = inverse(np.linalg.norm(normals, axis=2))
        G = np.concatenate([self.G, factors[:, :, None] * normals], axis=1)
        b = np.concatenate([self.b, factors * values], axis=1)
        return self._replace(G=G, b=b, equalities=self.equalities + count)

    def unclipped_move(self, theta: Array) -> Array:
        move: Array = self.u - self.s * (theta[:, None, :] @ self.G)[:, 0]
        return move

    def move(self, theta: Array) -> Array:
        return self.unclipped_move(theta).clip(self.low, self.high)

    def levels(self, v: Array) -> Array:
        """bᵢ + gᵢ·v for each row."""
        levels: Array = self.b + (self.G @ v[:, :, None])[:, :, 0]
        return levels


# It returns a better θ, and for which problems that is the answer.
_Improve: TypeAlias = Callable[[BoxProblem, Array], tuple[Array, Mask]]


def solve_in_box(
    problem: BoxProblem, start: Array | None = None, solver: str = "auto", rounds: int = 50
) -> tuple[Array, Array]:
    """Return θ and v. It takes two or three ``rounds`` as a rule, and fewer from a good start."""
    count = problem.inequalities
    theta = np.zeros_like(problem.b)
    if count <= _SPARE_ROWS:
        theta[:, :count] = 1 / count
        improve = partial(_improve, solver=solver)
    else:
        theta[np.arange(len(theta)), problem.b[:, :count].argmax(1)] = 1
        improve = partial(_solve_on_working_set, solver=solver, rounds=rounds)
        rounds = _MOST_WORKING_SETS
    if start is not None:
        theta = start
    theta = _repeat(improve, problem, theta, rounds)
    return theta, problem.move(theta)


def _repeat(improve: _Improve, problem: BoxProblem, theta: Array, rounds: int) -> Array:
    theta = theta.copy()
    if theta.shape[1] == 1:
        return theta
    unsolved = np.arange(len(theta))
    for _ in range(rounds):
        theta[unsolved], is_final = improve(problem, theta[unsolved])
        if is_final.all():
            break
        unsolved = unsolved[~is_final]
        problem = problem.take(~is_final)
    return theta


def _solve_on_working_set(
    problem: BoxProblem, theta: Array, solver: str, rounds: int
) -> tuple[Array, Mask]:
    """The set has the equalities, the rows with weight, and the highest of the others."""
    count = problem.inequalities
    has_weight = theta[:, :count] > 0
    levels = problem.levels(problem.move(theta))[:, :count]
    priority = np.where(has_weight, np.inf, levels)
    size = min(count, _SPARE_ROWS + has_weight.sum(1).max())
    chosen = np.argpartition(-priority, size - 1)[:, :size]
    equalities = np.tile(np.arange(count, theta.shape[1]), (len(theta), 1))
    rows = np.hstack([chosen, equalities])

    each = np.arange(len(theta))[:, None]
    reduced = problem._replace(G=problem.G[each, rows], b=problem.b[each, rows])
    theta = theta.copy()
    improve = partial(_improve, solver=solver)
    theta[each, rows] = _repeat(improve, reduced, theta[each, rows], rounds)

    levels = problem.levels(problem.move(theta))[:, :count]
    has_missed_a_row = levels.max(1) > levels[each, chosen].max(1)
    return theta, ~has_missed_a_row


def _improve(problem: BoxProblem, theta: Array, solver: str) -> tuple[Array, Mask]:
    """Solve with the clipped coordinates fixed, and go toward that solution."""
    G, _, u, s, low, high, equalities = problem
    before = problem.unclipped_move(theta)
    clipped = before.clip(low, high)
    free = clipped == before
    rows = G * free[:, None, :]
    costs = -problem.levels(np.where(free, u, clipped)) / s
    if equalities:
        target = _with_multipliers(rows, costs, theta, equalities, solver)
    else:
        target = _on_simplex(rows, costs, theta, solver)

    after = problem.unclipped_move(target)
    clips_the_same = (after.clip(low, high) == np.where(free, after, clipped)).all(1)
    if clips_the_same.all():
        return target, clips_the_same
    levels = problem.levels(clipped)
    rise = ((target - theta) * levels).sum(1, keepdims=True)
    length = _line_search(before, after - before, rise * s, low, high)
    is_flat = rise[:, 0] <= _LEAST_RISE * abs(theta * levels).sum(1)
    theta = np.where(clips_the_same[:, None], target, theta + length * (target - theta))
    return theta, clips_the_same | is_flat


def _on_simplex(rows: Array, costs: Array, theta: Array, solver: str) -> Array:
    if theta.shape[1] == 1:
        return theta
    gram = rows @ rows.swapaxes(1, 2)
    gram *= 1 + _RIDGE * np.eye(gram.shape[1])
    return solve_gram(gram, costs, solver, theta)


def _with_multipliers(rows: Array, costs: Array, theta: Array, count: int, solver: str) -> Array:
    """The multipliers of the last ``count`` rows, the equalities, are linear in the weights."""
    G = rows[:, :-count]
    A = rows[:, -count:]
    system = A @ A.swapaxes(1, 2) + _PROXIMITY * np.eye(count)
    projections = np.linalg.solve(system, A @ G.swapaxes(1, 2))
    residuals = (costs[:, -count:] - _PROXIMITY * theta[:, -count:])[:, :, None]

    reduced_rows = G - projections.swapaxes(1, 2) @ A
    reduced_costs = costs[:, :-count] - (projections * residuals).sum(1)
    weights = _on_simplex(reduced_rows, reduced_costs, theta[:, :-count], solver)
    multipliers = -np.linalg.solve(system, residuals) - projections @ weights[:, :, None]
    return np.concatenate([weights, multipliers[:, :, 0]], axis=1)


def _line_search(start: Array, change: Array, slope: Array, low: Array, high: Array) -> Array:
    """Where in [0, 1] the dual stops rising. Each coordinate bends it while it is in the box."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        crossings = np.nan_to_num([(low - start) / change, (high - start) / change])
    enters, leaves = np.sort(crossings, axis=0).clip(0, 1)
    bend = np.where(enters < leaves, change**2, 0.0)

    # Between two neighbouring times, the dual is one quadratic piece.
    times = np.concatenate([enters, leaves, np.ones_like(slope)], axis=1)
    jumps = np.concatenate([bend, -bend, np.zeros_like(slope)], axis=1)
    order = times.argsort(1)
    times = np.take_along_axis(times, order, 1)
    widths = np.diff(times, axis=1)
    curvature = np.take_along_axis(jumps, order, 1).cumsum(1)[:, :-1].clip(min=TINY)
    drops = curvature * widths
    slopes_at_starts = slope - (drops.cumsum(1) - drops)
    with np.errstate(over="ignore"):
        rising = (slopes_at_starts / curvature).clip(0, widths)
    length: Array = times[:, :1] * (slope > 0) + rising.sum(1, keepdims=True)
    return length
