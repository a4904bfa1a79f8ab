"""One step of a method for a batch of starts, each with its own step size and state."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmoo._autodiff.vectors import Array
from torchmoo._method import backtracking, move, scale, weigh
from torchmoo._method.setup import Part
from torchmoo._solve.objective import BatchFunction, on_host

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
    values: Tensor  # at x
    y: Tensor
    u: Tensor
    size: Tensor
    age: Tensor
    stalls: Tensor
    means: Tensor  # the running means that normalisation divides by
    weights: Tensor  # the last θ


@dataclass(frozen=True)
class Slopes(_Batch):
    """The objectives at y."""

    values: Tensor
    jacobian: Tensor
    gram: Tensor


def advance(
    f: BatchFunction, runs: Runs, slopes: Slopes, settings: Settings, steps: int
) -> tuple[Runs, Tensor]:
    """Return the runs one step on, and which of them could take it."""
    moved, passed = _attempt(f, runs, slopes, settings, steps)
    shrinks = backtracking.shrink_factors(settings.backtracking) if settings.backtracking else []
    for factor in shrinks[1:]:
        if passed.all():
            break
        again = (~passed).nonzero()[:, 0]
        shrunk = replace(runs.take(again), size=runs.size[again] * factor)
        retried, passed[again] = _attempt(f, shrunk, slopes.take(again), settings, steps)
        for field in fields(moved):
            whole = getattr(moved, field.name).index_copy(0, again, getattr(retried, field.name))
            moved = replace(moved, **{field.name: whole})
    return moved, passed


def row_scales(runs: Runs, slopes: Slopes, settings: Settings, steps: int) -> tuple[Array, Tensor]:
    """The scales of normalisation, and the running means with this step in them."""
    if settings.normalize is None:
        return np.ones(slopes.values.shape), runs.means
    is_loss = settings.normalize == "loss"
    sizes = on_host(slopes.values if is_loss else slopes.gram.diagonal(dim1=1, dim2=2))
    if is_loss and (sizes <= 0).any():
        task = int((sizes <= 0).any(0).argmax())
        raise scale.not_positive(task, sizes[:, task].min())
    means = scale.running_mean(on_host(runs.means), sizes, steps)
    scales = scale.inverse(means if is_loss else np.sqrt(means)) * (sizes > 0)
    return scales, _like(means, runs.x)


def _attempt(
    f: BatchFunction, runs: Runs, slopes: Slopes, settings: Settings, steps: int
) -> tuple[Runs, Tensor]:
    scales, means = row_scales(runs, slopes, settings, steps)
    weights, factors, stalls = _weigh(runs, slopes, scales, settings, steps)
    gradient = (_like(weights * factors * scales, runs.x)[:, None, :] @ slopes.jacobian)[:, 0]
    if settings.weight_decay:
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

    finite = y.isfinite().all(1)
    values = f(torch.where(finite[:, None], x, runs.x), runs.rows)  # f is never shown a NaN
    passed = finite & values.isfinite().all(1)
    if settings.backtracking:
        step = x - runs.y
        square, size = on_host(step.square().sum(1, keepdim=True)), on_host(runs.size)
        holds = backtracking.within_quadratic_bound(
            on_host(slopes.values),
            on_host(values),
            on_host(_rates(slopes, step)),
            scales * factors,
            backtracking.allowance(square, size, settings.weight_decay),
            torch.finfo(x.dtype).eps,
        )
        passed &= torch.as_tensor(holds, device=x.device)
    return Runs(
        runs.rows, x, values, y, u, runs.size, age, stalls, means, _like(weights, x)
    ), passed


def _weigh(
    runs: Runs, slopes: Slopes, scales: Array, settings: Settings, steps: int
) -> tuple[Array, Array, Tensor]:
    """Return θ, the preferences' factor for each row, and the new count of stalls."""
    shortened, pushed = (f(scales, settings.preference) for f in (scale.shortened, scale.pushed))

    def solve_qp() -> tuple[Array, Array]:
        u = runs.u - runs.size * settings.weight_decay * runs.y if settings.weight_decay else runs.u
        # Divided by the step size, which may be far from 1.
        gram, rates = on_host(slopes.gram), on_host((_rates(slopes, u) / runs.size).nan_to_num())
        if settings.normalize is None:
            return weigh.qp_weights(gram, rates, scales * shortened, settings.solver), shortened
        last = on_host(runs.weights) if steps else weigh.equal_weights(scales)
        return weigh.anchored_weights(
            gram, rates, scales * shortened, settings.solver, last
        ), pushed

    before = runs.stalls.numpy(force=True)
    switched = weigh.has_switched(settings.switch, steps, before)
    if settings.method != "accg_noq" or switched.all():
        return *solve_qp(), runs.stalls
    rates = on_host(_rates(slopes, runs.u))
    weights, factors = weigh.greedy_weights(rates, scales * shortened), pushed
    stalls = np.where(switched, before, weigh.count_stalls(before, rates))
    if switched.any():
        weights, factors = np.where(switched[:, None], solve_qp(), (weights, factors))
    return weights, factors, _like(stalls, runs.stalls)


def _rates(slopes: Slopes, direction: Tensor) -> Tensor:
    return (slopes.jacobian @ direction[:, :, None])[:, :, 0]


def _like(array: np.typing.ArrayLike, tensor: Tensor) -> Tensor:
    return torch.as_tensor(array, dtype=tensor.dtype, device=tensor.device)
