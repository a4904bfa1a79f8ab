"""The weights of the goals: the losses that the user wants low for their own sake.

The formula is ours. With the exponent q = 0 it gives all gradients one length, as GradNorm (Chen
et al., 2018) and Wang et al. (2023) do. With q = 1 it is Polyak's step size for each loss.
"""

import math
import statistics
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from torchmoo._balance.means import OUTLIER, History, clipped
from torchmoo._balance.sharing import Parts, joined, shared_blocks, shared_square, square_of
from torchmoo._basics.losses import ByTask, Task
from torchmoo._basics.means import running_mean

_EXPONENT = 0.75  # for exact gradients; 0.6 and 1 had larger errors on physics problems
_MEMORY = 0.8  # from one probe of a goal to its next; with 0.5 the weights chase Adam's bursts
_NOISE_MEMORY = 0.9  # one pair of batches says little of the noise
_ROUNDING = 1e-4  # noise up to this is a GPU's order of summation, and no minibatch's
_STALE = 2.0  # A mean square counts for at most so many times that of the last few probes.
_LEAST_GAP = 9  # Steps, in which the losses can show a change.
_REPORT_MEMORY = 0.5  # The report is about the present, and not about what the weights came from.
_LEAST_SHARED = 1e-3  # so that sharing next to nothing raises a coefficient about 30-fold at most
_RANGE = 1e30  # factors and distances are kept within it, so that they fit in float32


@dataclass(slots=True)
class Reading:
    """Running means over a goal's probes. Both are 0 until one has shown a gradient."""

    loss: float = 0.0
    square: float = 0.0  # of the gradient's norm
    step: int = -1  # of the last probe
    # The largest part of that square that has lain in shared rows. A head that cannot learn its
    # task withdraws from the trunk, and a coefficient that made up for that would only add noise.
    shared: float = 0.0
    parts: Parts = field(default_factory=list)
    latest: float = 0.0  # The square in the shared rows, as of the last few probes alone.

    def ageing(self, step: int) -> float:
        """What was read in the first tenth of a run counts a hundredth at its end."""
        return (self.step / max(step, 1)) ** 2 if self.square else 0.0


