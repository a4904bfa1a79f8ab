"""G in memory, in a buffer that is kept from step to step."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from itertools import groupby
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
from torchmoo._autodiff.vectors import (
    Array,
    Vectors,
    has_float64,
    to_device,
    to_host,
    working_dtype,
)

_PANEL = 4096  # columns in one product: long float32 sums are slow and lose digits
_FEWEST_PANELS = 8  # that make up for the calls of splitting a product
_FEW_ROWS = 3  # up to here, long rows are added up faster one by one
_LARGE = 1 << 18  # columns from which a block is worth calls of its own
# Entries of a block that are weighted at a time: for a CPU's cache, and elsewhere for few launches.
_CHUNK_ON_CPU, _CHUNK = 1 << 18, 1 << 25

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
        self.layout: object = None  # what it fits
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
        with buffers_restored():  # checkpointed modules run again in each pass
            for task in passes[:-1]:
                self._fill_row(graph, task, last)
        for task in passes[-1:]:  # one pass may leave the traces of a plain backward
            self._fill_row(graph, task, last)
        for task in set(self._tasks).difference(passes):
            self._set_row(task, {})

    def fill_from(self, gradients: Vectors, tasks: Tasks) -> None:
        """From gradients that each have a first dimension for these tasks."""
        for rows, indices, widths, matrix, _ in self._blocks:
            if len(rows) == len(tasks) and tasks == self._tasks and gradients.keys() >= {*indices}:
                pairs = zip(indices, widths, strict=True)
                torch.cat([gradients[i].reshape(len(rows), w) for i, w in pairs], 1, out=matrix)
                continue
            for task in (self._tasks[row] for row in rows):
                found = gradients.keys() & indices if task in tasks else ()
                self._set_row(task, {i: gradients[i][tasks.index(task)] for i in found}, indices)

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

    def products(
        self, direction: Vectors, sizes: Diagonal | None = None, *, widen: bool = False
    ) -> Products:
        """All in one transfer from the device. Without ``sizes`` the Gram matrix is left zero."""
        count, points = len(self._tasks), self.space.points
        # They fill three matrices: G Gᵀ or only its diagonal, G S Gᵀ, and G u on a diagonal.
        gram_start, rates_start = count**2, 2 * count**2
        shares: list[tuple[NDArray[np.int64], Tensor]] = []  # cells, and what is added to them
        for _, indices, widths, matrix, cells in self._blocks:
            if widen:
                matrix = (matrix if has_float64(matrix.device) else matrix.cpu()).double()
            if isinstance(sizes, dict):
                shares.append((cells, plain := _outer(matrix, matrix)))
                if len(set(own := [sizes.get(index, 0.0) for index in indices])) == 1:
                    shares.append((gram_start + cells, plain if own[0] == 1 else own[0] * plain))
                else:
                    shares.append(
                        (gram_start + cells, _weighted(matrix, _spread(own, widths, matrix)))
                    )
            else:
                shares.append((cells.diagonal(), _squared_norms(matrix)))
                if sizes is not None:
                    shares.append(
                        (gram_start + cells, _weighted(matrix, sizes(indices).to(matrix)))
                    )
            if not direction.keys().isdisjoint(indices):
                parts = (
                    direction[i] if i in direction else torch.zeros_like(points[i]) for i in indices
                )
                u = internals.flatten_tensors([*parts]).to(matrix)
                shares.append((rates_start + cells.diagonal(), matrix.mv(u)))
        places = np.concatenate([cells for cells, _ in shares], axis=None)
        sums: Any = np.bincount(places, to_host([result for _, result in shares]), 3 * count**2)
        if self.space.sharded:
            sums = self.space.total(sums)
        if not (widen or np.isfinite(sums).all()):  # finite gradients can have squares that are not
            with np.errstate(invalid="ignore"):
                return self.products(direction, sizes, widen=True)
        plain_gram, gram, rates = sums.reshape(3, count, count)
        norms, is_whole = np.sqrt(plain_gram.diagonal()), isinstance(sizes, dict)
        return Products(norms, rates.diagonal(), gram, plain_gram if is_whole else None)

    def combine(self, coefficients: list[float]) -> Vectors:
        """Gᵀ times the coefficients."""
        combined, points = {}, self.space.points
        for rows, indices, widths, matrix, _ in self._blocks:
            factors = to_device([coefficients[row] for row in rows], matrix)
            is_long = matrix.is_cpu and len(rows) <= _FEW_ROWS and matrix.shape[1] >= _LARGE
            whole = _added_up(matrix, factors) if is_long else matrix.T.mv(factors)
            # "Unsafe" parts are no views, so a change to one does not mark the others as changed.
            for index, part in zip(indices, whole.unsafe_split_with_sizes(widths), strict=True):
                combined[index] = part if points[index].ndim == 1 else part.view_as(points[index])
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
        large = {i: part for i, part in self._parts[task].items() if part.numel() >= _LARGE}
        self._set_row(task, graph.gradient({task: 1.0}, into=large, last=last))

    def _set_row(self, task: Task, gradient: Vectors, indices: Iterable[int] | None = None) -> None:
        """All of the row, or these parameters' columns. What the gradient lacks is zero."""
        row, targets, sources = self._parts[task], [], []
        for index in row if indices is None else indices:
            if index not in gradient:
                row[index].zero_()
            elif gradient[index] is not row[index]:
                targets.append(row[index])
                sources.append(gradient[index])
        if targets:
            internals.copy_each_(targets, sources)


def reused_rows(spare: list[StoredRows], space: Space, tasks: Tasks, reach: Reach) -> StoredRows:
    """An earlier step's G if it fits, since fresh memory and views cost more than filling them."""
    rows = spare.pop() if spare else None
    layout = tasks, reach, [(point.shape, point.dtype, point.device) for point in space.points]
    if rows is None or rows.layout != layout:
        rows = StoredRows(space, tasks, reach, rows.buffers if rows else [])
    rows.space, rows.layout = space, layout
    return rows


def _spread(sizes: list[float], widths: list[int], like: Tensor) -> Tensor:
    """Each size, repeated for its width."""
    runs = groupby(zip(sizes, widths, strict=True), lambda pair: pair[0])
    return torch.cat([like.new_full([sum(width for _, width in run)], size) for size, run in runs])


def _squared_norms(matrix: Tensor) -> Tensor:
    if matrix.is_cpu and matrix.shape[1] >= _PANEL:  # there `dot` is faster, and keeps more digits
        return torch.stack([row.dot(row) for row in matrix])
    return torch.square(torch.linalg.vector_norm(matrix, dim=1))


def _added_up(matrix: Tensor, factors: Tensor) -> Tensor:
    total = matrix[0] * factors[0]
    for row, factor in zip(matrix[1:], factors[1:], strict=True):
        total.addcmul_(row, factor)
    return total


def _weighted(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """matrix · diagonal · matrix.T, without a second copy of a large matrix."""
    width = max(1, (_CHUNK_ON_CPU if matrix.is_cpu else _CHUNK) // len(matrix) // _PANEL) * _PANEL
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
