"""The tasks that have a limit. They stand outside the balance, and each has a multiplier."""

import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torchmoo._balance.history import FIRST_VALUES, OUTLIER
from torchmoo._balance.multiplier import FADING, Context, Multiplier
from torchmoo._basics.losses import ByTask, Losses, Task, Tasks
from torchmoo._basics.means import bounded, clipped
from torchmoo._options import LimitsLike, Preference, levels_by_task, plain, preference_by_task

# In a probe, this stands for all the tasks without a limit together. Among the factors, it stands
# for any task that has no entry of its own.
OTHERS: Task = -1
LARGEST_LOSS = 1e150  # Beyond this a loss counts as infinite, so that ratios stay finite.

_LONGEST_GAP = 61  # Steps between probes. It is prime, for tasks that take turns.
_MOST_UNDER_ADAM = 30.0  # By so much a limited loss's range may outweigh the other losses.
_SAFE_NORM_SHARE = 0.5  # Under SGD, a limited gradient of this share of the others' is safe.
_LARGE_VIOLATION = 0.7  # Noise seldom takes a multiplier's smoothed violation so far.
_SOLVED = 0.01  # Other losses count as at least this share of their peak, since they still resist.
_GONE = 1e-3  # A task that is in a smaller share of the steps has left the run.
_GRACE = 50  # Within so many steps, a task that a limit names may still come.
_TYPO = 0.8  # From this similarity in difflib on, a name is taken for a misspelling of another.


class Others(NamedTuple):
    """The size of the weighted losses that have no limit."""

    now: float
    size: float  # A running mean.
    peak: float


