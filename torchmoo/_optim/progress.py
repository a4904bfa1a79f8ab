"""What an optimizer remembers between steps, apart from its per-parameter tensors."""

from dataclasses import dataclass, field

from torchmoo._autodiff.implicit import Routes
from torchmoo._autodiff.losses import Tasks
from torchmoo._optim.norm_estimates import NormEstimates


@dataclass(frozen=True)
class Progress:
    """Immutable: `backward` proposes the next one, and only `step` adopts it."""

    tasks: Tasks = ()
    steps: int = 0
    age: int = 0  # steps since the last restart
    step_factor: float = 1.0  # what backtracking has left of lr
    stalls: int = 0  # for switch="auto"

    # For solver="tracked", by task.
    lags: tuple[float, ...] = ()
    norms: NormEstimates = field(default_factory=NormEstimates)

    routes: Routes = field(default_factory=Routes)
    accumulates: bool = False  # the last step took several calls to backward
