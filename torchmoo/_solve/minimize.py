"""`minimize`: check the arguments, and run the starts."""

from dataclasses import asdict, replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm.auto import tqdm

from torchmoo import _options as checks
from torchmoo._qp import SOLVERS
from torchmoo._solve.batch_step import Settings
from torchmoo._solve.descent import Result, descend
from torchmoo._solve.objective import Function, Objective, as_rows

_COMMON = ("weight_decay", "backtracking", "normalize", "preference", "solver")
_OPTIONS = {
    "accg": ("alpha", "max_momentum", "restart", *_COMMON),
    "accg_noq": ("alpha", "max_momentum", "restart", "switch", *_COMMON),
    "inertial": ("momentum", *_COMMON),
    "steepest_descent": _COMMON,
}


def minimize(
    f: Function,
    x0: Tensor | ArrayLike,
    method: str = "accg",
    lr: float | None = None,
    max_iter: int = 1000,
    tol: float = 1e-4,
    history: bool = False,
    *,
    vectorized: bool = False,
    stop: str = "values",
    progress: bool = False,
    **options: Any,
) -> Result:
    """Descend to the Pareto critical set of ``f`` from every start at once.

    Args:
        f: maps a point ``(n,)`` to ``m`` values, with torch operations.
        x0: one start ``(n,)`` or many ``(starts, n)``: a tensor, an array or a list.
        method: ``"accg"``, ``"accg_noq"``, ``"inertial"`` or ``"steepest_descent"``.
        lr: the step size. ``None`` backtracks from 1.
        max_iter: the most steps that a start may take.
        tol: the threshold of the stopping rule.
        history: keep every iterate and its values.
        vectorized: ``f`` maps a batch ``(batch, n)`` to ``(batch, m)``.
        stop: ``"values"`` is the paper's rule, ‖f(xᵏ) − f(xᵏ⁻¹)‖∞ < tol. ``"criticality"``
            stops where the hull of the gradients holds a vector shorter than tol.
        progress: show a progress bar.
        **options: those of the method's optimizer class, such as ``restart`` or ``switch``.

    Returns:
        ``x``, ``values``, ``iterations``, ``converged``, ``diverged`` and ``step_size``, with
        one row for each start, and ``history``.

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

    objective, starts = Objective(f, vectorized), as_rows("x0", x0)
    with torch.no_grad():
        values = objective(starts)
    tasks = range(values.shape[1])
    preference = checks.preference_by_task(options.get("preference"), tasks, tasks)
    settings = replace(settings, preference=preference)

    with tqdm(total=max_iter, disable=not progress, unit="step") as bar:

        def show(running: int) -> None:
            bar.set_postfix(running=running, refresh=False)
            bar.update()

        return descend(
            objective,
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


def _settings(method: str, lr: float | None, options: dict[str, Any]) -> Settings:
    for name in options:
        if name not in _OPTIONS[method]:
            raise TypeError(f"method={method!r} takes the options {_OPTIONS[method]}, not {name}.")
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
