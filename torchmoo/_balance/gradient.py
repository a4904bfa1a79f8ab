"""Read a gradient's norm and a fixed sample of its coordinates, however it is laid out."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmoo._autodiff.vectors import Array, Vectors, is_sharded, lengths, to_host
from torchmoo._balance.rule import Reading

_SAMPLE = 2048  # coordinates
_GOLDEN = (math.sqrt(5) - 1) / 2


class Share(NamedTuple):
    """This rank's share of a reading. The ranks' shares add up to the whole."""

    square: float
    sample: Array


def joined(shares: Sequence[Share], unit: float = 1.0) -> Reading:
    """``unit`` is what the gradient was multiplied by."""
    norm = math.sqrt(sum(share.square for share in shares)) / unit
    return Reading(
        norm, np.sum([share.sample for share in shares], axis=0) if norm else np.zeros(0)
    )


def copies(param: Tensor, ranks: int) -> float:
    """How many of the ranks hold each of a parameter's coordinates."""
    if not is_sharded(param):
        return ranks
    spread: Any = param
    sizes = zip(spread.device_mesh.shape, spread.placements, strict=True)
    return float(ranks / math.prod(size for size, how in sizes if not how.is_replicate()))


def norms_by_copies(params: Sequence[Tensor], gradient: Vectors, ranks: int) -> list[Tensor]:
    """Norms, still on the device, whose squares add up over the ranks to the gradient's."""
    if ranks == 1:
        return lengths(gradient.values())
    alike: dict[float, list[Tensor]] = {}
    for index, part in gradient.items():
        alike.setdefault(copies(params[index], ranks), []).append(part)
    return [norm / math.sqrt(count) for count, parts in alike.items() for norm in lengths(parts)]


@torch.no_grad()
def read(params: Sequence[Tensor], gradient: Vectors, ranks: int) -> Share:
    """``gradient`` has this rank's part for some of the parameters."""
    trainable = [index for index, param in enumerate(params) if param.requires_grad]
    quota = max(4, _SAMPLE // max(1, len(trainable)))
    end, taken, places, weights = 0, [], [], []
    for index in trainable:
        param = params[index]
        count = min(quota, param.numel())
        if (part := gradient.get(index)) is not None and count:
            offsets = _offsets(param)
            mine, positions = _positions(tuple(param.shape), count, offsets, tuple(part.shape))
            taken.append(_take(part, positions))
            places.append(end + mine)
            # Weighted so that products of samples estimate those of whole gradients.
            weight = math.sqrt(param.numel() / count) / copies(param, ranks)
            weights.append(np.full(len(mine), weight))
        end += count
    real = {i: part.abs() if part.is_complex() else part for i, part in gradient.items()}
    norms = norms_by_copies(params, real, ranks)
    found, sample = to_host(norms + taken), np.zeros(end)
    if taken:
        sample[np.concatenate(places)] = found[len(norms) :] * np.concatenate(weights)
    return Share(float(np.square(found[: len(norms)]).sum()), sample)


def _offsets(param: Any) -> tuple[int, ...]:
    """Where this rank's part begins."""
    if is_sharded(param):
        return tuple(param.__create_chunk_list__()[0].offsets)
    return (0,) * int(param.ndim)


@lru_cache(maxsize=1024)
def _positions(
    shape: tuple[int, ...], count: int, offsets: tuple[int, ...], part: tuple[int, ...]
) -> tuple[Any, Any]:
    """Which of the sampled coordinates lie in a part, and where. No stride resonates with φ."""
    size, turns = math.prod(shape), np.arange(count)
    flat = turns if count == size else (turns * _GOLDEN % 1 * size).astype(np.int64)
    if part == shape:
        return turns, flat
    within = np.stack(np.unravel_index(flat, shape), axis=1) - offsets
    mine = np.flatnonzero(((within >= 0) & (within < part)).all(1))
    return mine, np.ravel_multi_index(tuple(within[mine].T), part) if len(mine) else mine


def _take(part: Tensor, positions: Any) -> Tensor:
    flat = torch.as_tensor(positions, device=part.device)
    if part.is_sparse:  # a table may be too large to make dense
        width = part.numel() // len(part)
        rows = part.index_select(0, flat // width).to_dense()
        return rows.reshape(len(flat), width).gather(1, flat[:, None] % width)[:, 0]
    found = part.to_dense().take(flat)
    return found.real if found.is_complex() else found
