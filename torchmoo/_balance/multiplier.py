"""The Lagrange multiplier of one limit, set by a proportional-integral controller.

It follows Sohrabi et al. (2024) and the Cooper library, with three changes of ours. It acts on the
multiplier's logarithm. It measures the violation in a unit that the loss itself shows, so one set
of gains serves every problem. And its set point comes down to the limit gradually, since a
multiplier that is too large for a while does lasting harm: it prunes units, or swamps Adam's
second moment.
"""

import math
import statistics
from dataclasses import dataclass
from typing import NamedTuple

from torchmoo._balance.history import FIRST_VALUES
from torchmoo._basics.means import DECAY, bounded, clipped, running_mean

# The controller. Larger gains swing with an optimizer's momentum.
_INTEGRAL_GAIN = 0.06
_PROPORTIONAL_GAIN = 1.6
_SMOOTHING = 0.3  # The decay of the violation in the proportional term, against noise.
_FAR = 3.0  # Units. A violation that stays beyond this counts no more, so that nothing winds up.
_SPIKE = 50.0  # Units. A lone high value counts up to this, or a skewed loss would end too high.
_SWING = 0.03  # Units. Two values in a row that are so far off to one side are half a swing,
_SWING_NOISES = 2.0  # unless they are within so many times the noise.

# The unit of the violation.
_LIMIT_SHARE = 0.7  # Of the limit's size, so that the last percent is still worth closing.
_SLACK_SHARE = 0.3  # Of the way that the set point has still to go.
_INTEGRAL_NOISES = 2.0  # The least unit, in times the noise, so that batches are averaged.
_PROPORTIONAL_NOISES = 5.0  # The same for the proportional term, which averages nothing itself.
_SLOW_DECAY = 0.98  # Of the noise, of the swings, and of the share of steps with a gradient.
FADING = 0.9  # Of the largest curvature, from one probe to the next.
_LEAST_SHARE = 0.04  # A rare task has fewer turns, and gains that are up to 1/√0.04 times larger.

# The set point. A falling learning rate takes it down in time for the run's end, so then it can
# afford a slower pace and a gentler gain.
_GRACE = 60  # In so many first steps it follows the loss, and the multiplier is a fixed weight.
_PACE = 0.02  # The share by which it falls in a step.
_PACE_IN_DECAY = 0.003
_INTEGRAL_GAIN_IN_DECAY = 0.03
_DECAY_POWER = 1.6  # Above 1, so that it arrives while the steps are still long enough to settle.

# Multipliers, in units of the one at which the loss weighs as much as the others do.
_FIRST = 0.01  # It starts low, since early in a run the others have yet to fall.
_OFFSET = 0.3  # About what real problems end at, so that the gain is neither too low nor too high.
_CAP = 3.0  # More winds up under a limit that is out of reach. Less cannot hold a skewed loss.
_PATIENCE = 100  # Steps at the cap, before we warn. A saturated loss needed 70 to move.
_HINGE = 1e-3  # At this share of its peak, a loss counts as having met a limit of 0.


class Context(NamedTuple):
    """The rest of the run, at one step."""

    step: int
    decay: float  # The learning rate over the last step's, up to 1.
    rate_left: float  # The learning rate over its peak.
    others: float  # The size of the other losses, but not much less than at their peak.
    others_peak: float
    others_curvature: float  # It is 0 until they are probed.


