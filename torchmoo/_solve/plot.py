"""Draw a front."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torchmoo._basics.tensors import Array
from torchmoo._solve.arrays import as_rows, on_host
from torchmoo._solve.front import Front
from torchmoo._solve.minimize import MinimizeResult
from torchmoo._solve.subset import unit_scaled

_PICKED = {"color": "C3", "zorder": 3, "label": "picked"}


def plot_front(
    values: Front | MinimizeResult | Tensor | ArrayLike,
    ax: Any = None,
    *,
    picked: tuple[Tensor, Tensor] | Tensor | ArrayLike | None = None,
    **style: Any,
) -> Any:
    """Draw a front, and return the matplotlib axes.

    Two or three objectives are scattered. With more, each point is a line across parallel axes.

    Args:
        values: of shape ``(points, m)``, or a whole result of `pareto_front` or `minimize`,
            whose names then label the axes.
        ax: the axes to draw on; a new figure by default.
        picked: a point to mark: what ``front.pick()`` returns, or only its values.
        **style: passed to ``scatter``, or for parallel axes to ``LineCollection``.
    """
    names = None
    if isinstance(values, Front | MinimizeResult):
        names = values.names
        values = values.values
    rows = on_host(as_rows("values", values))
    count = rows.shape[1]
    if count < 2:
        raise ValueError("plot_front draws 2 or more objectives, not 1.")
    marked = rows[:0] if picked is None else _picked_values(picked, count)

    projection = "3d" if count == 3 else None
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "plot_front needs matplotlib: pip install matplotlib, or the extra torchmoo[plot]."
            ) from error
        ax = pyplot.figure().add_subplot(projection=projection)
    elif (ax.name == "3d") != (projection == "3d"):
        raise ValueError(f"{count} objectives need axes with projection={projection!r}.")

    draw = _scatter if count <= 3 else _parallel
    draw(ax, rows, marked, _labels(names, count), style)
    return ax


def _picked_values(picked: Any, count: int) -> Array:
    is_pair = isinstance(picked, tuple) and len(picked) == 2 and np.ndim(picked[1]) == 1
    if is_pair:
        _, picked = picked
    values = on_host(as_rows("picked", picked))
    if values.shape[1] != count:
        raise ValueError(f"picked has {values.shape[1]} values, but the front has {count}.")
    return values


def _labels(names: Sequence[str] | None, count: int) -> list[str]:
    if names:
        # To matplotlib, a dollar sign starts a formula.
        return [str(name).replace("$", r"\$") for name in names]
    numbers = range(1, count + 1)
    return [f"$f_{number}$" if number < 10 else f"$f_{{{number}}}$" for number in numbers]


def _scatter(ax: Any, rows: Array, marked: Array, labels: Sequence[str], style: Any) -> None:
    ax.scatter(*rows.T, **style)
    if len(marked):
        ax.scatter(*marked.T, marker="*", s=180, **_PICKED)
    ax.set(**{f"{axis}label": label for axis, label in zip("xyz", labels, strict=False)})
    if len(labels) == 3:  # Otherwise the labels run into each other, and the third is cut off.
        ax.locator_params(nbins=3)
        ax.tick_params(pad=0, labelsize="small")
        ax.set_box_aspect(None, zoom=0.85)


def _parallel(ax: Any, rows: Array, marked: Array, labels: Sequence[str], style: Any) -> None:
    """Each axis runs from its objective's least value to its largest."""
    from matplotlib.collections import LineCollection

    both = np.concatenate([rows, marked])
    places = np.arange(len(labels))
    heights = unit_scaled(both)
    lines = [np.stack([places, line], axis=1) for line in heights[: len(rows)]]
    ax.add_collection(LineCollection(lines, **{"alpha": 0.5} | style))
    if len(marked):
        ax.plot(places, heights[len(rows) :].T, linewidth=3, **_PICKED)
    for place, least, most in zip(places, both.min(0), both.max(0), strict=True):
        ax.axvline(place, ymin=0.08, ymax=0.92, color="black", linewidth=0.8)
        ax.text(place, -0.02, f"{least:.3g}", ha="center", va="top")
        ax.text(place, 1.02, f"{most:.3g}", ha="center", va="bottom")
    ax.set(xticks=places, xticklabels=labels, yticks=[], ylim=(-0.1, 1.1))
    ax.set(xlim=(-0.3, len(labels) - 0.7), frame_on=False)
