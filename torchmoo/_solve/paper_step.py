"""One step of one of the paper's methods for `minimize`'s batch of starts."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmoo._basics.means import running_mean
from torchmoo._basics.tensors import ROUNDINGS, Array, inverse
from torchmoo._optim import accg, backtracking, heuristics, normalization
from torchmoo._optim.heuristics import preference_as_slopes, preference_as_weights
from torchmoo._qp import BoxProblem, solve_in_box
from torchmoo._solve.arrays import like, on_host
from torchmoo._solve.constraints import FEASIBLE, with_constraints
from torchmoo._solve.problem import SmoothProblem

_INSIDE = 1e-11  # The subproblem is solved no more exactly than this share of a constraint's terms.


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
        taken = {name: tensor[rows] for name, tensor in vars(self).items()}
        return replace(self, **taken)

    def put(self, rows: Tensor, new: Self) -> Self:
        merged = {}
        for name, tensor in vars(self).items():
            merged[name] = tensor.index_copy(0, rows, getattr(new, name))
        return replace(self, **merged)


@dataclass(frozen=True)
class Runs(_Batch):
    """The starts that are still running."""

    rows: Tensor  # Their positions among all starts.
    x: Tensor
    values: Tensor  # At x, with the constraints.
    y: Tensor
    u: Tensor
    step_size: Tensor
    step_count: Tensor  # Since the momentum last restarted.
    stalls: Tensor
    mean_squares: Tensor  # Of the gradients' norms, for normalisation.
    theta: Tensor  # Of the last step.

    @staticmethod
    def from_starts(x: Tensor, values: Tensor, m: int, step_size: float) -> "Runs":
        rows = torch.arange(len(x), device=x.device)
        return Runs(
            rows=rows,
            x=x,
            values=values,
            y=x,
            u=torch.zeros_like(x),
            step_size=x.new_zeros(len(x), 1) + step_size,
            step_count=x.new_zeros(len(x), 1),
            stalls=torch.zeros_like(rows),
            mean_squares=torch.zeros_like(values[:, :m]),
            theta=torch.zeros_like(values[:, :m]),
        )


@dataclass(frozen=True)
class Linearised(_Batch):
    """Values and Jacobian at y, with the objectives first. The Gram matrix has only those."""

    values: Tensor
    jacobian: Tensor
    gram: Tensor

    @staticmethod
    def at(problem: SmoothProblem, y: Tensor) -> "Linearised":
        values, jacobian = problem.values_and_jacobian(y)
        G = jacobian[:, : problem.m]
        return Linearised(values, jacobian, G @ G.mT)

    def is_finite(self) -> Tensor:
        return (self.values.isfinite() & self.jacobian.square().sum(2).isfinite()).all(1)


class _Weights(NamedTuple):
    """θ for each start, and what choosing it has added to the run's state."""

    theta: Array
    scales: Array  # Of the rows of G, with the preferences.
    mean_squares: Tensor
    stalls: Tensor


