"""What `pareto_front` returns, and the choice of one point from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmoo._basics.tensors import TINY, Array, Mask
from torchmoo._errors import warn
from torchmoo._options import plain
from torchmoo._solve.arrays import like, on_host
from torchmoo._solve.ends import AUGMENTATION, NEGLIGIBLE
from torchmoo._solve.function import position_of
from torchmoo._solve.host_problem import HostProblem
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.scalarized import scalarized
from torchmoo._solve.subset import ends_of, unit_scaled

ByObjective: TypeAlias = Mapping[str, float] | Mapping[int, float] | Sequence[float | None] | None

_TIE_BREAK = 1e-9  # The weight of all the objectives, which decides only among equal scores.
_RESTARTS = 30  # Each is in the units of its own start, since a front may span many decades.


@dataclass(frozen=True)
class Front:
    """What `pareto_front` returns: non-dominated points, in order of the first objective.

    Attributes:
        x: the points, of shape `(points, n)`.
        values: their objectives, of shape `(points, m)`, with the signs that `f` gave them.
        criticality: as `metrics.criticality` gives it. At a kink it is above 0 even at an optimum.
        names: of the columns of `values`, if `f` returns a dict.
        maximized: the columns in which more is better.
    """

    x: Tensor
    values: Tensor
    criticality: Tensor
    names: tuple[str, ...] | None = None
    maximized: tuple[int, ...] = ()
    # This is set on the instance, and is no part of its data.
    _problem: ClassVar[SmoothProblem | None] = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_problem": None}  # f may be a lambda, which cannot be pickled.

    def pick(
        self, *, limits: ByObjective = None, weights: ByObjective = None, refine: bool = True
    ) -> tuple[Tensor, Tensor]:
        """One point and its values: the knee, unless limits or weights say otherwise.

        Each objective counts in units of its range. The knee is the point with the least sum of
        them. A front that does not bulge has none, and gives the point whose worst objective is
        least.

        Args:
            limits: the worst that some objectives may be, by name or position. The choice is
                then among the points that meet them, and by the other objectives.
            weights: how much some objectives count, by name or position. The others count 1.
            refine: go on from the chosen point as far as the limits allow, which calls ``f``.
                With ``False``, the answer is one of the front's own points.

        Examples:
            >>> from torchmoo import pareto_front
            >>> front = pareto_front(lambda x: {"a": x[0] ** 2, "b": (x[0] - 1) ** 2}, [3.0])
            >>> front.pick(limits={"a": 0.09})[0].round(decimals=4).tolist()
            [0.3]
        """
        is_maximized = np.isin(np.arange(self.values.shape[1]), self.maximized)
        signs = np.where(is_maximized, -1, 1)
        values = signs * on_host(self.values)
        extent = np.ptp(values, axis=0)
        caps = signs * self._read("limits", limits)
        is_limited = ~np.isnan(caps)
        # A limit that is read off a float32 front holds for the point that it came from.
        caps = on_host(self.values.new_tensor(np.where(is_limited, caps, np.inf)))
        importance = self._importance(weights, is_limited)

        rows = np.flatnonzero((values <= caps).all(1))
        if len(rows):
            row = rows[_knee(values[rows], importance)]
        else:  # Refining may yet bring the nearest point within the limits.
            row = ((values - caps) / (extent + TINY)).max(1).argmin()
        x = self.x[row].clone()
        chosen = values[row]
        if refine and is_limited.any():
            x, chosen = _refined(self._problem, x, chosen, importance, caps, extent)

        if (chosen > caps).any():
            best = signs * values.min(0)
            limited = np.flatnonzero(is_limited).tolist()
            listed = ", ".join(f"{self._label(column)} {best[column]:.6g}" for column in limited)
            raise ValueError(
                f"No point of the front meets the limits {limits!r}. One at a time, the best are: "
                f"{listed}."
            )
        return x, like(signs * chosen, self.values)

    def to_dict(self) -> dict[str, list[float]]:
        """Columns for a table: the objectives, by name or as f0, f1, …, and then x0, x1, …."""
        table = {}
        for position, column in enumerate(self.values.T.tolist()):
            table[self._label(position)] = column
        for position, column in enumerate(self.x.T.tolist()):
            name = f"x{position}"
            while name in table:
                name += "_"
            table[name] = column
        return table

    def _label(self, column: int) -> str:
        return f"f{column}" if self.names is None else self.names[column]

    def _importance(self, weights: ByObjective, is_limited: Mask) -> Array:
        """The weights. By default a limited objective has none, unless all are limited."""
        given = self._read("weights", weights)
        importance = np.where(np.isnan(given), ~is_limited | is_limited.all(), given)
        if not ((importance >= 0) & (importance < math.inf)).all() or not importance.any():
            raise ValueError(f"weights must be finite, 0 or more and not all 0, not {weights!r}.")
        return importance

    def _read(self, argument: str, given: ByObjective) -> Array:
        """A number for each objective, or NaN."""
        count = self.values.shape[1]
        numbers = np.full(count, np.nan)
        entries: Any = {} if given is None else plain(given)
        if isinstance(entries, list | tuple) and len(entries) == count:
            entries = dict(enumerate(entries))
        if not isinstance(entries, Mapping):
            raise ValueError(
                f"{argument} must be a dict by name or position, or {count} entries: {given!r}."
            )
        labels = tuple(map(self._label, range(count)))
        for key, number in entries.items():
            if number is not None and (not isinstance(number, Real) or math.isnan(number)):
                raise ValueError(f"{argument} must be numbers, but has {number!r} for {key!r}.")
            numbers[position_of(argument, key, labels, count)] = number
        return numbers


def _knee(values: Array, weights: Array) -> int:
    scaled = unit_scaled(values)
    counted = scaled[:, weights > 0]
    sums = counted.sum(1)
    bulges = sums.min() < sums[ends_of(counted)].min() - NEGLIGIBLE
    weighted = scaled * weights / weights.max()
    scores = weighted.sum(1) if bulges else weighted.max(1)
    return int((scores + _TIE_BREAK * scaled.sum(1)).argmin())


# In inference mode f would have no gradient, and the point would not move.
@torch.inference_mode(False)
@torch.no_grad()
def _refined(
    problem: SmoothProblem | None,
    x: Tensor,
    values: Array,
    weights: Array,
    caps: Array,
    extent: Array,
) -> tuple[Tensor, Array]:
    """Move x along the front up to the caps. Return it and its values."""
    advice = "so the answer is one of the front's own points. Pass refine=False to ask for that."
    if problem is None:
        warn(f"pick: a front that was saved or copied no longer has f, {advice}")
        return x, values
    m = problem.m
    host = HostProblem(problem)
    point = host.evaluate(on_host(x[None]), newton_steps=0)
    if not np.allclose(point.values[0, :m], values, rtol=NEGLIGIBLE, atol=AUGMENTATION * extent):
        warn(f"pick: f has changed since the front was found, {advice}")
        return x, values

    for _ in range(_RESTARTS):
        values = point.values[0, :m]
        # Once the limits are met, an objective that has a weight may not rise.
        held = np.where((weights > 0) & (values <= caps).all(), values, caps)
        room = np.nan_to_num(abs(held - values), posinf=0)
        unit = np.minimum(np.maximum(abs(values), room), extent)
        unit = np.where(unit > 0, unit, np.where(extent > 0, extent, 1.0))
        host.units.objectives = unit
        host.units.learn(point.x, np.random.default_rng(0))
        point, _ = scalarized(host, point, (AUGMENTATION + weights) / unit, held)
        if (abs(point.values[0, :m] - values) < AUGMENTATION * unit).all():
            break
    return like(point.x[0], x), point.values[0, :m]
