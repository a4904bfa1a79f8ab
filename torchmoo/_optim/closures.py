"""Run the closure of `step`: as it is, in forward mode, or again for a trial point."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmoo._autodiff import internals
from torchmoo._autodiff.losses import ByTask, Losses, Tasks, add_by_task, join_tasks, read_losses
from torchmoo._autodiff.replay import Snapshot, owners
from torchmoo._autodiff.routes import FORWARD_MODE, give_tangents, is_out_of_memory
from torchmoo._optim.grads import foreign_gradients_error, has_unspent
from torchmoo._optim.run import Run
from torchmoo._optim.state import MOMENTUM, Draft
from torchmoo._optim.weighting import wants_rates_alone


class Closure:
    """A closure that returns the losses, makes the gradients itself, or does neither."""

    def __init__(
        self, function: Callable[[], Any], backward: Callable[[Any], None], run: Run, draft: Draft
    ) -> None:
        self._function, self._backward, self._draft = function, backward, draft
        self._run, self._params = run, draft.space.params

    def __call__(self) -> Any:
        """Gather the closure's gradients, with G u carried along where that pays."""
        run, draft, routes = self._run, self._draft, self._draft.state.routes
        if (
            wants_rates_alone(draft)
            and not (run.combines or draft.is_periodic or draft.space.sharded)
            and not (routes.accumulates or FORWARD_MODE in routes.ruled_out)
            and run.current() is None
            and (momentum := draft.state_tensors(MOMENTUM))
        ):
            start = self.snapshot()
            try:
                with start.buffers.watching(), ExitStack() as run.forward_mode:
                    run.forward_mode.enter_context(forward_ad.dual_level())
                    give_tangents(self._params, momentum)
                    return self.run_once()
            except RuntimeError as error:  # torch has no one error for this; a user's will recur
                is_ruled_out = not is_out_of_memory(error)
                start.restore()
            finally:
                run.forward_mode = None
            torch.clear_autocast_cache()
            returned = self.run_once()
            if is_ruled_out and run.pending is not None:
                run.draft.state.routes = run.draft.state.routes.without(FORWARD_MODE)
            return returned
        return self.run_once()

    def run_once(self) -> Any:
        """If the closure fails after making gradients, none of the step's are kept."""
        run, calls = self._run, self._run.calls
        run.in_closure = True
        try:
            return internals.around_users_closure(self._function, self._with_gradients)()
        except BaseException:
            if run.calls != calls:
                run.discard(self._params)
            raise
        finally:
            run.in_closure = False

    def snapshot(self) -> Snapshot:
        run = self._run
        if run.modules is None and internals.anything_is_compiled():
            run.modules = owners(self._params)
        return Snapshot(self._params, run.modules or ())

    def measure(self, listed: Tasks) -> tuple[ByTask, float]:
        """The losses where the parameters are now, and the precision of their type."""
        run = self._run
        calls: list[Losses] = []
        torch.clear_autocast_cache()  # its casts are of the parameters as they were
        with self._telling_ranks():
            run.trial = calls
            try:
                returned = internals.users_closure(self._function)()
            finally:
                run.trial = None
            calls = calls or [read_losses(returned)]
            join_tasks(listed, *(call.listed for call in calls))
        types = [loss.dtype for call in calls for loss in call.scalars.values()]
        eps = max((torch.finfo(dtype).eps for dtype in types), default=0.0)
        mine = add_by_task(call.values() for call in calls)
        by_rank, precisions = zip(*run.ranks.gather((mine, eps)), strict=True)
        return add_by_task(by_rank, run.ranks.size), max(precisions)

    def _with_gradients(self, function: Callable[[], Any]) -> Any:
        run, calls = self._run, self._run.calls
        with self._telling_ranks():
            returned = function()
            if run.calls == calls and returned is not None:
                if isinstance(returned, Tensor) and not returned.ndim and has_unspent(self._params):
                    raise foreign_gradients_error()
                self._backward(returned)
                return returned
        run.ranks.gather(None)  # hear of an error that came after the gradients
        return returned

    @contextmanager
    def _telling_ranks(self) -> Iterator[None]:
        ranks = self._run.ranks
        before = internals.collectives_so_far(ranks.group) if ranks.size > 1 else None
        with ranks.reporting_errors(), torch.enable_grad():
            try:
                yield
            except Exception:
                # The other ranks will hear nothing until their forward pass has begun.
                if before is not None and before == internals.collectives_so_far(ranks.group):
                    internals.join_buffer_broadcast(self._params)
                raise
