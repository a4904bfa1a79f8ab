"""G in memory: one backward pass a task, into a buffer that is kept."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmoo._autodiff.graph import Reach, TaskGraph
from torchmoo._autodiff.losses import Task, Tasks
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.vectors import Array, Vectors, to_host, working_dtype

_PANEL = 4096  # columns in one product: long float32 sums are slow and lose digits
_LARGE = 1 << 15  # entries from which a parameter is worth calls of its own
_CHUNK = 1 << 18  # entries of a block that are weighted at a time

# A diagonal matrix: a number or a tensor for each parameter. A missing one counts as zero.
Diagonal = dict[int, float] | Vectors


class Products(NamedTuple):
    norms: Array  # of the rows of G
    rates: Array  # G u
    gram: Array  # G S Gᵀ
    plain_gram: Array | None  # G Gᵀ, where S is made of numbers


class _Block(NamedTuple):
    """The columns of one large parameter, or of all small ones that the same tasks reach."""

    rows: list[int]
    indices: list[int]
    widths: list[int]
    matrix: Tensor


class StoredRows:
    """G without its blocks of zeros: a head has one row, however many tasks there are."""

    def __init__(self, space: Space, tasks: Tasks, reach: Reach, spare: list[Tensor]) -> None:
        self.space = space
        self.layout = _layout(space, tasks, reach)
        self.buffers: list[Tensor] = []
        self._tasks = tasks
        self._flats: list[Tensor] = []
        self._blocks: list[_Block] = []
        self._parts: dict[Task, Vectors] = {task: {} for task in tasks}  # views of each row

        layout: dict[tuple[torch.device, torch.dtype], dict[object, list[int]]] = defaultdict(dict)
        for index, users in reach.items():
            point = space.points[index]
            key = index if point.numel() >= _LARGE else users
            layout[point.device, working_dtype(point)].setdefault(key, []).append(index)
        for (device, dtype), blocks in layout.items():
            sizes = [
                sum(len(reach[index]) * space.points[index].numel() for index in indices)
                for indices in blocks.values()
            ]
            fitting = (b for b in spare if (b.device, b.dtype) == (device, dtype))
            if (buffer := next(fitting, None)) is None or len(buffer) < sum(sizes):
                buffer = torch.empty(sum(sizes), device=device, dtype=dtype)
            self.buffers.append(buffer)
            self._flats.append(buffer[: sum(sizes)])
            for indices, piece in zip(blocks.values(), self._flats[-1].split(sizes), strict=True):
                self._add_block(indices, reach[indices[0]], piece)

    def fill(self, graph: TaskGraph, passes: Tasks, *, last: bool) -> None:
        """Make a pass for each of the tasks ``passes``. The other rows are zero."""
        with buffers_restored():
            for task in passes[:-1]:
                self._fill_row(graph, task, last)
        for task in passes[-1:]:  # one pass may leave the traces of a plain backward
            self._fill_row(graph, task, last)
        for task in set(self._tasks).difference(passes):
            for part in self._parts[task].values():
                part.zero_()

    def add(self, other: "StoredRows", indices: Iterable[int]) -> None:
        """Add some columns of a G whose rows are among this one's."""
        wanted = set(indices)
        for task, theirs in other._parts.items():
            for index in wanted.intersection(theirs):
                self._parts[task][index].add_(theirs[index])

    def average(self) -> None:
        for flat in self._flats:
            self.space.average_(flat)

    def products(self, direction: Vectors, sizes: Diagonal | None = None) -> Products:
        """All in one transfer from the device. Without ``sizes`` the Gram matrix is left zero."""
        with np.errstate(invalid="ignore"):
            found = self._products(direction, sizes, widen=False)
            if not np.isfinite(found).all():  # finite gradients can have squares that are not
                found = self._products(direction, sizes, widen=True)
        squares, rates, gram, plain = found
        is_plain = sizes and not any(isinstance(size, Tensor) for size in sizes.values())
        return Products(
            np.sqrt(squares.diagonal()), rates.diagonal(), gram, plain if is_plain else None
        )

    def combine(self, coefficients: Array) -> Vectors:
        """Gᵀ times the coefficients."""
        combined = {}
        for rows, indices, widths, matrix in self._blocks:
            whole = matrix.new_tensor(coefficients[rows].tolist()) @ matrix
            for index, part in zip(indices, whole.split_with_sizes(widths), strict=True):
                # .data, so that a change to one gradient does not mark its neighbours as changed.
                combined[index] = part.view(self.space.points[index].shape).data
        return combined

    def _add_block(self, indices: list[int], users: frozenset[Task], piece: Tensor) -> None:
        points = [self.space.points[index] for index in indices]
        rows = [row for row, task in enumerate(self._tasks) if task in users]
        widths = [point.numel() for point in points]
        matrix = piece.view(len(rows), sum(widths))
        self._blocks.append(_Block(rows, indices, widths, matrix))
        for index, point, own in zip(indices, points, matrix.split(widths, 1), strict=True):
            for row, part in zip(rows, own.view(len(rows), *point.shape), strict=True):
                self._parts[self._tasks[row]][index] = part

    def _fill_row(self, graph: TaskGraph, task: Task, last: bool) -> None:
        row = self._parts[task]
        large = {index: part for index, part in row.items() if part.numel() >= _LARGE}
        gradient = graph.gradient({task: 1.0}, into=large, last=last)
        for index, part in row.items():
            if index not in gradient:
                part.zero_()
            elif gradient[index] is not part:
                part.copy_(gradient[index])

    def _products(self, direction: Vectors, sizes: Diagonal | None, *, widen: bool) -> Array:
        """Four matrices: the squared norms and the rates on diagonals, G S Gᵀ and G Gᵀ."""
        # Each share is a block's rows, its result, and with what factor that goes where.
        shares: list[tuple[list[int], Tensor, dict[int, float]]] = []
        for block in self._blocks:
            rows, matrix = block.rows, block.matrix.cpu().double() if widen else block.matrix
            entries = [] if sizes is None else [sizes.get(index) for index in block.indices]
            if entries and isinstance(size := entries[0], float):
                is_even = len(set(entries)) == 1
                shares.append((rows, _outer(matrix, matrix), {0: 1, 2: size * is_even, 3: 1}))
            else:
                is_even = False
                shares.append((rows, torch.stack([row @ row for row in matrix.unbind()]), {0: 1}))
            if sizes is not None and not is_even:
                shares.append((rows, _weighted(matrix, _joined(sizes, block, matrix)), {2: 1}))
            if not direction.keys().isdisjoint(block.indices):
                shares.append((rows, matrix @ _joined(direction, block, matrix), {1: 1}))

        sums, start = np.zeros((4, len(self._tasks), len(self._tasks))), 0
        read = to_host([result for _, result, _ in shares])
        for rows, result, factors in shares:
            values = read[start : (start := start + result.numel())].reshape(result.shape)
            if result.ndim == 1:
                values = np.diag(values)
            cells = (...,) if len(rows) == len(self._tasks) else np.ix_(rows, rows)
            for slot, factor in factors.items():
                sums[slot][cells] += factor * values
        return self.space.total(sums)


