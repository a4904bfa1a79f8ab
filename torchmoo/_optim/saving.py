"""An optimizer's progress and log as plain data, and back."""

from collections.abc import Mapping
from typing import Any

from torchmoo._optim.choice import Progress
from torchmoo._optim.normalization import TaskState
from torchmoo._optim.report import TaskLog


def saved_run(progress: Progress, log: TaskLog) -> dict[str, Any]:
    """Tasks may be numbers, which JSON does not take as keys, so mappings become pairs."""
    return {
        "steps": progress.steps,
        "k": progress.k,
        "listed": progress.listed,
        "task_states": list(progress.task_states.items()),
        "coefficients": list(progress.coefficients.items()),
        "step_factor": progress.step_factor,
        "stalls": progress.stalls,
        "has_double_backward": progress.has_double_backward,
        "means": list(log.means.items()),
        "first_means": list(log.first_means.items()),
    }


def loaded_run(saved: Mapping[str, Any]) -> tuple[Progress, TaskLog]:
    progress = Progress(
        steps=saved["steps"],
        k=saved["k"],
        listed=tuple(saved["listed"]),
        task_states={task: TaskState(*state) for task, state in saved["task_states"]},
        coefficients=dict(saved["coefficients"]),
        step_factor=saved["step_factor"],
        stalls=saved["stalls"],
        has_double_backward=saved["has_double_backward"],
    )
    means = {name: (mean, count) for name, (mean, count) in saved["means"]}
    return progress, TaskLog(means, dict(saved["first_means"]))
