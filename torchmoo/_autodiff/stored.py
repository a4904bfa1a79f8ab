"""The Jacobian in memory: one backward pass a task, into a buffer that is kept."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmoo._autodiff.graph import Reach, TaskGraph, tasks_in
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.vectors import Vectors, working_dtype

_PANEL = 4096  # columns in one product: long float32 sums are slow and lose digits
_LARGE = 1 << 15  # entries of a gradient from which a hook saves more memory than it costs time
_CHUNK = 1 << 20  # entries of a block that are weighted at a time


class Workspace:
    """Flat buffers that outlive a step, since fresh memory costs more than filling it."""

    def __init__(self) -> None:
        self._spare: list[Tensor] = []

    def take(self, size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
        for position, flat in enumerate(self._spare):
            if (flat.device, flat.dtype) == (device, dtype):
                del self._spare[position]
                if len(flat) >= size:
                    return flat
                break
        return torch.empty(size, device=device, dtype=dtype)

    def give_back(self, flats: Iterable[Tensor]) -> None:
        self._spare += flats


class _Block(NamedTuple):
    """The columns of G for all parameters that the same tasks reach."""

    tasks: list[int]
    indices: list[int]
    matrix: Tensor


class StoredJacobian:
    """G without its blocks of zeros: a head has one row, however many tasks there are.

    Results with one entry a task are float64 tensors on the CPU.
    """

    route = "stored"

    def __init__(
        self, params: Sequence[Tensor], reach: Reach, tasks: int, workspace: Workspace
    ) -> None:
        self._params = params
        self._tasks = tasks
        self._workspace = workspace
        self._norms: Tensor | None = None
        self._grams: dict[tuple[int, ...], Tensor] = {}
        self._borrowed: list[Tensor] = []
        self._flats: list[Tensor] = []
        self._blocks: list[_Block] = []
        self._columns: dict[int, tuple[list[int], Tensor]] = {}  # a parameter's part of its block

        layout: dict[tuple[torch.device, torch.dtype], dict[int, list[int]]] = defaultdict(dict)
        for index, bits in reach.items():
            kind = params[index].device, working_dtype(params[index])
            layout[kind].setdefault(bits, []).append(index)
        for kind, by_tasks in layout.items():
            widths = {bits: [params[i].numel() for i in ids] for bits, ids in by_tasks.items()}
            sizes = [bits.bit_count() * sum(widths[bits]) for bits in by_tasks]
            self._borrowed.append(workspace.take(sum(sizes), *kind))
            self._flats.append(self._borrowed[-1][: sum(sizes)])
            for bits, part in zip(by_tasks, self._flats[-1].split(sizes), strict=True):
                rows = tasks_in(bits)
                matrix = part.view(len(rows), sum(widths[bits]))
                self._blocks.append(_Block(rows, by_tasks[bits], matrix))
                for index, own in zip(by_tasks[bits], matrix.split(widths[bits], 1), strict=True):
                    self._columns[index] = rows, own

    def fill(self, graph: TaskGraph, loss_scale: float = 1.0) -> None:
        """Store the task gradients. The passes are scaled by ``loss_scale``, the rows are not."""
        with buffers_restored():
            for task in graph.present[:-1]:
                self._fill_row(graph, task, loss_scale, last=False)
        for task in graph.present[-1:]:
            self._fill_row(graph, task, loss_scale, last=True)
        graph.release()
        for task in set(range(self._tasks)).difference(graph.present):
            for part in self.row(task).values():
                part.zero_()
        if loss_scale != 1.0:
            for flat in self._flats:
                flat.div_(loss_scale)

    def add(self, other: "StoredJacobian") -> None:
        """Add a Jacobian whose rows are among this one's."""
        for index, (their_rows, theirs) in other._columns.items():
            rows, own = self._columns[index]
            if their_rows == rows:
                own.add_(theirs)
            else:
                for task, part in zip(their_rows, theirs, strict=True):
                    own[rows.index(task)].add_(part)

    def average(self, ranks: Ranks) -> None:
        for flat in self._flats:
            ranks.average_(flat)

    def release(self) -> None:
        self._workspace.give_back(self._borrowed)
        self._borrowed, self._flats, self._blocks, self._columns = [], [], [], {}

    def row(self, task: int) -> Vectors:
        """Views of one task's gradient."""
        return {
            index: own[rows.index(task)].view(self._params[index].shape)
            for index, (rows, own) in self._columns.items()
            if task in rows
        }

    def norms(self) -> Tensor:
        """The length of every task's gradient."""
        if self._norms is None:
            if sum(map(len, self._grams)) == len(self._columns) > 0:  # saves a pass over G
                squares = torch.stack([gram.diagonal() for gram in self._grams.values()]).sum(0)
            else:
                parts = [(b.tasks, _squares(b.matrix)) for b in self._blocks]
                squares = _scatter(parts, self._tasks)
            self._norms = squares.sqrt()
        return self._norms

    def rates(self, direction: Vectors) -> Tensor:
        """G u."""
        parts = [
            (rows, own @ direction[index].reshape(-1).to(own.dtype))
            for index, (rows, own) in self._columns.items()
            if index in direction
        ]
        return _scatter(parts, self._tasks)

    def gram(self, indices: Iterable[int]) -> Tensor:
        """G Gᵀ over one parameter group."""
        key = tuple(indices)
        if key not in self._grams:
            wanted, parts = set(key), []
            for rows, members, matrix in self._blocks:
                whole = wanted.issuperset(members)
                pieces = (
                    [matrix] if whole else [self._columns[i][1] for i in members if i in wanted]
                )
                parts += [(rows, _outer(piece, piece)) for piece in pieces]
            self._grams[key] = self._sum_grams(parts)
        return self._grams[key]

    def weighted_gram(self, metric: Vectors) -> Tensor:
        """G S Gᵀ for a diagonal S."""
        parts = []
        for index, (rows, own) in self._columns.items():
            width = max(1, _CHUNK // len(rows) // _PANEL) * _PANEL
            chunks = zip(own.split(width, 1), metric[index].reshape(-1).split(width), strict=True)
            parts += [(rows, _outer(chunk * sizes, chunk)) for chunk, sizes in chunks]
        return self._sum_grams(parts)

    def combine(self, coefficients: Tensor) -> Vectors:
        """Gᵀ times the coefficients."""
        values, combined = coefficients.tolist(), {}
        for rows, members, matrix in self._blocks:
            whole = matrix.new_tensor([values[task] for task in rows]) @ matrix
            parts = whole.split([self._params[index].numel() for index in members])
            for index, part in zip(members, parts, strict=True):
                # .data, so that a change to one gradient does not mark its neighbours as changed.
                combined[index] = part.view(self._params[index].shape).data
        return combined

    def _fill_row(self, graph: TaskGraph, task: int, loss_scale: float, *, last: bool) -> None:
        row = self.row(task)
        with ExitStack() as hooks:
            for index, part in row.items():
                if part.numel() >= _LARGE and (param := self._params[index]).requires_grad:
                    hooks.enter_context(param.register_hook(partial(_move_into, part)))
            gradient = graph.gradient({task: loss_scale}, last=last)
        for index, part in row.items():
            if index not in gradient:
                part.zero_()
            elif gradient[index] is not part:
                part.copy_(gradient[index])

    def _sum_grams(self, parts: list[tuple[list[int], Tensor]]) -> Tensor:
        cells = [(np.add.outer(self._tasks * np.array(rows), rows), part) for rows, part in parts]
        return _scatter(cells, self._tasks**2).view(self._tasks, self._tasks)


def _move_into(part: Tensor, gradient: Tensor | None) -> Tensor | None:
    """A hook that lets autograd free a gradient at once, and hold its place in G instead."""
    if gradient is None or (gradient.dtype, gradient.layout) != (part.dtype, part.layout):
        return None
    return part.copy_(gradient)


def _squares(matrix: Tensor) -> Tensor:
    return torch.stack([row @ row for row in matrix])


def _outer(left: Tensor, right: Tensor) -> Tensor:
    """left @ right.T for matrices with few rows and many columns."""
    whole = left.shape[1] // _PANEL * _PANEL
    product = left[:, whole:] @ right[:, whole:].T
    if whole:
        a, b = (side[:, :whole].unflatten(1, (-1, _PANEL)) for side in (left, right))
        product += torch.bmm(a.permute(1, 0, 2), b.permute(1, 2, 0)).sum(0)
    return product


def _scatter(parts: Sequence[tuple[ArrayLike, Tensor]], size: int) -> Tensor:
    """Sum small results into their cells in float64, in one transfer from the device."""
    if not parts:
        return torch.zeros(size, dtype=torch.float64)
    device = parts[0][1].device
    values = torch.cat([part.reshape(-1).to(device) for _, part in parts]).cpu().numpy()
    cells = np.concatenate([np.ravel(where) for where, _ in parts])
    return torch.from_numpy(np.bincount(cells, values, minlength=size))
