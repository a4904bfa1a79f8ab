"""Vectors in parameter space, held as one tensor for each parameter."""

import math
import sys
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmoo._basics import torch_private

# By the parameter's position in the optimizer. A missing one counts as zero.
Vectors: TypeAlias = dict[int, Tensor]
# Whatever has one entry a task lives on the host, since not every device has float64.
Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Number = TypeVar("Number", float, Array)

TINY = 1e-300  # It keeps a divisor above zero, and changes no other.
ROUNDINGS = 8  # Expect a computed value to be off by so many times its type's epsilon.
_COPY_AT_ONCE = {"cuda"}  # The kinds of device that are known to. Any other gets a blocking copy.
_LONGEST_SUM = 2**18  # A float32 inner product of a million entries can lose its fifth digit.


def working_dtype(param: Tensor) -> torch.dtype:
    """Sums over tasks and steps need more digits than a 16-bit parameter has."""
    return torch.float64 if param.dtype == torch.float64 else torch.float32


def widened(tensor: Tensor) -> Tensor:
    dtype = working_dtype(tensor)
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def is_sharded(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # It is slow to import.
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Tensor) -> Tensor:
    """This rank's part of a tensor. Call it without grad mode."""
    return tensor.to_local() if is_sharded(tensor) else tensor  # type: ignore[attr-defined]


def grads_of(params: Sequence[Tensor]) -> Vectors:
    """This rank's part of every `.grad`. Call it without grad mode."""
    grads = enumerate(param.grad for param in params)
    return {
        i: grad if type(grad) is Tensor else local(grad) for i, grad in grads if grad is not None
    }


def packed(tensors: Sequence[Tensor]) -> Tensor:
    """The entries of small tensors, end to end, on the first one's device."""
    tensors = [t if type(t) is Tensor or not is_sharded(t) else t.full_tensor() for t in tensors]  # type: ignore[attr-defined]
    if len({tensor.device for tensor in tensors}) > 1:
        tensors = [tensor.to(tensors[0].device) for tensor in tensors]
    return torch_private.flatten_tensors(tensors)


def to_host(tensors: Sequence[Tensor]) -> Array:
    """Those entries, in one transfer from the device."""
    if not tensors:
        return np.empty(0)
    flat = packed(tensors)
    return np.array(
        flat.tolist() if flat.dtype == torch.bfloat16 else flat.numpy(force=True), float
    )


def to_device(numbers: Sequence[float], like: Tensor) -> Tensor:
    """If possible without waiting for the device's queue, as `torch.tensor` would.

    CUDA copies unpinned memory to a buffer of its own before the call returns. Apple's MPS may
    read it only later, when it has been freed (pytorch/pytorch#189690).
    """
    entries = array("d" if like.dtype == torch.float64 else "f", numbers)
    on_host = torch.from_numpy(np.asarray(entries))
    if like.is_cpu:
        return on_host
    return on_host.to(like.device, non_blocking=like.device.type in _COPY_AT_ONCE)


def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):  # Apple's MPS has none.
        return False
    return True


def lengths(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The tensors' norms, in no order, and still on the device."""
    by_type = defaultdict(list)
    for tensor in tensors:
        entries = tensor.coalesce().values() if tensor.is_sparse else tensor
        by_type[tensor.dtype].append(entries)
    norms: list[Tensor] = []
    for alike in by_type.values():
        norms += torch._foreach_norm(alike, dtype=working_dtype(alike[0]))
    return norms


def norm(tensors: Collection[Tensor]) -> float:
    """Where the squares of finite entries overflow, the largest entry stands in for it."""
    length = math.hypot(*to_host(lengths(tensors)))
    if length == math.inf:
        dense = [tensor.to_dense() for tensor in tensors if tensor.numel()]
        return float(to_host([tensor.abs().max() for tensor in dense]).max())
    return length


def products(left: Vectors, right: Vectors) -> list[Tensor]:
    """The terms of an inner product, still on the device."""
    terms: list[Tensor] = []
    for index in sorted(left.keys() & right.keys()):
        dtype = working_dtype(left[index])
        pieces = (side[index].reshape(-1).to(dtype).split(_LONGEST_SUM) for side in (left, right))
        terms += map(torch.dot, *pieces)
    return terms


def inverse(sizes: Array) -> Array:
    """1 over each size, or 0 for a size of 0."""
    return np.asarray(np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0))


def copies(param: Tensor, ranks: int) -> float:
    """How many of the ranks hold each of a parameter's coordinates.

    FSDP1's shards pass for copies. That scales all norms alike, which changes no weight.
    """
    if not is_sharded(param):
        return ranks
    spread: Any = param
    sizes = zip(spread.device_mesh.shape, spread.placements, strict=True)
    return float(ranks / math.prod(size for size, how in sizes if not how.is_replicate()))
