"""A step of `AccGNoQ` that never stores G, at a cost that ignores the number of tasks.

Gᵀw is linear in w, so the derivative of ⟨Gᵀw, u⟩ by w is G u. That is *double backward*. With a
vector z of random signs in the place of u, the squares of G z are unbiased estimates of the squared
norms of all the rows (Hutchinson, 1989).
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchmoo._basics.losses import ByTask, require_finite
from torchmoo._basics.tensors import Array, Vectors, lengths, norm, products, to_device, to_host
from torchmoo._optim.choice import Choice, Chooser
from torchmoo._optim.graph import TaskGraph
from torchmoo._optim.jacobian import Measurement
from torchmoo._optim.normalization import inverse_norms
from torchmoo._optim.replay import buffers_restored
from torchmoo._optim.tasks import Batch

_INTERVAL = 4  # Steps between measurements. The normalised norms and weights change slowly.
_LONGEST = 3.0  # Normalised gradients have a length near 1, unless the norms are out of date.
_DIGITS = 2 / 3  # The share of them in which double backward must be right. The rest is rounding.
_SIGNS = 4093  # A prime, so that the rows of a weight matrix do not repeat their signs.


def needs_second_derivative(chooser: Chooser) -> bool:
    """Before the step's losses are known."""
    may_skip = chooser.may_skip_jacobian(len(chooser.progress.listed))
    return may_skip and chooser.progress.has_double_backward and _is_measured(chooser)


def _is_measured(chooser: Chooser) -> bool:
    """Whether this step looks at the slopes."""
    return not chooser.normalizes or chooser.progress.steps % _INTERVAL == 0


def choose_without_jacobian(
    graph: TaskGraph, batch: Batch, chooser: Chooser
) -> tuple[Choice, Vectors]:
    """The coefficients, and the gradient that they give."""
    u = chooser.u
    progress = chooser.progress
    unknown = batch.task_losses.keys() - progress.task_states.keys() - batch.without_goal
    has_new_task = chooser.normalizes and any(batch.task_losses[task] for task in unknown)

    with graph.guarded():
        with buffers_restored():  # Checkpointed modules run again in each pass.
            if has_new_task or not u:
                choice = chooser.choose(batch, _measure_each_task(graph, u))
            elif _is_measured(chooser):
                choice = _choose_by_double_backward(graph, batch, chooser)
            else:
                choice = chooser.repeat(batch)
        gradient = _weighted_gradient(graph, choice.coefficients)

        length = norm(gradient.values())
        is_exact = choice.measured is not None and choice.measured.is_exact
        is_too_long = chooser.normalizes and length > _LONGEST
        if not is_exact and (is_too_long or not math.isfinite(length)):
            with buffers_restored():
                choice = chooser.choose(batch, _measure_each_task(graph, u))
                gradient = _weighted_gradient(graph, choice.coefficients)
    return choice, gradient


def _choose_by_double_backward(graph: TaskGraph, batch: Batch, chooser: Chooser) -> Choice:
    """Where double backward fails, a pass for each task takes its place from then on."""
    steps = _INTERVAL if chooser.normalizes else 1
    works = chooser.progress.has_double_backward
    measured = None
    if works:
        try:
            mine: Array | str = _double_backward(graph, batch, chooser)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:  # torch has no one error for a missing second derivative.
            mine = str(error)
        by_rank = graph.space.ranks.gather(mine)
        causes = [each for each in by_rank if isinstance(each, str)]
        results = np.array([each for each in by_rank if not isinstance(each, str)])
        works = not causes
        if causes:
            chooser.warn_once(
                f"AccGNoQ must make a backward pass for each of the {len(graph.tasks)} tasks, "
                "since this model has no second derivative. If it has fused attention, pass step "
                f"a closure that returns the losses. The cause: {causes[0]}"
            )
        elif np.isfinite(results).all():  # If not, it may be 0·∞ in a branch that is not taken.
            slopes, projections = results.mean(0)
            measured = Measurement(abs(projections), slopes, is_exact=False)

    if measured is None:
        measured = _measure_each_task(graph, chooser.u)
    choice = chooser.choose(batch, measured._replace(steps=steps))
    return choice._replace(progress=choice.progress._replace(has_double_backward=works))


