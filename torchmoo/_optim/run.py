"""All that changes in an optimizer, apart from torch's own `state` and `param_groups`."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor, nn

from torchmoo._autodiff.losses import ByTask, Losses, check_same_form
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.routes import tangents_of
from torchmoo._autodiff.stored import StoredRows
from torchmoo._autodiff.vectors import Array, Vectors
from torchmoo._balance.loss_weighting import LossWeighting
from torchmoo._balance.optimizers import OriginalParams
from torchmoo._balance.step import Step
from torchmoo._optim.choice import Choice
from torchmoo._optim.state import Draft, Group, State
from torchmoo._options import Weighting, check_auto

if TYPE_CHECKING:
    from torchmoo._optim.backward import Gathered


class Finished(NamedTuple):
    """What the calls of `backward` or `combine` leave for `step`."""

    choice: Choice
    losses: ByTask | None  # None if the loss weighting has taken in the step already
    gradient: Vectors | None  # None for a probe, which moves nothing
    factor: float  # that the step is to multiply the gradient by


class Run:
    """Lightning calls an optimizer through a proxy, on which an assigned attribute is lost.

    So everything that is assigned lives in this object, which the two share.
    """

    draft: Draft  # of the pending step

    def __init__(self, ranks: Ranks, weighting: Weighting | None) -> None:
        self.ranks, self.custom_weighting = ranks, weighting
        self.state, self.loss_weighting = State(), LossWeighting()
        self.warn_once = self.loss_weighting.notices.warn_once
        self.pending: Gathered | Step | None = None  # the calls since the last step
        self.last: tuple[Choice, dict[str, float]] | None = None  # the last step, for `stats`
        self.originals = OriginalParams()
        self.calls = 0  # that have added gradients, ever
        self.checked: list[object] = []  # the options as they were at the last check
        self.spare_rows: list[StoredRows] = []  # memory for G, from step to step
        self.modules: list[nn.Module] | None = None  # for replays of compiled code

        self.synchronize = True
        self.in_closure = False
        self.combines = False  # the user has called `combine`
        self.showing_iterate = False
        self.forward_mode: ExitStack | None = None  # open while parameters carry tangents
        self.trial: list[Losses] | None = None  # while backtracking, losses only land here

    def current(self) -> "Gathered | Step | None":
        """The pending step, unless its gradients are gone. A model's `zero_grad` tells nobody."""
        if self.pending is not None and self.pending.was_cleared():
            self.clear()
        return self.pending

    def check(self, losses: Losses, options: Group) -> None:
        balance = self.loss_weighting.balance
        check_auto(options["normalize"], goals=balance.named, limits=balance.limits.given)
        check_same_form(self.state.tasks, losses.listed)
        self.loss_weighting.check(losses, options["preference"])

    def clear(self) -> None:
        if self.trial is not None:
            self.trial.clear()
        elif self.pending is not None:
            self.pending.close()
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
        tangents = tangents_of(losses)
        self.forward_mode.close()
        self.forward_mode = None
        return tangents


def backward_and_combine_error() -> RuntimeError:
    return RuntimeError(
        "optimizer.backward and optimizer.combine were both used in this step, and each would "
        "choose weights without the other's gradients. Use one of them, or call zero_grad()."
    )
