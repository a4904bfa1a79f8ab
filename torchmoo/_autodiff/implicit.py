"""The Jacobian left in the graph: G u and Gᵀθ at a cost that ignores the number of tasks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmoo._autodiff.graph import Reach, TaskGraph
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.vectors import Vectors, inner, norm

FORWARD_MODE, DOUBLE_BACKWARD, LOOP = "forward_mode", "double_backward", "loop"


@dataclass(frozen=True)
class Routes:
    """What is known about the fast routes to G u on this model."""

    last: str = "none"  # the route of the last G u
    ruled_out: tuple[str, ...] = ()
    verified: tuple[str, ...] = ()  # a route and the fingerprint of a graph that it got right

    def without(self, route: str) -> "Routes":
        return replace(self, ruled_out=(*self.ruled_out, route))

    def after(self, steps: int) -> "Routes":
        """Checks expire, since a term that spoils a route may start with a weight of zero."""
        doubled = 16 <= steps < 1000 and steps.bit_count() == 1
        return replace(self, verified=()) if doubled or steps % 1000 == 0 else self


class ImplicitJacobian:
    """Answers as `StoredJacobian` does, but for the Gram matrix, by passes through the graph."""

    def __init__(
        self, graph: TaskGraph, reach: Reach, ranks: Ranks, routes: Routes, tangents: Tensor | None
    ) -> None:
        self.graph = graph
        self.routes = routes
        self._reach = reach  # on any rank; the graph's own is this rank's
        self._ranks = ranks
        self._tangents = tangents

    @property
    def route(self) -> str:
        return self.routes.last

    def release(self) -> None:
        self.graph.release()

    def row(self, task: int) -> Vectors:
        """One task's gradient, in one pass."""
        with buffers_restored():
            return self._averaged({task: 1.0}, 1 << task)

    def norms(self) -> Tensor:
        """Zeros: without a pass for each task, no norm is known."""
        return torch.zeros(len(self.graph.tasks), dtype=torch.float64)

    def norms_and_rates(self, tasks: Iterable[int], direction: Vectors) -> tuple[Tensor, Tensor]:
        if direction:
            self.routes = replace(self.routes, last=LOOP)
        return self._measure(((task, self.row(task)) for task in tasks), direction)

    def rates(self, direction: Vectors) -> Tensor:
        """G u, by the fastest route that works. Forward mode must have carried this u."""
        if not direction:
            return torch.zeros(len(self.graph.tasks), dtype=torch.float64)
        failed = []
        rates = None
        for route in (FORWARD_MODE, DOUBLE_BACKWARD):
            if route in self.routes.ruled_out or (route == FORWARD_MODE and self._tangents is None):
                continue
            rates = self._checked(route, direction)
            if rates is not None:
                break
            failed.append(route)
        # A fast route can meet 0·∞ in a branch that the gradient never takes.
        if rates is None or not rates.isfinite().all():
            route, rates = LOOP, self._loop(direction)[1]
        self.routes = replace(self.routes, last=route)

        reports = self._ranks.gather((rates.tolist(), failed))
        for failure in sorted({failure for _, failures in reports for failure in failures}):
            self.routes = self.routes.without(failure)
        return torch.tensor([local for local, _ in reports], dtype=torch.float64).mean(0)

    def combine(self, coefficients: Tensor) -> Vectors:
        """Gᵀ times the coefficients, in one pass."""
        weights = {task: value for task, value in enumerate(coefficients.tolist()) if value}
        gradient = self._averaged(weights, ~0)
        # Autograd may hand one tensor to several parameters, which clipping would scale twice.
        storages = set()
        for index, part in gradient.items():
            if (storage := part.untyped_storage().data_ptr()) in storages:
                gradient[index] = part.clone()
            storages.add(storage)
        return gradient

    def _averaged(self, weights: dict[int, float], tasks: int) -> Vectors:
        """A gradient over all ranks, for every parameter that the bits ``tasks`` reach."""
        present = self.graph.present
        gradient = self.graph.gradient({t: weights[t] for t in present if t in weights})
        for index, bits in self._reach.items():
            if bits & tasks and index not in gradient:
                gradient[index] = torch.zeros_like(self.graph.params[index])
        return self._ranks.average(gradient)

    def _checked(self, route: str, direction: Vectors) -> Tensor | None:
        """The route's answer, compared with the loop's on each new kind of graph.

        Both fast routes can be wrong without raising: forward mode sees through no_grad,
        and neither follows every hook or custom backward.
        """
        rates = self._tangents if route == FORWARD_MODE else self._double_backward(direction)
        record = f"{route} {self.graph.fingerprint()}"
        if rates is None or record in self.routes.verified or not rates.isfinite().all():
            return rates
        norms, expected = self._loop(direction)
        length = norm(direction)
        tolerance = self.graph.precision() ** (2 / 3) * norms * length
        if ((rates - expected).abs() > tolerance).any():
            return None
        if length > 0:
            self.routes = replace(self.routes, verified=(*self.routes.verified, record))
        return rates

    def _double_backward(self, direction: Vectors) -> Tensor | None:
        """Gᵀw is linear in w, so the derivative of ⟨Gᵀw, u⟩ by w is G u."""
        weights = torch.ones(len(self.graph.tasks), dtype=torch.float64, requires_grad=True)
        try:
            with torch.enable_grad(), buffers_restored():
                seeds = weights.unbind()
                gradient = self.graph.gradient(
                    {task: seeds[task] for task in self.graph.present}, create=True
                )
                shared = [index for index in gradient if index in direction]
                if not shared:
                    return torch.zeros_like(weights)
                return torch.autograd.grad(
                    [gradient[index] for index in shared],
                    weights,
                    [direction[index] for index in shared],
                )[0]
        except RuntimeError:  # some backward pass has no derivative
            return None

    def _loop(self, direction: Vectors) -> tuple[Tensor, Tensor]:
        """This rank's norms and rates, at one pass a task."""
        with buffers_restored():
            return self._measure(
                ((task, self.graph.gradient({task: 1.0})) for task in self.graph.present), direction
            )

    def _measure(
        self, gradients: Iterable[tuple[int, Vectors]], direction: Vectors
    ) -> tuple[Tensor, Tensor]:
        norms, rates = torch.zeros(2, len(self.graph.tasks), dtype=torch.float64)
        for task, gradient in gradients:
            norms[task] = norm(gradient)
            rates[task] = inner(gradient, direction)
            del gradient  # before the next one is computed
        return norms, rates