@dataclass(slots=True)
class Multiplier:
    value: float = 0.0  # The integral term.
    coefficient: float = 0.0  # That, with the proportional term.
    violation: float = 0.0  # Smoothed, in units, from −1 to 1.
    slack: float = 0.0  # The set point less the limit.
    undershoot: float = 0.0  # It is 1 when the loss falls below its set point, and then fades.
    gain_factor: float = 1.0  # A quick swing halves it, and a lasting error restores it.
    steps_at_most: int = 0  # Steps at the cap, since the mean was last within the limit.

    count: int = 0  # Of the loss's values.
    last: float = 0.0
    mean: float = 0.0
    lowest: float = math.inf  # Of that mean.
    peak: float = -math.inf
    noise: float = 0.0  # The mean change from one batch to the next.
    share: float = 1.0  # Of the steps, in which the loss has a gradient.
    curvature: float = 0.0  # The gradient's squared norm over the loss's height.

    def span(self, limit: float) -> float:
        """Of all that the mean has been, and the limit."""
        return max(self.peak, limit) - min(self.lowest, limit) or 1.0

    def distance(self, limit: float) -> float:
        """In the parameters, from the loss's floor: its height over its gradient's norm."""
        return math.sqrt(self._height(self.mean, limit) / self.curvature)

    def update(self, loss: float | None, limit: float, context: Context) -> None:
        self.share = running_mean(self.share, float(bool(loss)), context.step, _SLOW_DECAY)
        if loss is None:
            self._lower_set_point(limit, context)
            return
        before = self.last
        self._observe(loss, limit)
        if self.count == 1 and self.value:  # The loss had a weight until now, and goes on from it.
            self.slack = max(loss - limit, 0.0)
        elif self.mean > limit and (not self.value or context.step < _GRACE):
            self._start(limit, context)  # By the mean, so that one high batch starts nothing.
        elif self.value:
            self._lower_set_point(limit, context)
            self._control(loss, before, limit, context)

    def change_limit(self, before: float, limit: float) -> None:
        was_unmet = self.mean > before + self.slack + self._unit(before)
        if limit == math.inf or (was_unmet and self.mean < limit):  # It has grown in vain.
            self._stop()
        elif self.value:  # Only the part of a drop that is far is spread out.
            self.slack += max(min(before, self.mean) - limit - self._unit(limit), 0.0)

    def update_curvature(self, norm: float, loss: float, limit: float) -> None:
        is_outlier = abs(loss - self.mean) >= _FAR * self._unit(limit)
        if not is_outlier:
            self.curvature = max(FADING * self.curvature, norm * norm / self._height(loss, limit))

    def bound_by_gradients(self, limit: float, context: Context) -> None:
        """At a start, by the ratio of the norms. The losses' sizes mislead if they have offsets."""
        self.value = min(self.value, self._norm_ratio(limit, context) * self._rarity)
        self.coefficient = min(self.coefficient, self.value)

    def is_out_of_reach(self, limit: float) -> bool:
        is_all_but_zero = limit == 0 and self.mean <= _HINGE * self.peak
        return self.steps_at_most >= _PATIENCE and not is_all_but_zero

    def _control(self, loss: float, before: float, limit: float, context: Context) -> None:
        unit = self._unit(limit)
        error = loss - limit - self.slack
        last_error = before - limit - self.slack
        self._watch_for_swings(error, last_error, unit)

        # With an offset, a multiplier that is far too small grows linearly, and can return to 0.
        offset = _OFFSET * min(context.others / unit, self._norm_ratio(limit, context))
        offset *= self._rarity

        def grown(exponent: float) -> float:
            return max((self.value + offset) * math.exp(self.gain_factor * exponent) - offset, 0.0)

        was_far = abs(last_error) > _FAR * unit
        violation = clipped(error / unit, -_FAR, _FAR if was_far else _SPIKE)
        gain = _INTEGRAL_GAIN
        if self.slack and context.decay < 1:
            gain = _INTEGRAL_GAIN_IN_DECAY
        wanted = grown(gain * math.sqrt(self._rarity) * violation)
        cap = self._cap(limit, context)
        self.value = min(wanted, cap, max(self.value, self._cap_in_decay(limit, context)))

        violation = clipped(error / max(unit, _PROPORTIONAL_NOISES * self.noise), -1, 1)
        self.violation += (1 - _SMOOTHING) * (violation - self.violation)
        self.coefficient = grown(_PROPORTIONAL_GAIN * self.violation)

        if self.mean <= limit:
            self.steps_at_most = 0
        elif self.value == cap:
            self.steps_at_most += 1
        if not self.value:
            self._stop()

    def _watch_for_swings(self, error: float, last_error: float, unit: float) -> None:
        """A swing is an overshoot soon after an undershoot."""
        self.undershoot *= _SLOW_DECAY
        threshold = max(_SWING * unit, _SWING_NOISES * self.noise)
        if min(error, last_error) > threshold:
            self.gain_factor = self.gain_factor**_SLOW_DECAY / 2**self.undershoot
            self.undershoot = 0.0
        elif max(error, last_error) < -threshold:
            self.gain_factor = self.gain_factor**_SLOW_DECAY
            self.undershoot = self.undershoot or 1.0

    def _start(self, limit: float, context: Context) -> None:
        self.slack = self.mean - limit
        size = max(self._unit(limit), self._size(limit), self.slack)
        first = bounded(_FIRST * (context.others or size) / size) * self._rarity
        self.value = max(self.value, first)
        self.coefficient = self.value
        self.bound_by_gradients(limit, context)

    def _stop(self) -> None:
        self.value = 0.0
        self.coefficient = 0.0
        self.violation = 0.0
        self.slack = 0.0
        self.steps_at_most = 0

    def _lower_set_point(self, limit: float, context: Context) -> None:
        """It never waits far above a loss that has gone ahead."""
        if self.slack:
            height = self._size(limit) + self.slack
            pace = _PACE_IN_DECAY if context.decay < 1 else _PACE
            lowered = self.slack * context.decay**_DECAY_POWER - pace * height
            self.slack = max(min(lowered, self.mean - limit + _LIMIT_SHARE * height), 0.0)

    def _observe(self, loss: float, limit: float) -> None:
        """One wild value counts as a few units, and the first three count as their median."""
        if self.count >= FIRST_VALUES:
            unit = self._unit(limit)
            change = min(abs(loss - self.last), _FAR * unit)
            self.noise = running_mean(self.noise, change, self.count - FIRST_VALUES, _SLOW_DECAY)
            self.mean += (1 - DECAY) * clipped(loss - self.mean, -_FAR * unit, _SPIKE * unit)
            self.lowest = min(self.lowest, self.mean)
            self.peak = max(self.peak, self.mean)
        elif self.count != 1:  # Of two values, the first stands until a third decides.
            if self.count:
                loss = statistics.median([self.mean, self.last, loss])
            self.mean = loss
            self.lowest = loss
            self.peak = loss
        self.last = loss
        self.count += 1

    @property
    def _rarity(self) -> float:
        return 1 / max(self.share, _LEAST_SHARE)

    def _size(self, limit: float) -> float:
        """Of the limit, unless the loss's range shows that most of that is an offset."""
        above = max(self.peak - limit, 0.0)
        return max(min(abs(limit), above), limit - self.lowest) or above

    def _unit(self, limit: float) -> float:
        """At least the room that the loss has shown below its limit: for a KL, the limit."""
        size = _LIMIT_SHARE * self._size(limit) + _SLACK_SHARE * self.slack
        return max(limit - self.lowest, size, _INTEGRAL_NOISES * self.noise) or 1.0

    def _height(self, loss: float, limit: float) -> float:
        """Above the floor that the loss is thought to have."""
        return max(loss - limit + self._size(limit), self._unit(limit))

    def _norm_ratio(self, limit: float, context: Context) -> float:
        """The other losses' gradient norm over this one's, as far as the curvatures tell."""
        own = self.curvature * self._height(self.mean, limit)
        others = context.others_curvature * context.others
        if not own or not others:
            return math.inf
        return bounded(math.sqrt(others / own))

    def _cap(self, limit: float, context: Context) -> float:
        by_sizes = bounded(context.others_peak / self._unit(limit) or 1.0)
        by_norms = self._norm_ratio(limit, context)
        if by_norms == math.inf:
            by_norms = 0.0
        return _CAP * max(by_sizes, by_norms) * self._rarity

    def _cap_in_decay(self, limit: float, context: Context) -> float:
        """While the learning rate decays, the multiplier waits at the ratio of the norms.

        More would only amplify the noise that the decay is about to remove, and starve the other
        losses. So this cap rises as the rate falls, and with the excess.
        """
        if context.decay == 1 or not context.rate_left or not self.noise:
            return math.inf
        excess = max(self.mean - limit - self.slack, 0.0)
        over_noise = max(excess / (_PROPORTIONAL_NOISES * self.noise), 1.0)
        over_size = 1 + excess / (self._size(limit) + self.slack or 1.0)
        ratio = self._norm_ratio(limit, context) * self._rarity
        return ratio * over_noise * over_size / context.rate_left
