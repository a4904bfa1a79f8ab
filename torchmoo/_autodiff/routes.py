"""Two fast routes to G u, whose cost ignores the number of tasks, and the trust in them."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmoo._autodiff import internals
from torchmoo._autodiff.graph import TaskGraph
from torchmoo._autodiff.losses import Losses
from torchmoo._autodiff.replay import buffers_restored
from torchmoo._autodiff.vectors import Array, Vectors, norm, to_host

FORWARD_MODE, DOUBLE_BACKWARD, LOOP, STORED = "forward_mode", "double_backward", "loop", "stored"
BATCHED = "batched"  # no route to G u, but a way to store G that can be ruled out as they can
SLOW = (
    "each step now takes a backward pass for each of the {} tasks, since the fast ways to their "
    "rates of change do not work on this model. Pass step a closure that returns the losses, which "
    "also mends fused attention. If you do already, look for compiled code, a custom autograd "
    "function, or a recurrent layer without forward mode or second derivatives."
)
_DIGITS = 2 / 3  # the share of them in which a route must agree with the loop; the rest is rounding
_FIRST_CHECK, _LONGEST_GAP = 16, 1000  # steps; the gaps double, so that checks cost little


@dataclass(frozen=True)
class Routes:
    """What is known about the routes on this model."""

    last: str = "none"  # the route of the last G u
    ruled_out: tuple[str, ...] = ()
    verified: tuple[str, ...] = ()  # a route and the fingerprint of a graph that it got right
    accumulates: bool = False  # the last step took several calls, so the next will store G

    def without(self, route: str) -> "Routes":
        return replace(self, ruled_out=(*self.ruled_out, route))

    def after(self, steps: int) -> "Routes":
        """Checks expire, since a term that spoils a route may start with a weight of zero."""
        doubled = _FIRST_CHECK <= steps < _LONGEST_GAP and steps.bit_count() == 1
        return replace(self, verified=()) if doubled or steps % _LONGEST_GAP == 0 else self


def is_out_of_memory(error: RuntimeError) -> bool:
    """Such a failure says nothing about the route."""
    said = str(error).lower()
    words = ("out of memory", "allocate memory", "not enough memory", "bad_alloc")
    return isinstance(error, torch.OutOfMemoryError) or any(word in said for word in words)


def give_tangents(params: Sequence[Tensor], tangents: Vectors) -> None:
    """Give parameters tangents, so that every loss in this dual level has its entry of G u."""
    _load_forward_mode()
    # The values stay as they are, so a graph that was built earlier stays valid.
    with torch.no_grad(), internals.keeping_versions(tuple(params)):
        for index, tangent in tangents.items():
            param = params[index]
            if param.requires_grad:
                cast = tangent if tangent.dtype == param.dtype else tangent.to(param.dtype)
                param.copy_(forward_ad.make_dual(param.detach(), cast))
    torch.clear_autocast_cache()  # its casts have no tangents


def tangents_of(losses: Losses) -> Array:
    """The derivatives that forward mode brought to the losses."""
    pairs = map(forward_ad.unpack_dual, losses.scalars.values())
    return to_host([torch.zeros_like(loss) if rate is None else rate for loss, rate in pairs])


def fast_rates(
    graph: TaskGraph,
    direction: Vectors,
    tangents: Array | None,
    routes: Routes,
    loop: Callable[[], tuple[Array, Array]],
) -> tuple[Array, Routes]:
    """This rank's G u by the fastest route that works. ``loop`` gives true norms and rates.

    Both routes can be wrong without raising: forward mode sees through no_grad, and neither
    follows every hook or custom backward. So each new kind of graph is checked.
    """
    loop = cache(loop)
    for route in (FORWARD_MODE, DOUBLE_BACKWARD):
        if route in routes.ruled_out:
            continue
        try:
            rates = tangents if route == FORWARD_MODE else _double_backward(graph, direction)
        except RuntimeError as error:  # some backward pass has no derivative
            routes = routes if is_out_of_memory(error) else routes.without(route)
            continue
        if rates is None:
            continue
        if not np.isfinite(rates).all():  # 0·∞, in a branch that the gradient never takes
            break
        if (record := f"{route} {graph.fingerprint()}") not in routes.verified:
            (norms, expected), length = loop(), norm(direction.values())
            if (abs(rates - expected) > graph.precision() ** _DIGITS * norms * length).any():
                routes = routes.without(route)
                continue
            if length > 0:
                routes = replace(routes, verified=(*routes.verified, record))
        return rates, replace(routes, last=route)
    return loop()[1], replace(routes, last=LOOP)


def _double_backward(graph: TaskGraph, direction: Vectors) -> Array:
    """Gᵀw is linear in w, so the derivative of ⟨Gᵀw, u⟩ by w is G u."""
    weights = graph.weights(dict.fromkeys(graph.tasks, 1.0)).requires_grad_()
    with torch.enable_grad(), buffers_restored():
        gradient = graph.differentiable_gradient(graph.tasks, weights)
        shared = [index for index in gradient if index in direction]
        if not shared:
            return np.zeros(len(weights))
        parts, u = [gradient[index] for index in shared], [direction[index] for index in shared]
        return to_host(torch.autograd.grad(parts, [weights], u, materialize_grads=True))


@cache
def _load_forward_mode() -> None:
    # The first dual tensor makes torch warn about its own use of TorchScript.
    with warnings.catch_warnings(), torch.device("cpu"):
        warnings.filterwarnings("ignore", message=".*torch.jit.script")
        forward_ad.make_dual(torch.zeros(()), torch.zeros(()))
