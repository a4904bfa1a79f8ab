"""G in memory: one backward pass a task, into a buffer that is kept."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmoo._autodiff import internals
from torchmoo._autodiff.graph import Reach, TaskGraph
from torchmoo._autodiff.losses import Task, Tasks
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.vectors import Array, Vectors, to_host, working_dtype

_PANEL = 4096  # columns in one product: long float32 sums are slow and lose digits
_FEWEST_PANELS = 8  # that make up for the calls of splitting a product
_FEW_ROWS = 3  # up to here, long rows are added up faster one by one
_LARGE = 1 << 18  # columns from which a block is worth calls of its own
_CHUNK = 1 << 18  # entries of a block that are weighted at a time

# A diagonal matrix: a number for each parameter, or a function from parameters to their entries.
Diagonal = dict[int, float] | Callable[[list[int]], Tensor]


class Products(NamedTuple):
    norms: Array  # of the rows of G
    rates: Array  # G u
    gram: Array  # G S Gᵀ
    plain_gram: Array | None  # G Gᵀ, where S is made of numbers


class _Block(NamedTuple):
    """The columns of one large parameter, or of small ones that the same tasks reach."""

    rows: list[int]
    indices: list[int]
    widths: list[int]
    matrix: Tensor
    cells: NDArray[np.int64]  # where the rows' products lie in a flattened Gram matrix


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
        small: Counter[frozenset[Task]] = Counter()  # columns so far
        for index, users in reach.items():
            point = space.points[index]
            key: object = index
            if point.numel() < _LARGE:
                key = users, small[users] // _LARGE
                small[users] += point.numel()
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

    def row(self, task: Task) -> Vectors:
        return self._parts[task]

    def average(self) -> None:
        for flat in self._flats:
            self.space.average_(flat)

    def products(self, direction: Vectors, sizes: Diagonal | None = None) -> Products:
        """All in one transfer from the device. Without ``sizes`` the Gram matrix is left zero."""
        with np.errstate(invalid="ignore"):
            matrices = self._products(direction, sizes, widen=False)
            if not np.isfinite(matrices).all():  # finite gradients can have squares that are not
                matrices = self._products(direction, sizes, widen=True)
        plain, gram, rates = matrices
        known = plain if isinstance(sizes, dict) else None
        return Products(np.sqrt(plain.diagonal()), rates.diagonal(), gram, known)

    def combine(self, coefficients: list[float]) -> Vectors:
        """Gᵀ times the coefficients."""
        combined, points = {}, self.space.points
        for rows, indices, widths, matrix, _ in self._blocks:
            whole = _mixed(matrix, [coefficients[row] for row in rows])
            for index, part in zip(indices, whole.split_with_sizes(widths), strict=True):
                # .data, so that a change to one gradient does not mark its neighbours as changed.
                combined[index] = part.view_as(points[index]).data
        return combined

    def _add_block(self, indices: list[int], users: frozenset[Task], piece: Tensor) -> None:
        points = [self.space.points[index] for index in indices]
        rows = [row for row, task in enumerate(self._tasks) if task in users]
        widths = [point.numel() for point in points]
        matrix = piece.view(len(rows), sum(widths))
        cells = np.add.outer(len(self._tasks) * np.array(rows), rows)
        self._blocks.append(_Block(rows, indices, widths, matrix, cells))
        for index, point, own in zip(indices, points, matrix.split(widths, 1), strict=True):
            for row, part in zip(rows, own.view(len(rows), *point.shape), strict=True):
                self._parts[self._tasks[row]][index] = part

    def _fill_row(self, graph: TaskGraph, task: Task, last: bool) -> None:
        row = self._parts[task]
        large = {index: part for index, part in row.items() if part.numel() >= _LARGE}
        gradient = graph.gradient({task: 1.0}, into=large, last=last)
        for index in row.keys() - gradient.keys():
            row[index].zero_()
        if rest := [index for index, part in row.items() if gradient.get(index, part) is not part]:
            internals.copy_each_([row[i] for i in rest], [gradient[i] for i in rest])

    def _products(self, direction: Vectors, sizes: Diagonal | None, *, widen: bool) -> Array:
        """Three matrices: G Gᵀ or only its diagonal, G S Gᵀ, and G u on a diagonal."""
        count = len(self._tasks)
        gram_start, rates_start = count**2, 2 * count**2
        shares: list[tuple[NDArray[np.int64], Tensor]] = []  # cells, and what is added to them
        for block in self._blocks:
            cells, matrix = block.cells, block.matrix.cpu().double() if widen else block.matrix
            if isinstance(sizes, dict):
                shares.append((cells, plain := _outer(matrix, matrix)))
                own = [sizes.get(index, 0.0) for index in block.indices]
                if len(set(own)) == 1:
                    shares.append((gram_start + cells, plain if own[0] == 1 else own[0] * plain))
                else:
                    entries = matrix.new_tensor(np.repeat(own, block.widths))
                    shares.append((gram_start + cells, _weighted(matrix, entries)))
            else:
                pairs = zip(cells.diagonal(), matrix.unbind(), strict=True)
                shares += [(cell, row.dot(row)) for cell, row in pairs]
                if sizes is not None:
                    entries = sizes(block.indices).to(matrix)
                    shares.append((gram_start + cells, _weighted(matrix, entries)))
            if not direction.keys().isdisjoint(block.indices):
                u = _joined(direction, block).to(matrix)
                shares.append((rates_start + cells.diagonal(), matrix.mv(u)))
        places = np.concatenate([cells for cells, _ in shares], axis=None)
        sums: Any = np.bincount(places, to_host([result for _, result in shares]), 3 * count**2)
        return self.space.total(sums.reshape(3, count, count))


def reused_rows(spare: list[StoredRows], space: Space, tasks: Tasks, reach: Reach) -> StoredRows:
    """An earlier step's G if it fits, since fresh memory and views cost more than filling them."""
    rows = spare.pop() if spare else None
    if rows is None or rows.layout != _layout(space, tasks, reach):
        return StoredRows(space, tasks, reach, rows.buffers if rows else [])
    rows.space = space
    return rows


def _layout(space: Space, tasks: Tasks, reach: Reach) -> object:
    return tasks, reach, [(point.shape, point.dtype, point.device) for point in space.points]


def _joined(vectors: Vectors, block: _Block) -> Tensor:
    """The entries of a vector that go with the block's columns."""
    pairs = zip(block.indices, block.widths, strict=True)
    return internals.flatten_tensors(
        [vectors[i] if i in vectors else block.matrix.new_zeros(width) for i, width in pairs]
    )


def _mixed(matrix: Tensor, factors: list[float]) -> Tensor:
    """factors @ matrix."""
    if len(factors) > _FEW_ROWS or matrix.shape[1] < _LARGE:
        return matrix.new_tensor(factors) @ matrix
    total = matrix[0] * factors[0]
    for row, factor in zip(matrix[1:], matrix.new_tensor(factors[1:]), strict=True):
        total.addcmul_(row, factor)
    return total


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
    if whole < _FEWEST_PANELS * _PANEL:
        return left @ right.T
    a, b = (side[:, :whole].unflatten(1, (-1, _PANEL)) for side in (left, right))
    panels = torch.bmm(a.permute(1, 0, 2), b.permute(1, 2, 0))
    return panels.sum(0).addmm_(left[:, whole:], right[:, whole:].T)
