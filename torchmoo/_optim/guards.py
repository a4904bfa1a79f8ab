"""Guards for graphs that were built for one backward pass, and would get a second one wrong."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torchmoo._basics import torch_private
from torchmoo._basics.nodes import hidden_from_hooks
from torchmoo._basics.torch_private import COMPILED, DDP_SINK, REENTRANT_CHECKPOINT, Node
from torchmoo._optim.space import Space

_ONE_PASS = "AdamAccG and Balancer need only one backward pass."


def refuse_single_use(node: Node) -> None:
    """For the node of a custom autograd function."""
    if type(node).__name__ == REENTRANT_CHECKPOINT:
        raise RuntimeError(
            "Reentrant activation checkpointing allows only one backward pass. "
            f"Use checkpoint(..., use_reentrant=False). {_ONE_PASS}"
        )
    if torch_private.is_cuda_graph(node):
        raise RuntimeError(
            "A module under make_graphed_callables reuses its activations' memory in its backward "
            f"pass, so a second one would be wrong. Leave the CUDA graph out. {_ONE_PASS}"
        )


@contextmanager
def guarded(
    custom_nodes: Sequence[Node], leaves: Sequence[Tensor], space: Space, *, repeats: bool
) -> Iterator[None]:
    """A context for our own passes. ``repeats`` says whether the graph is to see several."""
    compiled = [node for node in custom_nodes if type(node).__name__ == COMPILED]
    sinks = [node for node in custom_nodes if type(node).__name__ == DDP_SINK]
    others = [node for node in custom_nodes if type(node).__name__ not in (COMPILED, DDP_SINK)]
    with ExitStack() as guards:
        guards.enter_context(hidden_from_hooks(leaves))
        guards.enter_context(torch_private.reducers_asleep(sinks))
        if compiled:
            guards.enter_context(torch_private.repeated_compiled_backward(compiled))
        if others and not space.is_sharded:
            guards.enter_context(_refusing_inner_passes(space.params))
        if others and repeats:
            guards.enter_context(_refusing_overwrites(others))
        yield


@contextmanager
def _refusing_inner_passes(params: Sequence[Tensor]) -> Iterator[None]:
    """Meanwhile only the user's own pass may add to `.grad`, from another device's thread."""
    users_pass = torch_private.current_backward_pass()

    def refuse(gradients: object) -> None:
        if torch_private.current_backward_pass() != users_pass:
            raise RuntimeError(
                "A layer runs a backward pass inside its own, as reversible layers and "
                "reentrant checkpointing do, so its gradients cannot be told apart by task. "
                f"Use torch.utils.checkpoint.checkpoint(..., use_reentrant=False). {_ONE_PASS}"
            )

    # The list keeps the nodes alive, and so their hooks.
    nodes = [get_gradient_edge(param).node for param in params if param.requires_grad]
    with ExitStack() as hooks:
        for node in nodes:
            hooks.enter_context(node.register_prehook(refuse))
        yield


@contextmanager
def _refusing_overwrites(nodes: Sequence[Node]) -> Iterator[None]:
    """Fused kernels may reuse their saved tensors, unseen by autograd. Watch one of each kind."""
    watched = []
    for node in {type(node): node for node in nodes}.values():
        for saved in torch_private.saved_by(node):
            if saved.layout == torch.strided and saved.is_floating_point():
                watched.append((node.name(), saved, saved.clone()))
    yield
    for name, saved, copy in watched:
        if not torch.equal(saved.nan_to_num(), copy.nan_to_num()):
            raise RuntimeError(
                f"{name} overwrites its saved tensors, so a second backward pass "
                f"through it would be wrong. Use a kernel that does not. {_ONE_PASS}"
            )
