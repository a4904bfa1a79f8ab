"""Keep the best few of many points in objective space."""

from functools import cache

import moocore
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from torchmoo._basics.tensors import Array, Indices, Mask

MOST_FOR_HYPERVOLUME = 3  # With more objectives, the hypervolume is estimated along rays.
_REFERENCE = 1.1  # The hypervolume's reference point, for values that are scaled to [0, 1].
_ONE_BY_ONE = 64  # So many of the last points to go are dropped one at a time.
# The product of these two sets the memory and the time of the estimate.
_RAYS = 8192
_MOST_POINTS_FOR_RAYS = 300
_LEAST_SLOPE = 1e-9  # A ray's slopes are divided by.
_LEAST_TRADE = 1e-4  # Of a gain to its cost, in ranges. With two objectives, its square is used.
_CORNER_TILT = 0.1  # The weight of the other objectives, so that a corner is good in them.
_POINTS_PER_CORNER = 4  # With fewer, the corners would crowd out the rest.

# The order of two fronts can depend on the reference point, unless the gain is clear.
_CLEAR_GAIN = 0.01
_NEAR_AND_FAR = (1.01, _REFERENCE, 2.0, 10.0)
_MOST_TO_COMPARE_EXACTLY = 4  # Objectives.
# These allow for the error of a hypervolume.
_EXACT_MARGIN = 1e-6
_ESTIMATE_MARGIN = 0.005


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
    m = values.shape[1]
    scaled = unit_scaled(values[rows])
    is_exact = m <= MOST_FOR_HYPERVOLUME
    is_end = np.zeros(len(rows), dtype=bool)
    if count >= m:
        is_end[ends_of(scaled)] = True
    if not is_exact and count >= _POINTS_PER_CORNER * m:
        is_end[corners_of(scaled)] = True

    if not is_end.any() or (not is_exact and count > _MOST_POINTS_FOR_RAYS):
        return rows[_farthest_first(scaled, is_end, count)]
    if is_exact:
        return rows[_by_hypervolume(scaled, is_end, count)]
    return rows[_by_rays(scaled, is_end, count)]


def is_better(values: Array, others: Array) -> bool:
    """Whether the hypervolume is far above the others', or above for near and far references."""
    m = values.shape[1]
    scaled = unit_scaled(np.concatenate([values, others]))
    ours, theirs = np.split(scaled, [len(values)])

    def gain(reference: float) -> float:
        if m <= _MOST_TO_COMPARE_EXACTLY:
            our_volume = moocore.hypervolume(ours, ref=[reference] * m)
            their_volume = moocore.hypervolume(theirs, ref=[reference] * m)
            return float((our_volume - _EXACT_MARGIN) / their_volume - 1)
        our_volume = _volumes(ours, reference).max(0).sum()
        their_volume = _volumes(theirs, reference).max(0).sum()
        return float(our_volume / their_volume - 1 - _ESTIMATE_MARGIN)

    return gain(_REFERENCE) > _CLEAR_GAIN or all(gain(each) > 0 for each in _NEAR_AND_FAR)


def _tilted(scaled: Array) -> Array:
    """Each objective plus a tiny share of the others."""
    tilt = _LEAST_TRADE**2 if scaled.shape[1] == 2 else _LEAST_TRADE
    tilted: Array = scaled + tilt * scaled.sum(1, keepdims=True)
    return tilted


def _by_hypervolume(scaled: Array, is_end: Mask, count: int) -> Indices:
    """Drop the points that add least."""
    kept = np.arange(len(scaled))
    reference = np.full(scaled.shape[1], _REFERENCE)
    while len(kept) > count:
        contributions = moocore.hv_contributions(scaled[kept], ref=reference)
        contributions[is_end[kept]] = np.inf
        excess = len(kept) - count
        if excess <= _ONE_BY_ONE:
            kept = np.delete(kept, contributions.argmin())
        else:
            kept = np.delete(kept, _droppable_together(scaled[kept], contributions, excess // 2))
    return kept


def _droppable_together(scaled: Array, contributions: Array, most: int) -> Indices:
    """Points that add little, and less than their neighbours, who add more once they are gone."""
    order = contributions.argsort()
    rank = order.argsort()
    candidates = order[:most]
    _, neighbours = KDTree(scaled).query(scaled[candidates], 2 * scaled.shape[1] - 1)
    rows: Indices = candidates[rank[neighbours].min(1) >= rank[candidates]]
    return rows


def _by_rays(scaled: Array, is_end: Mask, count: int) -> Indices:
    """Drop the point that adds least, one by one.

    Along each ray, the best point adds its lead over the second. So only the rays on which the
    dropped point was one of those two need a new look.
    """
    volumes = np.ascontiguousarray(_volumes(scaled, _REFERENCE).T)
    is_kept = np.ones(len(scaled), bool)
    first = np.zeros(_RAYS, np.intp)
    second = np.zeros(_RAYS, np.intp)
    leads = np.zeros(_RAYS)
    stale = np.arange(_RAYS)
    for _ in range(len(scaled) - count):
        remaining = volumes[stale] * is_kept
        each = np.arange(len(stale))
        first[stale] = remaining.argmax(1)
        largest = remaining[each, first[stale]]
        remaining[each, first[stale]] = -1
        second[stale] = remaining.argmax(1)
        leads[stale] = largest - remaining[each, second[stale]]

        contributions = np.bincount(first, leads, len(scaled))
        dropped = np.where(is_kept & ~is_end, contributions, np.inf).argmin()
        is_kept[dropped] = False
        stale = np.flatnonzero((first == dropped) | (second == dropped))
    return np.flatnonzero(is_kept)


def _volumes(scaled: Array, reference: float) -> NDArray[np.float32]:
    """What each point dominates along fixed rays from the reference point, as (points, rays)."""
    m = scaled.shape[1]
    steps = _steps_along_rays(m)
    room = (1 - scaled / reference).astype(np.float32)
    lengths = np.outer(room[:, 0], steps[0])
    for column in range(1, m):
        lengths = np.minimum(lengths, np.outer(room[:, column], steps[column]))
    volumes: NDArray[np.float32] = lengths**m
    return volumes


@cache
def _steps_along_rays(m: int) -> NDArray[np.float32]:
    """The length of each ray for a unit of each objective. They share the unit box evenly."""
    from scipy.stats import qmc  # It is slow to import.

    rays = qmc.Sobol(m, rng=0).random(_RAYS).T.clip(min=_LEAST_SLOPE)
    steps: NDArray[np.float32] = (rays.max(0) / rays).astype(np.float32)
    return steps


def _farthest_first(scaled: Array, is_end: Mask, count: int) -> list[int]:
    kept = np.flatnonzero(is_end).tolist() or [int(scaled.sum(1).argmin())]
    distance = np.linalg.norm(scaled[:, None] - scaled[kept], axis=2).min(1)
    while len(kept) < count:
        kept.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(scaled - scaled[kept[-1]], axis=1))
    return kept
