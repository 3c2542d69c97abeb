"""A large working set's problem in float32, for the folds of a large cohort."""

import numpy as np

from ..null.workspace import Workspace
from ..screening.correlations import correlations
from ..solvers.coordinate_descent import REFIT_TOLERANCE, CoordinateDescent
from ..solvers.gram import LeastSquares
from ..solvers.problem import Problem

FROM_SAMPLES, FROM_MEMBERS = 2500, 1000
LEAST_SHARE = 0.01  # of a predictor's variance that the covariates must leave, for float32 to do
_ROWS = 256


def is_large(space: Workspace) -> bool:
    large = space.n_rows >= FROM_SAMPLES and len(space.members) >= FROM_MEMBERS
    return large and space.trait.response.variances(space.trait.null_linear) is None


def fold_problem(space: Workspace) -> Problem:
    """The exact one, unless it is large. Then, from the predictors' correlations R and their
    products Q with the covariates' basis,  G = D (R - Q'Q) D,  where D restores a unit diagonal.
    """
    members, trait = space.members, space.trait
    stretch = space.stretch[members] / np.sqrt(space.n_rows)
    if not is_large(space) or stretch.max() ** -2 < LEAST_SHARE:
        return space.problem()
    gram = np.ascontiguousarray(correlations(space.columns.block.take(members), trait.rows))
    if len(overlap := space.overlap[:, members]):
        for first in range(0, len(members), _ROWS):
            rows = slice(first, first + _ROWS)
            gram[rows] = (gram[rows] - overlap[:, rows].T @ overlap) * stretch[rows, None] * stretch
    np.fill_diagonal(gram, 1)
    residual = trait.null.residual
    cov = space.columns.products(residual[None])[0, members] * stretch / np.sqrt(space.n_rows)
    return CoordinateDescent(gram, cov, float(np.mean(residual**2)), space.rescale, trait.null.coef)


def refit_problem(space: Workspace) -> Problem:
    """On the exact Gram matrix. If it is large, only the solution that is polished is exact."""
    problem = space.problem()
    if not (is_large(space) and isinstance(problem, LeastSquares)):
        return problem
    return CoordinateDescent(**vars(problem), tolerance=REFIT_TOLERANCE)
