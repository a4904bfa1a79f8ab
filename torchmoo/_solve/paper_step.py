"""One step of one of the paper's methods for `minimize`'s batch of starts."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmoo._autodiff.vectors import Array
from torchmoo._balance.means import running_mean
from torchmoo._method import backtracking, move, scale, weigh
from torchmoo._method.setup import Part
from torchmoo._qp import BoxProblem, solve_in_box
from torchmoo._solve.function import like, on_host
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.region import with_walls

MOVES = {
    "accg": move.Nesterov,
    "accg_noq": move.Nesterov,
    "inertial": move.Inertial,
    "steepest_descent": move.Descent,
}


@dataclass(frozen=True)
class Settings:
    """A method and its options, which mean what they mean for the optimizers."""

    method: str = "accg"
    alpha: float = 3
    max_momentum: float = 1.0
    momentum: float = 0.9
    restart: bool = False
    switch: int | str | None = None
    weight_decay: float = 0.0
    backtracking: bool | float = False
    normalize: str | None = None
    preference: Array | None = None
    solver: str = "auto"


@dataclass(frozen=True)
class _Batch:
    """Tensors with one row for each start."""

    def take(self, rows: Tensor) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})


@dataclass(frozen=True)
class Runs(_Batch):
    """The starts that are still running."""

    rows: Tensor
    x: Tensor
    values: Tensor  # at x, with the constraints
    y: Tensor
    u: Tensor
    size: Tensor
    age: Tensor
    stalls: Tensor
    means: Tensor  # the running means that normalisation divides by
    weights: Tensor  # the last θ


@dataclass(frozen=True)
class Slopes(_Batch):
    """At y. The constraints follow the objectives, which alone are in the Gram matrix."""

    values: Tensor
    jacobian: Tensor
    gram: Tensor


def advance(
    problem: SmoothProblem, runs: Runs, slopes: Slopes, settings: Settings, steps: int
) -> tuple[Runs, Tensor]:
    """Return the runs one step on, and which of them could take it."""
    moved, passed = _attempt(problem, runs, slopes, settings, steps)
    shrinks = backtracking.shrink_factors(settings.backtracking) if settings.backtracking else []
    for factor in shrinks[1:]:
        if passed.all():
            break
        again = (~passed).nonzero()[:, 0]
        shrunk = replace(runs.take(again), size=runs.size[again] * factor)
        retried, passed[again] = _attempt(problem, shrunk, slopes.take(again), settings, steps)
        for field in fields(moved):
            whole = getattr(moved, field.name).index_copy(0, again, getattr(retried, field.name))
            moved = replace(moved, **{field.name: whole})
    return moved, passed


def row_scales(runs: Runs, slopes: Slopes, settings: Settings, steps: int) -> tuple[Array, Tensor]:
    """The scales of normalisation, and the running means with this step in them."""
    if settings.normalize is None:
        return np.ones(runs.means.shape), runs.means
    is_loss = settings.normalize == "loss"
    sizes = on_host(
        slopes.values[:, : runs.means.shape[1]] if is_loss else slopes.gram.diagonal(dim1=1, dim2=2)
    )
    if is_loss and (sizes <= 0).any():
        task = int((sizes <= 0).any(0).argmax())
        raise scale.not_positive(task, sizes[:, task].min())
    means = running_mean(on_host(runs.means), sizes, steps)
    scales = scale.inverse(means if is_loss else np.sqrt(means)) * (sizes > 0)
    return scales, like(means, runs.x)


def _attempt(
    problem: SmoothProblem, runs: Runs, slopes: Slopes, settings: Settings, steps: int
) -> tuple[Runs, Tensor]:
    scales, means = row_scales(runs, slopes, settings, steps)
    weights, factors, stalls = _weigh(problem, runs, slopes, scales, settings, steps)
    coefficients = like(weights * factors * scales, runs.x)
    gradient = (coefficients[:, None, :] @ slopes.jacobian[:, : problem.m])[:, 0]
    pull = gradient.norm(dim=1, keepdim=True)
    if not problem.is_free:  # the gradient that, without any boundary, would give the same move
        subproblem = _subproblem(problem, runs, slopes, settings, on_host(gradient)[:, None, :])
        _, v = solve_in_box(subproblem, solver=settings.solver)
        gradient = (runs.u - like(v, runs.x)) / runs.size
    elif settings.weight_decay:
        gradient = gradient + settings.weight_decay * runs.y

    mover, age = MOVES[settings.method], runs.age + 1
    if settings.restart:
        age = age * (move.ascent(gradient, runs.u, runs.size) <= 0)[:, None]
    options = vars(settings) | ({"momentum": 1.0} if mover is move.Nesterov else {})
    y, u = runs.y.clone(), runs.u.clone()
    mover.move_(Part(options, [], [y], [gradient], [runs.size]), [u], mover.beta(options, age))
    x = y
    if mover is move.Nesterov:
        move.descend_([x := runs.y.clone()], [gradient], [runs.size])
    if not problem.is_free:  # the look-ahead stops at the box, and so does rounding
        x, y = problem.box.clamp(x), problem.box.clamp(y)
        u = y - x if mover is move.Nesterov else u

    finite = y.isfinite().all(1)
    values = problem.values(torch.where(finite[:, None], x, runs.x))  # f is never shown a NaN
    passed = finite & values.isfinite().all(1)
    if settings.backtracking:
        passed &= _passes(problem, runs, slopes, settings, x, values, scales * factors, pull)
    moved = Runs(runs.rows, x, values, y, u, runs.size, age, stalls, means, like(weights, x))
    return moved, passed


def _passes(
    problem: SmoothProblem,
    runs: Runs,
    slopes: Slopes,
    settings: Settings,
    x: Tensor,
    values: Tensor,
    scales: Array,
    pull: Tensor,
) -> Tensor:
    """The test of backtracking. A constraint's curvature counts where it leads outside."""
    m, step = problem.m, x - runs.y
    rates = _times(slopes.jacobian, step)
    if problem.eps > torch.finfo(x.dtype).eps:  # f rounds its argument too
        rates = rates + problem.eps * _times(slopes.jacobian.abs(), runs.y.abs())
    before, after, predicted = map(on_host, (slopes.values, values, rates))
    square, size = on_host(step.square().sum(1, keepdim=True)), on_host(runs.size)
    allowance = backtracking.allowance(square, size, settings.weight_decay)
    if before.shape[1] > m:
        normals = slopes.jacobian[:, m:]
        rounding = 8 * problem.eps * on_host(_times(normals.abs(), runs.y.abs()))
        bends = np.minimum(problem.excess(after - before - predicted), problem.excess(after))
        bends -= rounding
        prices = on_host(pull) * scale.inverse(on_host(normals.norm(dim=2)))
        allowance = allowance - (prices * np.nan_to_num(bends).clip(min=0)).sum(1, keepdims=True)
    holds = backtracking.within_quadratic_bound(
        before[:, :m], after[:, :m], predicted[:, :m], scales, allowance, problem.eps
    )
    return torch.as_tensor(holds, device=x.device)


