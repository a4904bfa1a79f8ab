"""The quadratic program on the simplex. Nothing here knows of optimizers."""

from torchmoo._qp.simplex import SOLVERS, simplex_qp, solve_gram

__all__ = ["SOLVERS", "simplex_qp", "solve_gram"]
