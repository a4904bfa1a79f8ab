"""`normalize="auto"`: the rows are scaled by the coefficients of a `Balancer`'s loss weighting."""

import numpy as np

from torchmoo._autodiff.jacobian import Jacobian
from torchmoo._autodiff.losses import Task, Tasks
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.vectors import Array, Vectors, to_host
from torchmoo._balance.limits import OTHERS
from torchmoo._balance.loss_weighting import LossWeighting
from torchmoo._balance.sharing import Parts, blocks_of, joined, parts_of
from torchmoo._optim.pipeline import Memory, Progress, Rows, Scaling, Weighting
from torchmoo._options import Preference

READINGS = "readings"  # in the memory, until the step hands them to the loss weighting


class ByGoals(Scaling):
    """In place of probes it measures gradients, at most ``most_readings`` in a step."""

    def __init__(
        self, loss_weighting: LossWeighting, preference: Preference, most_readings: int
    ) -> None:
        self._loss_weighting, self._preference, self._most_readings = (
            loss_weighting,
            preference,
            most_readings,
        )

    def measure(self, jacobian: Jacobian, u: Vectors, progress: Progress) -> tuple[Array, Memory]:
        scales = super().measure(jacobian, u, progress)[0] * self.recall(
            jacobian.tasks, 1, progress
        )
        readings = progress.memory.get(READINGS, {}) | self._readings(jacobian)
        # The mean of the rescaled rows is then the gradient that a Balancer would give.
        return int(np.count_nonzero(scales)) * scales, {READINGS: readings}

    def recall(self, tasks: Tasks, count: int, progress: Progress) -> Array:
        preference = self._loss_weighting.relative(self._preference, progress.tasks)
        coefficients = self._loss_weighting.balance.coefficients(tasks, preference)
        return np.array([count * coefficient for coefficient in coefficients.values()])

    def _readings(self, jacobian: Jacobian) -> dict[Task, Parts]:
        balance, space = self._loss_weighting.balance, jacobian.graph.space
        preference = self._loss_weighting.relative(self._preference, jacobian.listed)
        wanted = balance.to_probe(preference)
        tasks = [task for task in wanted if task == OTHERS or jacobian.losses.get(task)]

        def gradient(task: Task) -> Vectors:
            if task != OTHERS:
                return jacobian.row(task)
            pairs = balance.coefficients(jacobian.tasks, preference).items()
            free = [c * (t not in balance.limits.levels) / balance.limits.damping for t, c in pairs]
            with buffers_restored():
                return jacobian.combine(free)

        tasks, ranks = tasks[: self._most_readings], space.ranks
        blocks = [blocks_of(space.params, gradient(task), ranks.size) for task in tasks]
        norms = to_host([block.norms for some in blocks for block in some])
        ends = np.cumsum([sum(len(block.norms) for block in some) for some in blocks], dtype=int)
        by_rank = ranks.gather(list(map(parts_of, blocks, np.split(norms, ends)))) if tasks else []
        return {t: joined((1.0, parts[at]) for parts in by_rank) for at, t in enumerate(tasks)}


class AmongGoals(Weighting):
    """Losses that keep their weights share θ with the first goal, so that no QP undoes them.

    With ``only_if_named``, and no `goals` from the user, it leaves the inner θ alone.
    """

    def __init__(
        self,
        inner: Weighting,
        loss_weighting: LossWeighting,
        preference: Preference,
        only_if_named: bool,
    ) -> None:
        self._inner, self._loss_weighting, self._preference = inner, loss_weighting, preference
        self._only_if_named, self.needs_gram = only_if_named, inner.needs_gram

    def needs_rates(self, progress: Progress) -> bool:
        return self._inner.needs_rates(progress)

    def __call__(self, rows: Rows, progress: Progress) -> tuple[Array, Memory]:
        (theta, changes), balance = self._inner(rows, progress), self._loss_weighting.balance
        if balance.named is None and self._only_if_named:
            return theta, changes
        goals = balance.balanced_goals(self._loss_weighting.relative(self._preference))
        positions, active = {task: at for at, task in enumerate(goals)}, rows.scales > 0
        groups = np.array([positions.get(task, 0) for task in rows.tasks], dtype=int)
        means = np.bincount(groups, theta * active) / np.bincount(groups, active).clip(min=1)
        return means[groups], changes