def _double_backward(graph: TaskGraph, batch: Batch, chooser: Chooser) -> Array:
    """This rank's G u and G z. The second is zero if no norm is needed."""
    u = chooser.u
    w = inverse_norms(chooser.progress.task_states, batch)  # So that every task counts below.
    w[w == 0] = 1.0
    weights = graph.weights(dict(zip(graph.tasks, w.tolist(), strict=True))).requires_grad_()
    with torch.enable_grad():
        gradient = graph.gradient(graph.tasks, weights, create_graph=True)

    def times(direction: Vectors) -> Tensor:
        indices = [index for index in gradient if index in direction]
        indices = [index for index in indices if gradient[index].requires_grad]
        if not indices:
            return torch.zeros_like(weights)
        parts = [gradient[index] for index in indices]
        seeds = [direction[index] for index in indices]
        return torch.autograd.grad(parts, [weights], seeds, True, materialize_grads=True)[0]

    needs_norms = chooser.normalizes or not all(batch.task_losses.values())
    signs = _random_signs(gradient, chooser.progress.steps) if needs_norms else {}
    sections = [times(u), times(signs)], products(gradient, u), lengths(gradient.values())
    both, terms, gradient_lengths, u_lengths = _read(*sections, lengths(u.values()))
    both = both.reshape(2, -1)

    # A custom function or a hook can hide from double backward without raising. Then ⟨w, G u⟩
    # differs from ⟨Gᵀw, u⟩.
    size = math.hypot(*gradient_lengths) * math.hypot(*u_lengths) + abs(w * both[0]).sum()
    if abs(w @ both[0] - terms.sum()) > graph.precision() ** _DIGITS * size:
        raise RuntimeError("a custom autograd function or a hook is not differentiable.")
    return both


def _random_signs(like: Vectors, seed: int) -> Vectors:
    """The outer product of two short vectors, which is quick, and the same on every device."""
    sizes = [part.numel() for part in like.values()]
    count = _SIGNS + math.ceil(sum(sizes) / _SIGNS)
    generator = np.random.default_rng(seed)
    # Their squares are 1 on average. If they were 1 exactly, equal entries of G could cancel.
    signs = generator.choice([-1.0, 1.0], count) * np.sqrt(generator.uniform(0.9, 1.1, count))
    factors = to_device(signs.tolist(), next(iter(like.values())))
    flat = torch.outer(factors[_SIGNS:], factors[:_SIGNS]).view(-1)[: sum(sizes)]
    pieces = zip(like.items(), flat.split(sizes), strict=True)
    return {index: piece.view(part.shape).to(part) for (index, part), piece in pieces}


def _measure_each_task(graph: TaskGraph, u: Vectors) -> Measurement:
    """With one row of G in memory at a time. It raises if a gradient is not finite."""
    sections: list[list[Tensor]] = []
    for task in graph.tasks:
        row = graph.space.ranks.average(graph.row(task, {}))
        sections += lengths(row.values()), products(row, u)
        del row
    read = _read(*sections)
    norms = np.array([math.hypot(*row_lengths) for row_lengths in read[::2]])
    require_finite("gradient", graph.tasks, norms)
    return Measurement(norms, np.array([terms.sum() for terms in read[1::2]]))


def _weighted_gradient(graph: TaskGraph, coefficients: ByTask) -> Vectors:
    """It has a part for every parameter that a task uses, as Gᵀθ has."""
    tasks = [task for task in graph.tasks if coefficients[task]] or graph.tasks
    gradient = graph.gradient(tasks, graph.weights(coefficients))
    storages = set()
    for index in graph.users:
        if index not in gradient:
            gradient[index] = torch.zeros_like(graph.space.params[index])
        # Autograd may hand one tensor to several parameters, which clipping would scale twice.
        storage = gradient[index].untyped_storage().data_ptr()
        if storage in storages:
            gradient[index] = gradient[index].clone()
        storages.add(storage)
    return graph.space.ranks.average(gradient)


def _read(*sections: list[Tensor]) -> list[Array]:
    """The entries of each list of tensors, all in one transfer from the device."""
    sizes = [sum(tensor.numel() for tensor in section) for section in sections]
    entries = to_host([tensor for section in sections for tensor in section])
    return np.split(entries, np.cumsum(sizes)[:-1])
