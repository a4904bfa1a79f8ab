"""`minimize`: step a batch of starts by a method of the paper, and retire each when it stops."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm.auto import tqdm

from torchmoo import _options as checks
from torchmoo._qp import SOLVERS
from torchmoo._solve import paper_step
from torchmoo._solve.feasible import restore_feasibility
from torchmoo._solve.function import Function, like, on_host
from torchmoo._solve.host_problem import HostProblem
from torchmoo._solve.paper_step import Linearised, Runs, Settings
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.region import FEASIBLE, Bounds, no_feasible_point, read_starts

_MANY = 20  # starts, for which calling f on each in turn is worth a warning
_COMMON = ("weight_decay", "backtracking", "normalize", "preference", "solver")
_OPTIONS = {
    "accg": ("alpha", "max_momentum", "restart", *_COMMON),
    "accg_noq": ("alpha", "max_momentum", "restart", "switch", *_COMMON),
    "inertial": ("momentum", *_COMMON),
    "steepest_descent": _COMMON,
}


class History(NamedTuple):
    """Every iterate of `minimize`. Index 0 is the start, and a run that has stopped stays put.

    Attributes:
        x: of shape `(steps + 1, starts, n)`.
        values: of shape `(steps + 1, starts, m)`.
    """

    x: Tensor
    values: Tensor


@dataclass(frozen=True)
class MinimizeResult:
    """What `minimize` returns. Each tensor has one row for each start, also for a single start.

    Attributes:
        x: the last point; after a divergence, the last one with finite values.
        values: the objectives there.
        iterations: the steps taken.
        converged: whether the stopping rule was met at a feasible point.
        diverged: whether the run met NaN or infinity, or its backtracking gave up.
        step_size: the last one.
        violation: the most by which a constraint or an equality fails, or 0.
        history: with `history=True`.
        names: of the columns of `values`, if `f` returns a dict.
    """

    x: Tensor
    values: Tensor
    iterations: Tensor
    converged: Tensor
    diverged: Tensor
    step_size: Tensor
    violation: Tensor
    history: History | None = None
    names: tuple[str, ...] | None = None


@torch.no_grad()
def minimize(
    f: Function,
    x0: Tensor | ArrayLike | None = None,
    method: Literal["accg", "accg_noq", "inertial", "steepest_descent"] = "accg",
    lr: float | None = None,
    max_iter: int = 1000,
    tol: float = 1e-4,
    history: bool = False,
    *,
    bounds: Bounds | None = None,
    constraints: Function | None = None,
    equalities: Function | None = None,
    vectorized: bool = False,
    stop: Literal["values", "criticality"] = "values",
    progress: bool = False,
    **options: Any,
) -> MinimizeResult:
    """Descend to the Pareto critical set of ``f`` from every start at once.

    Args:
        f: maps a point ``(n,)`` to ``m`` values, with torch operations. A dict names them.
        x0: one start ``(n,)`` or many ``(starts, n)``: a tensor, an array or a list.
            Without it, the middle of the bounds is the start.
        method: ``"accg"``, ``"accg_noq"``, ``"inertial"`` or ``"steepest_descent"``.
        lr: the step size. ``None`` backtracks from 1.
        max_iter: the most steps that a start may take.
        tol: the threshold of the stopping rule.
        history: keep every iterate and its values.
        bounds: ``(lower, upper)``, each a number or one for each variable, and possibly infinite.
        constraints: called as ``f`` is. A point is feasible where all its values are at most 0.
            Starts that are not are first moved until they are.
        equalities: the same for values that must be 0.
        vectorized: ``f`` maps a batch ``(batch, n)`` to ``(batch, m)``.
        stop: ``"values"`` is the paper's rule, ‖f(xᵏ) − f(xᵏ⁻¹)‖∞ < tol. ``"criticality"``
            stops where the convex hull of the gradients holds a vector shorter than tol.
        progress: show a progress bar.
        **options: those of the method's optimizer class, such as ``restart`` or ``switch``;
            but not ``goals``, ``weighting``, ``vectorize`` or ``process_group``. ``normalize`` is
            ``None`` by default, which gives the published methods, and may be ``"gradient"``.

    Examples:
        >>> result = minimize(lambda x: [x[0] ** 2, (x[0] - 1) ** 2], [[-3.0], [0.5], [4.0]])
        >>> result.x.flatten().round(decimals=6).abs().tolist()
        [0.0, 0.5, 1.0]
    """
    checks.check_choice("method", method, list(_OPTIONS))
    checks.check_choice("stop", stop, ("values", "criticality"))
    checks.check_ranges({"lr": 1.0 if lr is None else lr, "max_iter": max_iter, "tol": tol})
    if lr == 0:
        raise ValueError("lr must be above 0, or None for backtracking.")
    settings = _settings(method, lr, options)

    starts, box = read_starts("x0", x0, bounds)
    problem = SmoothProblem(f, box, starts, constraints, equalities, vectorized)
    if len(starts) >= _MANY:
        problem.warn_if_looped("minimize")
    starts, values = _feasible(problem, box.clamp(starts))
    tasks = problem.objective.names or range(problem.m)
    if fault := checks.unknown_preferences(options.get("preference"), tasks):
        raise ValueError(fault)
    if (preference := options.get("preference")) is not None:
        settings = replace(settings, preference=checks.preference_by_task(preference, tasks, tasks))

    runs = Runs.from_starts(starts, values, problem.m, 1.0 if lr is None else lr)
    no, size = torch.zeros_like(runs.rows, dtype=torch.bool), runs.size[:, 0].clone()
    result = MinimizeResult(
        starts.clone(), values.clone(), 0 * runs.rows, no, no.clone(), size, 0 * size
    )
    trail = [(runs.rows, starts, values)]

    def retire(done: Runs, verdict: Tensor | None, steps: int) -> None:
        result.x[done.rows], result.values[done.rows] = done.x, done.values
        result.iterations[done.rows], result.step_size[done.rows] = steps, done.size[:, 0]
        if verdict is not None:
            verdict[done.rows] = True

    with tqdm(total=max_iter, disable=not progress, unit="step") as bar:
        for steps in range(max_iter + (stop == "criticality")):
            at_y = Linearised.at(problem, runs.y)
            if steps == 0:
                problem.refuse_hidden_dependence(runs.y, at_y.values, at_y.jacobian)
            if not (is_finite := at_y.is_finite()).all():
                retire(runs.take(~is_finite), result.diverged, steps)
                runs, at_y = runs.take(is_finite), at_y.take(is_finite)
            if stop == "criticality":
                is_done = paper_step.is_critical(problem, runs, at_y, settings, steps, tol)
                if is_done.any():  # it is y whose gradients are known, so y is the answer
                    answers = replace(runs, x=runs.y, values=at_y.values)
                    retire(answers.take(is_done), result.converged, steps)
                    runs, at_y = runs.take(~is_done), at_y.take(~is_done)
            if len(runs.rows) == 0 or steps == max_iter:
                break

            weights = paper_step.batch_weights(problem, runs, at_y, settings, steps)
            moved, passed = paper_step.take_step(problem, runs, at_y, settings, weights)
            if settings.backtracking and not passed.all():
                moved = paper_step.backtrack_(problem, runs, at_y, settings, steps, moved, passed)
            is_done = (moved.values - runs.values)[:, : problem.m].abs().amax(1) < tol
            is_done &= problem.violation(moved.values) <= FEASIBLE
            if not passed.all():
                retire(runs.take(~passed), result.diverged, steps)
                moved, is_done = moved.take(passed), is_done[passed]
            runs = moved
            if history:
                trail.append((runs.rows, runs.x, runs.values))
            if stop == "values" and is_done.any():
                retire(runs.take(is_done), result.converged, steps + 1)
                runs = runs.take(~is_done)
            if progress:
                bar.set_postfix(running=len(runs.rows), refresh=False)
                bar.update()
            if len(runs.rows) == 0:
                break
    retire(runs, None, max_iter)
    return replace(
        result,
        values=result.values[:, : problem.m],
        violation=problem.violation(result.values, as_given=True),
        history=_history(trail, result, problem.m) if history else None,
        names=problem.objective.names,
    )


def _history(trail: list[tuple[Tensor, Tensor, Tensor]], result: MinimizeResult, m: int) -> History:
    length = int(result.iterations.max()) + 1
    history = History(result.x.repeat(length, 1, 1), result.values.repeat(length, 1, 1))
    for step, (rows, x, values) in enumerate(trail[:length]):
        going_on = result.iterations[rows] > step
        history.x[step, rows[going_on]] = x[going_on]
        history.values[step, rows[going_on]] = values[going_on]
    return History(history.x, history.values[..., :m])


def _feasible(problem: SmoothProblem, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Move the starts that violate a constraint. Return all of them, and their values."""
    values = problem.start_values
    if values[:, problem.m :].isnan().any(1).all():
        raise problem.no_finite_start(*problem.values_and_jacobian(starts))
    if (outside := problem.violation(values) > FEASIBLE).any():
        problem.refuse_hidden_dependence(starts, *problem.values_and_jacobian(starts))
        moved = restore_feasibility(HostProblem(problem), on_host(starts[outside]))
        starts[outside], values[outside] = like(moved.x, starts), like(moved.values, starts)
        if not (violations := problem.violation(values)).le(FEASIBLE).any():
            raise no_feasible_point(violations.nan_to_num(torch.inf).min().item())
    return starts, values


def _settings(method: str, lr: float | None, options: dict[str, Any]) -> Settings:
    for name in options:
        if name not in _OPTIONS[method]:
            raise TypeError(f"method={method!r} takes the options {_OPTIONS[method]}, not {name}.")
    checks.check_choice("normalize", options.get("normalize"), (None, "gradient"))
    checks.check_ranges(options)
    checks.check_positive_preference(options.get("preference"))
    settings = Settings(method, **{"backtracking": lr is None, **options, "preference": None})
    if lr is None and not settings.backtracking:
        raise ValueError("lr=None means backtracking. To turn that off, give a step size.")
    checks.check_choice("solver", settings.solver, SOLVERS)
    if method == "accg_noq":
        checks.check_greedy(asdict(settings))
    if method == "inertial":
        checks.check_inertial(asdict(settings))
    return settings
