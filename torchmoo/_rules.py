"""The methods' mathematics, shared by the optimizers and by `minimize`.

The rows of G are the task gradients at the look-ahead point y, u = y − x is the momentum,
and S is the diagonal of step sizes:

    θ = argmin over the simplex of ½ θᵀ(G S Gᵀ)θ − θᵀ(G u)
    u ← β (u − S Gᵀθ),    y ← y − S Gᵀθ + u

Tasks run along the last dimension, and any dimensions before it are a batch. Functions that
end in an underscore update their first arguments in place.
"""

import math
from typing import TypeAlias, TypeVar

import torch
from torch import Tensor

from torchmoo._qp import simplex_qp

# One size for all the tensors of a list, or a tensor for each that broadcasts against it.
StepSizes: TypeAlias = float | list[Tensor]
Number = TypeVar("Number", float, Tensor)

_STALL_PATIENCE = 10
_TRACKING_RATE = 0.02
_TRACKING_DECAY = 0.99
_SHARED_SURPRISE = 0.5
_OWN_SURPRISE = 0.2


# Rescaling the rows of G. A scale of zero leaves a task out of the step.


def normalizing_scales(sizes: Tensor) -> Tensor:
    """Divide each task by its size: its gradient's norm, or its loss."""
    return torch.where(sizes > 0, 1 / sizes, 0.0)


def not_positive(task: int | str, loss: float) -> ValueError:
    return ValueError(
        f'normalize="loss" needs positive losses, but task {task!r} has {loss:.6g}. '
        'Use normalize="gradient", which takes any loss.'
    )


def preferred_scales(scales: Tensor, preference: Tensor | None) -> Tensor:
    """Shorten the rows of preferred tasks.

    The weights make the rows fall at equal rates, so each task falls in proportion to its
    preference. No row grows, so a step size that was safe stays safe.
    """
    if preference is None:
        return scales
    least = torch.where(scales > 0, preference, preference.max()).amin(-1, keepdim=True)
    return scales * (least / preference)


def preferred_pushes(scales: Tensor, preference: Tensor | None) -> Tensor:
    """The rows' lengths in the step, where the weights come from G u alone.

    Without the QP, the iterates drift along the front toward the task that pushes hardest,
    so here a preferred task needs the longer row. They end where Σ preference·loss is least.
    """
    return preferred_scales(scales, None if preference is None else 1 / preference)


# Choosing the weights θ from the Gram matrix G S Gᵀ and the rates G u.


def qp_weights(gram: Tensor, rates: Tensor, scales: Tensor, solver: str) -> Tensor:
    """Algorithm 1's weights, for the rescaled rows."""
    Q = gram * scales[..., :, None] * scales[..., None, :]
    p = -rates * scales
    active = scales > 0
    if active.all():
        return simplex_qp(Q, p, solver)
    prohibitive = 2 * (Q.amax((-2, -1)) + p.abs().amax(-1))[..., None]
    p = torch.where(active, p, torch.where(prohibitive > 0, prohibitive, 1.0))
    return simplex_qp(Q, p, solver) * active


def greedy_weights(rates: Tensor, scales: Tensor) -> Tensor:
    """Algorithm 2's weights: all on the task that the momentum serves worst, the first on a tie."""
    active = scales > 0
    worst = torch.where(active, rates * scales, -math.inf).argmax(-1, keepdim=True)
    return torch.zeros_like(rates).scatter(-1, worst, 1.0) * active


def count_stalls(stalls: Tensor | int, rates: Tensor) -> Tensor:
    """For how many steps in a row the momentum has raised some loss.

    At a Pareto critical point every direction does, so a long run means that Algorithm 2
    is zigzagging at the front.
    """
    return torch.where(rates.amax(-1) > 0, stalls + 1, 0)


def has_switched(switch: int | str | None, steps: int, stalls: Tensor | int) -> Tensor | bool:
    """Whether Algorithm 2 has handed over to Algorithm 1. Stalls are not counted after that."""
    if isinstance(switch, str):
        return stalls >= _STALL_PATIENCE
    return switch is not None and steps >= switch


