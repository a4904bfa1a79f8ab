"""G in memory: a row for each task's gradient, in a buffer that is kept from step to step."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmoo._basics import torch_private
from torchmoo._basics.losses import ByTask, Task, require_finite
from torchmoo._basics.tensors import Array, Vectors, has_float64, to_device, to_host, working_dtype
from torchmoo._optim.graph import TaskGraph
from torchmoo._optim.replay import buffers_restored
from torchmoo._optim.space import Space
from torchmoo._optim.tasks import Batch

_LARGE = 1 << 18  # From so many columns, a parameter is worth calls of its own.
_PANEL = 4096  # Columns in one product. Longer float32 sums are slow and lose digits.
_FEWEST_PANELS = 8  # So many make up for the calls of splitting a product.
_FEW_ROWS = 3  # Up to here, a CPU adds long rows up faster one by one.


class Measurement(NamedTuple):
    """All that the choice of θ needs to know of G."""

    norms: Array  # Of the rows.
    slopes: Array  # G u.
    gram: Array | None = None  # G S Gᵀ, where S has the groups' step sizes over the largest.
    plain_gram: Array | None = None  # G Gᵀ.
    steps: int = 1  # How many steps the norms stand for.
    is_exact: bool = True  # If not, the norms are random estimates.


class _Block(NamedTuple):
    """The columns of one large parameter, or of small ones with the same group and tasks."""

    rows: list[int]
    indices: list[int]
    widths: list[int]
    matrix: Tensor


class Jacobian:
    """G without its blocks of zeros: a head has one row, however many tasks there are."""

    def __init__(self, space: Space, batch: Batch, spare: list[Tensor]) -> None:
        self.space = space
        self.tasks = tuple(batch.task_losses)
        self.layout = _layout(space, batch)
        self.buffers: list[Tensor] = []  # One for each device and type.
        self._flats: list[Tensor] = []  # The part of each buffer that is in use.
        self._blocks: list[_Block] = []
        self._rows: dict[Task, Vectors] = {task: {} for task in self.tasks}  # Views of the blocks.

        for (device, dtype), blocks in _columns_by_block(space, batch).items():
            sizes = []
            for indices in blocks:
                width = sum(space.points[index].numel() for index in indices)
                sizes.append(len(batch.users[indices[0]]) * width)
            fitting = [each for each in spare if (each.device, each.dtype) == (device, dtype)]
            if fitting and len(fitting[0]) >= sum(sizes):
                buffer = fitting[0]
            else:
                buffer = torch.empty(sum(sizes), device=device, dtype=dtype)
            self.buffers.append(buffer)
            self._flats.append(buffer[: sum(sizes)])
            for indices, memory in zip(blocks, self._flats[-1].split(sizes), strict=True):
                self._add_block(indices, batch.users[indices[0]], memory)

        # For each product that `measure` takes, where it goes in G Gᵀ or G u, and whose it is.
        count = len(self.tasks)
        cells = []
        for block in self._blocks:
            rows = np.array(block.rows)
            cells.append(np.append(np.add.outer(count * rows, rows), count * count + rows))
        groups = [space.group_of[block.indices[0]] for block in self._blocks]
        self._cells = np.concatenate([np.empty(0, int), *cells])
        self._groups_of_cells = np.repeat(np.array(groups, int), [len(each) for each in cells])

    def fill(self, graph: TaskGraph, passes: Sequence[Task]) -> None:
        """Make a backward pass for each of the tasks ``passes``. The other rows are zero."""
        with graph.guarded():
            with buffers_restored():  # Checkpointed modules run again in each pass.
                for task in passes[:-1]:
                    self._fill_row(graph, task, is_last=False)
            for task in passes[-1:]:  # The last pass may update buffers, as a plain one does.
                self._fill_row(graph, task, is_last=True)
        for task in set(self.tasks).difference(passes):
            self._set_row(task, {})

    def fill_at_once(self, graph: TaskGraph) -> None:
        """The same from one batched pass."""
        with graph.guarded():
            parts = graph.all_rows() if graph.tasks else {}
        is_dense = all(len(block.rows) == len(self.tasks) for block in self._blocks)
        if is_dense and graph.tasks == self.tasks and len(parts) == len(self._rows[self.tasks[0]]):
            for block in self._blocks:
                pieces = [parts[index].reshape(len(self.tasks), -1) for index in block.indices]
                torch.cat(pieces, 1, out=block.matrix)
            return
        for task, row in self._rows.items():
            gradient = {}
            if task in graph.tasks:
                position = graph.tasks.index(task)
                gradient = {index: parts[index][position] for index in row if index in parts}
            self._set_row(task, gradient)

    def add(self, other: "Jacobian", indices: Iterable[int]) -> None:
        """Add some columns of a G whose rows are among this one's."""
        wanted = set(indices)
        for task in other.tasks:
            for index, part in other.row(task).items():
                if index in wanted:
                    self._rows[task][index].add_(part)

    def row(self, task: Task) -> Vectors:
        return self._rows[task]

    def average(self) -> None:
        for flat in self._flats:
            self.space.average_(flat)

    def measure(self, u: Vectors, step_sizes: Sequence[float]) -> Measurement:
        """In one transfer from the device. It raises if a gradient is not finite."""
        products = self._products(u, widen=False)
        if not np.isfinite(products).all():  # Finite gradients can have squares that are not.
            with np.errstate(invalid="ignore"):
                products = self._products(u, widen=True)
        plain_gram, slopes = self._sums(products)
        norms = np.sqrt(plain_gram.diagonal())
        if not math.isfinite(norms.sum()):
            require_finite("gradient", self.tasks, norms)

        gram = plain_gram
        if min(step_sizes) < max(step_sizes):
            shares = np.array(step_sizes)[self._groups_of_cells] / max(step_sizes)
            gram, _ = self._sums(shares * products)
        return Measurement(norms, slopes, gram, plain_gram)

    def combine(self, coefficients: ByTask) -> Vectors:
        """Gᵀ times the coefficients."""
        combined = {}
        for rows, indices, widths, matrix in self._blocks:
            factors = [coefficients[self.tasks[row]] for row in rows]
            if len(rows) == 1 or (len(rows) <= _FEW_ROWS and matrix.shape[1] >= _LARGE):
                whole = matrix[0] * factors[0]
                for row in range(1, len(rows)):
                    whole.add_(matrix[row], alpha=factors[row])
            else:
                whole = matrix.T.mv(to_device(factors, matrix))
            # "Unsafe" parts are no views, so a change to one does not mark the others as changed.
            for index, part in zip(indices, whole.unsafe_split_with_sizes(widths), strict=True):
                combined[index] = part.view_as(self.space.points[index])
        return combined

    def _add_block(self, indices: list[int], users: frozenset[Task], memory: Tensor) -> None:
        points = [self.space.points[index] for index in indices]
        rows = [row for row, task in enumerate(self.tasks) if task in users]
        widths = [point.numel() for point in points]
        matrix = memory.view(len(rows), sum(widths))
        self._blocks.append(_Block(rows, indices, widths, matrix))
        for index, point, columns in zip(indices, points, matrix.split(widths, 1), strict=True):
            for row, part in zip(rows, columns.view(len(rows), *point.shape), strict=True):
                self._rows[self.tasks[row]][index] = part

    def _fill_row(self, graph: TaskGraph, task: Task, *, is_last: bool) -> None:
        large = {index: part for index, part in self._rows[task].items() if part.numel() >= _LARGE}
        self._set_row(task, graph.row(task, large, is_last=is_last))

    def _set_row(self, task: Task, gradient: Vectors) -> None:
        targets = []
        sources = []
        for index, part in self._rows[task].items():
            if index not in gradient:
                part.zero_()
            elif gradient[index] is not part:
                targets.append(part)
                sources.append(gradient[index])
        if targets:
            torch._foreach_copy_(targets, sources)

    def _sums(self, products: Array) -> tuple[Array, Array]:
        """G Gᵀ and G u, from the blocks' parts."""
        count = len(self.tasks)
        sums = np.bincount(self._cells, products, count * count + count).astype(float)
        return sums[: count * count].reshape(count, count), sums[count * count :]

    def _products(self, u: Vectors, *, widen: bool) -> Array:
        """Each block's part of G Gᵀ and of G u, end to end."""
        points = self.space.points
        products: list[Tensor] = []
        for _, indices, _, matrix in self._blocks:
            if widen:
                matrix = (matrix if has_float64(matrix.device) else matrix.cpu()).double()
            parts = [u[i] if i in u else torch.zeros_like(points[i]) for i in indices]
            direction = torch_private.flatten_tensors(parts).to(matrix)
            products += _gram(matrix), matrix.mv(direction)
        return self.space.total(to_host(products))


