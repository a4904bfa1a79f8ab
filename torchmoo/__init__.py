"""Accelerated multi-task and multiobjective optimizers for PyTorch."""

from torchmoo import metrics, problems
from torchmoo._balance.balancer import Balancer
from torchmoo._errors import NotFiniteError, TorchmooWarning
from torchmoo._optim import AccG, AccGNoQ, AdamAccG, InertialG, SteepestDescent
from torchmoo._qp import simplex_qp
from torchmoo._solve import minimize, pareto_front, plot_front

__version__ = "0.2.0"

__all__ = [
    "AccG",
    "AccGNoQ",
    "AdamAccG",
    "Balancer",
    "InertialG",
    "NotFiniteError",
    "SteepestDescent",
    "TorchmooWarning",
    "metrics",
    "minimize",
    "pareto_front",
    "plot_front",
    "problems",
    "simplex_qp",
]

# So pickles name only what is public.
for _kind in (
    AccG,
    AccGNoQ,
    AdamAccG,
    Balancer,
    InertialG,
    SteepestDescent,
    NotFiniteError,
    TorchmooWarning,
):
    _kind.__module__ = __name__
