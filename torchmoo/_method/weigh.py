"""The weights θ. A weighting is a class whose `__call__` maps the rows of G to weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from torchmoo._autodiff.losses import ByTask, Tasks
from torchmoo._autodiff.vectors import Array
from torchmoo._errors import NotFiniteError
from torchmoo._method.scale import pushed, shortened
from torchmoo._method.setup import Setup
from torchmoo._qp import solve_gram

_EQUAL_SHARE = 0.75  # of the anchored weights; the QP gives out the rest
_ANCHORED_MEMORY = 0.9
_STALL_PATIENCE = 10
_TRACKING_RATE = 0.02
_TRACKING_GAIN = 2.0
_TRACKING_NOISE = 1e-3  # of the largest rate; rates that agree so closely say nothing


def equal_weights(scales: Array) -> Array:
    active = scales > 0
    weights: Array = active / np.maximum(active.sum(-1, keepdims=True), 1)
    return weights


def qp_weights(
    gram: Array,
    rates: Array,
    scales: Array,
    solver: str,
    floor: Array | None = None,
    share: float = 1.0,
) -> Array:
    """Algorithm 1's weights for the rescaled rows, from G S Gᵀ and G u."""
    if floor is not None:
        gram, rates = share * gram, rates - (gram @ (floor * scales)[..., None])[..., 0]
    Q = gram * scales[..., :, None] * scales[..., None, :]
    p = -rates * scales
    if scales.all():
        return solve_gram(Q, p, solver)
    prohibitive = 2 * (Q.max((-2, -1)) + abs(p).max(-1))[..., None]
    p = np.where(scales > 0, p, np.where(prohibitive > 0, prohibitive, 1.0))
    return solve_gram(Q, p, solver) * (scales > 0)


def anchored_weights(qp: Callable[[Array, float], Array], scales: Array, last: Array) -> Array:
    """Our heuristic: the QP with a floor under every weight, averaged over steps.

    Left alone, the QP gives everything to a solved task that rattles, and favours a rare label
    in just the batches that lack positives. ``qp`` gives out a share, on top of the floor.
    """
    floor, share = _EQUAL_SHARE * equal_weights(scales), 1 - _EQUAL_SHARE
    fresh = floor + share * qp(floor, share)
    mixed = (_ANCHORED_MEMORY * last + (1 - _ANCHORED_MEMORY) * fresh) * (scales > 0)
    weights: Array = mixed / np.maximum(mixed.sum(-1, keepdims=True), 1e-300)
    return weights


def greedy_weights(rates: Array, scales: Array) -> Array:
    """Algorithm 2's weights: all on the task that the momentum serves worst, the first on a tie."""
    worst = np.where(scales > 0, rates * scales, -math.inf).argmax(-1, keepdims=True)
    weights: Array = (np.arange(rates.shape[-1]) == worst) * np.sign(scales)
    return weights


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


class Rows(Protocol):
    """The task gradients as a weighting sees them. What it does not read is not computed."""

    tasks: Tasks
    preference: Array | None

    @property
    def scales(self) -> Array:
        """Zero for a task that sits out."""

    @property
    def rates(self) -> Array:
        """G u alone, which is cheap."""

    @property
    def subproblem(self) -> tuple[Array, Array, float]:
        """G S Gᵀ over the largest step size, G u, and that size. Read it before `scales`."""

    def agreed(self, weights: Array) -> Array:
        """One answer for every copy of the model, from a rule that may be random."""


@dataclass
class WeighState:
    weights: ByTask = field(default_factory=dict)  # each task's last θ, over an equal share
    stalls: int = 0
    lags: ByTask = field(default_factory=dict)
    turns: int = 0


class Equal:
    """The mean of the rescaled rows, and the base of all weightings."""

    factors = staticmethod(pushed)  # what the preferences multiply the weights by
    needs_every_row = False

    def __init__(self, setup: Setup, state: WeighState) -> None:
        self.state = WeighState(**vars(state))
        self._setup = setup

    def __call__(self, rows: Rows) -> Array:
        return equal_weights(rows.scales)

    def wants_rates_alone(self) -> bool:
        """Forward mode gives G u for little, but has to start before the losses exist."""
        return False

    def remember(self, tasks: Tasks, theta: Array, active: NDArray[np.bool_]) -> None:
        multiples = zip(tasks, (theta * active.sum()).tolist(), active, strict=True)
        self.state.weights = self.state.weights | {t: w for t, w, is_in in multiples if is_in}


