"""`minimize`: step a batch of starts by a method of the paper, and retire each when it stops."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm.auto import tqdm

from torchmoo import _options as checks
from torchmoo._qp import SOLVERS
from torchmoo._solve.arrays import like, on_host
from torchmoo._solve.bounds import Bounds, read_starts
from torchmoo._solve.constraints import FEASIBLE, no_feasible_point
from torchmoo._solve.feasible import restore_feasibility
from torchmoo._solve.function import Function
from torchmoo._solve.host_problem import HostProblem
from torchmoo._solve.paper_step import Linearised, Runs, Settings, Step
from torchmoo._solve.problem import SmoothProblem

_MANY = 20  # With so many starts, calling f on each in turn is worth a warning.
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
    step_size = 1.0 if lr is None else lr
    checks.check_ranges({"lr": step_size, "max_iter": max_iter, "tol": tol})
    if lr == 0:
        raise ValueError("lr must be above 0, or None for backtracking.")
    settings = _settings(method, lr, options)

    starts, box = read_starts("x0", x0, bounds)
    problem = SmoothProblem(f, box, starts, constraints, equalities, vectorized)
    if len(starts) >= _MANY:
        problem.warn_if_looped("minimize")
    starts, values = _feasible(problem, box.clamp(starts))
    preference = options.get("preference")
    if preference is not None:
        tasks = problem.objective.names or range(problem.m)
        unknown = checks.unknown_preferences(preference, tasks)
        if unknown:
            raise ValueError(unknown)
        settings = replace(settings, preference=checks.preference_by_task(preference, tasks, tasks))

    runs = Runs.from_starts(starts, values, problem.m, step_size)
    outcomes = _Outcomes(runs, keeps_history=history)
    # The criticality is known one evaluation after the step that led to it.
    evaluations = max_iter + 1 if stop == "criticality" else max_iter
    with tqdm(total=max_iter, disable=not progress, unit="step") as bar:
        for index in range(evaluations):
            at_y = Linearised.at(problem, runs.y)
            if index == 0:
                problem.refuse_hidden_dependence(runs.y, at_y.values, at_y.jacobian)
            step = _without_diverged(Step(problem, settings, index, runs, at_y), outcomes)
            if stop == "criticality":
                step = _without_critical(step, outcomes, tol)
            runs = step.runs
            if len(runs.rows) == 0 or index == max_iter:
                break
            runs = _advance(step, outcomes, tol if stop == "values" else None)
            if progress:
                bar.set_postfix(running=len(runs.rows), refresh=False)
                bar.update()
            if len(runs.rows) == 0:
                break
    outcomes.retire(runs, max_iter)
    return outcomes.result(problem)


class _Outcomes:
    """Where each start has ended, and why."""

    def __init__(self, runs: Runs, keeps_history: bool) -> None:
        self._x = runs.x.clone()
        self._values = runs.values.clone()
        self._step_size = runs.step_size[:, 0].clone()
        self._iterations = torch.zeros_like(runs.rows)
        self._converged = torch.zeros_like(runs.rows, dtype=torch.bool)
        self._diverged = torch.zeros_like(runs.rows, dtype=torch.bool)
        self._keeps_history = keeps_history
        self._trail: list[tuple[Tensor, Tensor, Tensor]] = []
        self.record(runs)

    def record(self, runs: Runs) -> None:
        if self._keeps_history:
            self._trail.append((runs.rows, runs.x, runs.values))

    def retire(
        self, runs: Runs, iterations: int, converged: bool = False, diverged: bool = False
    ) -> None:
        self._x[runs.rows] = runs.x
        self._values[runs.rows] = runs.values
        self._step_size[runs.rows] = runs.step_size[:, 0]
        self._iterations[runs.rows] = iterations
        self._converged[runs.rows] = converged
        self._diverged[runs.rows] = diverged

    def result(self, problem: SmoothProblem) -> MinimizeResult:
        return MinimizeResult(
            x=self._x,
            values=self._values[:, : problem.m],
            iterations=self._iterations,
            converged=self._converged,
            diverged=self._diverged,
            step_size=self._step_size,
            violation=problem.violation(self._values, in_users_units=True),
            history=self._history(problem.m) if self._keeps_history else None,
            names=problem.objective.names,
        )

    def _history(self, m: int) -> History:
        length = int(self._iterations.max()) + 1
        all_x = self._x.repeat(length, 1, 1)
        all_values = self._values.repeat(length, 1, 1)
        for index, (rows, x, values) in enumerate(self._trail[:length]):
            goes_on = self._iterations[rows] > index
            all_x[index, rows[goes_on]] = x[goes_on]
            all_values[index, rows[goes_on]] = values[goes_on]
        return History(all_x, all_values[..., :m])


def _without_diverged(step: Step, outcomes: _Outcomes) -> Step:
    is_finite = step.at_y.is_finite()
    if is_finite.all():
        return step
    outcomes.retire(step.runs.take(~is_finite), step.index, diverged=True)
    return step.select(is_finite)


def _without_critical(step: Step, outcomes: _Outcomes, tol: float) -> Step:
    is_critical = step.is_critical(tol)
    if not is_critical.any():
        return step
    # It is y whose gradients are known, so y is the answer.
    answers = replace(step.runs, x=step.runs.y, values=step.at_y.values)
    outcomes.retire(answers.take(is_critical), step.index, converged=True)
    return step.select(~is_critical)


def _advance(step: Step, outcomes: _Outcomes, tol: float | None) -> Runs:
    """Take the step, and return the runs that go on. ``tol`` is for the paper's stopping rule."""
    before = step.runs
    runs, passed = step.take()
    if not passed.all():
        outcomes.retire(before.take(~passed), step.index, diverged=True)
        before = before.take(passed)
        runs = runs.take(passed)
    outcomes.record(runs)
    if tol is None:
        return runs

    changes = (runs.values - before.values)[:, : step.problem.m].abs().amax(1)
    is_done = (changes < tol) & (step.problem.violation(runs.values) <= FEASIBLE)
    if not is_done.any():
        return runs
    outcomes.retire(runs.take(is_done), step.index + 1, converged=True)
    return runs.take(~is_done)


