"""Choose the task weights: ask the Jacobian for what a rule needs, and apply the rule."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchmoo import _rules as rules
from torchmoo._autodiff.implicit import ImplicitJacobian
from torchmoo._autodiff.vectors import Vectors, lengths
from torchmoo._optim.gathering import Gathered, require_finite
from torchmoo._optim.norm_estimates import Estimate, NormEstimates
from torchmoo._optim.progress import Progress
from torchmoo._options import preference_vector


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
    scales = _normalized(gathered, options["normalize"], gathered.jacobian.norms())
    return rules.preferred_scales(scales, _preference(gathered, options))


def choose_greedy(
    gathered: Gathered, momenta: Vectors, options: Mapping[str, Any], progress: Progress
) -> Choice:
    jacobian, preference = gathered.jacobian, _preference(gathered, options)
    if options["normalize"] == "gradient" and isinstance(jacobian, ImplicitJacobian):
        norms, rates = jacobian.norms_and_rates(sorted(gathered.tally.present), momenta)
    else:
        norms, rates = jacobian.norms(), jacobian.rates(momenta)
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
    norms = torch.tensor([task.norm for task in progress.norms.by_task], dtype=torch.float64)
    scales = _normalized(gathered, options["normalize"], norms)
    preference = _preference(gathered, options)
    lags = torch.tensor(progress.lags or (0.0,) * count, dtype=torch.float64)
    if rules.tracking_is_due(progress.steps):
        rates = gathered.jacobian.rates(momenta)
        require_finite("gradient", rates, gathered.tally.tasks)
        lags = rules.tracked_lags(lags, rates, rules.preferred_scales(scales, preference))
    weights = rules.tracked_weights(lags, scales)
    progress = replace(progress, lags=tuple(lags.tolist()))
    return Choice(weights, rules.preferred_pushes(scales, preference), progress)


def note_combined(choice: Choice, sizes: Mapping[int, float]) -> Choice:
    """Update any estimated norms from the combined gradient's length in each parameter."""
    progress = choice.progress
    norms = progress.norms.combined(sizes, choice.coefficients.tolist(), progress.steps)
    return replace(choice, progress=replace(progress, norms=norms))


def _measure_norms_in_turn(gathered: Gathered, progress: Progress) -> Progress:
    tally, norms = gathered.tally, progress.norms
    if not norms.by_task:
        norms = NormEstimates((Estimate(),) * len(tally.tasks))
    for task in norms.due(tally.present, progress.steps):
        sizes = lengths(gathered.jacobian.row(task))
        require_finite("gradient", [sum(sizes.values())], (tally.tasks[task],))
        norms = norms.measured(task, sizes, progress.steps)
    return replace(progress, norms=norms)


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
