"""`minimize`'s loop: step a batch of starts by a method of the paper, and retire each in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmoo._method.scale import pushed, shortened
from torchmoo._solve.paper_step import Runs, Settings, Slopes, advance, row_scales
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.region import FEASIBLE


class History(NamedTuple):
    """Index 0 is the start, and a start that has stopped repeats its last point."""

    x: Tensor  # (steps + 1, starts, n)
    values: Tensor  # (steps + 1, starts, m)


@dataclass(frozen=True)
class Result:
    """One row for each start."""

    x: Tensor
    values: Tensor
    iterations: Tensor
    converged: Tensor
    diverged: Tensor  # x is then the last point with finite values
    step_size: Tensor
    violation: Tensor  # the most by which a constraint or an equality fails, or 0
    history: History | None = None
    names: tuple[str, ...] | None = None  # of the columns of `values`, if f returns a dict


@torch.no_grad()
def descend(
    problem: SmoothProblem,
    x0: Tensor,
    values0: Tensor,
    size: Tensor,
    settings: Settings,
    *,
    max_iter: int,
    tol: float,
    stop: str = "values",
    history: bool = False,
    on_step: Callable[[int], None] | None = None,
) -> Result:
    """Start from ``x0``, where f is ``values0``, with one step size for each start."""
    rows = torch.arange(len(x0), device=x0.device)
    never = torch.zeros_like(rows, dtype=torch.bool)
    result = Result(
        x0.clone(),
        values0.clone(),
        torch.zeros_like(rows),
        never,
        never.clone(),
        size.clone(),
        0 * size,
    )
    age = x0.new_zeros(len(x0), 1)
    still, blank = torch.zeros_like(x0), torch.zeros_like(values0[:, : problem.m])
    runs = Runs(rows, x0, values0, x0, still, size[:, None], age, rows * 0, blank, blank)
    trail = [(rows, x0, values0)]

    def retire(which: Tensor, verdict: Tensor | None, steps: int) -> Tensor:
        """Write down the runs as they stand, and return the others."""
        done = runs.take(which)
        result.x[done.rows], result.values[done.rows] = done.x, done.values
        result.iterations[done.rows], result.step_size[done.rows] = steps, done.size[:, 0]
        if verdict is not None:
            verdict[done.rows] = True
        return ~which

    for steps in range(max_iter + (stop == "criticality")):
        values, jacobian = problem.slopes(runs.y)
        if steps == 0:
            problem.refuse_hidden_dependence(runs.y, values, jacobian)
        slopes = Slopes(values, jacobian, jacobian[:, : problem.m] @ jacobian[:, : problem.m].mT)
        if (lost := ~(values.isfinite() & jacobian.square().sum(2).isfinite()).all(1)).any():
            rest = retire(lost, result.diverged, steps)
            runs, slopes = runs.take(rest), slopes.take(rest)
        if (
            stop == "criticality"
            and (critical := _is_critical(problem, runs, slopes, settings, steps, tol)).any()
        ):
            # It is y whose gradients are known, so y is the answer.
            at_x, runs = runs, replace(runs, x=runs.y, values=slopes.values)
            rest = retire(critical, result.converged, steps)
            runs, slopes = at_x.take(rest), slopes.take(rest)
        if len(runs.rows) == 0 or steps == max_iter:
            break

        moved, passed = advance(problem, runs, slopes, settings, steps)
        settled = (moved.values - runs.values)[:, : problem.m].abs().amax(1) < tol
        settled &= problem.violation(moved.values) <= FEASIBLE
        if not passed.all():
            retire(~passed, result.diverged, steps)
            moved, settled = moved.take(passed), settled[passed]
        runs = moved
        if history:
            trail.append((runs.rows, runs.x, runs.values))
        if stop == "values" and settled.any():
            runs = runs.take(retire(settled, result.converged, steps + 1))
        if on_step is not None:
            on_step(len(runs.rows))
        if len(runs.rows) == 0:
            break
    retire(torch.ones_like(runs.rows, dtype=torch.bool), None, max_iter)
    return replace(
        result,
        values=result.values[:, : problem.m],
        violation=problem.violation(result.values, as_given=True),
        history=_history(trail, result, problem.m) if history else None,
        names=problem.objective.names,
    )


def _is_critical(
    problem: SmoothProblem, runs: Runs, slopes: Slopes, settings: Settings, steps: int, tol: float
) -> Tensor:
    jacobian = slopes.jacobian
    if settings.weight_decay:  # the decay is added to the rescaled rows
        scales, _ = row_scales(runs, slopes, settings, steps)
        scales *= (shortened if settings.normalize is None else pushed)(scales, settings.preference)
        rows = jacobian[:, : problem.m] * jacobian.new_tensor(scales)[:, :, None]
        rows += settings.weight_decay * runs.y[:, None, :]
        jacobian = torch.cat([rows, jacobian[:, problem.m :]], dim=1)
    is_feasible = problem.violation(slopes.values) <= FEASIBLE
    return is_feasible & (problem.criticality(runs.y, slopes.values, jacobian) < tol)


def _history(trail: list[tuple[Tensor, Tensor, Tensor]], result: Result, m: int) -> History:
    length = int(result.iterations.max()) + 1
    history = History(result.x.repeat(length, 1, 1), result.values.repeat(length, 1, 1))
    for step, (rows, x, values) in enumerate(trail[:length]):
        going_on = result.iterations[rows] > step
        history.x[step, rows[going_on]] = x[going_on]
        history.values[step, rows[going_on]] = values[going_on]
    return History(history.x, history.values[..., :m])
