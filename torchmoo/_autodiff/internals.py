"""All that leans on private parts of torch or Lightning. Each has a test that pins it.

Nothing private is needed at import, so a change in torch breaks only the feature that uses it.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from operator import attrgetter
from pkgutil import resolve_name
from typing import Any, NoReturn, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.amp.grad_scaler import GradScaler

Node: TypeAlias = Any
F = TypeVar("F", bound=Callable[..., Any])

_NEAREST_CALLERS = 12  # frames, which span the wrappers of schedulers, hooks and frameworks
_CHANGED = (
    f"This feature of torchmoo leans on a private part of torch, which torch {torch.__version__} "
    "has changed. Upgrade torchmoo, or install torch 2.14."
)
# Attributes of this module, each looked up in torch at its first use.
_NAMES = {
    "keeping_versions": "autograd.grad_mode:_unsafe_preserve_version_counter",
    "current_backward_pass": "_C:_current_graph_task_id",  # −1 outside one
    "under_torch_func": "_C:_are_functorch_transforms_active",
    "set_grad_mode": "_C:_set_grad_enabled",  # the public name builds an object at each call
    "set_forward_mode": "autograd.forward_ad:_set_fwd_grad_enabled",
    "set_vmap_warnings": "_C:_functorch._set_vmap_fallback_warning_enabled",
    "flatten_tensors": "_C:_nn.flatten_dense_tensors",  # of a single tensor it may be a view
    "Leaf": "_C:_functions.AccumulateGrad",
}


def __getattr__(name: str) -> Any:
    """Also `add_each_` and its kin, which are torch's operations on lists of tensors."""
    operation, each, in_place = name.partition("_each")
    if name not in _NAMES and not each:
        raise AttributeError(name)
    path = f"torch:_foreach_{operation}{in_place}" if each else f"torch.{_NAMES[name]}"
    try:
        return globals().setdefault(name, resolve_name(path))
    except (ImportError, AttributeError) as error:
        raise NotImplementedError(f"{path.replace(':', '.')} is missing. {_CHANGED}") from error


def explain(error: BaseException) -> None:
    """Add the cause to an error about a private attribute that an object has lost."""
    if isinstance(error, AttributeError) and (error.name or "").startswith("_"):
        trace = error.__traceback__
        while trace is not None and trace.tb_next is not None:
            trace = trace.tb_next
        if trace is not None and trace.tb_frame.f_globals is globals():
            error.add_note(_CHANGED)


def never_compiled(function: F) -> F:
    """The public way does the same, but imports the compiler at once, which takes seconds."""
    disable = getattr(torch, "_disable_dynamo", torch.compiler.disable)
    uncompiled: F = disable(function)
    return uncompiled


version: Callable[[Tensor], int] = attrgetter("_version")  # a count of changes in place
# A parameter's hooks, or None. These are the live tables, which autograd reads.
gradient_hooks = attrgetter("_backward_hooks")
post_accumulate_hooks = attrgetter("_post_accumulate_grad_hooks")
gradients_into = attrgetter("_input_metadata")  # the shapes and types that arrive at a node
# The level of forward mode; −1 outside it.
dual_level: Callable[[], int] = partial(getattr, torch.autograd.forward_ad, "_current_level", -1)


def caller(name: str) -> Any:
    """Of the nearest callers, the instance whose method's full name starts so; or None."""
    frame = sys._getframe(1)
    for _ in range(_NEAREST_CALLERS):
        if frame.f_code.co_qualname.startswith(name):
            return frame.f_locals.get("self")
        frame = frame.f_back or frame
    return None


# The autograd graph.

STACK, DDP_SINK = "StackBackward0", "_DDPSinkBackward"
ONE_PASS = "AdamAccG.combine with its default options, and Balancer, make only one backward pass."


def after_backward(call: Callable[[], None]) -> None:
    """From inside a backward pass. It queues twice, to come after the last work of DDP and FSDP."""
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(partial(queue, call))


def prepare_for_repeated_passes(node: Node) -> None:
    """Protect or refuse a custom node that was built for one backward pass."""
    kind = type(node).__name__
    if kind == "CheckpointFunctionBackward":
        raise RuntimeError(
            "Reentrant activation checkpointing allows only one backward pass. "
            f"Use checkpoint(..., use_reentrant=False). {ONE_PASS}"
        )
    if kind != "CompiledFunctionBackward":
        return
    allow_repeated_compiled_backward()
    compiled = node._forward_cls
    if compiled.compiled_bw is None or not compiled.metadata.bw_donated_idxs:
        return
    for saved in node._raw_saved_tensors:  # its kernels overwrite them, so each pass gets copies
        if saved.unpack_hook is None and saved.data is not None:
            saved.register_hooks(Tensor.detach, _copy_with_strides)
        elif saved.unpack_hook not in (None, _copy_with_strides):
            raise RuntimeError(
                "This model was compiled for a single backward pass. Call torch.compiler.reset() "
                "once, and run the model again."
            )


def _copy_with_strides(tensor: Tensor) -> Tensor:
    storage: Any = tensor.untyped_storage().clone()
    return tensor.new_empty(0).set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())


def saved_by(node: Node) -> list[Tensor]:
    """What a custom node keeps for its backward pass, short of what would be computed anew."""
    if type(node).__name__ == "CompiledFunctionBackward":
        return []
    kept = [saved.data for saved in node._raw_saved_tensors if saved.unpack_hook is None]
    return [t.detach() for t in (*kept, *vars(node).values()) if isinstance(t, Tensor)]


def is_torchs_own(node: Node) -> bool:
    """Whether a custom node is that of compiled code or of DDP, which run no pass inside them."""
    return type(node).__name__ in ("CompiledFunctionBackward", DDP_SINK)


