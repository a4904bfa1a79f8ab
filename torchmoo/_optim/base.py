"""What all our optimizers share: torch's protocol of groups, closures, checkpoints and pickles."""

import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar, overload

import torch
from torch import Tensor
from torch.amp.grad_scaler import GradScaler
from torch.distributed import ProcessGroup
from torch.optim.optimizer import Optimizer, ParamsT

from torchmoo._basics import torch_private
from torchmoo._basics.losses import LossesLike
from torchmoo._basics.modes import refuse_capture
from torchmoo._basics.ranks import Ranks
from torchmoo._basics.tensors import Vectors, local, working_dtype
from torchmoo._checkpoint import current as checkpoint
from torchmoo._errors import WarnOnce
from torchmoo._optim import grads, groups
from torchmoo._optim.groups import Group
from torchmoo._optim.replay import restored_afterwards
from torchmoo._optim.sharded import space_of
from torchmoo._optim.space import Space
from torchmoo._options import GoalsLike, Preference, check_ranges
from torchmoo._report import Report

T = TypeVar("T")

MOMENTUM = "momentum_buffer"  # SGD's own name for it.
_PART = 1 << 19  # So many entries stay in a CPU's cache through the several passes of an update.


@dataclass
class Status:
    """The optimizer's attributes that change.

    Lightning calls an optimizer through a proxy, on which an assigned attribute would be lost. So
    they live in an object that the two share.
    """

    ranks: Ranks
    warn_once: WarnOnce = field(default_factory=WarnOnce)
    calls: int = 0  # Of `backward` and `combine`, ever.
    space: Space | None = None
    checked: list[object] = field(default_factory=list)  # The groups' entries that it was made for.
    last_step: dict[str, float] = field(default_factory=dict)  # Its momentum and step size.
    versions: list[int] = field(default_factory=list)  # Of the parameters, after that step.
    shows_iterate: bool = False


