"""One step of one of the paper's methods for `minimize`'s batch of starts."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmoo._basics.means import running_mean
from torchmoo._basics.tensors import ROUNDINGS, Array, inverse
from torchmoo._optim import accg, backtracking, heuristics, normalization
from torchmoo._optim.heuristics import preference_as_slopes, preference_as_weights
from torchmoo._qp import BoxProblem, solve_in_box
from torchmoo._solve.function import like, on_host
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.region import FEASIBLE, with_constraints

_INSIDE = 1e-11  # of a constraint's terms; the subproblem is solved no more exactly


@dataclass(frozen=True)
class Settings:
    """A method and its options, which mean what they mean for the optimizers."""

    method: str = "accg"
    alpha: float = accg.ALPHA
    max_momentum: float | None = None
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

    def put(self, rows: Tensor, new: Self) -> Self:
        olds, news = vars(self), vars(new)
        return replace(self, **{name: olds[name].index_copy(0, rows, news[name]) for name in olds})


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

    @staticmethod
    def from_starts(x: Tensor, values: Tensor, m: int, size: float) -> "Runs":
        rows, blank = torch.arange(len(x), device=x.device), torch.zeros_like(values[:, :m])
        u, age = torch.zeros_like(x), x.new_zeros(len(x), 1)
        return Runs(rows, x, values, x, u, age + size, age, 0 * rows, blank, blank)


@dataclass(frozen=True)
class Linearised(_Batch):
    """Values and Jacobian at y, with the objectives first. The Gram matrix has only those."""

    values: Tensor
    jacobian: Tensor
    gram: Tensor

    @staticmethod
    def at(problem: SmoothProblem, y: Tensor) -> "Linearised":
        values, jacobian = problem.values_and_jacobian(y)
        return Linearised(values, jacobian, jacobian[:, : problem.m] @ jacobian[:, : problem.m].mT)

    def is_finite(self) -> Tensor:
        return (self.values.isfinite() & self.jacobian.square().sum(2).isfinite()).all(1)


class Weights(NamedTuple):
    """θ for each start, and what choosing it has added to the run's state."""

    theta: Array
    scales: Array  # of the rows, with the preferences
    means: Tensor
    stalls: Tensor


def batch_weights(
    problem: SmoothProblem, runs: Runs, at_y: Linearised, settings: Settings, steps: int
) -> Weights:
    """By Algorithm 1, or by Algorithm 2 for the starts of "accg_noq" that have not switched."""
    G, preference = at_y.jacobian[:, : problem.m], settings.preference
    scales, means = _row_scales(runs, at_y, settings, steps)
    preferred = scales * preference_as_slopes(scales, preference)
    stalls = runs.stalls.numpy(force=True)
    has_switched = heuristics.has_switched(settings.switch, steps, stalls)
    has_qp = has_switched | (settings.method != "accg_noq")
    theta, factors = np.zeros_like(scales), _qp_preference(scales, settings)
    equal = normalization.equal_weights(scales) if settings.normalize else None
    if has_qp.any():
        if problem.is_free:  # both terms are divided by the step size, which may be far from 1
            rates = (_times(G, _decayed_momentum(runs, settings)) / runs.size).nan_to_num()
            terms = on_host(at_y.gram), on_host(rates)
            terms = terms if equal is None else normalization.above_floor(*terms, preferred, equal)
            theta = accg.accg_weights(*terms, preferred, settings.solver)
        else:
            rows = on_host(G) * preferred[:, :, None]
            rows = rows if equal is None else normalization.mixed_with_floor(rows, equal)
            subproblem = _subproblem(problem, runs, at_y, settings, rows)
            theta = solve_in_box(subproblem, solver=settings.solver)[0][:, : problem.m]
            total = theta.sum(1, keepdims=True)  # the rest is the constraints'
            theta = np.where(total > 0, theta * inverse(total), 1 / problem.m)
    if not has_qp.all():
        own_rates = on_host(_times(G, runs.u))
        one_task = accg.accg_noq_weights(own_rates, preferred)
        without_qp = one_task, preference_as_weights(scales, preference)
        theta, factors = np.where(has_qp[..., None], (theta, factors), without_qp)
        stalls = np.where(has_qp, stalls, heuristics.count_stalls(stalls, own_rates))
    if equal is not None:
        last = on_host(runs.weights) if steps else equal
        theta = normalization.floored_weights(theta, equal, last)
    return Weights(theta * (scales > 0), factors * scales, means, like(stalls, runs.stalls))


