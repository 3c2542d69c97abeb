"""Plots of a result. Each draws on `ax`, or on a new figure, and returns the axes.

`trait` may be left out when the result has only one.
"""

from .results.figures import (
    coefficients,
    criterion,
    locus,
    manhattan,
    path,
    qq,
    simulation,
    stability,
)

__all__ = [
    "coefficients",
    "criterion",
    "locus",
    "manhattan",
    "path",
    "qq",
    "simulation",
    "stability",
]