class MultiTaskOptimizer(Optimizer):
    """The base class of our optimizers, which take one loss for each task.

    Use it in type annotations and with `isinstance`. It is not meant to be built directly.

    Attributes:
        goals: the losses that are tasks. It may be assigned between steps.
        preference: how much each loss matters. It may be assigned between steps.
    """

    _method: ClassVar[str]  # Its name in checkpoints, also of subclasses and proxies.
    _buffers: ClassVar[tuple[str, ...]] = (MOMENTUM,)  # The tensors in each parameter's state.
    _looks_ahead: ClassVar[bool] = False  # The parameters hold y, and not the iterate x.

    def __init__(
        self, params: ParamsT, defaults: Mapping[str, Any], process_group: ProcessGroup | None
    ) -> None:
        self._status = Status(Ranks(process_group))
        options = groups.plain_options(defaults)
        check_ranges(options)
        super().__init__(params, options)
        self.param_groups[0][checkpoint.KEY] = ""  # Some loaders fill only keys that they find.

    def backward(
        self, losses: LossesLike, *, scaler: GradScaler | None = None, retain_graph: bool = False
    ) -> None:
        """Add the method's combination of the tasks' gradients to `.grad`.

        A `.grad` that is untouched since the last step is dropped first.

        Args:
            losses: as for `combine`, but each must have a gradient.
            scaler: the `GradScaler`, if there is one. Pass the losses unscaled.
            retain_graph: keep the graph for another backward pass.
        """
        raise NotImplementedError

    def combine(self, losses: LossesLike) -> Tensor:
        """Return an ordinary loss to use in place of ``sum(losses)``.

        Its value is that sum, and its gradient is the method's combination of the tasks'.
        Without grad mode it is only the sum.

        Args:
            losses: a sequence of scalars, a 1-D tensor, or a dict of named scalars. ``None``, a
                constant zero or a name that is left out marks a task that is absent.
        """
        raise NotImplementedError

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], T]) -> T: ...

    @torch_private.never_compiled
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters along `.grad`. Without gradients it does nothing.

        Args:
            closure: a function that returns the losses, or makes the gradients itself.

        Returns:
            What the closure returned.
        """
        returned = None if closure is None else self._run_closure(closure)
        self._take_step(has_closure=closure is not None)
        return returned

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Forget the losses since the last step, and clear `.grad`."""
        self._forget_calls()
        if not set_to_none:
            super().zero_grad(set_to_none)
            return
        for group in self.param_groups:  # torch's profiling of this would show on a small model.
            for param in group["params"]:
                param.grad = None

    def no_sync(self) -> AbstractContextManager[None]:
        """A context in which `backward` only adds up: it needs no all-reduce and no weights.

        Use it for every call of a step but the last. `combine` goes with DDP's own `no_sync`.
        """
        raise NotImplementedError

    @contextmanager
    def iterate(self) -> Iterator[None]:
        """A context in which the parameters hold the iterate x, and not the look-ahead point y."""
        status = self._status
        space = space_of(self.param_groups, status.ranks)
        is_nested = status.shows_iterate
        momenta = self._momentum(space) if self._looks_ahead and not is_nested else {}
        versions = zip(status.versions, map(torch_private.version, space.params), strict=False)
        edited = {index for index, (then, now) in enumerate(versions) if then != now}
        edited &= momenta.keys()
        if edited:
            status.warn_once(
                f"{len(edited)} parameter(s) were changed after the last step, as by a clamp. "
                "Their momentum no longer leads back to an iterate, so iterate() leaves them as "
                "they are. For bounds that the method itself keeps, use torchmoo.minimize."
            )
        moved = [index for index in momenta if index not in edited]
        with restored_afterwards(space, [space.points[index] for index in moved]):
            for index in moved:
                space.points[index].data.sub_(momenta[index])
            try:
                status.shows_iterate = True
                yield
            finally:
                status.shows_iterate = is_nested

    def stats(self) -> dict[str, float]:
        """The last step's figures, as a flat dict for a logger; empty before the first step."""
        raise NotImplementedError

    def report(self) -> Report:
        """What the weighting has done. Print it, or take its `weights` or its `plot()`."""
        raise NotImplementedError

    @property
    def goals(self) -> GoalsLike:
        raise NotImplementedError

    @goals.setter
    def goals(self, goals: GoalsLike) -> None:
        raise NotImplementedError

    @property
    def preference(self) -> Preference:
        raise NotImplementedError

    @preference.setter
    def preference(self, preference: Preference) -> None:
        raise NotImplementedError

    # A step.

    def _take_step(self, *, has_closure: bool) -> None:
        raise NotImplementedError

    def _forget_calls(self) -> None:
        """Drop what `backward` and `combine` have gathered since the last step."""
        raise NotImplementedError

    def _run_closure(self, closure: Callable[[], Any]) -> Any:
        """If it fails after making gradients, none of the step's are kept."""
        self._checked_space("step")
        users_closure, call = torch_private.split_closure(closure)
        calls = self._status.calls

        def with_gradients() -> Any:
            with torch.enable_grad():
                returned = users_closure()
                if self._status.calls == calls and returned is not None:
                    self.backward(returned)
            return returned

        try:
            return call(with_gradients)
        except BaseException:
            if self._status.calls != calls:
                self.zero_grad()
            raise

    def _checked_space(self, call: str) -> Space:
        """The parameters, if all is ready for this call."""
        status = self._status
        if status.shows_iterate:
            raise _inside_iterate(call)
        # Schedulers and users edit the groups at any time. A check costs as much as the update of
        # a small model, so it waits for a change.
        names = [name for name in (*self.defaults, "maximize") if name != "lr"]
        entries: list[object] = [status.ranks.size]
        for group in self.param_groups:
            entries += map(group.get, names)
            entries += group["params"]
        is_same = len(entries) == len(status.checked)
        is_same = is_same and all(map(operator.is_, entries, status.checked))
        if status.space is None or status.space.is_sharded or not is_same:
            self._check_groups(self.param_groups)
            status.space = space_of(self.param_groups, status.ranks)
            status.checked = entries
        if not status.space.params[0].is_cpu:
            status.ranks.use_device_of(status.space.params)
            refuse_capture(status.space.params[0].device)
        return status.space

    def _momentum(self, space: Space, step_sizes: list[float] | None = None) -> Vectors:
        """This rank's part of u, where there is one. A group whose step size is 0 stands still."""
        momenta = {}
        for index, param in enumerate(space.params):
            momentum = self.state.get(param, {}).get(MOMENTUM)
            if momentum is not None and (step_sizes is None or step_sizes[space.group_of[index]]):
                momenta[index] = local(momentum).detach() if space.is_sharded else momentum
        return momenta

    def _step_without_losses(self, space: Space, gradient: Vectors, length: float) -> None:
        """As in torch.optim, there is nothing to do."""
        if length != 0:
            raise RuntimeError(
                "The gradients in .grad did not come from this optimizer in this step. In place of "
                "sum(losses), backpropagate optimizer.combine(losses), or call "
                "optimizer.backward(losses)."
            )
        for index in gradient:  # So torch.distributed.checkpoint asks for state to fill.
            param = space.params[index]
            self.state[param] = self._initial_state(param) | self.state[param]

    def _note_step(self, space: Space, momentum: float, step_size: float) -> None:
        grads.mark_as_stepped(space.params)
        self._status.versions = list(map(torch_private.version, space.params))
        self._status.last_step = {"momentum": momentum, "step_size": step_size}

    # The groups.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups and isinstance(param_group, dict):
            first = self.param_groups[0]
            shared = {name: first[name] for name in groups.SHARED if name in self.defaults}
            param_group = shared | param_group
        super().add_param_group(param_group)
        try:
            groups.prepare_new_group(self.param_groups[-1], self.defaults)
            self._check_groups([self.param_groups[0], self.param_groups[-1]])
        except Exception:
            self.param_groups.pop()
            raise

    def _check_groups(self, given: list[Group]) -> None:
        for group in given:
            groups.check_group(group, given[0], self.defaults)
            self._check_options(group)

    def _check_options(self, group: Mapping[str, Any]) -> None:
        """Refuse options that are in range, but not for this method."""

    # Checkpoints and pickles.

    def state_dict(self) -> dict[str, Any]:
        # Loaders that fill a fresh optimizer's state_dict in place need all of its tensors.
        # Accelerate would only move them to the device, maybe before the model is sharded.
        wants_all = not torch_private.is_called_by("AcceleratedOptimizer.__init__")

        def complete(optimizer: Optimizer, saved: dict[str, Any]) -> None:
            state = {}
            for key, param in checkpoint.params_by_key(self.param_groups, saved):
                entry = saved["state"].pop(key, {})
                if wants_all and param.requires_grad and not entry.keys() >= {*self._buffers}:
                    entry = self._initial_state(param) | entry
                if entry:
                    state[key] = checkpoint.saved_entry(entry)
            saved["state"] = state | saved["state"]
            checkpoint.write_header(saved, self._header())

        # Ours run closest to torch's own work, so that the user's hooks see the whole format.
        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._status.shows_iterate:
            raise _inside_iterate("load_state_dict")
        adoptions = []

        def check(optimizer: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            with checkpoint.reading("This state_dict"):
                saved, header = checkpoint.read_state_dict(
                    saved, self.param_groups, self._method, self._buffers, self._given_settings()
                )
                # Past its last step, a scheduler may leave lr below 0.
                scheduled = [group for group in saved["param_groups"] if "initial_lr" in group]
                others = [group for group in saved["param_groups"] if "initial_lr" not in group]
                self._check_groups(others + [each | {"lr": abs(each["lr"])} for each in scheduled])
                adoptions.append((saved, header["steps"], self._prepare_loading(header)))
            return saved

        def adopt(optimizer: Optimizer) -> None:
            saved, steps, adopt_header = adoptions.pop()
            checkpoint.restore_state(self, saved, self._buffers)
            if not steps:  # A move or a swap of the parameters would strand the initial state.
                checkpoint.drop_state(self, (*self._buffers, "step"))
            self._status.last_step = {}
            self._status.versions = []
            adopt_header()

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        ours = {"header": checkpoint.as_text(self._header())} | self._status.ranks.for_pickle()
        return {**super().__getstate__(), checkpoint.KEY: ours | self._unsaved_settings()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" not in state:  # From load_state_dict. In place, since self may be a proxy.
            self.state.clear()
            self.state.update(state["state"])
            self.param_groups[:] = state["param_groups"]
            return
        state, ours, header = checkpoint.read_pickle(state, self._method)
        self._status = Status(ours.get("ranks") or Ranks(None))
        super().__setstate__(state)
        self._start_unpickled(ours)
        self._prepare_loading(header)()

    def _header(self) -> dict[str, Any]:
        """All that is saved beside torch's own keys, as plain data."""
        return checkpoint.header(self._method, self.param_groups)

    def _given_settings(self) -> dict[str, Any]:
        """What a checkpoint of an older format is to go on with, where it has none of its own."""
        return {"goals": self.goals, "preference": self.preference}

    def _prepare_loading(self, header: Mapping[str, Any]) -> Callable[[], None]:
        """Read a header, and change nothing. The function that is returned adopts it."""
        raise NotImplementedError

    def _unsaved_settings(self) -> dict[str, Any]:
        """Those that a pickle has, and a `state_dict` has not."""
        return {}

    def _start_unpickled(self, settings: Mapping[str, Any]) -> None:
        """Do the subclass's part of `__init__`."""
        raise NotImplementedError

    def _initial_state(self, param: Tensor) -> dict[str, Any]:
        return {name: zeros_for(param) for name in self._buffers}


def _inside_iterate(call: str) -> RuntimeError:
    return RuntimeError(
        f"{call}() was called inside `with optimizer.iterate():`, where the parameters hold x and "
        "not y. Call it after the block."
    )


def zeros_for(param: Tensor) -> Tensor:
    return torch.zeros_like(param, dtype=working_dtype(param))


def state_tensors(
    state: dict[Tensor, Any], name: str, space: Space, indices: list[int]
) -> list[Tensor]:
    """This rank's part of one tensor of each parameter's state, which starts as zeros."""
    tensors = []
    for index in indices:
        entry = state[space.params[index]]
        if name not in entry:
            entry[name] = zeros_for(space.params[index])
        tensors.append(local(entry[name]) if space.is_sharded else entry[name])
    return tensors


def parts_of_update(space: Space, gradient: Vectors) -> list[tuple[int, list[int]]]:
    """Each group's position and its parameters, in parts that fit a CPU's cache."""
    parts: list[tuple[int, list[int]]] = []
    entries = 0
    for index in gradient:
        group = space.group_of[index]
        if not parts or parts[-1][0] != group or entries >= _PART:
            parts.append((group, []))
            entries = 0
        parts[-1][1].append(index)
        if space.points[index].is_cpu:
            entries += space.points[index].numel()
    return parts
