"""All that leans on private parts of torch or Lightning. Each has a test that pins it."""

import gc
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NoReturn, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch._compile import _disable_dynamo
from torch.amp.grad_scaler import GradScaler, OptState
from torch.autograd.grad_mode import _unsafe_preserve_version_counter
from torch.nn.parallel.distributed import _DDPSink

Node: TypeAlias = Any
T = TypeVar("T")

_NEAREST_CALLERS = 12  # frames, which span the wrappers of schedulers, hooks and frameworks

never_compiled = _disable_dynamo  # unlike torch.compiler.disable, it imports no compiler
keeping_versions = _unsafe_preserve_version_counter
current_backward_pass: Callable[[], int] = torch._C._current_graph_task_id  # −1 outside one
under_torch_func: Callable[[], bool] = torch._C._are_functorch_transforms_active
# Inside a custom `jvp`, forward mode is off, and an outer `jvp` would silently see zeros.
nested_forward_mode = partial(torch.autograd.forward_ad._set_fwd_grad_enabled, True)

add_each, add_each_ = torch._foreach_add, torch._foreach_add_
addcmul_each_ = torch._foreach_addcmul_
mul_each, mul_each_ = torch._foreach_mul, torch._foreach_mul_
copy_each_, norm_each, sqrt_each = torch._foreach_copy_, torch._foreach_norm, torch._foreach_sqrt
# One flat tensor of several; of a single one it may be a view.
flatten_tensors: Callable[[Sequence[Tensor]], Tensor] = torch._utils._flatten_dense_tensors


def version(tensor: Tensor) -> int:
    """A count of the tensor's changes in place."""
    return tensor._version


def dual_level() -> int:
    """Of forward mode; −1 outside it."""
    return torch.autograd.forward_ad._current_level


def live(kind: type[T]) -> list[T]:
    """Every instance in the process. It takes tens of milliseconds."""
    return [each for each in gc.get_objects() if issubclass(type(each), kind)]


def caller(class_name: str) -> Any:
    """The instance of this class that has a method among the nearest callers, or None."""
    frame = sys._getframe(1)
    for _ in range(_NEAREST_CALLERS):
        if frame.f_code.co_qualname.startswith(f"{class_name}."):
            return frame.f_locals.get("self")
        frame = frame.f_back or frame
    return None


# The autograd graph.

Leaf: Any = torch._C._functions.AccumulateGrad
DDPSink: Any = _DDPSink._backward_cls
STACK = "StackBackward0"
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


def is_collective(node: Node) -> bool:
    """Whether a custom node is one of torch's own that talk to other ranks."""
    function = node._forward_cls
    return function.__name__ == "SyncBatchNorm" or bool(
        function.__module__.startswith("torch.distributed")
    )


def dtypes_of(node: Node) -> list[torch.dtype]:
    return [output.dtype for output in node._input_metadata]


def free_saved_tensors(node: Node) -> None:
    kind: type = type(node)
    for field in _saved_fields(kind):
        try:
            entry = getattr(node, field)
        except RuntimeError:  # a backward pass has freed this node
            return
        for saved in entry if isinstance(entry, tuple) else [entry]:
            if saved.unpack_hook is None and saved.data is not None:
                saved.register_hooks(lambda tensor: None, _already_freed)


@cache
def _saved_fields(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def _already_freed(packed: None) -> NoReturn:
    raise RuntimeError(
        "Trying to backward through the graph a second time, after its saved tensors have been "
        "freed. Pass retain_graph=True to optimizer.backward."
    )


# Hooks on parameters. These are the live tables, which autograd reads.


def gradient_hooks(param: Tensor) -> dict[int, Callable[[Tensor], Tensor | None]]:
    return param._backward_hooks or {}


def post_accumulate_hooks(param: Tensor) -> dict[int, Callable[[Tensor], object]]:
    return param._post_accumulate_grad_hooks or {}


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
    """A scaler calls a fused optimizer's step even then, and leaves the skipping to it."""
    return bool(getattr(optimizer, "found_inf", False))


def has_unscaled(scaler: GradScaler) -> bool:
    states = scaler._per_optimizer_states.values()
    return any(state["stage"] is not OptState.READY for state in states)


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


def join_buffer_broadcast(params: Sequence[Tensor]) -> None:
    """Take the part that this rank would have had at the start of DDP's forward pass."""
    ours = set(params)
    for model in live(nn.parallel.DistributedDataParallel):
        if model._check_sync_bufs_pre_fwd() and not ours.isdisjoint(model.parameters()):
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
