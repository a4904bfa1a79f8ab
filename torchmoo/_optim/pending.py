"""The calls of `backward` or `combine` since the last step."""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor

from torchmoo._optim.pipeline import Finished, Progress


class Calls(Protocol):
    progress: Progress  # as it will be if the step is taken

    def was_cleared(self) -> bool:
        """Whether their gradients are gone. A model's `zero_grad` tells nobody."""

    def finish(self) -> Finished:
        """Hand the step over to the update, or raise if it must not be taken."""

    def close(self) -> None:
        """Let go of graphs, hooks and memory."""


class Pending:
    def __init__(self) -> None:
        self.calls: Calls | None = None
        self.count = 0  # of the calls that have added gradients, ever

    def current(self) -> Calls | None:
        if self.calls is not None and self.calls.was_cleared():
            self.clear()
        return self.calls

    def clear(self) -> None:
        calls, self.calls = self.calls, None
        if calls is not None:
            calls.close()

    def discard(self, params: Sequence[Tensor]) -> None:
        """Clear, and take back the `.grad` that went with the calls."""
        for param in params if self.calls is not None else ():
            param.grad = None
        self.clear()

    def refuse_the_other_way(self) -> None:
        if self.current() is not None:
            raise RuntimeError(
                "optimizer.backward and optimizer.combine were both used in this step, and each "
                "would choose weights without the other's gradients. Use one of them, or call "
                "zero_grad()."
            )
