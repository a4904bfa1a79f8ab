"""How hard one limited loss is pushed down. It is ours: a PI controller on the push's logarithm.

On a front, gradients of one length cancel. So whatever the problem, the coefficient that holds a
loss is near `par`, which gives its gradient the length of the rest's, and one setting serves all.
"""

import math
from dataclasses import dataclass, field

from torchmoo._balance.means import running_mean
from torchmoo._balance.trace import Trace

_RATE = 0.04  # of the multiplier's logarithm, for a unit of error
_OFFSET = 0.4  # times par; it lets an exponential start from zero, and return there
_MOST = 20.0  # times par
_FAR = 3.0  # units of error
_STRAINED = 0.25  # a lasting error that calls for readings
_PATIENCE = 100  # steps


@dataclass(slots=True)
class Push:
    trace: Trace = field(default_factory=Trace)  # in which a loss of zero counts
    lowest: float = math.inf  # of the loss's running mean
    last: float = 0.0
    not_zero: float = 1.0  # the share of its values; a hinge's zeros have no gradient
    noise: float = 0.0  # the mean change from one batch to the next

    # Running means of the loss less the limit, as `_error` gives it.
    error: float = 0.0
    strain: float = 0.0  # slow, in units that noise does not reach
    drift: float = 0.0  # slower, and finer
    was_far: bool = False
    strained: int = 0  # steps in a row
    settled: int = 0  # steps in a row with little drift

    is_on: bool = False
    par: float = 0.0
    multiplier: float = 0.0  # the coefficient while the error is zero
    largest_norm: float = 0.0
    leeway: float = 1.0

    unmet: int = 0  # steps in a row
    excess_then: float = math.inf  # when that count last doubled
    pressed: int = 0  # steps in a row with a coefficient far above par
    is_out_of_reach: bool = False

    @property
    def coefficient(self) -> float:
        return self.is_on * self._grown((1 + abs(self.error)) ** math.copysign(2, self.error))

    @property
    def share(self) -> float:
        """Of the steps in which it has a gradient."""
        return max(self.trace.presence * self.not_zero, 1e-3)

    @property
    def has_left(self) -> bool:
        return self.trace.presence < 1e-3

    @property
    def wants_reading(self) -> bool:
        """A probe upsets the balance of the pushes, so a limit that holds gets none."""
        is_unsure = not self.trace.readings or self.strained or self.multiplier > 10 * self.par
        return bool(is_unsure) and self.coefficient > self.par / 10 and not self.has_left

    def take_loss(self, value: float | None, limit: float) -> None:
        trace = self.trace
        trace.take_loss(value)
        if value is None:
            return
        self.lowest = min(self.lowest, trace.loss)
        if trace.seen > 1:  # over the last quarter of the run, so that no batch moves the unit
            change, memory = abs(value - self.last), 1 - 1 / (5 + trace.seen / 4)
            most = 50 * max(self.noise, limit - self.lowest) if trace.seen > 10 else 0.0
            change = min(change, most or math.inf)  # an outlier must not dull the push for long
            self.noise = running_mean(self.noise, change, trace.seen - 2, memory)
            self.not_zero = running_mean(self.not_zero, float(value != 0), trace.seen - 1, 0.99)
        self.last = value
        self._take_errors(limit)
        # One batch over the limit starts no push.
        self.is_on = trace.loss > limit or (self.is_on and self.multiplier > 0)
        self.multiplier *= self.is_on
        self._review(limit)

    def allowed(self, safe: float) -> float:
        """The largest coefficient for now. It grows past ``safe`` while the limit holds."""
        if self.error > 1:
            self.leeway = max(1.0, 0.9 * self.leeway)
        elif not self.strained and self.leeway * safe < 1.5 * self.multiplier:
            self.leeway *= 1.02
        return self.leeway * safe

    def take_limit(self, limit: float) -> None:
        """A push that has grown in vain says nothing of one that is met."""
        if self.unmet >= _PATIENCE and self.trace.loss < limit and self.strained:
            self.is_on, self.multiplier, self.strain = False, 0.0, 0.0
            self.trace.readings, self.trace.read_at, self.trace.square = 0, -1, 0.0

    def _error(self, limit: float, least: float) -> float:
        """In units of the room that the loss has shown below its limit: for a KL, the limit."""
        unit = max(limit - self.lowest, least) or abs(self.last - limit) or 1.0
        return -1.0 if limit == math.inf else (self.last - limit) / unit

    def _take_errors(self, limit: float) -> None:
        self.strain += 0.02 * (_clipped(self._error(limit, 3 * self.noise), 1) - self.strain)
        self.drift += 0.01 * (_clipped(self._error(limit, self.noise / 2), 1) - self.drift)
        self.strained = self.strained + 1 if abs(self.strain) > _STRAINED else 0
        holds = abs(self.drift) < 0.15 and not self.strained and self.unmet < _PATIENCE
        self.settled = self.settled + 1 if holds else 0
        # A limit that holds is steered more and more gently, so that it averages over more batches.
        calm, noise = min(1 + self.settled / 50, 8), self.noise
        quick = _clipped(self._error(limit, 3 * calm * noise), _FAR)
        error = self._error(limit, max(noise, calm * min(calm * noise, limit - self.lowest)))
        self.error += 0.7 * (quick - self.error)  # more memory would make the loss swing
        # A lone spike counts in full, or the mean of a skewed loss would end above its limit.
        counted = _clipped(error, _FAR if self.was_far else 100)
        self.was_far = abs(error) > _FAR
        most = max(_MOST * self.par, self.multiplier if error > 0 else 0.0)
        rate = _RATE / math.sqrt(max(self.trace.presence, 0.04))  # a rare task has fewer turns
        self.multiplier = min(self._grown(math.exp(rate * counted)), most)

    def _grown(self, factor: float) -> float:
        return max(0.0, (self.multiplier + _OFFSET * self.par) * factor - _OFFSET * self.par)

    def _review(self, limit: float) -> None:
        """A limit is out of reach if a hard push has all but stopped gaining on it."""
        excess = self.trace.loss - limit
        is_rounding = not limit and excess < 1e-3 * self.trace.peak  # a hinge never quite gets to 0
        self.unmet = self.unmet + 1 if excess > 0 and not is_rounding else 0
        self.pressed = self.pressed + 1 if self.coefficient > 10 * self.par else 0
        rounds, rest = divmod(self.unmet, _PATIENCE)
        if not self.unmet:
            self.excess_then, self.is_out_of_reach = math.inf, False
        elif not rest and rounds.bit_count() == 1:
            is_stalled, self.excess_then = excess > 0.8 * self.excess_then, excess
            self.is_out_of_reach = is_stalled and self.pressed >= _PATIENCE / 5


def _clipped(value: float, most: float) -> float:
    return min(max(value, -most), most)
