"""Losses wait on the device, and are read and pooled with the other ranks' in one go."""

import math
from collections.abc import Container, Sequence
from itertools import islice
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


def call_of(losses: Losses, incoming: Tensor) -> Call:
    numbers = [incoming, *losses.scalars.values()]
    if not is_sharded(incoming):  # to pack a DTensor could take a collective
        numbers = [packed(numbers)]
    return Call(losses.listed, tuple(losses.scalars), [number.detach() for number in numbers])


class Pooled(NamedTuple):
    """The same on every rank."""

    listed: Tasks  # of the last step
    losses: list[ByTask]  # for each step
    probed: Parts  # as a mean over the last step's calls


def pooled(
    steps: Sequence[Sequence[Call]],
    limited: Container[Task],
    ranks: Ranks,
    blocks: Sequence[Blocks] = (),
    factor: float = 0.0,
) -> Pooled | None:
    """One read and one exchange. It is None if no rank has made a call in the last step.

    ``blocks`` are of a probed gradient, whose loss had the coefficient ``factor``.
    """
    numbers = [number for calls in steps for call in calls for number in call.numbers]
    read = to_host([*numbers, *(block.norms for block in blocks)])
    values = iter(read[: (count := sum(number.numel() for number in numbers))].tolist())
    rows = [[list(islice(values, 1 + len(call.present))) for call in calls] for calls in steps]
    sums = [_sums(*step, limited) for step in zip(steps, rows, strict=True)]
    scale = factor * sum(abs(incoming) for incoming, *_ in rows[-1])
    listings = [call.listed for call in steps[-1]]
    messages = ranks.gather((listings, sums, parts_of(blocks, read[count:]), scale))
    # A stage of a pipeline that has no losses takes no part in their means.
    if not (messages := [message for message in messages if message[0]]):
        return None
    all_listings, by_rank, parts, scales = zip(*messages, strict=True)
    listed = join_tasks(*(listing for some in all_listings for listing in some))
    losses = [_means(step, limited) for step in zip(*by_rank, strict=True)]
    inverse = 1 / (max(scales) or math.inf)
    return Pooled(listed, losses, joined((inverse * inverse, some) for some in parts))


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
