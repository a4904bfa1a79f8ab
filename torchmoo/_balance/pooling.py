"""Losses wait on the device, and are read and pooled with the other ranks' in one go."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from torch import Tensor

from torchmoo._balance.sharing import Blocks, Parts, joined, parts_of
from torchmoo._basics.losses import ByTask, Losses, Task, Tasks, join_tasks
from torchmoo._basics.ranks import Ranks
from torchmoo._basics.tensors import is_sharded, packed, to_host

_Sums: TypeAlias = dict[Task, tuple[float, float]]  # of weighted losses, and of the weights


class Call(NamedTuple):
    """One backward pass through a loss that `combine` returned."""

    listed: Tasks
    present: Tasks
    numbers: list[Tensor]  # the gradient that arrived, and then the losses

    @property
    def is_packed(self) -> bool:
        """Whether it has losses, and all its numbers are one plain tensor."""
        return bool(self.present) and len(self.numbers) == 1


def call_of(losses: Losses, incoming: Tensor) -> Call:
    numbers = [incoming, *losses.scalars.values()]
    if not is_sharded(incoming):  # to pack a DTensor could take a collective
        numbers = [packed(numbers)]
    return Call(losses.listed, tuple(losses.scalars), [number.detach() for number in numbers])


class Pooled(NamedTuple):
    """The same on every rank."""

    listed: Tasks  # of the last step
    losses: list[ByTask]  # for each step
    gradients: dict[Task, Parts]  # Those that were probed, as means over the last step's calls.


def pooled(
    steps: Sequence[Sequence[Call]],
    limited: Container[Task],
    ranks: Ranks,
    probed: Mapping[Task, tuple[Sequence[Blocks], float]],
) -> Pooled | None:
    """One read and one exchange. It is None if no rank has made a call in the last step.

    ``probed`` has the blocks of each gradient that was measured, and what to divide its norm by.
    """
    numbers = [number for calls in steps for call in calls for number in call.numbers]
    norms = [block.norms for blocks, _ in probed.values() for block in blocks]
    read = to_host(numbers + norms)

    position = 0
    sums = []
    incoming = 0.0  # In the end, the total over the last step's calls.
    for calls in steps:
        rows = []
        for call in calls:
            rows.append(read[position : position + 1 + len(call.present)].tolist())
            position += len(rows[-1])
        sums.append(_sums(calls, rows, limited))
        incoming = sum(abs(row[0]) for row in rows)

    measured = {}
    for task, (blocks, divisor) in probed.items():
        measured[task] = parts_of(blocks, read[position:]), divisor * incoming
        position += sum(len(block.norms) for block in blocks)

    listings = [call.listed for call in steps[-1]]
    # A stage of a pipeline that has no losses takes no part in their means.
    messages = [each for each in ranks.gather((listings, sums, measured)) if each[0]]
    if not messages:
        return None
    listings_by_rank, sums_by_rank, measured_by_rank = zip(*messages, strict=True)

    gradients = {}
    for task in probed:
        parts, divisors = zip(*(each[task] for each in measured_by_rank), strict=True)
        inverse = 1 / (max(divisors) or math.inf)
        gradients[task] = joined((inverse * inverse, some) for some in parts)
    listed = join_tasks(*(listing for some in listings_by_rank for listing in some))
    losses = [_means(step, limited) for step in zip(*sums_by_rank, strict=True)]
    return Pooled(listed, losses, gradients)


def faults(calls: Sequence[Call]) -> ByTask:
    """This rank's losses that are not finite."""
    rows = (zip(call.present, to_host(call.numbers)[1:].tolist(), strict=True) for call in calls)
    return {task: loss for row in rows for task, loss in row if not math.isfinite(loss)}


def _sums(calls: Sequence[Call], rows: list[list[float]], limited: Container[Task]) -> _Sums:
    """A call's incoming gradient is negative if the user maximises."""
    sums: _Sums = {}
    for call, (incoming, *losses) in zip(calls, rows, strict=True):
        for task, loss in zip(call.present, losses, strict=True):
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
