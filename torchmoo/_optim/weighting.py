"""Choose the task weights: ask the Jacobian for what a rule needs, and apply the rule."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchmoo import _rules as rules
from torchmoo._autodiff.graph import Vectors
from torchmoo._autodiff.implicit import ImplicitJacobian
from torchmoo._optim.gathering import Gathered, require_finite
from torchmoo._optim.progress import Progress
from torchmoo._options import preference_vector

# Tracked weights measure one gradient norm in this many steps, at the cost of a backward pass.
_MEASURE_EVERY = 4


@dataclass(frozen=True)
class Choice:
    """A step's weights, and what was learnt on the way to them."""

    weights: Tensor  # θ
    scales: Tensor  # the combined gradient is Σ θ·scale·gradient
    progress: Progress
    gram: Tensor | None = None  # G Gᵀ
    moments: Vectors = field(default_factory=dict)  # Adam's, with this step's gradients

    @property
    def coefficients(self) -> Tensor:
        return self.weights * self.scales


def row_scales(gathered: Gathered, options: Mapping[str, Any]) -> Tensor:
    """The scale of each row of G, for a method that stores G."""
    scales = _normalized(gathered, options["normalize"], gathered.jacobian.norms(()))
    return rules.preferred_scales(scales, _preference(gathered, options))


def choose_greedy(
    gathered: Gathered, momenta: Vectors, options: Mapping[str, Any], progress: Progress
) -> Choice:
    jacobian, preference = gathered.jacobian, _preference(gathered, options)
    if options["normalize"] == "gradient" and isinstance(jacobian, ImplicitJacobian):
        norms, rates = jacobian.norms_and_rates(sorted(gathered.tally.present), momenta)
    else:
        norms, rates = jacobian.norms(()), jacobian.rates(momenta)
    require_finite("gradient", norms + rates, gathered.tally.tasks)
    scales = _normalized(gathered, options["normalize"], norms)
    weights = rules.greedy_weights(rates, rules.preferred_scales(scales, preference))
    progress = replace(progress, stalls=int(rules.count_stalls(progress.stalls, rates)))
    return Choice(weights, rules.preferred_pushes(scales, preference), progress)


def choose_tracked(
    gathered: Gathered, momenta: Vectors, options: Mapping[str, Any], progress: Progress
) -> Choice:
    count = len(gathered.tally.tasks)
    if options["normalize"] == "gradient":
        progress = _measure_norms_in_turn(gathered, progress)
    norms = torch.tensor(progress.norm_estimates, dtype=torch.float64)
    scales = _normalized(gathered, options["normalize"], norms)
    preference = _preference(gathered, options)
    rates = gathered.jacobian.rates(momenta)
    require_finite("gradient", rates, gathered.tally.tasks)
    logits = torch.tensor(progress.logits or (0.0,) * count, dtype=torch.float64)
    weights, logits = rules.tracked_weights(
        logits, rates, rules.preferred_scales(scales, preference)
    )
    progress = replace(progress, logits=tuple(logits.tolist()))
    return Choice(weights, rules.preferred_pushes(scales, preference), progress)


def _measure_norms_in_turn(gathered: Gathered, progress: Progress) -> Progress:
    """Measure the norms that are unknown or zero and, now and then, the oldest."""
    count = len(gathered.tally.tasks)
    estimates = torch.tensor(progress.norm_estimates or (0.0,) * count, dtype=torch.float64)
    measured_at = list(progress.measured_at or (0,) * count)
    present = sorted(gathered.tally.present)
    due = {task for task in present if estimates[task] == 0}
    if progress.steps % _MEASURE_EVERY == 0:
        due.add(min(present, key=measured_at.__getitem__))
    norms = gathered.jacobian.norms(sorted(due))
    require_finite("gradient", norms, gathered.tally.tasks)
    for task in sorted(due, key=lambda task: bool(estimates[task] == 0)):  # the new ones last
        estimates = rules.updated_norms(estimates, task, norms[task].item())
        measured_at[task] = progress.steps
    return replace(
        progress, norm_estimates=tuple(estimates.tolist()), measured_at=tuple(measured_at)
    )


def _normalized(gathered: Gathered, normalize: str | None, norms: Tensor) -> Tensor:
    if normalize is None:
        return gathered.present.double()
    if normalize == "gradient":
        return rules.normalizing_scales(norms) * gathered.present
    for task in sorted(gathered.tally.present):
        if (value := gathered.tally.values[task]) <= 0:
            raise rules.not_positive(gathered.tally.tasks[task], value)
    return rules.normalizing_scales(gathered.values)


def _preference(gathered: Gathered, options: Mapping[str, Any]) -> Tensor | None:
    return preference_vector(options["preference"], gathered.tally.tasks)
