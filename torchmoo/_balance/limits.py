"""The tasks that have a limit. They stand outside the balance, and each has a multiplier."""

import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torchmoo._balance.goals import bounded
from torchmoo._balance.means import OUTLIER, START, clipped
from torchmoo._balance.multiplier import FADING, Context, Multiplier
from torchmoo._basics.losses import ByTask, Losses, Task, Tasks
from torchmoo._options import LimitsLike, Preference, levels_by_task, plain, preference_by_task

OTHERS: Task = -1  # in a probe, all the tasks without a limit together
_LONGEST_GAP = 61  # steps between probes; a prime, for tasks that take turns
_LEEWAY = 30.0  # Under Adam, the most that a limited loss's range may outweigh the other losses.
_NORM_SHARE = 0.5  # under SGD, a limited gradient of this share of the others' is safe
_WELL_OFF = 0.7  # A multiplier's smoothed violation, which noise seldom takes so far.
_SOLVED = 0.01  # of their peak: other losses that are solved still resist a limit
_LEFT = 1e-3  # the share of steps, below which a task has left the run
LARGEST_LOSS = 1e150  # beyond this a loss counts as infinite, so that ratios stay finite
_GRACE = 50  # steps, in which a named task may still come
_TYPO = 0.8  # difflib's similarity, from which a name is taken for a misspelling of another


class Others(NamedTuple):
    """The size of the weighted losses that have no limit."""

    now: float
    size: float  # a running mean
    peak: float


