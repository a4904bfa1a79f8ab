"""All that leans on private parts of torch or Lightning. Each has a test that pins it."""

import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, NoReturn, TypeAlias, TypeVar, cast

import torch
from torch import Tensor
from torch.amp.grad_scaler import GradScaler
from torch.autograd.graph import get_gradient_edge
from torch.utils.hooks import RemovableHandle

Node: TypeAlias = Any
F = TypeVar("F", bound=Callable[..., Any])

_C: Any = torch._C

# Tensors.

# It counts a tensor's changes in place.
version: Callable[[Tensor], int] = operator.attrgetter("_version")
# The entries of tensors, end to end. For a single tensor it may be a view.
flatten_tensors: Callable[[Sequence[Tensor]], Tensor] = _C._nn.flatten_dense_tensors
# A parameter's hooks, or None. These are the live tables, which autograd reads.
gradient_hooks = operator.attrgetter("_backward_hooks")
post_accumulate_hooks = operator.attrgetter("_post_accumulate_grad_hooks")

# The autograd graph.

AccumulateGrad: Any = _C._functions.AccumulateGrad  # The node of a leaf.
STACK = "StackBackward0"
DDP_SINK = "_DDPSinkBackward"
COMPILED = "CompiledFunctionBackward"
REENTRANT_CHECKPOINT = "CheckpointFunctionBackward"

# The shapes and types that arrive at a node.
gradients_into = operator.attrgetter("_input_metadata")
current_backward_pass: Callable[[], int] = _C._current_graph_task_id  # It is −1 outside one.
under_torch_func: Callable[[], bool] = _C._are_functorch_transforms_active
set_forward_mode = torch.autograd.forward_ad._set_fwd_grad_enabled
set_vmap_warnings: Callable[[bool], None] = _C._functorch._set_vmap_fallback_warning_enabled


def after_backward(call: Callable[[], None]) -> None:
    """From inside a backward pass. It queues twice, to come after the last work of DDP and FSDP."""
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(partial(queue, call))


def hands_gradients_back(params: Iterable[Tensor]) -> bool:
    """Whether the backward pass that is running leaves these parameters' `.grad` alone."""
    if current_backward_pass() == -1 or torch.autograd._is_checkpoint_valid():
        return False  # It is a plain `backward()`, without `inputs`.
    nodes = [get_gradient_edge(param).node for param in params if param.requires_grad]
    try:
        return not any(map(_C._will_engine_execute_node, nodes))
    except RuntimeError:  # It is `torch.autograd.grad` with respect to one of them.
        return True


def has_saved_tensor_hooks(node: Node) -> bool:
    """As under activation checkpointing or offloading."""
    return any(saved.unpack_hook is not None for saved in _saved_tensors(node))


def is_collective(node: Node) -> bool:
    """Whether a custom node is one of torch's own that talk to other ranks."""
    function = node._forward_cls
    if function.__name__ == "SyncBatchNorm":
        return True
    return bool(function.__module__.startswith("torch.distributed"))


def is_cuda_graph(node: Node) -> bool:
    """Whether a custom node replays a graph from `make_graphed_callables`."""
    return bool(node._forward_cls.__module__ == "torch.cuda.graphs")


def saved_by(node: Node) -> list[Tensor]:
    """What a custom node keeps for its backward pass, short of what would be computed anew."""
    kept = [saved.data for saved in node._raw_saved_tensors if saved.unpack_hook is None]
    kept += vars(node).values()
    return [value.detach() for value in kept if isinstance(value, Tensor)]


def free_saved_tensors(nodes: Iterable[Node]) -> None:
    """Do what a backward pass without `retain_graph` does to these nodes' memory."""
    for node in nodes:
        for saved in _saved_tensors(node):
            with suppress(RuntimeError):  # It is freed, or a view of a tensor that has changed.
                if saved.unpack_hook is None and saved.data is not None:
                    saved.register_hooks(type, _already_freed)  # `type` keeps no tensor.


def _saved_tensors(node: Node) -> list[Any]:
    found: list[Any] = []
    kind: type = type(node)
    for field in _saved_fields(kind):
        with suppress(RuntimeError):  # It is freed already.
            entry = getattr(node, field)
            found += entry if isinstance(entry, tuple) else [entry]
    return found


