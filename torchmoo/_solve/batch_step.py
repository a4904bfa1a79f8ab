"""One step of a method for a batch of starts, each with its own step size and momentum."""

from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from torchmoo import _rules as rules
from torchmoo._autodiff.objective import BatchFunction
from torchmoo._options import shrink_factor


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
    preference: Tensor | None = None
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
    if settings.backtracking:
        shrink = shrink_factor(settings.backtracking)
        for trial in range(1, rules.backtracking_trials(shrink)):
            if passed.all():
                break
            again = (~passed).nonzero()[:, 0]
            shrunk = replace(runs.take(again), size=runs.size[again] * shrink**trial)
            retried, passed[again] = _attempt(f, shrunk, slopes.take(again), settings, steps)
            for field in fields(moved):
                whole = getattr(moved, field.name).index_copy(
                    0, again, getattr(retried, field.name)
                )
                moved = replace(moved, **{field.name: whole})
    return moved, passed


def row_scales(slopes: Slopes, settings: Settings) -> Tensor:
    """The scales of normalisation, before any preference."""
    if settings.normalize == "gradient":
        return rules.normalizing_scales(slopes.gram.diagonal(dim1=1, dim2=2).sqrt())
    if settings.normalize == "loss":
        if (slopes.values <= 0).any():
            task = int((slopes.values <= 0).any(0).nonzero()[0])
            raise rules.not_positive(task, slopes.values[:, task].min().item())
        return rules.normalizing_scales(slopes.values)
    return torch.ones_like(slopes.values)


def _attempt(
    f: BatchFunction, runs: Runs, slopes: Slopes, settings: Settings, steps: int
) -> tuple[Runs, Tensor]:
    weights, scales, stalls = _choose(runs, slopes, settings, steps)
    gradient = ((weights * scales)[:, None, :] @ slopes.jacobian)[:, 0]
    if settings.weight_decay:
        gradient = gradient + settings.weight_decay * runs.y

    x, u, age = runs.y.clone(), runs.u.clone(), runs.age + 1
    if settings.method == "inertial":
        rules.coast_([x], [u], [gradient], [runs.size], settings.momentum)
    else:
        rules.descend_([x], [gradient], [runs.size])
    y = x
    if settings.method in ("accg", "accg_noq"):
        if settings.restart:
            age = age * (rules.ascent(gradient, u, runs.size) <= 0)[:, None]
        y = x.clone()
        beta = rules.momentum_factor(age, settings.alpha, settings.max_momentum)
        rules.coast_([y], [u], [gradient], [runs.size], beta)

    finite = y.isfinite().all(1)
    values = f(torch.where(finite[:, None], x, runs.x), runs.rows)  # f is never shown a NaN
    passed = finite & values.isfinite().all(1)
    if settings.backtracking:
        move = x - runs.y
        allowance = rules.allowance(
            move.square().sum(1, keepdim=True), runs.size, settings.weight_decay
        )
        passed &= rules.within_quadratic_bound(
            slopes.values, values, _rates(slopes, move), scales, allowance, torch.finfo(x.dtype).eps
        )
    return Runs(runs.rows, x, values, y, u, runs.size, age, stalls), passed


def _choose(
    runs: Runs, slopes: Slopes, settings: Settings, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return θ, the scale of each row in the step, and the new count of stalls."""
    normalizing = row_scales(slopes, settings)
    scales = rules.preferred_scales(normalizing, settings.preference)

    def solve_qp() -> Tensor:
        u = runs.u - runs.size * settings.weight_decay * runs.y if settings.weight_decay else runs.u
        # Divided by the step size, which may be far from 1.
        rates = (_rates(slopes, u) / runs.size).nan_to_num()
        return rules.qp_weights(slopes.gram, rates, scales, settings.solver)

    if settings.method != "accg_noq":
        return solve_qp(), scales, runs.stalls
    switched = torch.as_tensor(rules.has_switched(settings.switch, steps, runs.stalls))
    if switched.all():
        return solve_qp(), scales, runs.stalls
    rates = _rates(slopes, runs.u)
    weights = rules.greedy_weights(rates, scales)
    pushes = rules.preferred_pushes(normalizing, settings.preference)
    stalls = rules.count_stalls(runs.stalls, rates)
    if switched.any():
        weights = torch.where(switched[:, None], solve_qp(), weights)
        pushes = torch.where(switched[:, None], scales, pushes)
        stalls = torch.where(switched, runs.stalls, stalls)
    return weights, pushes, stalls


def _rates(slopes: Slopes, direction: Tensor) -> Tensor:
    return (slopes.jacobian @ direction[:, :, None])[:, :, 0]
