"""Penalised regression on a Gram matrix: coefficient paths, and the criteria that tune them.

The names in `__all__` are public, and load numba on first use. The modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .gram import solve, solve_path
    from .logistic import solve_logistic
    from .problem import ConvergenceWarning

__all__ = ["ConvergenceWarning", "solve", "solve_logistic", "solve_path"]
_HOMES = dict(zip(__all__, ("problem", "gram", "logistic", "gram"), strict=True))


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