@dataclass(frozen=True)
class Step:
    """The step with this index, counted from 0, for runs whose gradients at y are known."""

    problem: SmoothProblem
    settings: Settings
    index: int
    runs: Runs
    at_y: Linearised

    def select(self, rows: Tensor) -> "Step":
        return replace(self, runs=self.runs.take(rows), at_y=self.at_y.take(rows))

    def take(self) -> tuple[Runs, Tensor]:
        """Return the runs one step on, and which of them could take it."""
        moved, passed = self._attempt()
        if not self.settings.backtracking:
            return moved, passed
        for factor in backtracking.shrink_factors(self.settings.backtracking)[1:]:
            if passed.all():
                break
            failed = (~passed).nonzero()[:, 0]
            again = self.select(failed)
            shorter = replace(again.runs, step_size=again.runs.step_size * factor)
            retried, passed[failed] = replace(again, runs=shorter)._attempt()
            moved = moved.put(failed, retried)
        return moved, passed

    def is_critical(self, tol: float) -> Tensor:
        problem = self.problem
        jacobian = self.at_y.jacobian
        if self.settings.weight_decay:  # The decay is added to the rescaled rows.
            scales, _ = self._row_scales()
            scales *= self._qp_preference(scales)
            G = jacobian[:, : problem.m] * jacobian.new_tensor(scales)[:, :, None]
            G += self.settings.weight_decay * self.runs.y[:, None, :]
            jacobian = torch.cat([G, jacobian[:, problem.m :]], dim=1)
        is_feasible = problem.violation(self.at_y.values) <= FEASIBLE
        return is_feasible & (problem.criticality(self.runs.y, self.at_y.values, jacobian) < tol)

    def _attempt(self) -> tuple[Runs, Tensor]:
        """One step at the runs' present step sizes."""
        problem = self.problem
        settings = self.settings
        runs = self.runs
        weights = self._weights()
        coefficients = like(weights.theta * weights.scales, runs.x)
        combined = (coefficients[:, None, :] @ self.at_y.jacobian[:, : problem.m])[:, 0]
        gradient = self._effective_gradient(combined)

        step_count = runs.step_count + 1
        if settings.restart:
            goes_downhill = heuristics.ascent(gradient, runs.u, runs.step_size) <= 0
            step_count = step_count * goes_downhill[:, None]
        x, y, u = self._update(gradient, step_count)

        is_finite = y.isfinite().all(1)
        values = problem.values(torch.where(is_finite[:, None], x, runs.x))  # f never sees a NaN.
        passed = is_finite & values.isfinite().all(1)
        if settings.backtracking:
            passed &= self._passes_backtracking(x, values, weights.scales, combined)
        moved = replace(
            runs,
            x=x,
            values=values,
            y=y,
            u=u,
            step_count=step_count,
            stalls=weights.stalls,
            mean_squares=weights.mean_squares,
            theta=like(weights.theta, x),
        )
        return moved, passed

    def _weights(self) -> _Weights:
        """By Algorithm 1, or by Algorithm 2 for the starts of "accg_noq" that have not switched."""
        settings = self.settings
        runs = self.runs
        scales, mean_squares = self._row_scales()
        preferred = scales * preference_as_slopes(scales, settings.preference)
        factors = self._qp_preference(scales)
        equal = normalization.equal_weights(scales) if settings.normalize else None
        stalls = runs.stalls.numpy(force=True)
        has_switched = heuristics.has_switched(settings.switch, self.index, stalls)
        has_qp = has_switched | (settings.method != "accg_noq")

        theta = np.zeros_like(scales)
        if has_qp.any():
            theta = self._solve_qp(preferred, equal)
        if not has_qp.all():
            slopes = on_host(_times(self.at_y.jacobian[:, : self.problem.m], runs.u))
            theta = np.where(has_qp[..., None], theta, accg.accg_noq_weights(slopes, preferred))
            as_weights = preference_as_weights(scales, settings.preference)
            factors = np.where(has_qp[..., None], factors, as_weights)
            stalls = np.where(has_qp, stalls, heuristics.count_stalls(stalls, slopes))
        if equal is not None:
            last = on_host(runs.theta) if self.index else equal
            theta = normalization.floored_weights(theta, equal, last)
        return _Weights(
            theta=theta * (scales > 0),
            scales=factors * scales,
            mean_squares=mean_squares,
            stalls=like(stalls, runs.stalls),
        )

    def _solve_qp(self, scales: Array, equal: Array | None) -> Array:
        """Algorithm 1's θ. With normalisation, each task keeps a floor of the ``equal`` weights."""
        m = self.problem.m
        G = self.at_y.jacobian[:, :m]
        if self.problem.is_unconstrained:
            # Both terms are divided by the step size, which may be far from 1.
            gram = on_host(self.at_y.gram)
            slopes = _times(G, self._decayed_momentum()) / self.runs.step_size
            terms = (gram, on_host(slopes.nan_to_num()))
            if equal is not None:
                terms = normalization.above_floor(*terms, scales, equal)
            return accg.accg_weights(*terms, scales, self.settings.solver)

        rows = on_host(G) * scales[:, :, None]
        if equal is not None:
            rows = normalization.mixed_with_floor(rows, equal)
        theta, _ = solve_in_box(self._subproblem(rows), solver=self.settings.solver)
        theta = theta[:, :m]  # The rest belongs to the constraints.
        total = theta.sum(1, keepdims=True)
        return np.where(total > 0, theta * inverse(total), 1 / m)

    def _row_scales(self) -> tuple[Array, Tensor]:
        """The scales of normalisation, and the mean squares with this step in them."""
        before = self.runs.mean_squares
        if self.settings.normalize is None:
            return np.ones(before.shape), before
        squares = on_host(self.at_y.gram.diagonal(dim1=1, dim2=2))
        means = running_mean(on_host(before), squares, self.index, normalization.NORM_DECAY)
        return inverse(np.sqrt(means)) * (squares > 0), like(means, self.runs.x)

    def _qp_preference(self, scales: Array) -> Array:
        if self.settings.normalize is None:
            return preference_as_slopes(scales, self.settings.preference)
        return preference_as_weights(scales, self.settings.preference)

    def _effective_gradient(self, combined: Tensor) -> Tensor:
        """The gradient that gives the right move without any decay or boundary."""
        runs = self.runs
        if not self.problem.is_unconstrained:
            subproblem = self._subproblem(on_host(combined)[:, None, :])
            _, move = solve_in_box(subproblem, solver=self.settings.solver)
            return (runs.u - like(move, runs.x)) / runs.step_size
        if self.settings.weight_decay:
            return combined + self.settings.weight_decay * runs.y
        return combined

    def _update(self, gradient: Tensor, step_count: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next x, y and u. An optimizer keeps only y, but the stopping rule needs x too."""
        settings = self.settings
        step_size = self.runs.step_size
        x = self.runs.y.clone()
        u = self.runs.u.clone()
        if settings.method == "inertial":
            accg.momentum_step_([x], [u], [gradient], [step_size], float(settings.momentum))
        else:
            accg.gradient_step_([x], [gradient], [step_size])

        looks_ahead = settings.method.startswith("accg")
        y = x
        if looks_ahead:
            cap = heuristics.momentum_cap(settings.max_momentum, settings.normalize is not None)
            beta = accg.momentum_factor(step_count, float(settings.alpha), float(cap))
            y = self.runs.y.clone()
            accg.accg_update_([y], [u], [gradient], [step_size], [beta])

        if not self.problem.is_unconstrained:  # The look-ahead stops at the box, as rounding must.
            x = self.problem.box.clamp(x)
            y = self.problem.box.clamp(y)
            if looks_ahead:
                u = y - x
        return x, y, u

    def _passes_backtracking(
        self, x: Tensor, values: Tensor, scales: Array, combined: Tensor
    ) -> Tensor:
        problem = self.problem
        m = problem.m
        jacobian = self.at_y.jacobian
        move = x - self.runs.y
        slopes = _times(jacobian, move)
        if problem.eps > torch.finfo(x.dtype).eps:  # Then f rounds its argument too.
            slopes = slopes + problem.eps * _times(jacobian.abs(), self.runs.y.abs())
        before = on_host(self.at_y.values)
        after = on_host(values)
        predicted = on_host(slopes)

        square = on_host(move.square().sum(1, keepdim=True))
        step_size = on_host(self.runs.step_size)
        slack = backtracking.quadratic_term(square, step_size, self.settings.weight_decay)
        if before.shape[1] > m:
            slack = slack - self._penalty(after - before - predicted, after, combined)
        holds = backtracking.within_quadratic_bound(
            before[:, :m], after[:, :m], predicted[:, :m], scales, slack, problem.eps
        )
        return torch.as_tensor(holds, device=x.device)

    def _penalty(self, model_errors: Array, values: Array, combined: Tensor) -> Array:
        """In the test of backtracking, a constraint's curvature counts where it leads outside."""
        problem = self.problem
        normals = self.at_y.jacobian[:, problem.m :]
        overshoots = np.minimum(problem.excess(model_errors), problem.excess(values))
        overshoots -= ROUNDINGS * problem.eps * on_host(_times(normals.abs(), self.runs.y.abs()))
        gradient_norm = on_host(combined.norm(dim=1, keepdim=True))
        multipliers = gradient_norm * inverse(on_host(normals.norm(dim=2)))
        penalties = multipliers * np.nan_to_num(overshoots).clip(min=0)
        return np.asarray(penalties.sum(1, keepdims=True))

    def _subproblem(self, G: Array) -> BoxProblem:
        """For the move v from x. The inertial method takes only the share ``momentum`` of it."""
        problem = self.problem
        runs = self.runs
        share = self.settings.momentum if self.settings.method == "inertial" else 1.0
        in_box = BoxProblem(
            G=G,
            b=np.zeros(G.shape[:2]),
            u=on_host(self._decayed_momentum()),
            s=on_host(runs.step_size),
            low=on_host(problem.box.lower - runs.x) / share,
            high=on_host(problem.box.upper - runs.x) / share,
        )
        normals = self.at_y.jacobian[:, problem.m :]
        # Aim just inside, or rounding would leave a constraint in large units above the tolerance.
        margin = max(_INSIDE, 2 * problem.eps) * _times(normals.abs(), runs.x.abs())
        margin[:, margin.shape[1] - problem.equalities :] = 0
        at_x = self.at_y.values[:, problem.m :] + _times(normals, runs.x - runs.y)
        levels = on_host((at_x + margin) / share)
        return with_constraints(in_box, on_host(normals), levels, problem.equalities)

    def _decayed_momentum(self) -> Tensor:
        runs = self.runs
        if not self.settings.weight_decay:
            return runs.u
        return runs.u - runs.step_size * self.settings.weight_decay * runs.y


def _times(jacobian: Tensor, direction: Tensor) -> Tensor:
    return (jacobian @ direction[:, :, None])[:, :, 0]
