"""The nodes of an autograd graph, and the hooks on its leaves."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torchmoo._basics import torch_private
from torchmoo._basics.torch_private import Node


def nodes_behind(tensors: Iterable[Tensor]) -> set[Node]:
    """All that a backward pass from these tensors would run."""
    stack: list[Node] = [get_gradient_edge(tensor).node for tensor in tensors]
    nodes = set(stack)
    while stack:
        for child, _ in stack.pop().next_functions:
            if child is not None and child not in nodes:
                nodes.add(child)
                stack.append(child)
    return nodes


def leaves_among(nodes: Iterable[Node]) -> list[Tensor]:
    return [node.variable for node in nodes if type(node) is torch_private.AccumulateGrad]


@contextmanager
def hidden_from_hooks(leaves: Iterable[Tensor]) -> Iterator[None]:
    """For an extra pass of ours. A parameter's hooks are to see the combined gradient alone."""
    tables = [table for table in map(torch_private.gradient_hooks, leaves) if table]
    copies = [dict(table) for table in tables]
    try:
        for table in tables:
            table.clear()
        yield
    finally:
        for table, copy in zip(tables, copies, strict=True):
            table.update(copy)