def is_collective(node: Node) -> bool:
    """Whether a custom node is one of torch's own that talk to other ranks."""
    function = node._forward_cls
    return function.__name__ == "SyncBatchNorm" or bool(
        function.__module__.startswith("torch.distributed")
    )


def saved_tensors(nodes: Iterable[Node]) -> list[Any]:
    """What the nodes still keep. One with an `unpack_hook` is offloaded, or computed anew."""
    found: list[Any] = []
    for node in nodes:
        kind: type = type(node)
        for field in _saved_fields(kind):
            try:
                entry = getattr(node, field)
            except RuntimeError:  # a backward pass has freed this node
                break
            found += entry if isinstance(entry, tuple) else [entry]
    return found


def free(saved_tensors: Iterable[Any]) -> None:
    for saved in saved_tensors:
        try:
            if saved.unpack_hook is None and saved.data is not None:
                saved.register_hooks(type, _already_freed)  # `type` keeps nothing of a tensor
        except RuntimeError:  # it is a view of a tensor that has changed since
            continue


@cache
def _saved_fields(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def _already_freed(packed: object) -> NoReturn:
    raise RuntimeError(
        "Trying to backward through the graph a second time, after its saved tensors have been "
        "freed. Pass retain_graph=True to optimizer.backward."
    )


# torch.compile.


def allow_repeated_compiled_backward() -> None:
    """Stop torch.compile from building backward passes that overwrite their saved tensors."""
    import torch._functorch.config

    config: Any = torch._functorch.config
    config.donated_buffer = False
    config._config["donated_buffer"].default = False  # for the other threads


def break_graph(reason: str) -> None:
    """While torch.compile is tracing."""
    torch._dynamo.graph_break(msg=reason)


def anything_is_compiled() -> bool:
    frames = sys.modules.get("torch._dynamo.convert_frame")
    return frames is not None and bool(frames.output_codes.seen)


# Optimizers and GradScaler.


def takes_hooks(optimizer: object) -> bool:
    tables = "_optimizer_step_post_hooks", "_optimizer_state_dict_post_hooks"
    return all(hasattr(optimizer, table) for table in tables)


def step_overflowed(optimizer: object) -> bool:
    """A scaler calls a fused optimizer's step even then. To ask is to read from the device."""
    return bool(getattr(optimizer, "found_inf", False))


def has_unscaled(scaler: GradScaler) -> bool:
    states = scaler._per_optimizer_states.values()
    return any(state["stage"].name != "READY" for state in states)


# DistributedDataParallel and FSDP.


@contextmanager
def reducers_asleep(sinks: Iterable[Node]) -> Iterator[None]:
    """With static_graph, DDP takes the first pass through its sink for the real one."""
    models = {sink.ddp_weakref() for sink in sinks}
    waiting = [m for m in models if m.static_graph and not m._static_graph_delay_allreduce_enqueued]
    for model in waiting:
        model._static_graph_delay_allreduce_enqueued = True
    try:
        yield
    finally:
        for model in waiting:
            model._static_graph_delay_allreduce_enqueued = False


def collectives_so_far(group: "dist.ProcessGroup | None") -> int:
    world: Any = group or dist.group.WORLD
    return int(world._get_sequence_number_for_group())


def join_buffer_broadcast(model: Any) -> None:
    """Take the part that this rank would have had at the start of DDP's forward pass."""
    if model._check_sync_bufs_pre_fwd():
        model._sync_buffers()


def is_fsdp1(param: Tensor) -> bool:
    return hasattr(param, "_is_flat_param") or hasattr(param, "_fsdp_flattened")


def fsdp_groups() -> list[Any]:
    """The parameter groups of every module under `fully_shard`."""
    from torch.distributed._composable_state import _module_state_mapping

    groups: list[Any] = []
    for reference in list(_module_state_mapping.values()):
        state = reference()
        groups += getattr(state, "_fsdp_param_groups", [getattr(state, "_fsdp_param_group", None)])
    return [group for group in groups if group is not None]


def fsdp_stand_ins(group: Any) -> dict[Tensor, Tensor | None]:
    """For each sharded parameter, the whole one that takes its place in the graph."""
    return {p.sharded_param: getattr(p, "_unsharded_param", None) for p in group.fsdp_params}


def fsdp_is_accumulating(group: Any) -> bool:
    """Whether the group holds gradients that it has not reduced yet."""
    if group._partial_reduce_output is not None:  # HSDP has deferred its all-reduce
        return True
    wholes = fsdp_stand_ins(group).values()
    grads = [whole.grad for whole in wholes if whole is not None]
    grads += [param.unsharded_accumulated_grad for param in group.fsdp_params]
    return any(grad is not None for grad in grads)


# Lightning.


def logger_listens(trainer: Any) -> bool:
    """In this batch. Lightning's public count of steps counts each optimizer's apart."""
    return bool(trainer._logger_connector.should_update_logs)


def users_closure(closure: Callable[[], Any]) -> Callable[[], Any]:
    """Lightning appends its hooks to the user's closure, and they expect gradients."""
    if isinstance(closure, partial) and getattr(closure.func, "__name__", "") == "_wrap_closure":
        inner: Callable[[], Any] = closure.args[-1]
        return inner
    return closure


def around_users_closure(
    closure: Callable[[], Any], wrap: Callable[[Callable[[], Any]], Any]
) -> Callable[[], Any]:
    wrapped = partial(wrap, inner := users_closure(closure))
    if isinstance(closure, partial) and inner is not closure:
        return partial(closure.func, *closure.args[:-1], wrapped)
    return wrapped