def take_step(
    problem: SmoothProblem, runs: Runs, at_y: Linearised, settings: Settings, weights: Weights
) -> tuple[Runs, Tensor]:
    """Return the runs one step on, and which of them could take it."""
    coefficients = like(weights.theta * weights.scales, runs.x)
    gradient = (coefficients[:, None, :] @ at_y.jacobian[:, : problem.m])[:, 0]
    gradient_norm = gradient.norm(dim=1, keepdim=True)
    if not problem.is_free:  # the gradient that, without any boundary, would give the same move
        subproblem = _subproblem(problem, runs, at_y, settings, on_host(gradient)[:, None, :])
        _, v = solve_in_box(subproblem, solver=settings.solver)
        gradient = (runs.u - like(v, runs.x)) / runs.size
    elif settings.weight_decay:
        gradient = gradient + settings.weight_decay * runs.y

    k, looks_ahead = runs.age + 1, settings.method.startswith("accg")
    if settings.restart:
        k = k * (heuristics.ascent(gradient, runs.u, runs.size) <= 0)[:, None]
    x, y, u = runs.y.clone(), runs.y.clone(), runs.u.clone()
    if settings.method == "inertial":
        accg.momentum_step_([x], [u], [gradient], [runs.size], float(settings.momentum))
    else:  # an optimizer keeps only y, but the stopping rule needs x too
        accg.gradient_step_([x], [gradient], [runs.size])
    if looks_ahead:
        cap = heuristics.momentum_cap(settings.max_momentum, settings.normalize is not None)
        beta = accg.momentum_factor(k, float(settings.alpha), float(cap))
        accg.accg_update_([y], [u], [gradient], [runs.size], [beta])
    y = y if looks_ahead else x
    if not problem.is_free:  # the look-ahead stops at the box, and so does rounding
        x, y = problem.box.clamp(x), problem.box.clamp(y)
        u = y - x if looks_ahead else u

    finite = y.isfinite().all(1)
    values = problem.values(torch.where(finite[:, None], x, runs.x))  # f is never shown a NaN
    passed = finite & values.isfinite().all(1)
    if settings.backtracking:
        passed &= _passes_backtracking(
            problem, runs, at_y, settings, x, values, weights.scales, gradient_norm
        )
    state = weights.stalls, weights.means, like(weights.theta, x)
    return Runs(runs.rows, x, values, y, u, runs.size, k, *state), passed


def backtrack_(
    problem: SmoothProblem,
    runs: Runs,
    at_y: Linearised,
    settings: Settings,
    steps: int,
    moved: Runs,
    passed: Tensor,
) -> Runs:
    """Runs that have not ``passed`` try ever smaller step sizes. That mask is updated in place."""
    for factor in backtracking.shrink_factors(settings.backtracking)[1:]:
        again = (~passed).nonzero()[:, 0]
        shrunk, at = replace(runs.take(again), size=runs.size[again] * factor), at_y.take(again)
        weights = batch_weights(problem, shrunk, at, settings, steps)
        retried, passed[again] = take_step(problem, shrunk, at, settings, weights)
        moved = moved.put(again, retried)
        if passed.all():
            break
    return moved


def is_critical(
    problem: SmoothProblem, runs: Runs, at_y: Linearised, settings: Settings, steps: int, tol: float
) -> Tensor:
    jacobian = at_y.jacobian
    if settings.weight_decay:  # the decay is added to the rescaled rows
        scales, _ = _row_scales(runs, at_y, settings, steps)
        scales *= _qp_preference(scales, settings)
        rows = jacobian[:, : problem.m] * jacobian.new_tensor(scales)[:, :, None]
        rows += settings.weight_decay * runs.y[:, None, :]
        jacobian = torch.cat([rows, jacobian[:, problem.m :]], dim=1)
    is_feasible = problem.violation(at_y.values) <= FEASIBLE
    return is_feasible & (problem.criticality(runs.y, at_y.values, jacobian) < tol)


