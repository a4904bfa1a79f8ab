"""What `pareto_front` returns, and the choice of one point from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmoo._basics.tensors import TINY, Array
from torchmoo._errors import warn
from torchmoo._options import plain
from torchmoo._solve.ends import AUGMENTATION, NEGLIGIBLE
from torchmoo._solve.function import like, on_host, position_of
from torchmoo._solve.host_problem import HostProblem
from torchmoo._solve.problem import SmoothProblem
from torchmoo._solve.scalarized import scalarized
from torchmoo._solve.subset import ends_of, unit_scaled

ByObjective: TypeAlias = Mapping[str, float] | Mapping[int, float] | Sequence[float | None] | None

_TIE_BREAK = 1e-9  # the weight of all the objectives, which decides only among equal scores
_RESTARTS = 30  # each in the units of its own start, since a front may span many decades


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
    _problem: ClassVar[SmoothProblem | None] = None  # set on the instance, and no part of its data

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_problem": None}  # f may be a lambda, which cannot be pickled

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
        signs = np.where(np.isin(np.arange(self.values.shape[1]), self.maximized), -1, 1)
        values, worst = signs * on_host(self.values), signs * self._read("limits", limits)
        given, is_free = self._read("weights", weights), np.isnan(worst)
        counts = np.where(np.isnan(given), is_free | ~is_free.any(), given)
        if not ((counts >= 0) & (counts < math.inf)).all() or not counts.any():
            raise ValueError(f"weights must be finite, 0 or more and not all 0, not {weights!r}.")
        # A limit that is read off a float32 front holds for the point that it came from.
        caps = on_host(self.values.new_tensor(np.where(is_free, np.inf, worst)))
        if len(rows := np.flatnonzero((values <= caps).all(1))):
            row = rows[_knee(values[rows], counts)]
        else:
            row = ((values - caps) / (np.ptp(values, axis=0) + TINY)).max(1).argmin()
        x, chosen = self.x[row].clone(), values[row]
        if refine and not is_free.all():
            x, chosen = _refined(self._problem, x, chosen, counts, caps, np.ptp(values, axis=0))
        if (chosen > caps).any():
            best = [f"{self._label(c)} {v:.6g}" for c, v in enumerate(signs * values.min(0))]
            raise ValueError(
                f"No point of the front meets the limits {limits!r}. One at a time, the best are: "
                f"{', '.join(compress(best, ~is_free))}."
            )
        return x, like(signs * chosen, self.values)

    def to_dict(self) -> dict[str, list[float]]:
        """Columns for a table: the objectives, by name or as f0, f1, …, and then x0, x1, …."""
        table = {self._label(c): column for c, column in enumerate(self.values.T.tolist())}
        for position, column in enumerate(self.x.T.tolist()):
            name = f"x{position}"
            while name in table:
                name += "_"
            table[name] = column
        return table

    def _label(self, column: int) -> str:
        return f"f{column}" if self.names is None else self.names[column]

    def _read(self, argument: str, given: ByObjective) -> Array:
        """A number for each objective, or NaN."""
        numbers, count = np.full(self.values.shape[1], np.nan), self.values.shape[1]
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


def _knee(values: Array, counts: Array) -> int:
    scaled = unit_scaled(values)
    counted = scaled[:, counts > 0]
    sums, weighted = counted.sum(1), scaled * counts / counts.max()
    bulges = sums.min() < sums[ends_of(counted)].min() - NEGLIGIBLE
    scores = weighted.sum(1) if bulges else weighted.max(1)
    return int((scores + _TIE_BREAK * scaled.sum(1)).argmin())


@torch.inference_mode(False)  # in which f would have no gradient, and the point would not move
@torch.no_grad()
def _refined(
    problem: SmoothProblem | None, x: Tensor, at: Array, weights: Array, caps: Array, extent: Array
) -> tuple[Tensor, Array]:
    """Move x, whose values are ``at``, along the front up to the caps. Return both anew."""
    own = "so the answer is one of the front's own points. Pass refine=False to ask for that."
    if problem is None:
        warn(f"pick: a front that was saved or copied no longer has f, {own}")
        return x, at
    host, m = HostProblem(problem), problem.m
    point = host.evaluate(on_host(x[None]), newton_steps=0)
    if not np.allclose(point.values[0, :m], at, NEGLIGIBLE, AUGMENTATION * extent):
        warn(f"pick: f has changed since the front was found, {own}")
        return x, at
    for _ in range(_RESTARTS):
        at = point.values[0, :m]
        held = np.where((weights > 0) & (at <= caps).all(), at, caps)  # what counts may not rise
        unit = np.minimum(np.maximum(abs(at), np.nan_to_num(abs(held - at), posinf=0)), extent)
        host.units.objectives = unit = np.where(unit > 0, unit, extent + (extent == 0))
        host.units.learn(point.x, np.random.default_rng(0))
        before, (point, _) = point, scalarized(host, point, (AUGMENTATION + weights) / unit, held)
        if (abs(point.values - before.values)[0, :m] < AUGMENTATION * unit).all():
            break
    return like(point.x[0], x), point.values[0, :m]
