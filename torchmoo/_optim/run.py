"""All that changes in an optimizer, apart from torch's own `state` and `param_groups`."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Protocol, TypeAlias

from torch import nn

from torchmoo._autodiff.losses import Losses, Tasks
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.routes import Routes, carried
from torchmoo._autodiff.stored import Workspace
from torchmoo._autodiff.vectors import Array, Vectors
from torchmoo._method.method import Choice, Method, Progress
from torchmoo._method.setup import Weighting
from torchmoo._optim.stats import StepRecord

NewMethod: TypeAlias = Callable[[Progress], Method]


class Pending(Protocol):
    """What the calls to `backward` or to `combine` have left for `step`."""

    method: Method
    listed: Tasks
    routes: Routes

    def was_cleared(self) -> bool:
        """Whether its gradients are gone. A model's `zero_grad` tells no optimizer."""

    def finish(self) -> tuple[Choice, Vectors]:
        """Check and return the gradient to step along."""

    def release(self) -> None: ...


class Run:
    """Lightning calls an optimizer through a proxy, on which an assigned attribute is lost.

    This object is shared between them.
    """

    def __init__(self, ranks: Ranks, weighting: Weighting | None, progress: Progress) -> None:
        self.ranks, self.weighting, self.progress = ranks, weighting, progress
        self.record: StepRecord | None = None
        self.pending: Pending | None = None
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
        self._warned: set[str] = set()

    def current(self) -> Pending | None:
        if self.pending is not None and self.pending.was_cleared():
            self.clear()
        return self.pending

    def clear(self) -> None:
        if self.trial is not None:
            self.trial.clear()
        elif self.pending is not None:
            self.pending.release()
            self.pending = None

    def discard(self) -> None:
        """Clear, and take back the `.grad` that went with it."""
        if self.pending is not None:
            for param in self.pending.method.setup.space.params:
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

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            warnings.warn(f"torchmoo: {message}", stacklevel=2)
            self._warned.add(message)


def mixed_ways() -> RuntimeError:
    return RuntimeError(
        "optimizer.backward and optimizer.combine were both used in this step, and each would "
        "choose weights without the other's gradients. Use one of them, or call zero_grad()."
    )
