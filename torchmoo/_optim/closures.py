"""Run the closure of `step`: plainly, in forward mode, or again for a trial point."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmoo._autodiff.forward import carrying
from torchmoo._autodiff.losses import Losses, Tasks, check_same_tasks, read_losses
from torchmoo._autodiff.replay import Buffers, Snapshot
from torchmoo._autodiff.vectors import Vectors
from torchmoo._optim.grads import GradWatch, any_nonzero, misplaced_backward
from torchmoo._optim.pending import Accumulator


class Outcome(NamedTuple):
    returned: Any
    forward_mode_failed: bool = False


class Closure:
    """A closure that returns the losses, calls `backward` itself, or (Lightning's) does neither."""

    def __init__(
        self,
        function: Callable[[], Any],
        backward: Callable[[Any], None],
        accumulator: Accumulator,
        params: Sequence[Tensor],
    ) -> None:
        self._function = function
        self._backward = backward
        self._accumulator = accumulator
        self._params = params

    def run(self) -> Outcome:
        """Gather the closure's gradients. If it fails, none of them are kept."""
        accumulator = self._accumulator
        earlier = accumulator.current()
        grads = GradWatch(self._params)

        def called_backward() -> bool:
            now = accumulator.pending
            return now is not None and (earlier is None or now.grads is not earlier.grads)

        accumulator.in_closure = True
        try:
            with accumulator.ranks.reporting_errors():
                with torch.enable_grad():
                    returned = self._function()
                if not called_backward():
                    if any_nonzero(grads.edited()) and accumulator.current() is None:
                        raise misplaced_backward()
                    if returned is not None:
                        self._backward(returned)
                        return Outcome(returned)
            accumulator.ranks.gather(None)  # hear of an error that came after backward
        except BaseException:
            if called_backward():
                accumulator.discard(self._params)
            raise
        finally:
            accumulator.in_closure = False
        return Outcome(returned)

    def run_in_forward_mode(self, momenta: Vectors) -> Outcome:
        """Run with G u carried along; if some layer cannot do that, undo it all and run again."""
        start = Snapshot(self._params, Buffers())
        try:
            with start.buffers.watching(), ExitStack() as forward_mode:
                forward_mode.enter_context(carrying(self._params, momenta))
                self._accumulator.forward_mode = forward_mode
                return self.run()
        except RuntimeError:  # torch has no one error for this; the user's own will recur
            start.restore()
        finally:
            self._accumulator.forward_mode = None
        torch.clear_autocast_cache()
        return Outcome(self.run().returned, forward_mode_failed=True)

    def measure(self, tasks: Tasks) -> tuple[Tensor, float]:
        """The losses where the parameters are now, and the precision of their type."""
        accumulator = self._accumulator
        calls: list[Losses] = []
        torch.clear_autocast_cache()  # its casts are of the parameters as they were
        with accumulator.ranks.reporting_errors():
            accumulator.trial = calls
            try:
                with torch.enable_grad():
                    returned = self._function()
            finally:
                accumulator.trial = None
            calls = calls or [read_losses(returned)]
            for call in calls:
                check_same_tasks(tasks, call.tasks)
        values = torch.stack([call.values() for call in calls]).sum(0)
        types = [loss.dtype for call in calls for loss in call.scalars.values()]
        eps = max((torch.finfo(dtype).eps for dtype in types), default=0.0)
        by_rank, precisions = zip(*accumulator.ranks.gather((values.tolist(), eps)), strict=True)
        return torch.tensor(by_rank, dtype=torch.float64).mean(0), max(precisions)
