"""`minimize`: check the arguments, and run the starts."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm.auto import tqdm

from torchmoo import _options as checks
from torchmoo._qp import SOLVERS
from torchmoo._solve.feasible import restored
from torchmoo._solve.function import Function, like, on_host
from torchmoo._solve.paper_loop import Result, descend
from torchmoo._solve.paper_step import Settings
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.region import FEASIBLE, Bounds, no_feasible_point, read_starts
from torchmoo._solve.target_descent import Points, TargetDescent

_MANY = 20  # starts
_COMMON = ("weight_decay", "backtracking", "normalize", "preference", "solver")
_OPTIONS = {
    "accg": ("alpha", "max_momentum", "restart", *_COMMON),
    "accg_noq": ("alpha", "max_momentum", "restart", "switch", *_COMMON),
    "inertial": ("momentum", *_COMMON),
    "steepest_descent": _COMMON,
}


def minimize(
    f: Function,
    x0: Tensor | ArrayLike | None = None,
    method: str = "accg",
    lr: float | None = None,
    max_iter: int = 1000,
    tol: float = 1e-4,
    history: bool = False,
    *,
    bounds: Bounds | None = None,
    constraints: Function | None = None,
    equalities: Function | None = None,
    vectorized: bool = False,
    stop: str = "values",
    progress: bool = False,
    **options: Any,
) -> Result:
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
            stops where the hull of the gradients holds a vector shorter than tol.
        progress: show a progress bar.
        **options: those of the method's optimizer class, such as ``restart`` or ``switch``.

    Returns:
        ``x``, ``values``, ``iterations``, ``converged``, ``diverged``, ``step_size`` and
        ``violation``, with one row for each start, and ``history`` and ``names``.

    Example:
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
    problem = SmoothProblem(
        f, box, starts, constraints=constraints, equalities=equalities, vectorized=vectorized
    )
    if len(starts) >= _MANY:
        problem.warn_if_looped("minimize")
    starts, values = _feasible(problem, box.clamp(starts))
    tasks = problem.objective.names or range(problem.m)
    if fault := checks.unknown_preferences(options.get("preference"), tasks):
        raise ValueError(fault)
    preference = checks.preference_by_task(options.get("preference"), tasks, tasks)
    settings = replace(settings, preference=preference)

    with tqdm(total=max_iter, disable=not progress, unit="step") as bar:

        def show(running: int) -> None:
            bar.set_postfix(running=running, refresh=False)
            bar.update()

        return descend(
            problem,
            starts,
            values,
            torch.full_like(starts[:, 0], 1.0 if lr is None else lr),
            settings,
            max_iter=max_iter,
            tol=tol,
            stop=stop,
            history=history,
            on_step=show if progress else None,
        )


@torch.no_grad()
def _feasible(problem: SmoothProblem, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Move the starts that violate a constraint. Return all of them, and their values."""
    values = problem.start_values
    if values[:, problem.m :].isnan().any(1).all():
        raise problem.not_finite(*problem.slopes(starts), "at every start")
    if (outside := problem.violation(values) > FEASIBLE).any():
        problem.refuse_hidden_dependence(starts, *problem.slopes(starts))
        x = on_host(starts[outside])
        moved = restored(
            TargetDescent(problem), Points(x, on_host(values[outside]), np.ones((len(x), 1)))
        )
        starts[outside], values[outside] = like(moved.x, starts), like(moved.values, starts)
        if not (violations := problem.violation(values)).le(FEASIBLE).any():
            raise no_feasible_point(violations.nan_to_num(torch.inf).min().item())
    return starts, values


def _settings(method: str, lr: float | None, options: dict[str, Any]) -> Settings:
    for name in options:
        if name not in _OPTIONS[method]:
            raise TypeError(f"method={method!r} takes the options {_OPTIONS[method]}, not {name}.")
    checks.check_choice("normalize", options.get("normalize"), (None, "gradient", "loss"))
    checks.check_ranges(options)
    settings = Settings(method, **{"backtracking": lr is None, **options, "preference": None})
    if lr is None and not settings.backtracking:
        raise ValueError("lr=None means backtracking. To turn that off, give a step size.")
    checks.check_choice("solver", settings.solver, SOLVERS)
    if method == "accg_noq":
        checks.check_greedy(asdict(settings))
    if method == "inertial":
        checks.check_inertial(asdict(settings))
    return settings