def _feasible(problem: SmoothProblem, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Move the starts that violate a constraint. Return all of them, and their values."""
    values = problem.start_values
    if values[:, problem.m :].isnan().any(1).all():
        raise problem.no_finite_start(*problem.values_and_jacobian(starts))
    is_outside = problem.violation(values) > FEASIBLE
    if is_outside.any():
        problem.refuse_hidden_dependence(starts, *problem.values_and_jacobian(starts))
        moved = restore_feasibility(HostProblem(problem), on_host(starts[is_outside]))
        starts[is_outside] = like(moved.x, starts)
        values[is_outside] = like(moved.values, starts)
        violations = problem.violation(values)
        if not (violations <= FEASIBLE).any():
            raise no_feasible_point(violations.nan_to_num(torch.inf).min().item())
    return starts, values


def _settings(method: str, lr: float | None, options: dict[str, Any]) -> Settings:
    for name in options:
        if name not in _OPTIONS[method]:
            raise TypeError(f"method={method!r} takes the options {_OPTIONS[method]}, not {name}.")
    checks.check_choice("normalize", options.get("normalize"), (None, "gradient"))
    checks.check_ranges(options)
    checks.check_positive_preference(options.get("preference"))
    # The preference is filled in once f has shown its objectives.
    given = {"backtracking": lr is None, **options, "preference": None}
    settings = Settings(method, **given)
    if lr is None and not settings.backtracking:
        raise ValueError("lr=None means backtracking. To turn that off, give a step size.")
    checks.check_choice("solver", settings.solver, SOLVERS)
    if method == "accg_noq":
        checks.check_greedy(asdict(settings))
    if method == "inertial":
        checks.check_inertial(asdict(settings))
    return settings
