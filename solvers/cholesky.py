"""An upper Cholesky factor that grows and shrinks one variable at a time.

`factor[:size, :size]` is R, with R'R the matrix of the active variables. Every inner loop runs
along a row from index zero, which is the form that numba vectorises.
"""

import numpy as np

from .compiled import compiled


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
        vector[i] /= factor[i, i]
        subtract_scaled(vector[i + 1 : size], factor[i, i + 1 : size], vector[i])


@compiled
def solve_in_place(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Overwrite `vector[:size]` with (R'R)^-1 times it."""
    _forward(factor, size, vector)
    for i in range(size - 1, -1, -1):
        known = dot(factor[i, i + 1 : size], vector[i + 1 : size])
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
    for i in range(size):
        factor[i, size] = column[i]
    pivot = diagonal * (1 + jitter) - dot(column[:size], column[:size])
    factor[size, size] = np.sqrt(max(pivot, jitter * diagonal / 4))


@compiled
def remove(factor: np.ndarray, size: int, position: int) -> None:
    """Drop a variable, and restore the triangle by Givens rotations."""
    for i in range(size):
        row = factor[i, max(position, i - 1) : size]
        for j in range(len(row) - 1):
            row[j] = row[j + 1]
    for i in range(position, size - 1):
        upper, lower = factor[i, i : size - 1], factor[i + 1, i : size - 1]
        radius = np.hypot(upper[0], lower[0])
        cosine, sine = upper[0] / radius, lower[0] / radius
        for j in range(len(upper)):
            above, below = upper[j], lower[j]
            upper[j] = cosine * above + sine * below
            lower[j] = cosine * below - sine * above
