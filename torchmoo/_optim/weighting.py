"""Around the paper's weights θ: rescaled gradients, preferences, and our other ways to choose θ.

Functions of plain arrays are shared with `minimize`: tasks run along the last dimension, and any
dimensions before it are a batch.
"""

import math
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import Tasks
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.stored import Products
from torchmoo._autodiff.vectors import TINY, Array
from torchmoo._errors import NotFiniteError
from torchmoo._optim import normalize
from torchmoo._optim.state import MOMENTUM, Draft, Group, Kind
from torchmoo._options import Weighting, preference_by_task

_FLOOR = 0.75  # of an equal share, which every task keeps; the QP gives out the rest
_FLOORED_MEMORY = 0.9  # of θ, or it would follow the batch's noise
_STALL_PATIENCE = 10  # steps; noise seldom makes so many in a row
_TRACKING_RATE = 0.02  # a lag is a mean over about 50 steps
_TRACKING_GAIN = 2.0  # so no weight is more than e⁴ times another
_TRACKING_NOISE = 1e-3  # of the largest rate; rates that agree so closely say nothing


def equal_weights(scales: Array) -> Array:
    takes_part = scales > 0
    return np.asarray(takes_part / np.maximum(takes_part.sum(-1, keepdims=True), 1))


def rescaled_qp(
    gram: Array, rates: Array, scales: Array, equal: Array | None = None
) -> tuple[Array, Array]:
    """s G Gᵀ and G u for rescaled rows. With ``equal`` weights, for the θ above the floor."""
    if equal is not None:
        floor = _FLOOR * equal * scales
        gram, rates = (1 - _FLOOR) * gram, rates - (gram @ floor[..., None])[..., 0]
    gram, rates = gram * scales[..., :, None] * scales[..., None, :], rates * scales
    if scales.all():
        return gram, rates
    # A task that is left out gets a cost at which it has no weight.
    cost = 2 * (gram.max((-2, -1)) + abs(rates).max(-1))[..., None]
    return gram, np.where(scales > 0, rates, -np.where(cost > 0, cost, 1.0))


def rescaled_rates(rates: Array, scales: Array) -> Array:
    """G u for rescaled rows. A task that is left out never has the largest."""
    return np.where(scales > 0, rates * scales, -math.inf)


def floored_weights(theta: Array, equal: Array, last: Array) -> Array:
    """The QP's θ with a floor under every weight, and averaged with the ``last`` step's weights.

    Left alone, the QP gives everything to a converged task whose gradient is noise, and favours a
    rare label in just the batches that lack positives. CAGrad (Liu et al., 2021) also keeps a QP's
    answer near the mean gradient.
    """
    fresh = _FLOOR * equal + (1 - _FLOOR) * theta
    mixed = (_FLOORED_MEMORY * last + (1 - _FLOORED_MEMORY) * fresh) * (equal > 0)
    return np.asarray(mixed / np.maximum(mixed.sum(-1, keepdims=True), TINY))


def mixed_with_floor(rows: Array, equal: Array) -> Array:
    """The rows whose convex hull is that of all θ above the floor."""
    return np.asarray((1 - _FLOOR) * rows + (_FLOOR * equal)[:, None, :] @ rows)


def count_stalls(stalls: NDArray[np.int64] | int, rates: Array) -> NDArray[np.int64]:
    """For how many steps in a row the momentum has raised some loss.

    At a Pareto critical point every direction does, so a long run means that Algorithm 2
    is zigzagging at the front.
    """
    return np.where(rates.max(-1) > 0, stalls + 1, 0)


def has_switched(
    switch: int | str | None, steps: int, stalls: NDArray[np.int64] | int
) -> NDArray[np.bool_]:
    """Whether Algorithm 2 has handed over to Algorithm 1. Stalls are not counted after that."""
    if isinstance(switch, str):
        return np.asarray(stalls >= _STALL_PATIENCE)
    return np.asarray(switch is not None and steps >= switch)


def preference_as_rates(scales: Array, preference: Array | None) -> Array:
    """Factors for the rows of a QP, which makes them all fall at one rate.

    A preferred task's row is shorter, so its real loss falls faster. No row grows, so a step size
    that was safe stays safe.
    """
    if preference is None:
        return np.ones_like(scales)
    least = np.where(scales > 0, preference, preference.max()).min(-1, keepdims=True)
    return np.asarray(least / preference)


def preference_as_weights(scales: Array, preference: Array | None) -> Array:
    """Factors for rows that are simply added up: a preferred task's is longer."""
    return preference_as_rates(scales, None if preference is None else 1 / preference)


def preference_of(draft: Draft, listed: Tasks, tasks: Tasks) -> Array | None:
    """Under ``normalize="auto"`` the scales hold the preferences already."""
    return None if draft.is_auto else preference_by_task(draft.options["preference"], listed, tasks)


