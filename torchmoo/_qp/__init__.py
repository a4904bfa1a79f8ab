"""The quadratic program on the simplex. Nothing here knows of optimizers."""

from torchmoo._qp.box import BoxProblem, solve_in_box
from torchmoo._qp.simplex import simplex_qp
from torchmoo._qp.solvers import SOLVERS, solve_gram

__all__ = ["SOLVERS", "BoxProblem", "simplex_qp", "solve_gram", "solve_in_box"]
