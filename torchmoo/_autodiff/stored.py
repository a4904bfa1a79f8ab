"""The Jacobian in memory: one backward pass a task, and a block of rows a parameter."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchmoo._autodiff.graph import Reach, TaskGraph, tasks_in
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.vectors import Vectors, working_dtype

_PANEL = 4096  # columns in one product: long float32 sums are slow and lose digits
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


class StoredJacobian:
    """A parameter's block has a row for each task that reaches it, and no others.

    Results with one entry a task are float64 tensors on the CPU.
    """

    route = "stored"

    def __init__(
        self, params: Sequence[Tensor], reach: Reach, tasks: int, workspace: Workspace
    ) -> None:
        self._params = params
        self._tasks = tasks
        self._workspace = workspace
        self._rows = {index: tasks_in(bits) for index, bits in reach.items()}
        self._norms: Tensor | None = None

        buckets: dict[tuple[torch.device, torch.dtype], dict[int, int]] = defaultdict(dict)
        for index, rows in self._rows.items():
            param = params[index]
            buckets[param.device, working_dtype(param)][index] = len(rows) * param.numel()
        self._borrowed: list[Tensor] = []
        self._flats: list[Tensor] = []
        self._blocks: Vectors = {}
        for kind, sizes in buckets.items():
            total = sum(sizes.values())
            self._borrowed.append(workspace.take(total, *kind))
            self._flats.append(self._borrowed[-1][:total])
            for index, part in zip(sizes, self._flats[-1].split([*sizes.values()]), strict=True):
                self._blocks[index] = part.view(len(self._rows[index]), params[index].numel())

    def fill(self, graph: TaskGraph, loss_scale: float = 1.0) -> None:
        """Store the task gradients. The passes are scaled by ``loss_scale``, the rows are not."""
        unfilled = {index: set(rows) for index, rows in self._rows.items()}

        def fill_row(task: int, *, last: bool) -> None:
            for index, gradient in graph.gradient({task: loss_scale}, last=last).items():
                row = self._blocks[index][self._rows[index].index(task)]
                row.view(gradient.shape).copy_(gradient)
                unfilled[index].remove(task)

        with buffers_restored():
            for task in graph.present[:-1]:
                fill_row(task, last=False)
        for task in graph.present[-1:]:
            fill_row(task, last=True)
        graph.release()
        for index, tasks in unfilled.items():
            for task in tasks:
                self._blocks[index][self._rows[index].index(task)].zero_()
        if loss_scale != 1.0:
            for flat in self._flats:
                flat.div_(loss_scale)

    def add(self, other: "StoredJacobian") -> None:
        """Add a Jacobian whose rows are among this one's."""
        for index, block in other._blocks.items():
            if other._rows[index] == self._rows[index]:
                self._blocks[index].add_(block)
            else:
                for task, row in zip(other._rows[index], block, strict=True):
                    self._blocks[index][self._rows[index].index(task)].add_(row)

    def average(self, ranks: Ranks) -> None:
        for flat in self._flats:
            ranks.average_(flat)

    def release(self) -> None:
        self._workspace.give_back(self._borrowed)
        self._borrowed, self._flats, self._blocks = [], [], {}

    def row(self, task: int) -> Vectors:
        """One task's gradient, flattened."""
        return {
            index: self._blocks[index][rows.index(task)]
            for index, rows in self._rows.items()
            if task in rows
        }

    def norms(self, tasks: Iterable[int] = ()) -> Tensor:
        """The length of every task's gradient, whichever are asked for."""
        if self._norms is None:
            lengths = {i: torch.linalg.vector_norm(b, dim=1) for i, b in self._blocks.items()}
            self._norms = self._sum_by_task(lengths, power=2).sqrt()
        return self._norms

    def rates(self, direction: Vectors) -> Tensor:
        """G u. A parameter that is missing from ``direction`` counts as zero."""
        return self._sum_by_task(
            {
                index: block @ direction[index].reshape(-1).to(block.dtype)
                for index, block in self._blocks.items()
                if index in direction
            }
        )

    def gram(self, indices: Iterable[int], metric: Vectors | None = None) -> Tensor:
        """G S Gᵀ over the given parameters, where S is ``metric`` or the identity."""
        products = {}
        for index in indices:
            block = self._blocks[index]
            if metric is None:
                products[index] = _outer(block, block)
            else:
                width = max(1, _CHUNK // len(block) // _PANEL) * _PANEL
                chunks = zip(
                    block.split(width, 1), metric[index].reshape(-1).split(width), strict=True
                )
                products[index] = torch.stack([_outer(g * s, g) for g, s in chunks]).sum(0)
        cells = {
            index: np.add.outer(self._tasks * np.array(self._rows[index]), self._rows[index])
            for index in products
        }
        return _scatter(products, cells, self._tasks**2).view(self._tasks, self._tasks)

    def combine(self, coefficients: Tensor) -> Vectors:
        """Gᵀ times the coefficients."""
        values = coefficients.tolist()
        return {
            index: (block.new_tensor([values[task] for task in self._rows[index]]) @ block).view(
                self._params[index].shape
            )
            for index, block in self._blocks.items()
        }

    def _sum_by_task(self, parts: Vectors, power: int = 1) -> Tensor:
        return _scatter(parts, {i: np.array(self._rows[i]) for i in parts}, self._tasks, power)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    """left @ right.T for matrices with few rows and many columns."""
    whole = left.shape[1] // _PANEL * _PANEL
    product = left[:, whole:] @ right[:, whole:].T
    if whole:
        a, b = (side[:, :whole].unflatten(1, (-1, _PANEL)) for side in (left, right))
        product += torch.bmm(a.permute(1, 0, 2), b.permute(1, 2, 0)).sum(0)
    return product


def _scatter(parts: Vectors, cells: Mapping[int, np.ndarray], size: int, power: int = 1) -> Tensor:
    """Sum small results into their cells in float64, in one transfer from the device."""
    if not parts:
        return torch.zeros(size, dtype=torch.float64)
    device = next(iter(parts.values())).device
    values = torch.cat([part.reshape(-1).to(device) for part in parts.values()]).cpu().double()
    where = np.concatenate([cells[index].ravel() for index in parts])
    return torch.from_numpy(np.bincount(where, values.numpy() ** power, minlength=size))
