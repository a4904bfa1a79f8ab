"""Draw a front."""

from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from torchmoo._solve.descent import Result
from torchmoo._solve.front import Front
from torchmoo._solve.objective import as_rows


def plot_front(values: Front | Result | Tensor | ArrayLike, ax: Any = None, **style: Any) -> Any:
    """Scatter the values of two or three objectives, and return the matplotlib axes.

    Args:
        values: of shape ``(points, 2)`` or ``(points, 3)``, or a whole result of `pareto_front`
            or `minimize`, whose names then label the axes.
        ax: the axes to draw on; a new figure by default.
        **style: passed to ``scatter``.
    """
    names = None
    if isinstance(values, Front | Result):
        names, values = values.names, values.values
    columns = as_rows("values", values).cpu().numpy().T
    if len(columns) not in (2, 3):
        raise ValueError(f"plot_front draws 2 or 3 objectives, not {len(columns)}.")
    projection = "3d" if len(columns) == 3 else None
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "plot_front needs matplotlib: pip install matplotlib, or the extra torchmoo[plot]."
            ) from error
        ax = pyplot.figure().add_subplot(projection=projection)
    elif (ax.name == "3d") != (projection == "3d"):
        raise ValueError(f"{len(columns)} objectives need axes with projection={projection!r}.")
    ax.scatter(*columns, **style)
    labels = names or [f"$f_{column + 1}$" for column in range(len(columns))]
    ax.set(**{f"{axis}label": label for axis, label in zip("xyz", labels, strict=False)})
    if projection:  # or the labels run into each other, and the third is cut off
        ax.locator_params(nbins=3)
        ax.tick_params(pad=0, labelsize="small")
        ax.set_box_aspect(None, zoom=0.85)
    return ax