class Rows:
    """The tasks' gradients, as the choice of θ sees them. What is not read is not computed."""

    def __init__(self, draft: Draft, jacobian: Jacobian) -> None:
        self.jacobian, self.tasks = jacobian, jacobian.tasks
        self.preference = preference_of(draft, jacobian.listed, jacobian.tasks)
        self._draft, self._momentum = draft, draft.state_tensors(MOMENTUM)

    @cached_property
    def scales(self) -> Array:
        """A factor for each row: 1 in the paper's methods, and 0 for a task that is left out."""
        return normalize.measured_scales(self._draft, self.jacobian, self._momentum)

    @cached_property
    def equal(self) -> Array:
        return equal_weights(self.scales)

    @cached_property
    def rates(self) -> Array:
        """G u alone, which needs no pass for each task."""
        return self.jacobian.rates(self._momentum)

    def products(self) -> Products:
        """G u, and G S Gᵀ over the largest step size. Call it before `scales`, which reuses it."""
        draft, jacobian = self._draft, self.jacobian
        return jacobian.products(*draft.qp_terms(draft, self._momentum, jacobian.reach))

    def rescaled_qp(self, *, is_floored: bool = False) -> tuple[Array, Array]:
        products = self.products()
        s = self._draft.largest_step_size() * normalize.inverse_usual_norm(self._draft)
        equal = self.equal if is_floored else None
        return rescaled_qp(s * products.gram, products.rates, self._preferred_scales(), equal)

    def rescaled_rates(self) -> Array:
        scales = self._preferred_scales()
        return rescaled_rates(self.rates, scales)

    def floored(self, theta: Array) -> Array:
        last = self.equal * [self._draft.state.weights.get(task, 1.0) for task in self.tasks]
        return floored_weights(theta, self.equal, last)

    def _preferred_scales(self) -> Array:
        if self.preference is None:
            return self.scales
        return self.scales * preference_as_rates(self.scales, self.preference)


def heuristic_kind(options: Group, weighting: Weighting | None, is_periodic: bool) -> Kind:
    if weighting is not None:
        return "custom"
    if options["solver"] == "tracked":
        return "tracked"
    # The QP answers to the momentum of one step, and takes memory for every task's gradient.
    is_stale = is_periodic and options["normalize"] and options["solver"] == "auto"
    return "equal" if is_stale else "floored"


def wants_rates_alone(draft: Draft) -> bool:
    """Forward mode gives G u for little, but has to start before the losses exist."""
    if draft.kind == "tracked":
        return draft.state.turns % 2 == 1  # lags change slowly
    # Norms take a pass for each task, which gives G u as well.
    return draft.kind == "algorithm 2" and draft.options["normalize"] != "gradient"


def heuristic_weights(draft: Draft, rows: Rows) -> Array:
    """θ for the kinds that do without our QP."""
    if draft.custom_weighting is not None:
        return _custom_weights(draft.custom_weighting, rows, draft.space.ranks)
    return _tracked_weights(draft, rows) if draft.kind == "tracked" else rows.equal


def _tracked_weights(draft: Draft, rows: Rows) -> Array:
    """More weight for tasks that keep falling more slowly than the others.

    At the QP's solution, all tasks with weight fall at one rate. FAMO (Liu et al., 2023) aims at
    that too, from the changes of the losses.
    """
    state, active = draft.state, rows.scales > 0
    lags = np.array([state.lags.get(task, 0.0) for task in rows.tasks])
    if wants_rates_alone(draft):
        rates = rows.rescaled_rates()[active]
        if rates.any():
            rates /= abs(rates).max()  # or their squares may underflow
            # The clip keeps a task that cannot be learnt from taking all the weight.
            behind = ((rates - rates.mean()) / (rates.std() + _TRACKING_NOISE)).clip(-1, 1)
            lags[active] += _TRACKING_RATE * (behind - lags[active])
        state.lags = state.lags | dict(zip(rows.tasks, lags.tolist(), strict=True))
    state.turns += 1
    odds = np.exp(_TRACKING_GAIN * lags * abs(lags)) * active  # the square mutes noise
    return np.asarray(odds / (odds.sum() or 1.0))


def _custom_weights(weighting: Weighting, rows: Rows, ranks: Ranks) -> Array:
    gram, scales = rows.products().gram, rows.scales
    theta, active = np.zeros_like(scales), np.flatnonzero(scales)
    if len(active):
        rescaled = (gram * scales[:, None] * scales)[np.ix_(active, active)]
        with torch.enable_grad():  # some weightings solve a problem of their own
            given = weighting(torch.from_numpy((rescaled + rescaled.T) / 2))
        # All ranks take the first one's answer, since a weighting may be random.
        checked = _checked(given, [rows.tasks[row] for row in active])
        theta[active] = ranks.gather(checked)[0]
    return theta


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
