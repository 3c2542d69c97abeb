"""Concave penalties, by local linear approximation (LLA; Zou and Li 2008).

A step replaces the penalty p by its tangent at the current coefficients a, so is a weighted lasso:

    minimise  loss(b) + sum_j p'(|a_j|) |b_j|

No step raises the objective, and a solution that gives back its own weights is a stationary point.
"""

from dataclasses import fields, replace

import numpy as np

from .methods import Slope
from .problem import Path, Penalty, Problem, warn_unless_converged

PATH_TOLERANCE, PATH_STEPS = 1e-2, 15  # enough to compare l1 values; the chosen one goes further
TOLERANCE, MAX_STEPS = 1e-8, 5_000


def tangent(problem: Problem, slope: Slope, coefs: np.ndarray, l1s: np.ndarray) -> Penalty:
    """Weights for each l1. Sizes count in units of the null Hessian, whatever the family."""
    return Penalty(0.0, slope(problem.null_hessian * np.abs(coefs) / l1s[:, None]))


def approach(
    problem: Problem, slope: Slope, penalty: Penalty, path: Path, max_support: int
) -> tuple[Penalty, Path]:
    """Step every solution on a path until its weights hardly move."""
    for _ in range(PATH_STEPS):
        weights = tangent(problem, slope, path.coefs, path.l1).weights
        moving = np.abs(weights - penalty.weights[: len(weights)]) > PATH_TOLERANCE
        if not moving.any():
            break
        rows = np.union1d(0, np.flatnonzero(moving.any(axis=1)))  # a path starts from no model
        again = problem.path(path.l1[rows], Penalty(0.0, weights[rows]), max_support)
        rows, lost = np.split(rows, [len(again.l1)])
        penalty, path = _with_rows(penalty, path, rows, weights[rows], again)
        if len(lost):
            path = path.between(0, lost[0])
    return penalty, path


def settle(
    problem: Problem, slope: Slope, penalty: Penalty, path: Path, step: int
) -> tuple[Penalty, Path]:
    """Take one solution to a stationary point. The gap that is left counts as its violation."""
    l1, coefs = path.l1[[step]], path.coefs[[step]]
    reference = np.abs(problem.null_gradient).max(initial=1e-100)
    following = tangent(problem, slope, coefs, l1)
    for _ in range(MAX_STEPS):
        used = following
        solved = problem.polish(problem.path(l1, used, coefs.size), 0, used)
        following = tangent(problem, slope, solved.coefs, l1)
        gap = l1 * np.abs(following.weights - used.weights).max(initial=0) / reference
        if gap[0] <= TOLERANCE:
            break
    warn_unless_converged(gap, 100 * TOLERANCE)
    solved = replace(solved, violation=solved.violation + gap)
    return _with_rows(penalty, path, np.array([step]), used.weights, solved)


def _with_rows(
    penalty: Penalty, path: Path, rows: np.ndarray, weights: np.ndarray, solved: Path
) -> tuple[Penalty, Path]:
    def put(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        values = old.copy()
        values[rows] = new
        return values

    merged = (put(getattr(path, one.name), getattr(solved, one.name)) for one in fields(path))
    return replace(penalty, weights=put(penalty.weights, weights)), Path(*merged)
