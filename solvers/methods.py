"""The table of penalties. The command line reads it, so it imports nothing heavy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Slope = Callable[[Any], Any]


@dataclass(frozen=True)
class Method:
    adaptive: bool = False  # a second stage, weighted by the first one's coefficients
    ridged: bool = False  # l2 is tuned, and not held at zero
    derivative: Slope | None = None  # of a concave penalty, over l1, at |b| / l1
    stationary: bool = False  # its local linear steps go on to convergence, and do not stop at one


def scad_derivative(sizes: Any, a: float = 3.7) -> Any:
    """p'(|b|) / l1 = min(1, (a - |b| / l1)+ / (a - 1))  (Fan and Li 2001)."""
    return ((a - sizes) / (a - 1)).clip(0, 1)


def mcp_derivative(sizes: Any, a: float = 3.0) -> Any:
    """p'(|b|) / l1 = (1 - |b| / (a l1))+  (Zhang 2010)."""
    return (1 - sizes / a).clip(0, 1)


METHODS = {
    "aenet": Method(adaptive=True, ridged=True),
    "enet": Method(ridged=True),
    "alasso": Method(adaptive=True),
    "lasso": Method(),
    "scad": Method(derivative=scad_derivative),
    "mcp": Method(derivative=mcp_derivative, stationary=True),
}
