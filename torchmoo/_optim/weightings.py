"""Our ways to choose θ, beside the paper's two in accg.py.

Functions of plain arrays are shared with `minimize`: tasks run along the last dimension, and any
dimensions before it are a batch.
"""

from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray

from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.vectors import TINY, Array
from torchmoo._errors import NotFiniteError
from torchmoo._optim.pipeline import NOTHING, Memory, Progress, Rows, Weighting
from torchmoo._options import WeightingFunction

_FLOOR = 0.75  # of an equal share, which every task keeps; the QP gives out the rest
_FLOORED_MEMORY = 0.9  # of θ, or it would follow the batch's noise
_STALL_PATIENCE = 10  # steps; noise seldom makes so many in a row
_TRACKING_RATE = 0.02  # a lag is a mean over about 50 steps
_TRACKING_GAIN = 2.0  # so no weight is more than e⁴ times another
_TRACKING_NOISE = 1e-3  # of the largest rate; rates that agree so closely say nothing


class Equal(Weighting):
    """For θ that is reused for some steps: a QP's would answer to the momentum of only one."""

    needs_gram = False

    def __call__(self, rows: Rows, progress: Progress) -> tuple[Array, Memory]:
        return equal_weights(rows.scales), NOTHING


class Floored(Weighting):
    """A QP's θ with a floor under every weight, and averaged with the last steps' weights.

    Left alone, the QP gives everything to a converged task whose gradient is noise, and favours a
    rare label in just the batches that lack positives. CAGrad (Liu et al., 2021) also keeps a QP's
    answer near the mean gradient.
    """

    def __init__(self, qp: Weighting) -> None:
        self._qp = qp

    def __call__(self, rows: Rows, progress: Progress) -> tuple[Array, Memory]:
        equal = equal_weights(rows.scales)
        gram, rates = above_floor(rows.step_size * rows.gram, rows.rates, rows.preferred, equal)
        theta, changes = self._qp(rows._replace(step_size=1.0, gram=gram, rates=rates), progress)
        last = equal * [progress.memory["weights"].get(task, 1.0) for task in rows.tasks]
        return floored_weights(theta, equal, last), changes


class Switch(Weighting):
    """One weighting and then another: after a number of steps or, with "auto", once it zigzags."""

    def __init__(self, first: Weighting, then: Weighting, when: int | str | None) -> None:
        self._first, self._then, self._when = first, then, when

    def in_force(self, progress: Progress) -> Weighting:
        is_late = has_switched(self._when, progress.steps, progress.memory["stalls"])
        return self._then if is_late else self._first


class Tracked(Weighting):
    """`solver="tracked"`: more weight for tasks that keep falling more slowly than the others.

    At the QP's solution, all tasks with weight fall at one rate. FAMO (Liu et al., 2023) aims at
    that too, from the changes of the losses.
    """

    blank: ClassVar[Memory] = {"lags": {}, "turns": 0}
    needs_gram = False

    def needs_rates(self, progress: Progress) -> bool:
        return bool(progress.memory["turns"] % 2)  # lags change slowly

    def __call__(self, rows: Rows, progress: Progress) -> tuple[Array, Memory]:
        known, active = progress.memory["lags"], rows.scales > 0
        lags = np.array([known.get(task, 0.0) for task in rows.tasks])
        if self.needs_rates(progress):
            if (rates := (rows.rates * rows.preferred)[active]).any():
                rates /= abs(rates).max()  # or their squares may underflow
                # The clip keeps a task that cannot be learnt from taking all the weight.
                behind = ((rates - rates.mean()) / (rates.std() + _TRACKING_NOISE)).clip(-1, 1)
                lags[active] += _TRACKING_RATE * (behind - lags[active])
            known = known | dict(zip(rows.tasks, lags.tolist(), strict=True))
        odds = np.exp(_TRACKING_GAIN * lags * abs(lags)) * active  # the square mutes noise
        return odds / (odds.sum() or 1.0), {"lags": known, "turns": progress.memory["turns"] + 1}


class Custom(Weighting):
    """`weighting=`: the user's function of the Gram matrix."""

    def __init__(self, function: WeightingFunction, ranks: Ranks) -> None:
        self._function, self._ranks = function, ranks

    def __call__(self, rows: Rows, progress: Progress) -> tuple[Array, Memory]:
        theta, active = np.zeros_like(rows.scales), np.flatnonzero(rows.scales)
        if len(active):
            gram = (rows.gram * rows.scales[:, None] * rows.scales)[np.ix_(active, active)]
            with torch.enable_grad():  # some weightings solve a problem of their own
                given = self._function(torch.from_numpy((gram + gram.T) / 2))
            # All ranks take the first one's answer, since a weighting may be random.
            theta[active] = self._ranks.gather(_checked(given, [rows.tasks[i] for i in active]))[0]
        return theta, NOTHING


def equal_weights(scales: Array) -> Array:
    takes_part = scales > 0
    return np.asarray(takes_part / np.maximum(takes_part.sum(-1, keepdims=True), 1))


def above_floor(gram: Array, rates: Array, scales: Array, equal: Array) -> tuple[Array, Array]:
    """s G Gᵀ and G u, as they are for the part of θ that lies above the floor."""
    return (1 - _FLOOR) * gram, rates - (gram @ (_FLOOR * equal * scales)[..., None])[..., 0]


def mixed_with_floor(rows: Array, equal: Array) -> Array:
    """The rows whose convex hull is that of all θ above the floor."""
    return np.asarray((1 - _FLOOR) * rows + (_FLOOR * equal)[:, None, :] @ rows)


def floored_weights(theta: Array, equal: Array, last: Array) -> Array:
    fresh = _FLOOR * equal + (1 - _FLOOR) * theta
    mixed = (_FLOORED_MEMORY * last + (1 - _FLOORED_MEMORY) * fresh) * (equal > 0)
    return np.asarray(mixed / np.maximum(mixed.sum(-1, keepdims=True), TINY))


def has_switched(
    switch: int | str | None, steps: int, stalls: NDArray[np.int64] | int
) -> NDArray[np.bool_]:
    """Whether Algorithm 2 has handed over to Algorithm 1. Stalls are not counted after that."""
    if isinstance(switch, str):
        return np.asarray(stalls >= _STALL_PATIENCE)
    return np.asarray(switch is not None and steps >= switch)


def _checked(given: object, tasks: list[int | str]) -> Array:
    try:
        tensor = given.detach().cpu().double() if isinstance(given, torch.Tensor) else given
        weights = np.asarray(tensor, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"weighting must return a tensor of numbers, not {given!r}.") from None
    if weights.shape != (len(tasks),):
        raise ValueError(
            f"weighting must return one weight for each task that takes part in the step, "
            f"{tasks}, so shape ({len(tasks)},), but it returned shape {weights.shape}."
        )
    if not np.isfinite(weights).all():
        raise NotFiniteError(f"weighting returned weights that are not finite: {weights.tolist()}.")
    return weights
