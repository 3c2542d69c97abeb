"""The table of penalties. The command line reads it, so it imports nothing heavy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Method:
    adaptive: bool = False  # a second stage, weighted by the first one's coefficients
    ridged: bool = False  # l2 is tuned, and not held at zero
    derivative: Callable[[Any], Any] | None = None  # of a concave penalty, over l1, at |b| / l1


def scad_derivative(sizes: Any, a: float = 3.7) -> Any:
    return ((a - sizes) / (a - 1)).clip(0, 1)


METHODS = {
    "aenet": Method(adaptive=True, ridged=True),
    "enet": Method(ridged=True),
    "alasso": Method(adaptive=True),
    "lasso": Method(),
    "scad": Method(derivative=scad_derivative),
}
