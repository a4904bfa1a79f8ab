"""The life cycle that all the optimizers share, as a user sees it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, TypeVar, overload

from torch._compile import _disable_dynamo
from torch.amp.grad_scaler import GradScaler
from torch.distributed import ProcessGroup
from torch.optim.optimizer import Optimizer, ParamsT

from torchmoo._autodiff.graph import allow_repeated_compiled_backward
from torchmoo._autodiff.losses import LossesLike, read_losses
from torchmoo._autodiff.ranks import Ranks
from torchmoo._optim import checkpoint
from torchmoo._optim.groups import SHARED_OPTIONS, check_groups, check_new_group, drop_repeats
from torchmoo._optim.method import Method
from torchmoo._optim.parts import full_precision, restored_afterwards
from torchmoo._optim.pending import Accumulator
from torchmoo._optim.progress import Progress
from torchmoo._optim.stats import StepRecord
from torchmoo._optim.stepping import take_step
from torchmoo._options import Preference, check_ranges, plain, preference_vector

T = TypeVar("T")


class MultiTaskOptimizer(Optimizer):
    """An optimizer whose `backward` takes one loss for each task."""

    _method_type: ClassVar[type[Method]]
    _last_step: StepRecord | None

    def __init__(
        self, params: ParamsT, process_group: ProcessGroup | None, **defaults: Any
    ) -> None:
        self._progress = Progress()
        self._start(Ranks(process_group))
        defaults = {name: plain(value) for name, value in defaults.items()}
        check_ranges(defaults)
        super().__init__(params, defaults)

    @_disable_dynamo
    def backward(
        self, losses: LossesLike, *, scaler: GradScaler | None = None, retain_graph: bool = False
    ) -> None:
        """Add the tasks' gradients to those gathered so far, and set `.grad` to their combination.

        Args:
            losses: a sequence of scalars, a 1-D tensor, or a dict of named scalars. ``None``
                marks a task that is absent from this batch.
            scaler: the `GradScaler`, if there is one. Pass the losses unscaled.
            retain_graph: keep the graph for another backward pass.
        """
        self._refuse_inside_iterate("backward")
        accumulator = self._accumulator
        if accumulator.trial is not None:
            accumulator.trial.append(read_losses(losses).detached())
            return
        method = self._method()
        if method.backtracks and scaler is not None and scaler.is_enabled():
            raise ValueError("backtracking needs a closure, which a GradScaler cannot run.")
        with full_precision(method.params):
            accumulator.add(losses, method, scaler=scaler, retain_graph=retain_graph)

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], T]) -> T: ...

    @_disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Apply `.grad`.

        Args:
            closure: a function that returns the losses, or calls `backward` itself.

        Returns:
            What the closure returned.
        """
        self._refuse_inside_iterate("step")
        returned, taken = take_step(self._method(), self._accumulator, closure, self.backward)
        if taken is not None:
            self._progress, self._last_step = taken
        return returned

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Forget the gathered gradients, and clear `.grad`."""
        self._accumulator.clear()
        super().zero_grad(set_to_none)

    @contextmanager
    def iterate(self) -> Iterator[None]:
        """Inside, the parameters hold the paper's iterate x in place of the look-ahead point y."""
        accumulator = self._accumulator
        nested = accumulator.showing_iterate
        method = self._method()
        ahead = method.momenta() if method.looks_ahead and not nested else {}
        with restored_afterwards([method.params[index] for index in ahead]):
            for index, momentum in ahead.items():
                method.params[index].data.sub_(momentum)
            accumulator.showing_iterate = True
            try:
                yield
            finally:
                accumulator.showing_iterate = nested

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """Inside, `backward` only gathers: it neither talks to other ranks nor chooses weights.

        Use it for every call of a step but the last.
        """
        accumulator = self._accumulator
        before, accumulator.synchronize = accumulator.synchronize, False
        try:
            yield
        finally:
            accumulator.synchronize = before

    def stats(self) -> dict[str, float]:
        """The last step's figures, as a flat dict for a logger; empty before the first step."""
        return {} if self._last_step is None else self._last_step.as_stats()

    @property
    def preference(self) -> Preference:
        """How much each task matters. It may be assigned between steps."""
        preference: Preference = self.param_groups[0]["preference"]
        return preference

    @preference.setter
    def preference(self, preference: Preference) -> None:
        check_ranges({"preference": preference})
        if self._progress.tasks:
            preference_vector(preference, self._progress.tasks)
        shared = plain(preference)
        for group in self.param_groups:
            group["preference"] = shared

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups and isinstance(param_group, dict):
            first = self.param_groups[0]
            param_group = {**{n: first[n] for n in SHARED_OPTIONS if n in first}, **param_group}
        super().add_param_group(param_group)
        try:
            group = self.param_groups[-1]
            group.update({name: plain(group[name]) for name in self.defaults})
            drop_repeats(group)
            check_new_group(group, self.defaults)
            self._check(self.param_groups)
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        header = checkpoint.header(self, self._method_type.name, self._progress)
        return {**super().state_dict(), **header}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._refuse_inside_iterate("load_state_dict")
        progress = checkpoint.read_progress(self, self._method_type.name, state_dict)
        self._check(state_dict["param_groups"])
        super().load_state_dict(state_dict)
        checkpoint.restore_precision(self, state_dict)
        self._accumulator.clear()
        self._progress, self._last_step = progress, None

    def __getstate__(self) -> dict[str, Any]:
        ours = {"_progress": self._progress, "_ranks": self._accumulator.ranks}
        return {**super().__getstate__(), **ours}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_ranks" in state:  # load_state_dict comes this way too, without it
            self._start(state.pop("_ranks"))
        super().__setstate__(state)

    def _start(self, ranks: Ranks) -> None:
        allow_repeated_compiled_backward()
        self._accumulator = Accumulator(ranks)
        self._last_step = None

    def _method(self) -> Method:
        """The method as it stands now: schedulers and users edit the groups at any time."""
        self._check(self.param_groups)
        return self._method_type(self.param_groups, self.state, self._progress)

    def _check(self, groups: list[dict[str, Any]]) -> None:
        check_groups(groups, self.defaults, self._method_type.solvers, self._method_type.check)

    def _refuse_inside_iterate(self, call: str) -> None:
        if self._accumulator.showing_iterate:
            raise RuntimeError(
                f"{call}() was called inside `with optimizer.iterate():`, where the parameters "
                "are only on show. Call it after the block."
            )
