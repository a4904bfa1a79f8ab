"""Losses wait on the device, and are read and pooled with the other ranks' in one go."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchmoo._balance.sharing import Blocks, Parts, joined, parts_of
from torchmoo._basics.losses import ByTask, Losses, Task, Tasks, join_tasks
from torchmoo._basics.ranks import Ranks
from torchmoo._basics.tensors import is_sharded, packed, to_host


class CallLosses(NamedTuple):
    """One backward pass through a loss that `combine` returned."""

    listed: Tasks
    present: Tasks
    numbers: list[Tensor]  # The gradient that arrived, and then the losses.

    @property
    def is_packed(self) -> bool:
        """Whether it has losses, and all its numbers are one plain tensor."""
        return bool(self.present) and len(self.numbers) == 1

    @property
    def device(self) -> torch.device:
        return self.numbers[0].device

    @property
    def losses(self) -> Tensor:
        """Of a call that is packed."""
        return self.numbers[0][1:]


def call_of(losses: Losses, incoming: Tensor) -> CallLosses:
    numbers = [incoming, *losses.scalars.values()]
    if not is_sharded(incoming):  # To pack a DTensor could take a collective.
        numbers = [packed(numbers)]
    return CallLosses(losses.listed, tuple(losses.scalars), [number.detach() for number in numbers])


class Probed(NamedTuple):
    """A gradient that a probe has measured, still on the device."""

    blocks: Sequence[Blocks]
    divisor: float  # Its norm is to be divided by this.


class Pooled(NamedTuple):
    """It is the same on every rank."""

    listed: Tasks  # Those of the last step.
    losses: list[ByTask]  # For each step.
    gradients: dict[Task, Parts]  # Those that were probed, as means over the last step's calls.


# For each task, the sum of its weighted losses over a step's calls, and the sum of the weights.
_Sums: TypeAlias = dict[Task, tuple[float, float]]


class _Message(NamedTuple):
    """What one rank tells the others."""

    listings: list[Tasks]  # For each call of the last step.
    sums: list[_Sums]  # For each step.
    gradients: dict[Task, Parts]
    divisors: ByTask


def pooled(
    steps: Sequence[Sequence[CallLosses]],
    limited: Container[Task],
    ranks: Ranks,
    probed: Mapping[Task, Probed],
) -> Pooled | None:
    """One read and one exchange. It is None if no rank has made a call in the last step."""
    messages = ranks.gather(_read(steps, limited, probed))
    # A stage of a pipeline that has no losses takes no part in their means.
    messages = [message for message in messages if message.listings]
    if not messages:
        return None

    gradients = {}
    for task in probed:
        inverse = 1 / (max(message.divisors[task] for message in messages) or math.inf)
        gradients[task] = joined((inverse * inverse, each.gradients[task]) for each in messages)
    listed = join_tasks(*(listing for message in messages for listing in message.listings))
    losses = []
    for step in range(len(steps)):
        losses.append(_means([message.sums[step] for message in messages], limited))
    return Pooled(listed, losses, gradients)


def losses_not_finite(calls: Sequence[CallLosses]) -> ByTask:
    """Those of this rank."""
    found = {}
    for call in calls:
        _, *losses = to_host(call.numbers).tolist()
        for task, loss in zip(call.present, losses, strict=True):
            if not math.isfinite(loss):
                found[task] = loss
    return found


def _read(
    steps: Sequence[Sequence[CallLosses]], limited: Container[Task], probed: Mapping[Task, Probed]
) -> _Message:
    numbers = [number for calls in steps for call in calls for number in call.numbers]
    norms = [block.norms for each in probed.values() for block in each.blocks]
    unread = to_host(numbers + norms)

    sums = []
    rows: list[list[float]] = []
    for calls in steps:
        rows = []
        for call in calls:
            count = 1 + len(call.present)
            rows.append(unread[:count].tolist())
            unread = unread[count:]
        sums.append(_sums(calls, rows, limited))

    incoming = sum(abs(row[0]) for row in rows)  # This is over the last step's calls.
    gradients = {}
    divisors = {}
    for task, (blocks, divisor) in probed.items():
        gradients[task] = parts_of(blocks, unread)
        divisors[task] = divisor * incoming
        unread = unread[sum(len(block.norms) for block in blocks) :]
    return _Message([call.listed for call in steps[-1]], sums, gradients, divisors)


def _sums(calls: Sequence[CallLosses], rows: list[list[float]], limited: Container[Task]) -> _Sums:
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