class PapersQP(Equal):
    factors = staticmethod(shortened)

    def __call__(self, rows: Rows) -> Array:
        gram, rates, unit = rows.subproblem
        factors, solver = shortened(rows.scales, rows.preference), self._setup.options["solver"]
        return qp_weights(unit * gram, rates, rows.scales * factors, solver)


class AnchoredQP(Equal):
    needs_every_row = True

    def __call__(self, rows: Rows) -> Array:
        gram, rates, unit = rows.subproblem
        scales, solver = rows.scales, self._setup.options["solver"]
        last = equal_weights(scales) * [self.state.weights.get(task, 1.0) for task in rows.tasks]
        judged = scales * shortened(scales, rows.preference)
        qp = partial(qp_weights, unit * gram, rates, judged, solver)
        return anchored_weights(qp, scales, last)


class Greedy(Equal):
    def __call__(self, rows: Rows) -> Array:
        scales, rates = rows.scales, rows.rates
        self.state.stalls = int(count_stalls(self.state.stalls, rates))
        return greedy_weights(rates, scales * shortened(scales, rows.preference))

    def wants_rates_alone(self) -> bool:
        # Norms take a pass for each task, which gives G u as well.
        return bool(self._setup.options["normalize"] != "gradient")


class Tracked(Equal):
    """Our heuristic: more weight for tasks that keep falling more slowly than the others.

    At the QP's solution all tasks with weight fall at one rate.
    """

    def __call__(self, rows: Rows) -> Array:
        active = rows.scales > 0
        lags = np.array([self.state.lags.get(task, 0.0) for task in rows.tasks])
        if self.wants_rates_alone():
            rates = (rows.rates * rows.scales * shortened(rows.scales, rows.preference))[active]
            if rates.any():
                rates /= abs(rates).max()  # or their squares may underflow
                # The clip keeps a task that cannot be learnt from taking all the weight.
                behind = ((rates - rates.mean()) / (rates.std() + _TRACKING_NOISE)).clip(-1, 1)
                lags[active] += _TRACKING_RATE * (behind - lags[active])
            self.state.lags = self.state.lags | dict(zip(rows.tasks, lags.tolist(), strict=True))
        self.state.turns += 1
        odds = np.exp(_TRACKING_GAIN * lags * abs(lags)) * active  # the square mutes noise
        theta: Array = odds / (odds.sum() or 1.0)
        return theta

    def wants_rates_alone(self) -> bool:
        return self.state.turns % 2 == 1  # lags change slowly


class UsersOwn(Equal):
    needs_every_row = True

    def __call__(self, rows: Rows) -> Array:
        gram, scales = rows.subproblem[0], rows.scales
        theta, active = np.zeros_like(scales), np.flatnonzero(scales)
        if len(active):
            taking_part = [rows.tasks[row] for row in active]
            rescaled = (gram * scales[:, None] * scales)[np.ix_(active, active)]
            assert self._setup.weighting is not None
            with torch.enable_grad():  # some weightings solve a problem of their own
                given = self._setup.weighting(torch.from_numpy((rescaled + rescaled.T) / 2))
            theta[active] = rows.agreed(_checked(given, taking_part))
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


def papers_or_anchored(setup: Setup, state: WeighState) -> Equal:
    """The paper's QP for the paper's rows, and ours for rescaled ones."""
    if setup.options["normalize"] is None and setup.options["solver"] != "tracked":
        return (UsersOwn if setup.weighting is not None else PapersQP)(setup, state)
    return anchored(setup, state)


def anchored(setup: Setup, state: WeighState) -> Equal:
    if setup.weighting is not None:
        return UsersOwn(setup, state)
    if setup.options["solver"] == "tracked":
        return Tracked(setup, state)
    # The QP answers to the momentum of one step, and takes memory for every task's gradient.
    if setup.periodic and setup.options["normalize"] and setup.options["solver"] == "auto":
        return Equal(setup, state)
    return AnchoredQP(setup, state)


def greedy_until_switch(setup: Setup, state: WeighState) -> Equal:
    if has_switched(setup.options["switch"], setup.steps, state.stalls):
        return papers_or_anchored(setup, state)
    return Greedy(setup, state)