def _weigh(
    problem: SmoothProblem,
    runs: Runs,
    slopes: Slopes,
    scales: Array,
    settings: Settings,
    steps: int,
) -> tuple[Array, Array, Tensor]:
    """Return θ, the preferences' factor for each row, and the new count of stalls."""
    shortened, pushed = (f(scales, settings.preference) for f in (scale.shortened, scale.pushed))
    jacobian, judged = slopes.jacobian[:, : problem.m], scales * shortened

    def qp(floor: Array | None = None, share: float = 1.0) -> Array:
        if problem.is_free:
            # Divided by the step size, which may be far from 1.
            rates = (_times(jacobian, _drift(runs, settings)) / runs.size).nan_to_num()
            gram = on_host(slopes.gram)
            return weigh.qp_weights(gram, on_host(rates), judged, settings.solver, floor, share)
        rows = on_host(jacobian) * judged[:, :, None]
        if floor is not None:
            rows = share * rows + floor[:, None, :] @ rows
        subproblem = _subproblem(problem, runs, slopes, settings, rows)
        theta = solve_in_box(subproblem, solver=settings.solver)[0][:, : problem.m]
        total = theta.sum(1, keepdims=True)  # the rest is the constraints'
        return np.where(total > 0, theta * scale.inverse(total), 1 / problem.m)

    def by_qp() -> tuple[Array, Array]:
        if settings.normalize is None:
            return qp(), shortened
        last = on_host(runs.weights) if steps else weigh.equal_weights(scales)
        return weigh.anchored_weights(qp, scales, last), pushed

    before = runs.stalls.numpy(force=True)
    switched = weigh.has_switched(settings.switch, steps, before)
    if settings.method != "accg_noq" or switched.all():
        return *by_qp(), runs.stalls
    rates = on_host(_times(jacobian, runs.u))
    weights, factors = weigh.greedy_weights(rates, judged), pushed
    stalls = np.where(switched, before, weigh.count_stalls(before, rates))
    if switched.any():
        weights, factors = np.where(switched[:, None], by_qp(), (weights, factors))
    return weights, factors, like(stalls, runs.stalls)


def _subproblem(
    problem: SmoothProblem, runs: Runs, slopes: Slopes, settings: Settings, rows: Array
) -> BoxProblem:
    """For the move v from x. The inertial method takes only the share ``momentum`` of it."""
    u, size = on_host(_drift(runs, settings)), on_host(runs.size)
    share = settings.momentum if settings.method == "inertial" else 1.0
    normals = slopes.jacobian[:, problem.m :]
    # Aim just inside, or rounding would leave a constraint in large units above the tolerance.
    margin = max(1e-11, 2 * problem.eps) * _times(normals.abs(), runs.x.abs())
    margin[:, margin.shape[1] - problem.equalities :] = 0
    at_x = (slopes.values[:, problem.m :] + _times(normals, runs.x - runs.y) + margin) / share
    low, high = (on_host(side - runs.x) / share for side in problem.box)
    free = BoxProblem(rows, np.zeros(rows.shape[:2]), u, size, low, high)
    return with_walls(free, on_host(normals), on_host(at_x), problem.equalities)


def _drift(runs: Runs, settings: Settings) -> Tensor:
    return runs.u - runs.size * settings.weight_decay * runs.y if settings.weight_decay else runs.u


def _times(jacobian: Tensor, direction: Tensor) -> Tensor:
    return (jacobian @ direction[:, :, None])[:, :, 0]