def tracked_weights(logits: Tensor, rates: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Our heuristic: move weight to the tasks that fall slowest. Returns θ and the new logits.

    At the QP's solution all tasks with weight fall at one rate. The decay keeps minibatch
    noise from piling up in the logits.
    """
    active = scales > 0
    logits, weights = logits.clone(), torch.zeros_like(logits)
    if active.any():
        lag = (rates * scales)[active]
        size = lag.abs().max()
        lag = lag - lag.mean()
        spread = lag.square().mean().sqrt()
        # Rates that agree to within rounding say nothing about the weights.
        push = lag / (spread + 1e-3 * size) if size > 0 else lag
        logits[active] = _TRACKING_DECAY * logits[active] + _TRACKING_RATE * push
        weights[active] = logits[active].softmax(0)
    return weights, logits


def updated_norms(estimates: Tensor, task: int, measured: float) -> Tensor:
    """Our heuristic: revise every task's estimated gradient norm from one task's measurement.

    Norms rise and fall mostly together, so most of a surprise is passed on to all tasks.
    Replacing one estimate would set norms from different phases of training side by side.
    """
    estimates = estimates.clone()
    if estimates[task] > 0 and measured > 0:
        surprise = measured / estimates[task].item()
        estimates *= surprise**_SHARED_SURPRISE
        estimates[task] *= surprise**_OWN_SURPRISE
    else:
        estimates[task] = measured
    return estimates


def criticality(jacobian: Tensor) -> Tensor:
    """The least norm in the hull of the rows."""
    weights = simplex_qp(jacobian @ jacobian.mT)
    least: Tensor = torch.linalg.vector_norm(weights[..., None, :] @ jacobian, dim=(-2, -1))
    return least


# Moving.


def momentum_factor(age: Number, alpha: float, cap: float) -> Number:
    """β after ``age`` steps since the start or the last restart."""
    factor = age / (age + alpha)
    return factor.clamp(max=cap) if isinstance(factor, Tensor) else min(factor, cap)


def descend_(points: list[Tensor], gradients: list[Tensor], sizes: StepSizes) -> None:
    """y ← y − S g: the whole of steepest descent, and AccG's move from y to the next x."""
    if isinstance(sizes, list):
        torch._foreach_addcmul_(points, sizes, gradients, value=-1)
    else:
        torch._foreach_add_(points, gradients, alpha=-sizes)


def coast_(
    points: list[Tensor],
    momenta: list[Tensor],
    gradients: list[Tensor],
    sizes: StepSizes,
    beta: float | Tensor,
) -> None:
    """u ← β (u − S g) and y ← y + u: the whole of the inertial method, and AccG's look-ahead."""
    descend_(momenta, gradients, sizes)
    if isinstance(beta, Tensor):
        torch._foreach_mul_(momenta, [beta] * len(momenta))
    else:
        torch._foreach_mul_(momenta, beta)
    torch._foreach_add_(points, momenta)


def ascent(gradient: Tensor, momentum: Tensor, size: float | Tensor) -> Tensor:
    """⟨g, u − S g⟩ along the last dimension. Restart when it is positive: the move is uphill."""
    return (gradient * (momentum - size * gradient)).sum(-1)


def second_moment(previous: Tensor, gradient: Tensor, beta2: float) -> Tensor:
    """Adam's running mean of squares."""
    return (previous * beta2).addcmul_(gradient, gradient, value=1 - beta2)


def adam_step_sizes(
    moment: Tensor, step: int, lr: float, betas: tuple[float, float], eps: float
) -> Tensor:
    """S = lr (1 − β₁) / (√v̂ + eps). Momentum sums 1/(1 − β₁) such steps, which makes Adam's."""
    correction = math.sqrt(1 - betas[1] ** step)
    sizes = moment.sqrt().add_(eps * correction)
    return torch.div(lr * (1 - betas[0]) * correction, sizes, out=sizes)


# Backtracking, section 7.2.


def allowance(square: Number, size: Number, weight_decay: float) -> Number:
    """‖Δ‖²/2s, less what L2 decay takes: the losses leave the decay out."""
    return 0.5 * square * (1 / size - weight_decay)


def within_quadratic_bound(
    before: Tensor, after: Tensor, rates: Tensor, scales: Tensor, allowance: Number, eps: float
) -> Tensor:
    """Whether every task obeys f(w + Δ) ≤ f(w) + ⟨∇f(w), Δ⟩ + ‖Δ‖²/2s.

    ``rates`` is G Δ and ``allowance`` is the last term. The step size never grows back, so
    rounding in f alone must not shrink it.
    """
    # A loss near zero is often a difference of terms as large as the other losses.
    rounding = 8 * eps * (before * scales).abs().amax(-1, keepdim=True)
    excess = (after - before - rates) * scales - rounding
    return (after.isfinite() & ((excess <= allowance) | (scales == 0))).all(-1)


def backtracking_trials(shrink: float) -> int:
    """How many trials it takes to shrink a step by 10¹², after which the search gives up."""
    return 1 + math.ceil(math.log(1e-12) / math.log(shrink))
