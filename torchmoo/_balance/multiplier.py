"""The Lagrange multiplier of one limit, set by a PI controller.

It is νPI (Sohrabi et al., 2024), as in Cooper, with three changes of ours. It acts on the
multiplier's logarithm. It measures the violation in a unit that the loss itself shows, so one set
of gains serves every problem. And its set point comes down to the limit gradually, since a
multiplier that is too large for a while does lasting harm: it prunes units, or swamps Adam's
second moment.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchmoo._balance.goals import bounded
from torchmoo._balance.means import START, clipped
from torchmoo._basics.means import DECAY, running_mean

# The controller. Larger gains, or more smoothing, swing with an optimizer's momentum.
_INTEGRAL_GAIN = 0.06
_PROPORTIONAL_GAIN = 1.6
_SMOOTHING = 0.3  # νPI's ν: the memory of the violation in the proportional term
_FAR = 3.0  # units; a violation that stays beyond this counts no more, so that nothing winds up
_SPIKE = 50.0  # units; a lone high one counts up to this, or a skewed loss would end too high
_SWING, _SWING_NOISES = 0.03, 2.0  # units, and noises that two batches in a row seldom exceed

# The unit of the violation.
_LIMIT_SHARE = 0.7  # of the limit's size, so that the last percent is still worth closing
_ALLOWANCE_SHARE = 0.3  # of the way that the set point has still to go
_ZERO_SIZE = 0.1  # a limit of 0 has no size, and takes this share of the loss's range
_INTEGRAL_NOISES, _PROPORTIONAL_NOISES = 2.0, 5.0  # least units, so that batches are averaged
_SLOW_MEMORY = 0.98  # of the noise, of the swings, and of the share of steps with a gradient
_FORGET_LOW, _FORGET_HIGH = 3e-3, 1e-3  # of the range, a step; faster, and a held loss swings
FADING = 0.9  # of the largest curvature, from one probe to the next
_LEAST_SHARE = 0.04  # a rare task has fewer turns, and gains up to 1/√0.04 times larger

# The set point. A falling learning rate takes it down in time for the run's end, so then it can
# afford a slower pace and a gentler gain.
_GRACE = 60  # first steps, in which it follows the loss, and the multiplier is as a fixed weight
_PACE, _PACE_IN_DECAY = 0.02, 0.003  # the share by which it falls in a step
_INTEGRAL_GAIN_IN_DECAY = 0.03
_DECAY_POWER = 1.6  # above 1, so that it arrives while the steps are still long enough to settle

# Multipliers, in units of the one at which the loss weighs as much as the others do.
_FIRST = 0.01  # at its start: low, since early in a run the others have yet to fall
_OFFSET = 0.3  # about what real problems end at, so that the gain is neither too low nor too high
_MOST = 3.0  # more would wind up while the rate is too high for the limit, and starve the others
_PATIENCE = 100  # steps at that, before the user is told; a saturated loss needed 70 to move
_HINGE = 1e-3  # of its peak, at which a loss counts as having met a limit of 0


class Context(NamedTuple):
    """The rest of the run, at one step."""

    step: int
    decay: float  # the learning rate over the last step's, up to 1
    others: float  # the size of the other losses, but not much less than at their peak
    others_peak: float
    others_curvature: float  # 0 until they are probed


@dataclass(slots=True)
class Multiplier:
    value: float = 0.0  # the integral term
    coefficient: float = 0.0  # that, with the proportional term
    violation: float = 0.0  # smoothed, in units, from −1 to 1
    allowance: float = 0.0  # the set point less the limit
    dip: float = 0.0  # 1 when the loss falls below its set point, and fading while it stays there
    calm: float = 1.0  # multiplies the gains; halved by a quick swing, restored by a lasting error
    full_steps: int = 0  # with the value at its most, since the mean was last within the limit

    seen: int = 0  # values of the loss
    last: float = 0.0
    mean: float = 0.0
    lowest: float = math.inf  # of that mean
    peak: float = -math.inf
    noise: float = 0.0  # the mean change from one batch to the next
    share: float = 1.0  # of the steps, in which the loss has a gradient
    curvature: float = 0.0  # the gradient's squared norm over the loss's height

    def span(self, limit: float) -> float:
        return max(self.peak, limit) - min(self.lowest, limit) or 1.0

    def distance(self, limit: float) -> float:
        """In the parameters, from the loss's floor: its height over its gradient's norm."""
        return math.sqrt(self._height(self.mean, limit) / self.curvature)

    def update(self, loss: float | None, limit: float, context: Context) -> None:
        self.share = running_mean(self.share, float(bool(loss)), context.step, _SLOW_MEMORY)
        if loss is None:
            self._lower_set_point(limit, context)
            return
        before = self.last
        self._observe(loss, limit)
        # By the mean, so that one batch over the limit starts nothing.
        if self.seen == 1 and self.value:  # the loss had a weight until now, and goes on from that
            self.allowance = max(loss - limit, 0.0)
        elif self.mean > limit and (not self.value or context.step < _GRACE):
            self._start(limit, context)
        elif self.value:
            self._lower_set_point(limit, context)
            self._control(loss, before, limit, context)

    def take_limit(self, before: float, limit: float) -> None:
        was_unmet = self.mean > before + self.allowance + self._unit(before)
        if limit == math.inf or (was_unmet and self.mean < limit):  # it has grown in vain
            self._stop()
        elif self.value:  # only the part of a drop that is far is spread out
            self.allowance += max(min(before, self.mean) - limit - self._unit(limit), 0.0)

    def take_norm(self, norm: float, loss: float, limit: float) -> None:
        if abs(loss - self.mean) < _FAR * self._unit(limit):  # and so no wild batch
            self.curvature = max(FADING * self.curvature, norm * norm / self._height(loss, limit))

    def bound_by_gradients(self, limit: float, context: Context) -> None:
        """At a start, by the ratio of the norms. The losses' sizes mislead if they have offsets."""
        self.value = min(self.value, self._norm_ratio(limit, context) * self._rarity)
        self.coefficient = min(self.coefficient, self.value)

    def is_out_of_reach(self, limit: float) -> bool:
        return self.full_steps >= _PATIENCE and (bool(limit) or self.mean > _HINGE * self.peak)

    def _control(self, loss: float, before: float, limit: float, context: Context) -> None:
        unit, set_point = self._unit(limit), limit + self.allowance
        quick = (loss - set_point) / max(unit, _PROPORTIONAL_NOISES * self.noise)
        self.violation += (1 - _SMOOTHING) * (clipped(quick, -1, 1) - self.violation)

        off = clipped(0, *sorted([loss - set_point, before - set_point]))  # in both steps
        self.dip *= _SLOW_MEMORY
        if abs(off) > max(_SWING * unit, _SWING_NOISES * self.noise):
            self.calm = self.calm**_SLOW_MEMORY / 2 ** (self.dip if off > 0 else 0)
            self.dip = 0.0 if off > 0 else self.dip or 1.0
        was_far = abs(before - set_point) > _FAR * unit
        violation = clipped((loss - set_point) / unit, -_FAR, _FAR if was_far else _SPIKE)
        gain = _INTEGRAL_GAIN_IN_DECAY if self.allowance and context.decay < 1 else _INTEGRAL_GAIN
        # With an offset, a multiplier that is far too small grows linearly, and can return to 0.
        offset = _OFFSET * min(context.others / unit, self._norm_ratio(limit, context))
        offset *= self._rarity

        def grown(exponent: float) -> float:
            return max((self.value + offset) * math.exp(exponent) - offset, 0.0)

        most = self._most(limit, context)
        self.value = min(grown(self.calm * gain * math.sqrt(self._rarity) * violation), most)
        self.coefficient = grown(self.calm * _PROPORTIONAL_GAIN * self.violation)
        self.full_steps = self.full_steps + (self.value == most) if self.mean > limit else 0
        if not self.value:
            self._stop()

    def _start(self, limit: float, context: Context) -> None:
        self.allowance = self.mean - limit
        size = max(self._unit(limit), self._size(limit), self.allowance)
        first = bounded(_FIRST * (context.others or size) / size) * self._rarity
        self.value = self.coefficient = max(self.value, first)
        self.bound_by_gradients(limit, context)

    def _stop(self) -> None:
        self.value = self.coefficient = self.violation = self.allowance = 0.0
        self.full_steps = 0

    def _lower_set_point(self, limit: float, context: Context) -> None:
        """It never waits far above a loss that has gone ahead."""
        if self.allowance:
            height = self._size(limit) + self.allowance
            pace = _PACE_IN_DECAY if context.decay < 1 else _PACE
            lowered = self.allowance * context.decay**_DECAY_POWER - pace * height
            self.allowance = max(min(lowered, self.mean - limit + _LIMIT_SHARE * height), 0.0)

    def _observe(self, loss: float, limit: float) -> None:
        """One wild value counts as a few units, and the first are replaced by their median."""
        if self.seen < START:
            loss = clipped(loss, *sorted([self.mean, self.last])) if self.seen > 1 else loss
            self.mean = self.lowest = self.peak = self.mean if self.seen == 1 else loss
        else:
            unit = self._unit(limit)
            change = min(abs(loss - self.last), _FAR * unit)
            self.noise = running_mean(self.noise, change, self.seen - START, _SLOW_MEMORY)
            self.mean += (1 - DECAY) * clipped(loss - self.mean, -_FAR * unit, _SPIKE * unit)
        # A positive loss has a range of the limit's size. What goes beyond that is forgotten.
        below, above = (max(x - abs(limit), 0) for x in (limit - self.lowest, self.peak - limit))
        self.lowest = min(self.mean, self.lowest + _FORGET_LOW * below)
        self.peak = max(self.mean, self.peak - _FORGET_HIGH * above)
        self.last, self.seen = loss, self.seen + 1

    @property
    def _rarity(self) -> float:
        return 1 / max(self.share, _LEAST_SHARE)

    def _size(self, limit: float) -> float:
        """Of the limit, unless the loss's range shows that most of that is an offset."""
        above = max(self.peak - limit, 0.0)
        return max(min(abs(limit), above), limit - self.lowest) or _ZERO_SIZE * above

    def _unit(self, limit: float) -> float:
        """At least the room that the loss has shown below its limit: for a KL, the limit."""
        share = _LIMIT_SHARE * self._size(limit) + _ALLOWANCE_SHARE * self.allowance
        return max(limit - self.lowest, share, _INTEGRAL_NOISES * self.noise) or 1.0

    def _height(self, loss: float, limit: float) -> float:
        """Above the floor that the loss is thought to have."""
        return max(loss - limit + self._size(limit), self._unit(limit))

    def _norm_ratio(self, limit: float, context: Context) -> float:
        """The other losses' gradient norm over this one's, as far as the curvatures tell."""
        own = self.curvature * self._height(self.mean, limit)
        others = context.others_curvature * context.others
        return bounded(math.sqrt(others / own)) if own and others else math.inf

    def _most(self, limit: float, context: Context) -> float:
        by_sizes = bounded(context.others_peak / self._unit(limit) or 1.0)
        by_norms = self._norm_ratio(limit, context)
        return _MOST * max(by_sizes, by_norms if by_norms < math.inf else 0) * self._rarity
