"""The weights of the goals: the losses that the user wants low for their own sake.

The formula is ours. With the exponent q = 0 it gives all gradients one length, as GradNorm (Chen
et al., 2018) and Wang et al. (2023) do. With q = 1 it is Polyak's step size for each loss.
"""

import math
import statistics
from collections.abc import Container
from dataclasses import dataclass, field

from torchmoo._balance.means import OUTLIER, History, clipped
from torchmoo._balance.sharing import Parts, joined, shared_fractions, square_of
from torchmoo._basics.losses import ByTask, Task
from torchmoo._basics.means import running_mean

_EXPONENT = 0.75  # for exact gradients; 0.6 and 1 had larger errors on physics problems
_MEMORY = 0.8  # from one probe of a goal to its next; with 0.5 the weights chase Adam's bursts
_NOISE_MEMORY = 0.9  # one pair of batches says little of the noise
_ROUNDING = 1e-4  # noise up to this is a GPU's order of summation, and no minibatch's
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


@dataclass
class Goals:
    """What the probes have measured."""

    readings: dict[Task, Reading] = field(default_factory=dict)
    last_losses: ByTask = field(default_factory=dict)  # of the last probe's step
    last_step: int = -1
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

    def take_probe(self, losses: ByTask, step: int) -> None:
        change = _relative_change(self.last_losses, losses)
        if change is not None and step > self.last_step + 1:
            self.change = running_mean(self.change, change, self.changes, _NOISE_MEMORY)
            self.changes += 1
        self.last_losses, self.last_step = losses, step

    def take_gradient(self, task: Task, parts: Parts, loss: float, usual: float, step: int) -> None:
        """A norm of zero is no reading: the batch had no labels, or a KL is at its start."""
        reading = self.readings.setdefault(task, Reading())
        reading.step = step
        if not (loss and 0 < (square := square_of(parts)) < math.inf):
            return
        # For a squared error n² grows with ℓ, so one factor bounds both for a wild batch.
        bound = min(1.0, OUTLIER * usual / abs(loss)) if usual else 1.0
        memory = _MEMORY if reading.square else 0.0
        reading.loss = memory * reading.loss + (1 - memory) * bound * abs(loss)
        reading.square = memory * reading.square + (1 - memory) * bound * square
        reading.parts = joined([(memory, reading.parts), ((1 - memory) * bound, parts)])
        for each, part in shared_fractions({t: r.parts for t, r in self.readings.items()}).items():
            self.readings[each].shared = max(self.readings[each].shared, part)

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