@dataclass
class Limits:
    given: LimitsLike = None
    were_given: bool = False  # At any time in the run.
    since: int = 0  # The step at which the first were given.
    levels: ByTask = field(default_factory=dict)
    multipliers: dict[Task, Multiplier] = field(default_factory=dict)
    others_curvature: float = 0.0  # As a multiplier's, for the other tasks together.
    others_have_size: bool = True  # If they have none, their curvature is their squared norm.
    next_probe: int = 0
    probes: int = 0
    lr: float = 0.0  # That of the last step.
    peak_lr: float = 0.0
    damping: float = 1.0  # All coefficients are multiplied by this.

    @property
    def shown(self) -> LimitsLike:
        """The limits as given, but read-only: a change in place would go unnoticed."""
        if isinstance(self.given, Mapping):
            return _ReadOnly(self.given)
        return self.given

    @property
    def are_probed(self) -> bool:
        return all(map(self._are_curvatures_known, self._active()))

    def assign(self, given: LimitsLike, listed: Tasks, step: int) -> None:
        """``listed`` are the tasks so far."""
        levels = levels_by_task(given)
        given = plain(plain(given))  # A tensor becomes a list, and that a tuple.
        if listed:
            _check_form(given, listed)
            unknown = [task for task in levels if task not in (*listed, *self.levels)]
            if unknown:
                raise _unknown(unknown, listed)
            if all(task in levels for task in listed):
                raise _nothing_left()
        if levels and isinstance(given, tuple) and len(levels) == len(given):
            raise _nothing_left()

        if given is not None and not self.were_given:
            self.were_given = True
            self.since = step
        earlier = self.multipliers
        self.multipliers = {task: earlier.get(task) or Multiplier() for task in sorted(levels)}
        for task in levels.keys() & self.levels.keys():
            self.multipliers[task].change_limit(self.levels[task], levels[task])
        self.given = given
        self.levels = levels
        if not self._active():
            self.damping = 1.0

    def check(self, losses: Losses, listed: Tasks, steps: int, preference: Preference) -> None:
        """Against the tasks so far. In a dict names come and go, so some faults take time."""
        if not listed or self.given is None:
            return
        _check_form(self.given, listed)
        detached = [task for task in self.levels if task in losses.metrics]
        if detached:
            raise ValueError(
                f"The loss of task {detached[0]!r} has a limit but no gradient. Compute it "
                "without detach(), item() or no_grad()."
            )
        steps -= self.since
        unlimited = [str(task) for task in listed if task not in self.levels]
        for task in self.missing(listed):
            similar = difflib.get_close_matches(str(task).lower(), unlimited, cutoff=_TYPO)
            if similar or steps >= _GRACE:
                raise _unknown([task], listed)
        if not unlimited and (len(listed) > 1 or steps > 1):
            raise _nothing_left()
        preferences = preference_by_task(preference, listed, list(self.levels))
        if (preferences != 1).any():
            raise ValueError(
                f"A limit sets its task's weight, so the preference of {list(self.levels)} must "
                f"be 1 or left out, not {preferences.tolist()}."
            )

    def missing(self, listed: Tasks) -> list[Task]:
        return [task for task in self.levels if task not in listed]

    def to_probe(self, step: int) -> list[Task]:
        """The tasks and the others take turns, and those that have no curvature yet go first."""
        if step < max(self.next_probe, FIRST_VALUES):
            return []
        curvatures = {task: multiplier.curvature for task, multiplier in self._active().items()}
        if not curvatures:
            return []
        curvatures[OTHERS] = self.others_curvature
        unknown = [task for task, curvature in curvatures.items() if not curvature]
        if unknown:
            return unknown
        tasks = list(curvatures)
        turn = self.probes % len(tasks)
        return tasks[turn:] + tasks[:turn]

    def update(
        self,
        losses: ByTask,
        norms: ByTask,
        others: Others | None,
        lr: float,
        is_adaptive: bool,
        step: int,
    ) -> list[Task]:
        """Take in a step. Return the tasks whose limits seem out of reach.

        ``others`` is None if all the other losses can be negative, as a policy's loss can.
        An optimizer ``is_adaptive`` if its steps do not grow with the gradient.
        """
        decay = clipped(lr / self.lr, 0.0, 1.0) if self.lr else 1.0
        self.lr = lr
        self.peak_lr = max(self.peak_lr, lr)
        if self.others_have_size != (others is not None):
            self.others_have_size = others is not None
            self.others_curvature = 0.0

        finite = {task: loss for task, loss in losses.items() if abs(loss) < LARGEST_LOSS}
        unmeasured = [task for task in self._active() if not self._are_curvatures_known(task)]
        self._update_curvatures(finite, norms, others, step)
        contexts = {task: self._context(task, others, decay, step) for task in self.multipliers}
        for task, multiplier in self.multipliers.items():
            multiplier.update(finite.get(task), self.levels[task], contexts[task])
            if task in unmeasured:
                multiplier.bound_by_gradients(self.levels[task], contexts[task])

        is_settled = True
        overload = 1.0
        out_of_reach = []
        for task, multiplier in self._active().items():
            if multiplier.slack or abs(multiplier.violation) > _LARGE_VIOLATION:
                is_settled = False
            largest = self._largest_safe_coefficient(task, contexts[task], is_adaptive)
            overload = max(overload, multiplier.coefficient / largest)
            if multiplier.is_out_of_reach(self.levels[task]):
                out_of_reach.append(task)
        self.damping = 1 / bounded(overload)
        if is_settled and self.are_probed:  # The probes start over, for when a limit moves again.
            self.next_probe = step + 1
            self.probes = 0
        return out_of_reach

    def _context(self, task: Task, others: Others | None, decay: float, step: int) -> Context:
        curvature = self.others_curvature
        if others is not None:
            size = max(others.size, _SOLVED * others.peak)
            peak = others.peak
        else:
            # Signed losses have no size. We use how far they would fall over this loss's distance.
            size = 1.0
            if self._are_curvatures_known(task):
                distance = self.multipliers[task].distance(self.levels[task])
                size = bounded(math.sqrt(curvature) * distance)
            peak = size
            curvature /= size
        return Context(step - 1, decay, self.lr / (self.peak_lr or 1.0), size, peak, curvature)

    def _active(self) -> dict[Task, Multiplier]:
        """The multipliers that are above zero, and whose tasks are still in the run."""
        active = {}
        for task, multiplier in self.multipliers.items():
            if multiplier.value and multiplier.share > _GONE:
                active[task] = multiplier
        return active

    def _are_curvatures_known(self, task: Task) -> bool:
        return bool(self.multipliers[task].curvature and self.others_curvature)

    def _largest_safe_coefficient(self, task: Task, context: Context, is_adaptive: bool) -> float:
        """To give a task more say than this, the others' coefficients are lowered instead.

        SGD could diverge once the task is more curved than the others. Adam cannot,
        but a gradient far larger than usual would swamp its second moment.
        """
        multiplier = self.multipliers[task]
        by_sizes = context.others_peak / multiplier.span(self.levels[task]) or 1.0
        if is_adaptive:
            return _MOST_UNDER_ADAM * by_sizes / multiplier.share
        if self._are_curvatures_known(task):
            by_curvatures = context.others_curvature / multiplier.curvature
            # A floor under the others hides their curvature, but not the ratio of the norms.
            by_norms = math.sqrt(by_curvatures * by_sizes)
            return bounded(max(by_curvatures, _SAFE_NORM_SHARE * by_norms))
        return by_sizes

    def _update_curvatures(
        self, losses: ByTask, norms: ByTask, others: Others | None, step: int
    ) -> None:
        if others is None:
            other_loss = 1.0  # Signed losses have no scale.
        elif others.now > OUTLIER * others.size:
            other_loss = 0.0  # An outlier says nothing of the curvature.
        else:
            other_loss = others.now

        for task, norm in norms.items():
            if task != OTHERS and task not in self.multipliers:
                continue
            self.probes += 1
            self.next_probe = step + min(self.probes**2 // 2, _LONGEST_GAP - 1)
            if not math.isfinite(norm * norm):
                continue
            if task == OTHERS and other_loss:
                curvature = norm * norm / other_loss
                self.others_curvature = max(FADING * self.others_curvature, curvature)
            elif task in losses:
                self.multipliers[task].update_curvature(norm, losses[task], self.levels[task])


class _ReadOnly(Mapping[str, float | None]):
    def __init__(self, limits: Mapping[str, float | None]) -> None:
        self._limits = limits

    def __getitem__(self, name: str) -> float | None:
        return self._limits[name]

    def __setitem__(self, name: str, limit: object) -> None:
        raise TypeError(f"Assign all the limits at once: limits = {dict(self) | {name: limit}}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._limits)

    def __len__(self) -> int:
        return len(self._limits)

    def __repr__(self) -> str:
        return repr(self._limits)


def _check_form(given: LimitsLike, listed: Tasks) -> None:
    if isinstance(given, Mapping):
        if given and isinstance(listed[0], int):
            raise ValueError(
                f"limits names {list(given)}, but the losses are a sequence. Pass a sequence "
                "with None for each task without a limit, or name the losses."
            )
    elif given is not None and isinstance(listed[0], str):
        raise ValueError(f"The losses are named, so limits must be a dict by name: {list(listed)}.")
    elif given is not None and len(given) != len(listed):
        raise ValueError(f"limits has {len(given)} entries, but there are {len(listed)} tasks.")


def _unknown(names: list[Task], listed: Tasks) -> ValueError:
    return ValueError(
        f"limits names {names}, but the tasks are {list(listed)}. If it is a task that comes "
        "later, pass None for it until then."
    )


def _nothing_left() -> ValueError:
    return ValueError(
        "Every task has a limit, which leaves nothing to lower. Take the limit off one, or pass "
        "None for a task without a limit that comes later."
    )