def jacobian_for(space: Space, batch: Batch, spares: list[Jacobian]) -> Jacobian:
    """An earlier step's G if it fits, since fresh memory and views cost more than filling them."""
    if not spares:
        return Jacobian(space, batch, [])
    spare = spares.pop()
    if spare.layout != _layout(space, batch):
        return Jacobian(space, batch, spare.buffers)
    spare.space = space
    return spare


def _layout(space: Space, batch: Batch) -> object:
    kinds = [(point.shape, point.dtype, point.device) for point in space.points]
    return tuple(batch.task_losses), batch.users, space.group_of, kinds


def _columns_by_block(
    space: Space, batch: Batch
) -> dict[tuple[torch.device, torch.dtype], list[list[int]]]:
    """For each device and type, the parameters of each block."""
    blocks: dict[tuple[torch.device, torch.dtype], dict[object, list[int]]] = defaultdict(dict)
    columns: Counter[object] = Counter()  # Of the small parameters of each kind, so far.
    for index, users in batch.users.items():
        point = space.points[index]
        key: object = index
        if point.numel() < _LARGE:
            kind = users, space.group_of[index]
            key = kind, columns[kind] // _LARGE
            columns[kind] += point.numel()
        blocks[point.device, working_dtype(point)].setdefault(key, []).append(index)
    return {place: list(by_key.values()) for place, by_key in blocks.items()}


def _gram(matrix: Tensor) -> Tensor:
    """matrix @ matrix.T, for few rows and many columns."""
    whole = matrix.shape[1] // _PANEL * _PANEL
    if whole < _FEWEST_PANELS * _PANEL:
        return matrix @ matrix.T
    panels = matrix[:, :whole].unflatten(1, (-1, _PANEL)).transpose(0, 1)
    rest = matrix[:, whole:]
    return torch.bmm(panels, panels.mT).sum(0).addmm_(rest, rest.T)