def _row_scales(
    runs: Runs, at_y: Linearised, settings: Settings, steps: int
) -> tuple[Array, Tensor]:
    """The scales of normalisation, and the running means with this step in them."""
    if settings.normalize is None:
        return np.ones(runs.means.shape), runs.means
    squares = on_host(at_y.gram.diagonal(dim1=1, dim2=2))
    means = running_mean(on_host(runs.means), squares, steps, normalization.NORM_DECAY)
    return inverse(np.sqrt(means)) * (squares > 0), like(means, runs.x)


def _qp_preference(scales: Array, settings: Settings) -> Array:
    if settings.normalize is None:
        return preference_as_slopes(scales, settings.preference)
    return preference_as_weights(scales, settings.preference)


def _passes_backtracking(
    problem: SmoothProblem,
    runs: Runs,
    at_y: Linearised,
    settings: Settings,
    x: Tensor,
    values: Tensor,
    scales: Array,
    gradient_norm: Tensor,
) -> Tensor:
    """The test of backtracking. A constraint's curvature counts where it leads outside."""
    m, step = problem.m, x - runs.y
    rates = _times(at_y.jacobian, step)
    if problem.eps > torch.finfo(x.dtype).eps:  # f rounds its argument too
        rates = rates + problem.eps * _times(at_y.jacobian.abs(), runs.y.abs())
    before, after, predicted = map(on_host, (at_y.values, values, rates))
    square, size = on_host(step.square().sum(1, keepdim=True)), on_host(runs.size)
    allowance = backtracking.quadratic_term(square, size, settings.weight_decay)
    if before.shape[1] > m:
        normals = at_y.jacobian[:, m:]
        rounding = ROUNDINGS * problem.eps * on_host(_times(normals.abs(), runs.y.abs()))
        overshoots = np.minimum(problem.excess(after - before - predicted), problem.excess(after))
        overshoots -= rounding
        multipliers = on_host(gradient_norm) * inverse(on_host(normals.norm(dim=2)))
        penalties = multipliers * np.nan_to_num(overshoots).clip(min=0)
        allowance = allowance - penalties.sum(1, keepdims=True)
    holds = backtracking.within_quadratic_bound(
        before[:, :m], after[:, :m], predicted[:, :m], scales, allowance, problem.eps
    )
    return torch.as_tensor(holds, device=x.device)


def _subproblem(
    problem: SmoothProblem, runs: Runs, at_y: Linearised, settings: Settings, rows: Array
) -> BoxProblem:
    """For the move v from x. The inertial method takes only the share ``momentum`` of it."""
    u, size = on_host(_decayed_momentum(runs, settings)), on_host(runs.size)
    share = settings.momentum if settings.method == "inertial" else 1.0
    normals = at_y.jacobian[:, problem.m :]
    # Aim just inside, or rounding would leave a constraint in large units above the tolerance.
    margin = max(_INSIDE, 2 * problem.eps) * _times(normals.abs(), runs.x.abs())
    margin[:, margin.shape[1] - problem.equalities :] = 0
    at_x = (at_y.values[:, problem.m :] + _times(normals, runs.x - runs.y) + margin) / share
    low, high = (on_host(side - runs.x) / share for side in problem.box)
    free = BoxProblem(rows, np.zeros(rows.shape[:2]), u, size, low, high)
    return with_constraints(free, on_host(normals), on_host(at_x), problem.equalities)


def _decayed_momentum(runs: Runs, settings: Settings) -> Tensor:
    return runs.u - runs.size * settings.weight_decay * runs.y if settings.weight_decay else runs.u


def _times(jacobian: Tensor, direction: Tensor) -> Tensor:
    return (jacobian @ direction[:, :, None])[:, :, 0]
