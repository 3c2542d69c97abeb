"""An upper Cholesky factor that grows and shrinks one variable at a time.

`factor[:size, :size]` is R, with R'R the matrix of the active variables. Every inner loop runs
along a row by an unsigned index, which numba vectorises, and compiles much sooner than a slice.
"""

import numpy as np

from .jit.compiled import compiled

_ONE = np.uint64(1)


@compiled
def subtract_scaled(target: np.ndarray, source: np.ndarray, scale: float) -> None:
    for i in range(len(target)):
        target[i] -= scale * source[i]


@compiled
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@compiled
def _forward(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    for i in range(size):
        vector[i] = solved = vector[i] / factor[i, i]
        for j in range(np.uint64(i + 1), np.uint64(size)):
            vector[j] -= solved * factor[i, j]


@compiled
def solve_in_place(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Overwrite `vector[:size]` with (R'R)^-1 times it."""
    _forward(factor, size, vector)
    for i in range(size - 1, -1, -1):
        known = 0.0
        for j in range(np.uint64(i + 1), np.uint64(size)):
            known += factor[i, j] * vector[j]
        vector[i] = (vector[i] - known) / factor[i, i]


@compiled
def append(
    factor: np.ndarray, size: int, column: np.ndarray, diagonal: float, jitter: float
) -> None:
    """Add a variable, given its products with the others.

    Every diagonal entry is raised by the share `jitter`. Flooring only the pivots that vanish
    would not do: their rounding error grows with the coefficients of the dependence, and each later
    column is divided by them. Under a dependence, the next Newton step runs far along the flat
    direction, until a coefficient reaches zero.
    """
    _forward(factor, size, column)
    explained = 0.0
    for i in range(size):
        factor[i, size] = column[i]
        explained += column[i] * column[i]
    pivot = diagonal * (1 + jitter) - explained
    factor[size, size] = np.sqrt(max(pivot, jitter * diagonal / 4))


@compiled
def remove(factor: np.ndarray, size: int, position: int) -> None:
    """Drop a variable, and restore the triangle by Givens rotations."""
    last = np.uint64(size - 1)
    for i in range(size):
        for j in range(np.uint64(position if position >= i else i - 1), last):
            factor[i, j] = factor[i, j + _ONE]
    for i in range(position, size - 1):
        radius = np.hypot(factor[i, i], factor[i + 1, i])
        cosine, sine = factor[i, i] / radius, factor[i + 1, i] / radius
        for j in range(np.uint64(i), last):
            above, below = factor[i, j], factor[i + 1, j]
            factor[i, j] = cosine * above + sine * below
            factor[i + 1, j] = cosine * below - sine * above