@dataclass
class Goals:
    """What the probes have measured."""

    readings: dict[Task, Reading] = field(default_factory=dict)
    last_losses: ByTask = field(default_factory=dict)  # of the last probe's step
    last_step: int = -1
    skipped_at: int = -1  # The last probe after which the parameters stood still.
    # Running means of the losses' relative change: between two batches at the same parameters,
    # and from one probe to the next.
    noise: float = 0.0
    noises: int = 0
    change: float = 1.0
    changes: int = 0

    @property
    def exponent(self) -> float:
        """q. A loss that moves only by the batches' noise is at a floor, so ℓ/n is no distance."""
        return _EXPONENT * max(0.0, 1 - self.noise / self.change) if self.change else 0.0

    def probed_at(self, task: Task) -> int:
        return self.readings[task].step if task in self.readings else -1

    def take_repeat(self, losses: ByTask) -> None:
        """The losses of the step after a probe, which has not moved the parameters."""
        noise = _relative_change(self.last_losses, losses)
        noise = 1.0 if noise is None else noise  # tasks that take turns are on other batches
        self.noise = running_mean(self.noise, noise, self.noises, _NOISE_MEMORY)
        self.noises += 1

    def take_probe(self, losses: ByTask, step: int, was_skipped: bool) -> None:
        if was_skipped:
            self.skipped_at = step
        change = _relative_change(self.last_losses, losses)
        if change is not None and step >= self.last_step + _LEAST_GAP:
            self.change = running_mean(self.change, change, self.changes, _NOISE_MEMORY)
            self.changes += 1
        self.last_losses, self.last_step = losses, step

    def take_gradients(
        self, gradients: Mapping[Task, Parts], losses: ByTask, usual: ByTask, step: int
    ) -> None:
        """A norm of zero is no reading: the batch had no labels, or a KL is at its start."""
        taken = {}
        for task, parts in gradients.items():
            reading = self.readings.setdefault(task, Reading())
            loss = abs(losses.get(task, 0.0))
            if loss and 0 < square_of(parts) < math.inf:
                # For a squared error n² grows with ℓ, so one factor bounds both for a wild batch.
                bound = min(1.0, OUTLIER * usual.get(task, loss) / loss)
                taken[task] = joined([(bound, parts)]), reading.ageing(step)
                self._take(reading, taken[task][0], bound * loss)
            if loss or task in usual:  # If not, it has yet to come, and is then probed soon.
                reading.step = step

        overlap = shared_blocks(reading.parts for reading in self.readings.values())
        for reading in self.readings.values():
            if reading.parts:
                fraction = shared_square(reading.parts, overlap) / (reading.square or 1.0)
                reading.shared = max(reading.shared, fraction)
        for task, (parts, ageing) in taken.items():
            reading = self.readings[task]
            square = shared_square(parts, overlap) or square_of(parts)
            reading.latest += (1 - min(_REPORT_MEMORY, ageing)) * (square - reading.latest)

    def _take(self, reading: Reading, parts: Parts, loss: float) -> None:
        """A slow mean keeps a PINN from the solution that is zero, and averages noise out.

        But with minibatches, it must not keep the size that a gradient had only at the start.
        """
        memory = _MEMORY if reading.square else 0.0
        if reading.square and self.noise > _ROUNDING:
            present = max(square_of(parts), reading.latest / (reading.shared or 1.0))
            memory *= min(1.0, _STALE * present / reading.square)
        reading.loss = memory * reading.loss + (1 - memory) * loss
        reading.square = memory * reading.square + (1 - memory) * square_of(parts)
        reading.parts = joined([(memory, reading.parts), (1 - memory, parts)])

    def latest_norms(self, tasks: Container[Task]) -> ByTask:
        """On the shared parameters, for the report. That of a goal that shares none is whole."""
        return {t: math.sqrt(r.latest) for t, r in self.readings.items() if r.latest and t in tasks}

    def within_stiffness(self, factors: ByTask, histories: dict[Task, History]) -> ByTask:
        """SGD's rate suits the stiffest loss as it was written, so no goal is raised beyond that.

        n²/ℓ stands for the stiffness, since for a squared error it is the curvature.
        """
        stiffness = {}
        for task, norm in self.norms(histories).items():
            if not histories[task].signed:
                stiffness[task] = bounded(norm * norm / self.readings[task].loss)
        stiffest = max(stiffness.values(), default=0.0)
        return factors | {t: min(factors[t], stiffest / own) for t, own in stiffness.items()}

    def norms(self, tasks: Container[Task]) -> ByTask:
        """Of those that have a reading."""
        return {t: math.sqrt(r.square) for t, r in self.readings.items() if r.square and t in tasks}

    def competing(self, norms: ByTask) -> ByTask:
        """The parts of these norms that are balanced. One that shares nothing gets the usual part.

        With exact gradients the whole norm counts, since a row that one goal has to itself may be
        the stiffest direction, as a PINN's output bias is.
        """
        shared = {t: r.shared for t, r in self.readings.items() if r.shared and t in norms}
        if self.noise <= _ROUNDING or not shared:
            return norms
        usual = statistics.median(shared.values())
        parts = {task: max(shared.get(task, usual), _LEAST_SHARED) for task in norms}
        return {task: norm * math.sqrt(parts[task]) or norm for task, norm in norms.items()}

    def factors(self, histories: dict[Task, History], preference: ByTask, others: float) -> ByTask:
        """For the goals that have these histories. A loss without a reading gets the usual ℓ/n.

        ``others`` is the total of the losses that are not goals, and share the first goal's factor.
        If that raises them, all factors shrink.
        """
        if not (read := self.norms(histories)):
            return dict.fromkeys(histories, 1.0)
        losses = {t: self.readings[t].loss if t in read else h.size for t, h in histories.items()}
        distance = bounded(statistics.median(losses[task] / norm for task, norm in read.items()))
        norms = {t: read.get(t) or loss / distance or loss for t, loss in losses.items()}
        # A loss that can be negative has no distance to zero.
        q = 0.0 if any(history.signed for history in histories.values()) else self.exponent
        shares = {t: preference[t] * math.sqrt(h.presence) for t, h in histories.items()}
        competing = self.competing(norms)
        # ℓ/n estimates how far the parameters are from a loss of zero. So a goal's gradient gets a
        # length that grows with that distance, whatever its units: c ∝ ℓ^q / n^(1+q).
        unscaled = {t: bounded(bounded(losses[t] / n) ** q / n) for t, n in competing.items()}
        own = math.hypot(*(shares[task] * norms[task] for task in norms))
        weighted = math.hypot(*(shares[task] * norms[task] * unscaled[task] for task in norms))
        scale = own / weighted if weighted else 1.0  # which keeps the gradients' total length
        factors = {task: bounded(scale * factor) for task, factor in unscaled.items()}
        if not others or (first := next(iter(factors.values()))) <= 1:
            return factors
        rest = others / distance
        shrink = math.hypot(own, rest) / math.hypot(own, first * rest)
        return {task: bounded(shrink * factor) for task, factor in factors.items()}


def _relative_change(before: ByTask, after: ByTask) -> float | None:
    pairs = [(before[task], loss) for task, loss in after.items() if task in before]
    return statistics.fmean(abs(a - b) / (abs(a) + abs(b)) for a, b in pairs) if pairs else None


def bounded(ratio: float) -> float:
    return clipped(ratio, 1 / _RANGE, _RANGE)
