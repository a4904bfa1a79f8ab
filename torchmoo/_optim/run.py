"""All that changes in an optimizer, apart from torch's own `state` and `param_groups`."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple, Protocol, TypeAlias

from torch import Tensor, nn

from torchmoo._autodiff.losses import ByTask, Losses, Tasks, check_same_form
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.routes import Routes, carried
from torchmoo._autodiff.stored import Workspace
from torchmoo._autodiff.vectors import Array, Vectors
from torchmoo._balance.masters import Originals
from torchmoo._balance.weights import Weights
from torchmoo._method.method import Choice, Method, Progress
from torchmoo._method.setup import Group, Weighting
from torchmoo._optim.stats import StepRecord
from torchmoo._options import check_auto

NewMethod: TypeAlias = Callable[[Progress], Method]


class Finished(NamedTuple):
    method: Method  # by the options as they are at the step
    choice: Choice
    losses: ByTask | None  # None if the rule has taken in the step already
    gradient: Vectors | None  # None for a probe, which moves nothing
    factor: float  # that the step is to multiply the gradient by


class Pending(Protocol):
    """What the calls to `backward` or to `combine` have left for `step`."""

    listed: Tasks
    routes: Routes

    def was_cleared(self) -> bool:
        """Whether its gradients are gone. A model's `zero_grad` tells no optimizer."""

    def finish(self, new_method: NewMethod) -> Finished:
        """Check and return the gradient to step along."""

    def release(self) -> None: ...


class Run:
    """Lightning calls an optimizer through a proxy, on which an assigned attribute is lost.

    This object is shared between them.
    """

    def __init__(self, ranks: Ranks, weighting: Weighting | None) -> None:
        self.ranks, self.weighting = ranks, weighting
        self.progress, self.weights = Progress(), Weights()
        self.record: StepRecord | None = None
        self.pending: Pending | None = None
        self.originals = Originals()
        self.calls = 0  # that have added gradients, ever
        self.checked: list[object] = []  # the options as they were at the last check
        self.workspace = Workspace()
        self.modules: list[nn.Module] | None = None  # for replays of compiled code

        self.synchronize = True
        self.in_closure = False
        self.combines = False  # the user has called `combine`
        self.showing_iterate = False
        self.forward_mode: ExitStack | None = None  # open while parameters carry tangents
        self.trial: list[Losses] | None = None  # while backtracking, losses only land here
        self.warn_once = self.weights.notices.warn_once

    def current(self) -> Pending | None:
        if self.pending is not None and self.pending.was_cleared():
            self.clear()
        return self.pending

    def check(self, losses: Losses, options: Group) -> None:
        rule = self.weights.rule
        check_auto(options["normalize"], goals=rule.named, limits=rule.limits.given)
        check_same_form(self.progress.tasks, losses.listed)
        self.weights.check(losses, options["preference"])

    def clear(self) -> None:
        if self.trial is not None:
            self.trial.clear()
        elif self.pending is not None:
            self.pending.release()
            self.pending = None

    def discard(self, params: Sequence[Tensor]) -> None:
        """Clear, and take back the `.grad` that went with it."""
        if self.pending is not None:
            for param in params:
                param.grad = None
        self.clear()

    def leave_forward_mode(self, losses: Losses) -> Array | None:
        """Collect G u, before a backward pass would be differentiated forward as well."""
        if self.forward_mode is None:
            return None
        tangents = carried(losses)
        self.forward_mode.close()
        self.forward_mode = None
        return tangents


def mixed_ways() -> RuntimeError:
    return RuntimeError(
        "optimizer.backward and optimizer.combine were both used in this step, and each would "
        "choose weights without the other's gradients. Use one of them, or call zero_grad()."
    )
