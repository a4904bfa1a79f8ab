"""Keep the best few of many points in objective space."""

from functools import cache, reduce
from typing import TypeAlias

import moocore
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from torchmoo._basics.tensors import Array

Indices: TypeAlias = NDArray[np.intp]

_REFERENCE = 1.1  # for values scaled to [0, 1]
MOST_FOR_HYPERVOLUME = 3  # objectives; beyond that, it is estimated along rays
_MOST_OBJECTIVES_TO_COMPARE = 4  # exactly
_ONE_BY_ONE = 64  # the last points to go
_RAYS, _MOST_POINTS_FOR_RAYS = 8192, 300  # their product sets the memory and the time
_LEAST_TRADE = 1e-4  # of a gain to its cost, in ranges; with two objectives, its square
_CORNER_TILT = 0.1  # of the other objectives, so that a corner is good in them
_POINTS_PER_CORNER = 4  # with fewer, the corners would crowd out the rest
_LEAST_SLOPE = 1e-9  # of a ray, which is divided by
# Comparing two fronts, whose order can depend on the reference unless the gain is clear.
_CLEAR_GAIN, _NEAR_AND_FAR = 0.01, (1.01, _REFERENCE, 2.0, 10.0)
_EXACT_MARGIN, _ESTIMATE_MARGIN = 1e-6, 0.005  # for the error of a hypervolume


def unit_scaled(values: Array) -> Array:
    extent = np.ptp(values, axis=0)
    scaled: Array = (values - values.min(0)) / np.where(extent > 0, extent, 1.0)
    return scaled


def ends_of(values: Array) -> Indices:
    """Each objective's best row. Of rows that tie, it is the best in the others."""
    rows: Indices = _tilted(unit_scaled(values)).argmin(0)
    return rows


def corners_of(values: Array) -> Indices:
    """Each objective's worst row. They add little volume, but a front without them shrinks."""
    scaled = unit_scaled(values)
    rows: Indices = (scaled - _CORNER_TILT * scaled.mean(1, keepdims=True)).argmax(0)
    return rows


def best_subset(values: Array, count: int, proper: bool = False) -> Indices:
    """The rows of up to ``count`` non-dominated points, each objective's best among them.

    A ``proper`` point does not owe its place to a tiny gain at a large cost.
    """
    rows = np.flatnonzero(moocore.is_nondominated(values))
    if proper:
        rows = rows[moocore.is_nondominated(_tilted(unit_scaled(values[rows])))]
    if len(rows) <= count:
        return rows
    scaled = unit_scaled(values[rows])
    is_end = np.zeros(len(rows), dtype=bool)
    if count >= values.shape[1]:
        is_end[ends_of(scaled)] = True
    is_exact = values.shape[1] <= MOST_FOR_HYPERVOLUME
    if not is_exact and count >= _POINTS_PER_CORNER * values.shape[1]:
        is_end[corners_of(scaled)] = True
    if not is_end.any() or (not is_exact and count > _MOST_POINTS_FOR_RAYS):
        return rows[_farthest_first(scaled, is_end, count)]
    if not is_exact:
        return rows[_by_rays(scaled, is_end, count)]

    kept = np.arange(len(rows))
    reference = np.full(values.shape[1], _REFERENCE)
    while (excess := len(kept) - count) > 0:
        contributions = moocore.hv_contributions(scaled[kept], ref=reference)
        contributions[is_end[kept]] = np.inf
        if excess <= _ONE_BY_ONE:
            kept = np.delete(kept, contributions.argmin())
        else:
            kept = np.delete(kept, _droppable_together(scaled[kept], contributions, excess // 2))
    return rows[kept]


def is_better(values: Array, others: Array) -> bool:
    """Whether the hypervolume is far above the others', or above for near and far references."""
    count = values.shape[1]
    pair = np.split(unit_scaled(np.concatenate([values, others])), [len(values)])

    def gain(reference: float) -> float:
        if count <= _MOST_OBJECTIVES_TO_COMPARE:
            ours, theirs = (moocore.hypervolume(p, ref=[reference] * count) for p in pair)
            return float((ours - _EXACT_MARGIN) / theirs - 1)
        ours, theirs = (_volumes(p, reference).max(0).sum() for p in pair)
        return float(ours / theirs - 1 - _ESTIMATE_MARGIN)

    return gain(_REFERENCE) > _CLEAR_GAIN or all(gain(each) > 0 for each in _NEAR_AND_FAR)


def _tilted(scaled: Array) -> Array:
    tilt = _LEAST_TRADE ** (2 if scaled.shape[1] == 2 else 1)
    tilted: Array = scaled + tilt * scaled.sum(1, keepdims=True)
    return tilted


def _volumes(scaled: Array, reference: float) -> NDArray[np.float32]:
    """What each point dominates along fixed rays from the reference point, as (points, rays)."""
    steps = _steps_along_rays(scaled.shape[1])
    room = (1 - scaled / reference).astype(np.float32)
    lengths = reduce(np.minimum, (np.outer(*pair) for pair in zip(room.T, steps, strict=True)))
    volumes: NDArray[np.float32] = lengths ** scaled.shape[1]
    return volumes


@cache
def _steps_along_rays(count: int) -> NDArray[np.float32]:
    """The length of each ray for a unit of each objective. They share the unit box evenly."""
    from scipy.stats import qmc  # slow to import

    rays = qmc.Sobol(count, rng=0).random(_RAYS).T.clip(min=_LEAST_SLOPE)
    steps: NDArray[np.float32] = (rays.max(0) / rays).astype(np.float32)
    return steps


def _by_rays(scaled: Array, is_end: NDArray[np.bool_], count: int) -> Indices:
    """Drop the point that adds least, one by one. Only the rays that it led need a new look."""
    volumes = np.ascontiguousarray(_volumes(scaled, _REFERENCE).T)
    is_kept, leaders = np.ones(len(scaled), bool), np.zeros((2, _RAYS), np.intp)
    leads, stale = np.zeros(_RAYS), np.arange(_RAYS)
    for _ in range(len(scaled) - count):
        left, each = volumes[stale] * is_kept, np.arange(len(stale))
        first = left.argmax(1)
        most, left[each, first] = left[each, first], -1
        second = left.argmax(1)
        leaders[:, stale], leads[stale] = (first, second), most - left[each, second]
        added = np.bincount(leaders[0], leads, len(scaled))
        is_kept[dropped := np.where(is_kept & ~is_end, added, np.inf).argmin()] = False
        stale = np.flatnonzero((leaders == dropped).any(0))
    return np.flatnonzero(is_kept)


def _droppable_together(scaled: Array, contributions: Array, most: int) -> Indices:
    """Points that add little, and less than their neighbours, who add more once they are gone."""
    order = contributions.argsort()
    rank = order.argsort()
    _, near = KDTree(scaled).query(scaled[order[:most]], 2 * scaled.shape[1] - 1)
    rows: Indices = order[:most][rank[near].min(1) >= np.arange(most)]
    return rows


def _farthest_first(scaled: Array, is_end: NDArray[np.bool_], count: int) -> list[int]:
    kept = np.flatnonzero(is_end).tolist() or [int(scaled.sum(1).argmin())]
    distance = np.linalg.norm(scaled[:, None] - scaled[kept], axis=2).min(1)
    while len(kept) < count:
        kept.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(scaled - scaled[kept[-1]], axis=1))
    return kept
