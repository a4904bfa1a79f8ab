"""Run the closure of `step`: as it is, in forward mode, or again for a trial point."""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchmoo._autodiff import internals, routes
from torchmoo._autodiff.graph import precision_behind
from torchmoo._autodiff.jacobian import FEW_TASKS
from torchmoo._autodiff.losses import ByTask, Losses, Tasks, add_by_task, join_tasks, read_losses
from torchmoo._autodiff.references import named_by
from torchmoo._autodiff.replay import Snapshot
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.vectors import Array, Vectors
from torchmoo._optim.grads import foreign_gradients_error, has_unspent
from torchmoo._optim.pending import Pending
from torchmoo._optim.pipeline import Progress


@dataclass
class KnownModules:
    """Those that closures have been seen to run. Hooks do not see into compiled code."""

    modules: set[nn.Module] = field(default_factory=set)
    params: set[int] = field(default_factory=set)  # that those closures used, by position


class Closure:
    """A function that returns the losses, makes the gradients itself, or does neither.

    Args:
        backward: the optimizer's, for losses that the function returns.
    """

    def __init__(
        self,
        function: Callable[[], Any],
        backward: Callable[[Any], None],
        pending: Pending,
        space: Space,
        known: KnownModules,
    ) -> None:
        self._function, self._backward, self._space = function, backward, space
        self.pending, self._known = pending, known
        self.trial: list[tuple[Losses, float]] | None = None  # in a replay, what `take` has got
        self._forward_mode: ExitStack | None = None  # open while the parameters carry tangents

    def __call__(self) -> Any:
        """Gather the gradients. If it fails after making some, none of the step's are kept."""
        count = self.pending.count
        try:
            return internals.around_users_closure(self._function, self._with_gradients)()
        except BaseException:
            if self.pending.count != count:
                self.pending.discard(self._space.params)
            raise

    def with_rates(self, u: Vectors, progress: Progress) -> Any:
        """The same, by a route to G u whose cost ignores the number of tasks."""
        ruled_out = progress.routes.ruled_out
        is_open = not {routes.FORWARD_MODE, routes.DOUBLE_BACKWARD}.issubset(ruled_out)
        with ExitStack() as settings:
            if is_open and len(progress.tasks) > FEW_TASKS:  # fused attention has neither route
                settings.enter_context(sdpa_kernel(SDPBackend.MATH))
            if routes.FORWARD_MODE in ruled_out:
                return self()
            start = self.snapshot()
            try:
                with self.finding_modules(start, u), ExitStack() as self._forward_mode:
                    self._forward_mode.enter_context(forward_ad.dual_level())
                    routes.give_tangents(self._space.params, u)
                    return self()
            except RuntimeError as error:  # torch has no one error for this; a user's will recur
                is_out_of_memory = routes.is_out_of_memory(error)
                start.restore()
            finally:
                self._forward_mode = None
            if is_out_of_memory:
                settings.close()
            torch.clear_autocast_cache()
            returned = self()
        if not is_out_of_memory and (calls := self.pending.calls) is not None:
            without = calls.progress.routes.without(routes.FORWARD_MODE)
            calls.progress = calls.progress._replace(routes=without)
        return returned

    def leave_forward_mode(self, losses: Losses) -> Array | None:
        """Collect G u, before a backward pass would be differentiated forward as well."""
        if self._forward_mode is None:
            return None
        tangents = routes.tangents_of(losses)
        self._forward_mode.close()
        self._forward_mode = None
        return tangents

    def snapshot(self) -> Snapshot:
        return Snapshot(self._space.params, self._known.modules)

    def may_hide_modules(self, params: Collection[int]) -> bool:
        """Whether compiled code may run modules of these parameters that are not known yet."""
        return not self._known.params.issuperset(params) and internals.anything_is_compiled()

    @contextmanager
    def finding_modules(self, snapshot: Snapshot, params: Collection[int]) -> Iterator[None]:
        """Add the modules that run to a snapshot. To find new ones, nothing runs compiled."""
        is_search = self.may_hide_modules(params)
        stance = torch.compiler.set_stance("force_eager") if is_search else nullcontext()
        with stance, snapshot.buffers.watching():
            yield
        if is_search:
            self._known.modules.update(snapshot.buffers.saved)
            self._known.params.update(params)

    def replay(self, listed: Tasks) -> tuple[ByTask, float]:
        """The losses where the parameters are now, and the precision of their arithmetic."""
        calls: list[tuple[Losses, float]] = []
        torch.clear_autocast_cache()  # its casts are of the parameters as they were
        with self._telling_ranks():
            self.trial = calls
            try:
                returned = internals.users_closure(self._function)()
                if not calls:
                    self.take(returned)
            finally:
                self.trial = None
            join_tasks(listed, *(losses.listed for losses, _ in calls))
        mine, ranks = add_by_task(losses.values() for losses, _ in calls), self._space.ranks
        eps = max(eps for _, eps in calls)
        by_rank, precisions = zip(*ranks.gather((mine, eps)), strict=True)
        return add_by_task(by_rank, ranks.size), max(precisions)

    def take(self, given: object) -> None:
        """In a replay this stands in for the optimizer's `backward`."""
        losses = read_losses(given)
        assert self.trial is not None
        self.trial.append((losses.detached(), precision_behind(losses.scalars.values())))

    def _with_gradients(self, function: Callable[[], Any]) -> Any:
        count, params = self.pending.count, self._space.params
        with self._telling_ranks():
            returned = function()
            if self.pending.count == count and returned is not None:
                if isinstance(returned, Tensor) and not returned.ndim and has_unspent(params):
                    raise foreign_gradients_error()
                self._backward(returned)
                return returned
        self._space.ranks.gather(None)  # hear of an error that came after the gradients
        return returned

    @contextmanager
    def _telling_ranks(self) -> Iterator[None]:
        ranks = self._space.ranks
        before = internals.collectives_so_far(ranks.group) if ranks.size > 1 else None
        try:
            with torch.enable_grad():
                yield
        except Exception as error:
            # The other ranks will hear nothing until their forward pass has begun.
            if before is not None and before == internals.collectives_so_far(ranks.group):
                ours = set(self._space.params)
                for model in named_by(self._function, nn.parallel.DistributedDataParallel):
                    if not ours.isdisjoint(model.parameters()):
                        internals.join_buffer_broadcast(model)
            ranks.report(error)
            raise
