"""Penalised regression on a Gram matrix: coefficient paths, and the criteria that tune them.

The names in `__all__` are public. The modules are internal.
"""

from .gram import solve, solve_path
from .logistic import solve_logistic
from .problem import ConvergenceWarning

__all__ = ["ConvergenceWarning", "solve", "solve_logistic", "solve_path"]
