"""Keep the best few of many points in objective space."""

import moocore
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

_REFERENCE = 1.1  # for values scaled to [0, 1]
_MOST_OBJECTIVES_FOR_HYPERVOLUME = 3  # beyond that, contributions cost too much
_ONE_BY_ONE = 64  # the last points to go


def unit_scaled(values: NDArray[np.float64]) -> NDArray[np.float64]:
    extent = np.ptp(values, axis=0)
    scaled: NDArray[np.float64] = (values - values.min(0)) / np.where(extent > 0, extent, 1.0)
    return scaled


def best_subset(values: NDArray[np.float64], count: int) -> NDArray[np.intp]:
    """The rows of up to ``count`` non-dominated points, each objective's best among them."""
    rows = np.flatnonzero(moocore.is_nondominated(values))
    if len(rows) <= count:
        return rows
    scaled = unit_scaled(values[rows])
    is_end = np.zeros(len(rows), dtype=bool)
    if count >= values.shape[1]:
        is_end[scaled.argmin(0)] = True
    if not is_end.any() or values.shape[1] > _MOST_OBJECTIVES_FOR_HYPERVOLUME:
        return rows[_farthest_first(scaled, is_end, count)]

    kept = np.arange(len(rows))
    reference = np.full(values.shape[1], _REFERENCE)
    while (excess := len(kept) - count) > 0:
        contributions = moocore.hv_contributions(scaled[kept], ref=reference)
        contributions[is_end[kept]] = np.inf
        if excess <= _ONE_BY_ONE:
            kept = np.delete(kept, contributions.argmin())
        else:
            kept = np.delete(kept, _apart(scaled[kept], contributions, excess // 2))
    return rows[kept]


def _apart(
    scaled: NDArray[np.float64], contributions: NDArray[np.float64], most: int
) -> NDArray[np.intp]:
    """Points that add little, and less than their neighbours, who add more once they are gone."""
    order = contributions.argsort()
    rank = order.argsort()
    _, near = KDTree(scaled).query(scaled[order[:most]], 2 * scaled.shape[1] - 1)
    found: NDArray[np.intp] = order[:most][rank[near].min(1) >= np.arange(most)]
    return found


def _farthest_first(
    scaled: NDArray[np.float64], is_end: NDArray[np.bool_], count: int
) -> list[int]:
    kept = np.flatnonzero(is_end).tolist() or [int(scaled.sum(1).argmin())]
    distance = np.linalg.norm(scaled[:, None] - scaled[kept], axis=2).min(1)
    while len(kept) < count:
        kept.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(scaled - scaled[kept[-1]], axis=1))
    return kept
