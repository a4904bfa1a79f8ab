"""Accelerated multi-task and multiobjective optimizers for PyTorch."""

from torchmoo import metrics, problems
from torchmoo._adam_accg import AdamAccG
from torchmoo._balance.balancer import Balancer
from torchmoo._checkpoint.migrations import provide_old_modules as _provide_old_modules
from torchmoo._errors import NotFiniteError, TorchmooWarning
from torchmoo._optim.accg import AccG, AccGNoQ
from torchmoo._optim.base import MultiTaskOptimizer
from torchmoo._optim.baselines import InertialG, SteepestDescent
from torchmoo._qp import simplex_qp
from torchmoo._report import Report
from torchmoo._solve.front import Front
from torchmoo._solve.minimize import History, MinimizeResult, minimize
from torchmoo._solve.pareto_front import pareto_front
from torchmoo._solve.plot import plot_front

__version__ = "0.4.0"

__all__ = [
    "AccG",
    "AccGNoQ",
    "AdamAccG",
    "Balancer",
    "Front",
    "History",
    "InertialG",
    "MinimizeResult",
    "MultiTaskOptimizer",
    "NotFiniteError",
    "Report",
    "SteepestDescent",
    "TorchmooWarning",
    "metrics",
    "minimize",
    "pareto_front",
    "plot_front",
    "problems",
    "simplex_qp",
]

_provide_old_modules(globals())
