"""Smooth problems from many starts: `minimize`, `pareto_front` and their picture."""

from torchmoo._solve.minimize import minimize
from torchmoo._solve.pareto_front import pareto_front
from torchmoo._solve.plot import plot_front

__all__ = ["minimize", "pareto_front", "plot_front"]
