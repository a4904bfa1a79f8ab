"""The weights of the goals: the losses that the user wants low for their own sake.

A goal with the loss ℓ and the gradient norm n gets a factor in proportion to ℓ^q / n^(1+q). The
formula is ours. With the exponent q = 0 it gives all gradients one length, as GradNorm (Chen et
al., 2018) and Wang et al. (2023) do. With q = 1 it is Polyak's step size for each loss.
"""

import math
import statistics
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from torchmoo._balance.history import OUTLIER, History
from torchmoo._balance.sharing import Parts, joined, shared_blocks, shared_square, square_of
from torchmoo._basics.losses import ByTask, Task
from torchmoo._basics.means import bounded, running_mean

_EXPONENT = 0.75  # For exact gradients. Both 0.6 and 1 had larger errors on physics problems.
_DECAY = 0.8  # From one probe of a goal to its next. With 0.5, the weights chase Adam's bursts.
_LATEST_DECAY = 0.5  # For the report, and to detect a stale mean. Both are about the present.
_NOISE_DECAY = 0.9  # One pair of batches says little of the noise.
_ROUNDING = 1e-4  # Noise up to this comes from a GPU's order of summation, and not from batches.
_STALE = 2.0  # A mean square counts for at most so many times that of the last few probes.
_LEAST_GAP = 9  # The losses need so many steps to show a change.
_LEAST_SHARED = 1e-3  # To share next to nothing then raises a coefficient about 30-fold at most.


@dataclass(slots=True)
class Reading:
    """Running means over a goal's probes. They are 0 until a probe has shown a gradient."""

    loss: float = 0.0
    square: float = 0.0  # The gradient's squared norm.
    parts: Parts = field(default_factory=list)  # The same, by parameter.
    # The largest part of that square that has lain in shared rows. A head that cannot learn its
    # task withdraws from the trunk, and a coefficient that made up for that would only add noise.
    shared: float = 0.0
    latest: float = 0.0  # The square in the shared rows, as of the last few probes alone.
    step: int = -1  # That of the last probe.

    def weight_of_last_reading(self, step: int) -> float:
        """What was read in the first tenth of a run counts a hundredth at its end."""
        if not self.square:
            return 0.0
        return (self.step / max(step, 1)) ** 2

    def add(self, parts: Parts, loss: float, is_noisy: bool) -> None:
        """A slow mean keeps a PINN from the solution that is zero, and averages noise out.

        But with minibatches, it must not keep the size that a gradient had only at the start.
        """
        decay = _DECAY if self.square else 0.0
        if self.square and is_noisy:
            present = max(square_of(parts), self.latest / (self.shared or 1.0))
            decay *= min(1.0, _STALE * present / self.square)
        self.loss = decay * self.loss + (1 - decay) * loss
        self.square = decay * self.square + (1 - decay) * square_of(parts)
        self.parts = joined([(decay, self.parts), (1 - decay, parts)])


