"""The tasks that have a limit. They stand outside the balance, and each has its own push."""

import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from torchmoo._autodiff.losses import ByTask, Losses, Task, Tasks
from torchmoo._balance.push import Push
from torchmoo._balance.trace import Trace
from torchmoo._options import LimitsLike, Preference, check_ranges, plain, preference_by_task

OTHERS: Task = -1  # in a probe, all the tasks without a limit together
_LONGEST_GAP = 31  # steps between probes
_GRACE = 50  # steps, in which a named task may still come


@dataclass
class Limits:
    given: LimitsLike = None
    were_given: bool = False  # at any time
    since: int = 0  # the step at which the first were given
    levels: ByTask = field(default_factory=dict)
    pushes: dict[Task, Push] = field(default_factory=dict)
    others: Trace = field(default_factory=Trace)
    due: int = 1  # the step of the next probe
    largest_rest: float = 0.0  # of the norms of the other tasks' gradient
    damping: float = 1.0  # what all coefficients are multiplied by
    steps_are_bounded: bool = True  # as Adam's are, however long the gradient; not saved

    @property
    def shown(self) -> LimitsLike:
        """A change in place would go unnoticed."""
        return _ReadOnly(self.given) if isinstance(self.given, Mapping) else self.given

    @property
    def rarity(self) -> float:
        """The steps from one push to the next, for the rarest task that is being pushed."""
        shares = (push.share for push in self.pushes.values() if push.is_on and not push.has_left)
        return 1 / min(shares, default=1.0)

    def assign(self, given: LimitsLike, listed: Tasks, step: int) -> None:
        """``listed`` are the tasks so far."""
        check_ranges({"limits": given})
        given = plain(plain(given))  # a tensor becomes a list, and that a tuple
        entries = given.items() if isinstance(given, Mapping) else enumerate(given or ())
        levels: ByTask = {task: float(level) for task, level in entries if level is not None}
        if listed:
            _check_form(given, listed)
            if unknown := [task for task in levels if task not in (*listed, *self.levels)]:
                raise _unknown(unknown, listed)
        if levels and len(levels) == len(given or ()) and not isinstance(given, Mapping):
            raise _nothing_left()
        if listed and all(task in levels for task in listed):
            raise _nothing_left()
        self.given, self.levels = given, levels
        if given is not None and not self.were_given:
            self.were_given, self.since = True, step
        self.pushes = {task: self.pushes.get(task) or Push() for task in sorted(levels)}
        self.damping = self.damping if levels else 1.0
        for task, push in self.pushes.items():
            push.take_limit(levels[task])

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
            if steps >= _GRACE or difflib.get_close_matches(str(task).lower(), free, cutoff=0.8):
                raise _unknown([task], listed)
        if not free and (len(listed) > 1 or steps > 1):
            raise _nothing_left()
        found = preference_by_task(preference, listed, list(self.levels))
        if found is not None and (found != 1).any():
            raise ValueError(
                f"A limit sets its task's weight, so the preference of {list(self.levels)} must "
                f"be 1 or left out, not {found.tolist()}."
            )

    def missing(self, listed: Tasks) -> list[Task]:
        return [task for task in self.levels if task not in listed]

    def to_probe(self, step: int) -> list[Task]:
        """The most urgent first."""
        wanted = {task: push.trace for task, push in self.pushes.items() if push.wants_reading}
        if step < self.due or not wanted:
            return []
        is_waiting = any(trace.read_at < 0 for trace in wanted.values())  # for a batch that has it
        if not is_waiting or self.others.read_at < max(0, step - _LONGEST_GAP):
            wanted = {OTHERS: self.others} | wanted
        return sorted(wanted, key=lambda task: wanted[task].read_at)

    def update(self, losses: ByTask, norms: ByTask, size: float, step: int) -> None:
        """Take in a step. ``size`` is that of the other tasks' loss."""
        if OTHERS in norms:
            self.others.take_norm(norms[OTHERS], step)
        if OTHERS in norms or not norms.keys().isdisjoint(self.pushes):
            self.due = step + min(_LONGEST_GAP, 2 + step // 2) - 1
        rest = math.sqrt(self.others.square)
        self.largest_rest, self.damping = max(self.largest_rest, rest), 1.0
        for task, push in self.pushes.items():
            trace, level, loss = push.trace, self.levels[task], losses.get(task, math.nan)
            if trace.seen or math.isfinite(loss):
                push.take_loss(loss if math.isfinite(loss) else None, level)
            if task in norms:
                trace.take_norm(norms[task], step)
                push.largest_norm = max(push.largest_norm, norms[task])
            elif not push.is_on:
                trace.drop_stale_readings(step)
            push.par, safe = self._scales(push, level, rest, size)
            if self.steps_are_bounded:  # SGD would diverge before the loss could tell of it
                safe = push.allowed(safe)
            if not push.has_left:
                self.damping = min(self.damping, safe / max(push.coefficient, safe))
            if push.wants_reading and (
                trace.read_at < 0 or self.others.read_at < 0 or push.strained
            ):
                self.due = min(self.due, step + 1 + push.strained // 4)

    def _scales(self, push: Push, level: float, rest: float, size: float) -> tuple[float, float]:
        """A push's par, and the most that its coefficient may be before the others yield instead.

        Beyond that it could make SGD unstable, or spoil Adam's second moment.
        """
        trace = push.trace
        span = max(trace.peak, level) - min(push.lowest, level)
        by_losses = _ratio(size, span) if size and 0 < span < math.inf else 1.0
        if not (rest and trace.square):  # until there are readings, the losses hint at their units
            return (min(by_losses, 1.0),) * 2
        by_norms = _ratio(self.largest_rest, push.largest_norm)
        by_curvatures = by_norms * by_norms / by_losses
        safe = max(by_norms, min(max(by_losses, by_curvatures), 1.0))
        par = rest / math.sqrt(trace.square) / push.share
        return min(max(par, 1e-3 * safe), 1e4 * safe), safe

    def stats(self) -> dict[str, float]:
        means = {task: push.trace.loss for task, push in self.pushes.items() if push.trace.seen}
        excess = {f"excess/{task}": mean - self.levels[task] for task, mean in means.items()}
        return {f"loss/{task}": mean for task, mean in means.items()} | excess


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


def _ratio(above: float, below: float) -> float:
    """Kept from 0 and infinity, even when it is squared or divided by."""
    return min(max(above / below, 1e-100), 1e100)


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
