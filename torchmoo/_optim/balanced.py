"""`AdamAccG.combine` on the main road: what a `Balancer` does, and then our update."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchmoo._autodiff.losses import ByTask, Losses, not_finite
from torchmoo._balance.gradient import norms_by_copies
from torchmoo._balance.one_pass import Step
from torchmoo._method.method import Choice, Progress
from torchmoo._optim.grads import read_grads
from torchmoo._optim.run import Finished, NewMethod, Run, mixed_ways


def in_one_pass(
    run: Run, params: list[Tensor], options: Mapping[str, Any], losses: Losses, incoming: Tensor
) -> ByTask:
    """A call's coefficients."""
    if not isinstance(pending := run.pending, Balanced):
        if run.current() is not None:
            raise mixed_ways()
        step = Step(run.rule, params, run.ranks.beside(params))
        step.begin(losses, options["preference"], options["measure_every"])
        run.pending = pending = Balanced(step, run.progress)
    return pending.step.add(losses, incoming, options["preference"])


class Balanced:
    """The `Pending` of the main road."""

    def __init__(self, step: Step, progress: Progress) -> None:
        self.step, self._progress = step, progress
        self.listed, self.routes = progress.tasks, progress.routes

    def was_cleared(self) -> bool:
        return self.step.was_cleared()

    def finish(self, new_method: NewMethod) -> Finished:
        method = new_method(self._progress)
        step, gradient = self.step, read_grads(self.step.params)
        outcome = step.finish(norms_by_copies(step.params, gradient, step.ranks.size))
        if not math.isfinite(outcome.square):
            with step.ranks.in_agreement():
                raise not_finite(outcome.faults)
        self.listed, losses = outcome.listed, outcome.losses
        choice = Choice(
            coefficients={},  # the rule has them
            weights=dict.fromkeys(losses, 1 / (len(losses) or 1)),
            norms={task: reading.norm for task, reading in outcome.readings.items()},
            readings=outcome.readings,
        )
        return Finished(method, choice, losses, gradient, method.review(losses, outcome.square))

    def release(self) -> None:
        self.step.calls.clear()