@dataclass
class Goals:
    """What the probes have measured."""

    readings: dict[Task, Reading] = field(default_factory=dict)
    last_losses: ByTask = field(default_factory=dict)  # Those of the last probe's step.
    last_step: int = -1
    skipped_at: int = -1  # The last probe after which the parameters stood still.
    # The losses' mean relative change between two batches, at the same parameters.
    noise: float = 0.0
    noise_count: int = 0
    # Their mean relative change from one probe to the next.
    change: float = 1.0
    change_count: int = 0

    @property
    def exponent(self) -> float:
        """q. A loss that moves only by the batches' noise is at a floor, so ℓ/n is no distance."""
        if not self.change:
            return 0.0
        return _EXPONENT * max(0.0, 1 - self.noise / self.change)

    @property
    def is_noisy(self) -> bool:
        return self.noise > _ROUNDING

    def probed_at(self, task: Task) -> int:
        return self.readings[task].step if task in self.readings else -1

    def norms(self, tasks: Container[Task]) -> ByTask:
        """Of those among the tasks that have a reading."""
        norms = {}
        for task, reading in self.readings.items():
            if task in tasks and reading.square:
                norms[task] = math.sqrt(reading.square)
        return norms

    def latest_norms(self, tasks: Container[Task]) -> ByTask:
        """On the shared parameters, for the report. That of a goal that shares none is whole."""
        norms = {}
        for task, reading in self.readings.items():
            if task in tasks and reading.latest:
                norms[task] = math.sqrt(reading.latest)
        return norms

    # Measurements.

    def update_noise(self, losses: ByTask) -> None:
        """From the losses of the step after one that was skipped."""
        noise = _relative_change(self.last_losses, losses)
        if noise is None:
            noise = 1.0  # Tasks that take turns come from different batches.
        self.noise = running_mean(self.noise, noise, self.noise_count, _NOISE_DECAY)
        self.noise_count += 1

    def update_change(self, losses: ByTask, step: int, was_skipped: bool) -> None:
        """From the losses of a probe's step."""
        if was_skipped:
            self.skipped_at = step
        change = _relative_change(self.last_losses, losses)
        if change is not None and step >= self.last_step + _LEAST_GAP:
            self.change = running_mean(self.change, change, self.change_count, _NOISE_DECAY)
            self.change_count += 1
        self.last_losses = losses
        self.last_step = step

    def update_readings(
        self, gradients: Mapping[Task, Parts], losses: ByTask, usual_losses: ByTask, step: int
    ) -> None:
        """A norm of zero is no reading: the batch had no labels, or a KL is at its start."""
        added = []
        for task, parts in gradients.items():
            reading = self.readings.setdefault(task, Reading())
            loss = abs(losses.get(task, 0.0))
            if loss and 0 < square_of(parts) < math.inf:
                # For a squared error n² grows with ℓ, so one factor bounds both for a wild batch.
                bound = min(1.0, OUTLIER * usual_losses.get(task, loss) / loss)
                parts = joined([(bound, parts)])
                added.append(
                    (reading, parts, min(_LATEST_DECAY, reading.weight_of_last_reading(step)))
                )
                reading.add(parts, bound * loss, self.is_noisy)
            if loss or task in usual_losses:  # If not, it has yet to come, and is then probed soon.
                reading.step = step

        overlap = shared_blocks(reading.parts for reading in self.readings.values())
        for reading in self.readings.values():
            if reading.parts:
                fraction = shared_square(reading.parts, overlap) / (reading.square or 1.0)
                reading.shared = max(reading.shared, fraction)
        for reading, parts, decay in added:
            square = shared_square(parts, overlap) or square_of(parts)
            reading.latest += (1 - decay) * (square - reading.latest)

    # Factors.

    def factors(self, histories: dict[Task, History], preference: ByTask, others: float) -> ByTask:
        """For the goals that have these histories. A loss without a reading gets the usual ℓ/n.

        ``others`` is the total of the losses that are not goals, and share the first goal's factor.
        If that raises them, all factors shrink.
        """
        measured = self.norms(histories)
        if not measured:
            return dict.fromkeys(histories, 1.0)
        # ℓ/n estimates how far the parameters are from a loss of zero.
        distances = [self.readings[task].loss / norm for task, norm in measured.items()]
        usual_distance = bounded(statistics.median(distances))
        losses = {}
        norms = {}
        for task, history in histories.items():
            if task in measured:
                losses[task] = self.readings[task].loss
                norms[task] = measured[task]
            else:
                losses[task] = history.size
                norms[task] = history.size / usual_distance or history.size

        # A goal's gradient gets a length that grows with its distance, whatever its units.
        exponent = self.exponent
        if any(history.signed for history in histories.values()):
            exponent = 0.0  # A loss that can be negative has no distance to zero.
        unscaled = {}
        for task, norm in self._competing_norms(norms).items():
            unscaled[task] = bounded(bounded(losses[task] / norm) ** exponent / norm)

        # One scale for all keeps the gradients' total length.
        lengths = {}
        for task, history in histories.items():
            lengths[task] = preference[task] * math.sqrt(history.presence) * norms[task]
        total = math.hypot(*lengths.values())
        weighted_total = math.hypot(*(lengths[task] * unscaled[task] for task in lengths))
        scale = total / weighted_total if weighted_total else 1.0
        factors = {task: bounded(scale * factor) for task, factor in unscaled.items()}

        first = next(iter(factors.values()))
        if not others or first <= 1:
            return factors
        others_norm = others / usual_distance
        shrink = math.hypot(total, others_norm) / math.hypot(total, first * others_norm)
        return {task: bounded(shrink * factor) for task, factor in factors.items()}

    def within_stiffness(self, factors: ByTask, histories: dict[Task, History]) -> ByTask:
        """SGD's rate suits the stiffest loss as it was written, so no goal is raised beyond that.

        n²/ℓ stands for the stiffness, since for a squared error it is the curvature.
        """
        stiffness = {}
        for task, norm in self.norms(histories).items():
            if not histories[task].signed:
                stiffness[task] = bounded(norm * norm / self.readings[task].loss)
        stiffest = max(stiffness.values(), default=0.0)
        capped = {task: min(factors[task], stiffest / own) for task, own in stiffness.items()}
        return factors | capped

    def _competing_norms(self, norms: ByTask) -> ByTask:
        """The parts of these norms that are balanced. One that shares nothing gets the usual part.

        With exact gradients the whole norm counts, since a row that one goal has to itself may be
        the stiffest direction, as a PINN's output bias is.
        """
        shared = {}
        for task, reading in self.readings.items():
            if task in norms and reading.shared:
                shared[task] = reading.shared
        if not self.is_noisy or not shared:
            return norms
        usual = statistics.median(shared.values())
        competing = {}
        for task, norm in norms.items():
            fraction = max(shared.get(task, usual), _LEAST_SHARED)
            competing[task] = norm * math.sqrt(fraction) or norm
        return competing


def _relative_change(before: ByTask, after: ByTask) -> float | None:
    """The mean over the tasks that both have, if there are any."""
    changes = []
    for task, loss in after.items():
        if task in before:
            changes.append(abs(before[task] - loss) / (abs(before[task]) + abs(loss)))
    return statistics.fmean(changes) if changes else None