@dataclass
class Limits:
    given: LimitsLike = None
    were_given: bool = False  # at any time
    since: int = 0  # the step at which the first were given
    levels: ByTask = field(default_factory=dict)
    multipliers: dict[Task, Multiplier] = field(default_factory=dict)
    others_curvature: float = 0.0  # as a multiplier's, for the other tasks together
    have_sizes: bool = True  # the others; if not, their curvature is their squared norm
    due: int = 0  # the step of the next probe
    probes: int = 0
    lr: float = 0.0  # in the last step
    peak_lr: float = 0.0
    damping: float = 1.0  # what all coefficients are multiplied by

    @property
    def shown(self) -> LimitsLike:
        """The limits as given, but read-only: a change in place would go unnoticed."""
        return _ReadOnly(self.given) if isinstance(self.given, Mapping) else self.given

    @property
    def are_probed(self) -> bool:
        return all(map(self._are_curvatures_known, self._active()))

    def assign(self, given: LimitsLike, listed: Tasks, step: int) -> None:
        """``listed`` are the tasks so far."""
        levels = levels_by_task(given)
        given = plain(plain(given))  # a tensor becomes a list, and that a tuple
        if listed:
            _check_form(given, listed)
            if unknown := [task for task in levels if task not in (*listed, *self.levels)]:
                raise _unknown(unknown, listed)
        if levels and len(levels) == len(given or ()) and not isinstance(given, Mapping):
            raise _nothing_left()
        if listed and all(task in levels for task in listed):
            raise _nothing_left()
        if given is not None and not self.were_given:
            self.were_given, self.since = True, step
        self.multipliers = {t: self.multipliers.get(t) or Multiplier() for t in sorted(levels)}
        for task in levels.keys() & self.levels.keys():
            self.multipliers[task].take_limit(self.levels[task], levels[task])
        self.given, self.levels = given, levels
        self.damping = self.damping if self._active() else 1.0

    def check(self, losses: Losses, listed: Tasks, steps: int, preference: Preference) -> None:
        """Against the tasks so far. In a dict names come and go, so some faults take time."""
        if not listed or self.given is None:
            return
        _check_form(self.given, listed)
        if detached := [task for task in self.levels if task in losses.metrics]:
            raise ValueError(
                f"The loss of task {detached[0]!r} has a limit but no gradient. Compute it "
                "without detach(), item() or no_grad()."
            )
        steps -= self.since
        free = [str(task) for task in listed if task not in self.levels]
        for task in self.missing(listed):
            if steps >= _GRACE or difflib.get_close_matches(str(task).lower(), free, cutoff=_TYPO):
                raise _unknown([task], listed)
        if not free and (len(listed) > 1 or steps > 1):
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
        if step < max(self.due, START) or not (active := self._active()):
            return []
        curvatures = {t: m.curvature for t, m in active.items()} | {OTHERS: self.others_curvature}
        tasks = list(curvatures)
        turn = self.probes % len(tasks)
        return [task for task in tasks if not curvatures[task]] or tasks[turn:] + tasks[:turn]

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
        decay, self.lr = clipped(lr / self.lr, 0.0, 1.0) if self.lr else 1.0, lr
        self.peak_lr = max(self.peak_lr, lr)
        if self.have_sizes != (others is not None):
            self.have_sizes, self.others_curvature = others is not None, 0.0
        finite = {task: loss for task, loss in losses.items() if abs(loss) < LARGEST_LOSS}
        unknown = [task for task in self._active() if not self._are_curvatures_known(task)]
        is_wild = others is not None and others.now > OUTLIER * others.size
        self._take_norms(finite, norms, 0.0 if is_wild else others.now if others else 1.0, step)
        contexts = {task: self._context(task, others, decay, step) for task in self.multipliers}
        for task, multiplier in self.multipliers.items():
            multiplier.update(finite.get(task), self.levels[task], contexts[task])
            if task in unknown:
                multiplier.bound_by_gradients(self.levels[task], contexts[task])
        active = self._active()
        # A limit that holds needs no probes, which may cost a step each.
        are_moving = any(m.slack or abs(m.violation) > _WELL_OFF for m in active.values())
        if not are_moving and self.are_probed:
            self.due = step + 1
            self.probes = 0
        excesses = [
            m.coefficient / self._safe(t, contexts[t], is_adaptive) for t, m in active.items()
        ]
        self.damping = 1 / bounded(max([1.0, *excesses]))
        return [t for t, m in active.items() if m.is_out_of_reach(self.levels[t])]

    def _context(self, task: Task, others: Others | None, decay: float, step: int) -> Context:
        if others is not None:
            size = max(others.size, _SOLVED * others.peak)
            return Context(
                step - 1,
                decay,
                self.lr / (self.peak_lr or 1.0),
                size,
                others.peak,
                self.others_curvature,
            )
        size = 1.0
        if self._are_curvatures_known(task):  # how far they would fall over this loss's distance
            distance = self.multipliers[task].distance(self.levels[task])
            size = bounded(math.sqrt(self.others_curvature) * distance)
        return Context(
            step - 1,
            decay,
            self.lr / (self.peak_lr or 1.0),
            size,
            size,
            self.others_curvature / size,
        )

    def _active(self) -> dict[Task, Multiplier]:
        return {t: m for t, m in self.multipliers.items() if m.value and m.share > _LEFT}

    def _are_curvatures_known(self, task: Task) -> bool:
        return bool(self.multipliers[task].curvature and self.others_curvature)

    def _safe(self, task: Task, context: Context, is_adaptive: bool) -> float:
        """The largest coefficient. To give a task more say, the others' are lowered instead.

        SGD could diverge once the task is more curved than the others. Adam cannot,
        but a gradient far larger than usual would swamp its second moment.
        """
        multiplier = self.multipliers[task]
        by_sizes = context.others_peak / multiplier.span(self.levels[task]) or 1.0
        if is_adaptive:
            return _LEEWAY * by_sizes / multiplier.share
        if self._are_curvatures_known(task):
            by_curvatures = context.others_curvature / multiplier.curvature
            # A floor under the others hides their curvature, but not the ratio of the norms.
            by_norms = math.sqrt(by_curvatures * by_sizes)
            return bounded(max(by_curvatures, _NORM_SHARE * by_norms))
        return by_sizes

    def _take_norms(self, losses: ByTask, norms: ByTask, others: float, step: int) -> None:
        for task, norm in norms.items():
            if task != OTHERS and task not in self.multipliers:
                continue
            self.probes += 1
            self.due = step + min(self.probes**2 // 2, _LONGEST_GAP - 1)
            if not norm * norm < math.inf:
                continue
            if task == OTHERS and others:
                self.others_curvature = max(FADING * self.others_curvature, norm * norm / others)
            elif task in losses:
                self.multipliers[task].take_norm(norm, losses[task], self.levels[task])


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