class Workspace:
    """Keeps G from step to step, since fresh memory and views cost more than filling them."""

    def __init__(self) -> None:
        self.spare: list[StoredRows] = []

    def take(self, space: Space, tasks: Tasks, reach: Reach) -> StoredRows:
        rows = self.spare.pop() if self.spare else None
        if rows is None or rows.layout != _layout(space, tasks, reach):
            return StoredRows(space, tasks, reach, rows.buffers if rows else [])
        rows.space = space
        return rows


def _layout(space: Space, tasks: Tasks, reach: Reach) -> object:
    return tasks, reach, [(point.shape, point.dtype, point.device) for point in space.points]


def _joined(vectors: Diagonal, block: _Block, like: Tensor) -> Tensor:
    """The entries of a vector or a diagonal that go with the block's columns."""
    parts = []
    for index, width in zip(block.indices, block.widths, strict=True):
        part = vectors.get(index, 0.0)
        parts.append(part.reshape(-1) if isinstance(part, Tensor) else like.new_full([width], part))
    if any(part.device != like.device for part in parts):  # when widened on the host
        parts = [part.to(like.device) for part in parts]
    return (parts[0] if len(parts) == 1 else torch.cat(parts)).to(like.dtype)


def _weighted(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """matrix · diagonal · matrix.T, without a second copy of a large matrix."""
    width = max(1, _CHUNK // len(matrix) // _PANEL) * _PANEL
    if len(diagonal) <= width:
        return _outer(matrix * diagonal, matrix)
    chunks = zip(matrix.split(width, 1), diagonal.split(width), strict=True)
    return torch.stack([_outer(chunk * part, chunk) for chunk, part in chunks]).sum(0)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    """left @ right.T for matrices with few rows and many columns."""
    whole = left.shape[1] // _PANEL * _PANEL
    if not whole:
        return left @ right.T
    a, b = (side[:, :whole].unflatten(1, (-1, _PANEL)) for side in (left, right))
    panels = torch.bmm(a.permute(1, 0, 2), b.permute(1, 2, 0))
    return panels.sum(0).addmm_(left[:, whole:], right[:, whole:].T)
