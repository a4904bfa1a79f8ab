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
_TRACKING_GAIN = 2.0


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


def tracking_is_due(steps: int) -> bool:
    """Lags change so slowly that G u is worth its cost only in every other step."""
    return steps % 2 == 1


def tracked_lags(lags: Tensor, rates: Tensor, scales: Tensor) -> Tensor:
    """Our heuristic: a running mean of how much more slowly each task falls than the others.

    At the QP's solution all tasks with weight fall at one rate.
    """
    active = scales > 0
    behind = (rates * scales)[active]
    if not behind.any():
        return lags
    floor = 1e-3 * behind.abs().max()  # rates that agree to within rounding say nothing
    behind = behind - behind.mean()
    behind = behind / (behind.square().mean().sqrt() + floor)
    # The clamp keeps a task that cannot be learnt from taking all the weight.
    return lags.masked_scatter(active, lags[active].lerp(behind.clamp(-1, 1), _TRACKING_RATE))


def tracked_weights(lags: Tensor, scales: Tensor) -> Tensor:
    """More weight for tasks that lag. The square mutes the small lags that noise leaves."""
    active = scales > 0
    logits = _TRACKING_GAIN * lags * lags.abs()
    return torch.zeros_like(lags).masked_scatter(active, logits[active].softmax(0))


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


def second_moments_(moments: list[Tensor], gradients: list[Tensor], beta2: float) -> None:
    """Adam's running mean of squares."""
    torch._foreach_mul_(moments, beta2)
    torch._foreach_addcmul_(moments, gradients, gradients, value=1 - beta2)


def adam_step_sizes(
    moments: list[Tensor], steps: list[int], lr: float, betas: tuple[float, float], eps: float
) -> list[Tensor]:
    """S = lr (1 − β₁) / (√v̂ + eps). Momentum sums 1/(1 − β₁) such steps, which makes Adam's."""
    corrections = [math.sqrt(1 - betas[1] ** step) for step in steps]
    sizes = list(torch._foreach_sqrt(moments))
    torch._foreach_add_(sizes, [eps * correction for correction in corrections])
    for size, correction in zip(sizes, corrections, strict=True):
        torch.div(lr * (1 - betas[0]) * correction, size, out=size)
    return sizes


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