@cache
def _saved_fields(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def _already_freed(packed: object) -> NoReturn:
    raise RuntimeError(
        "Trying to backward through the graph a second time, after its saved tensors have been "
        "freed. Pass retain_graph=True to optimizer.backward."
    )


# torch.compile.


def never_compiled(function: F) -> F:
    """The public way does the same, but imports the compiler at once, which takes seconds."""
    uncompiled: F = cast(Any, torch)._disable_dynamo(function)
    return uncompiled


def break_graph(reason: str) -> None:
    """While torch.compile is tracing."""
    torch._dynamo.graph_break(msg=reason)


@contextmanager
def repeated_compiled_backward(nodes: Iterable[Node]) -> Iterator[None]:
    """A context in which these compiled nodes allow more than one backward pass.

    A backward function that is compiled already may overwrite the saved tensors that were
    "donated" to it, so each pass gets copies. torch's check against that is off meanwhile.
    """
    for node in nodes:
        compiled = node._forward_cls
        if compiled.compiled_bw is not None and compiled.metadata.bw_donated_idxs:
            _unpack_as_copies(node)

    config: Any = sys.modules["torch._functorch.config"]
    setting = config._config["donated_buffer"]
    default = setting.default
    with config.patch(donated_buffer=False):
        try:
            setting.default = False  # A device's own thread reads the default.
            yield
        finally:
            setting.default = default


def _unpack_as_copies(node: Node) -> None:
    for saved in node._raw_saved_tensors:
        if saved.unpack_hook is None and saved.data is not None:
            saved.register_hooks(Tensor.detach, _copy_with_strides)
        elif saved.unpack_hook not in (None, _copy_with_strides):
            raise RuntimeError(
                "This model was compiled for a single backward pass. Set "
                "torch._functorch.config.donated_buffer = False before you compile it."
            )


def _copy_with_strides(tensor: Tensor) -> Tensor:
    storage: Any = tensor.untyped_storage().clone()
    return tensor.new_empty(0).set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())


# Optimizers and GradScaler.


def takes_hooks(optimizer: object) -> bool:
    tables = "_optimizer_step_post_hooks", "_optimizer_state_dict_post_hooks"
    return all(hasattr(optimizer, table) for table in tables)


def make_hooks_innermost(before: RemovableHandle, after: RemovableHandle) -> None:
    """Make these the last hook before an optimizer's step, and the first after it."""
    cast(Any, before).hooks_dict_ref().move_to_end(before.id)
    cast(Any, after).hooks_dict_ref().move_to_end(after.id, last=False)


def step_overflowed(optimizer: object) -> bool:
    """A scaler calls a fused optimizer's step even then. To ask is to read from the device."""
    return bool(getattr(optimizer, "found_inf", False))


def has_unscaled(scaler: GradScaler) -> bool:
    states = scaler._per_optimizer_states.values()
    return any(state["stage"].name != "READY" for state in states)


def is_called_by(method: str) -> bool:
    """Whether the function that asks was called directly by the method of this full name."""
    return sys._getframe(2).f_code.co_qualname == method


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
    if group._partial_reduce_output is not None:  # HSDP has deferred its all-reduce.
        return True
    wholes = fsdp_stand_ins(group).values()
    grads = [whole.grad for whole in wholes if whole is not None]
    grads += [param.unsharded_accumulated_grad for param in group.fsdp_params]
    return any(grad is not None for grad in grads)


# Lightning.


def logger_listens(trainer: Any) -> bool:
    """In this batch. Lightning's public count of steps counts each optimizer's apart."""
    return bool(trainer._logger_connector.should_update_logs)


def split_closure(
    closure: Callable[[], Any],
) -> tuple[Callable[[], Any], Callable[[Callable[[], Any]], Any]]:
    """The user's own closure, and a function that calls a closure as the given one calls that.

    Lightning appends its hooks to the user's closure, and they expect gradients.
    """
    if isinstance(closure, partial) and getattr(closure.func, "__name__", "") == "_wrap_closure":
        return closure.args[-1], partial(closure.func, *closure.args[:-1])
    return closure, operator.call
