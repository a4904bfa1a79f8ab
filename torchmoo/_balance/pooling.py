"""Losses wait on the device, and are read and pooled with the other ranks' in one go."""

import math
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from torch import Tensor

from torchmoo._autodiff.losses import ByTask, Losses, Task, Tasks, join_tasks
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.vectors import is_sharded, packed, to_host

_Sums: TypeAlias = dict[Task, tuple[float, float]]  # of weighted losses, and of the weights


class Call(NamedTuple):
    """One backward pass through a loss that `combine` returned."""

    listed: Tasks
    present: Tasks
    numbers: list[Tensor]  # the gradient that arrived, and then the losses


def call_of(losses: Losses, incoming: Tensor) -> Call:
    numbers = [incoming, *losses.scalars.values()]
    if not is_sharded(incoming):  # to pack a DTensor could take a collective
        numbers = [packed(numbers)]
    return Call(losses.listed, tuple(losses.scalars), [number.detach() for number in numbers])


class Pooled(NamedTuple):
    """The same on every rank."""

    listed: Tasks  # of the last step
    losses: list[ByTask]  # for each step
    norm: float


def pooled(
    steps: Sequence[Sequence[Call]],
    limited: Container[Task],
    ranks: Ranks,
    norms: Sequence[Tensor] = (),
    scale: float = 0.0,
) -> Pooled | None:
    """One read and one exchange. It is None if no rank has made a call in the last step.

    ``norms`` are this rank's parts of a gradient's norm, and ``scale`` what it was multiplied by.
    """
    numbers = [number for calls in steps for call in calls for number in call.numbers]
    read = iter(to_host([*numbers, *norms]).tolist())
    sums = [_sums(calls, read, limited) for calls in steps]
    listings = [call.listed for call in steps[-1]]
    messages = ranks.gather((listings, sums, sum(norm * norm for norm in read), scale))
    # A stage of a pipeline that has no losses takes no part in their means.
    if not (messages := [message for message in messages if message[0]]):
        return None
    all_listings, by_rank, squares, scales = zip(*messages, strict=True)
    with ranks.in_agreement():
        listed = join_tasks(*(listing for some in all_listings for listing in some))
    losses = [_means(step, limited) for step in zip(*by_rank, strict=True)]
    return Pooled(listed, losses, math.sqrt(sum(squares)) / (max(scales) or math.inf))


def faults(calls: Sequence[Call]) -> ByTask:
    """This rank's losses that are not finite."""
    rows = (zip(call.present, to_host(call.numbers)[1:].tolist(), strict=True) for call in calls)
    return {task: loss for row in rows for task, loss in row if not math.isfinite(loss)}


def _sums(calls: Sequence[Call], read: Iterator[float], limited: Container[Task]) -> _Sums:
    sums: _Sums = {}
    for call in calls:
        incoming = next(read)  # it is negative if the user maximises
        for task, loss in zip(call.present, read, strict=False):
            # A hinge's zeros are part of the mean that a limit holds.
            if math.isfinite(loss) and (loss or task in limited):
                total, weight = sums.get(task, (0.0, 0.0))
                sums[task] = total + incoming * loss, weight + abs(incoming)
    return sums


def _means(by_rank: Sequence[_Sums], limited: Container[Task]) -> ByTask:
    """As in DDP, a rank without a task adds zero to its mean, unless that would bias a limit."""
    means = {}
    for task in sorted(set().union(*by_rank)):
        totals, weights = zip(*(sums[task] for sums in by_rank if task in sums), strict=True)
        if task in limited:
            means[task] = sum(totals) / (sum(weights) or math.nan)
        else:
            means[task] = sum(totals) / len(by_rank) / (max(weights) or 1)
    return means
