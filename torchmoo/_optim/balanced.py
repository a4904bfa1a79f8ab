"""`AdamAccG.combine` in one backward pass: what a `Balancer` does, and then our update."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchmoo._autodiff.losses import ByTask, Losses, not_finite
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.vectors import Vectors, norm
from torchmoo._balance.gradient import norms_by_copies
from torchmoo._balance.ledger import faults
from torchmoo._balance.limits import OTHERS
from torchmoo._balance.one_pass import Step
from torchmoo._method.method import Choice
from torchmoo._optim.grads import read_grads
from torchmoo._optim.run import Finished, NewMethod, Run, mixed_ways


def in_one_pass(
    run: Run, params: list[Tensor], options: Mapping[str, Any], losses: Losses, incoming: Tensor
) -> ByTask:
    """A call's coefficients."""
    preference = run.weights.relative(options["preference"], losses.listed)
    if not isinstance(pending := run.pending, Balanced):
        if run.current() is not None:
            raise mixed_ways()
        step = Step(run.weights.rule, params, run.ranks.beside(params))
        step.choose_probe(losses, preference, options["measure_every"])
        run.pending = pending = Balanced(step, run)
    return pending.step.add(losses, incoming, preference)


class Balanced:
    """The `Pending` of a step with one backward pass."""

    def __init__(self, step: Step, run: Run) -> None:
        self.step, self._run = step, run
        self.listed, self.routes = run.progress.tasks, run.progress.routes

    def was_cleared(self) -> bool:
        return self.step.was_cleared()

    def finish(self, new_method: NewMethod) -> Finished:
        step, weights, method = self.step, self._run.weights, new_method(self._run.progress)
        gradient, options = read_grads(step.params), method.setup.options
        # The clip needs this one number on the host, and so does the error in the same step.
        length = _norm(gradient, method.setup.space)
        if not math.isfinite(square := length * length):
            with step.ranks.in_agreement():
                raise not_finite(faults(step.calls))
        factor = method.review({}, square) if step.probed is None else 0.0
        read = weights.finish(step, options["preference"], [options], options["measure_every"])
        present = read.losses[-1] if read else {t for call in step.calls for t in call.present}
        self.listed = weights.rule.listed
        choice = Choice(
            coefficients={},  # the rule has them
            weights=dict.fromkeys(present, 1 / (len(present) or 1)),
            norms={step.probed: read.norm} if read and step.probed not in (None, OTHERS) else {},
        )
        return Finished(method, choice, None, gradient if step.probed is None else None, factor)

    def release(self) -> None:
        self.step.close()


def _norm(gradient: Vectors, space: Space) -> float:
    """Only shards need an exchange, since replicas hold the same gradient."""
    if not space.sharded:
        return norm(gradient.values())
    mine = norm(norms_by_copies(space.params, gradient, space.ranks.size))
    return math.hypot(*space.ranks.gather(mine))
