"""The questions that a fit puts to the scan."""

import numpy as np

from ..options import Options
from ..screening.query import Query, d_n
from ..solvers.logistic import SATURATED, deviances, fit_unpenalised, probability
from .trait import Trait

# Multiply-adds that a pass may spend on partialling the selected predictors out of the others.
CONDITIONING_BUDGET = 2e9


def screen_size(trait: Trait, options: Options) -> int:
    return options.screen_size or min(d_n(len(trait.y)), trait.n - 1)


def residual_query(
    trait: Trait, residual: np.ndarray, size: int, options: Options, overview: bool = False
) -> Query:
    """Rank by partial correlation with a residual, given the covariates."""
    target = residual / (np.linalg.norm(residual) or 1.0)
    return Query(
        trait.rows, target, trait.basis, size, None, options.maf, options.max_missing, overview
    )


def marginal_query(trait: Trait, size: int, options: Options, overview: bool = False) -> Query:
    """The first round: partial correlation, or the score statistic, given the covariates."""
    if not trait.binomial or not len(trait.basis):  # equal weights cancel
        return residual_query(trait, trait.residual, size, options, overview)
    fitted = trait.y - trait.residual
    return _score_query(trait, fitted, trait.fixed_terms(), size, options, overview)


def conditional_query(
    trait: Trait, selected: np.ndarray, n_features: int, size: int, options: Options
) -> Query | None:
    """Rank given the `selected` standardised predictors too. None if they leave nothing to explain.

    The residual is always orthogonal to all of them. The denominator takes one more product for
    each, so on large data it keeps only their leading principal directions: as many as the budget
    allows, and always those of a common factor, which is what hides a predictor. Such a score is
    a lower bound on the partial correlation, and equal to it away from the selected predictors.
    """
    n_rows = len(trait.y)
    values, vectors = np.linalg.eigh(selected @ selected.T / n_rows)
    order = np.flatnonzero(values > 1e-9)[::-1]
    directions = (vectors[:, order] / np.sqrt(values[order])).T @ selected
    n_factors = int(np.sum(values > max(2, len(values) / 5)))
    n_kept = max(int(CONDITIONING_BUDGET / (n_rows * n_features)), n_factors)
    if trait.binomial:
        terms = np.vstack([trait.fixed_terms(), directions])
        linear = fit_unpenalised(terms, trait.y) @ terms
        if deviances(linear, trait.y).mean() < SATURATED * trait.y.var():
            return None
        return _score_query(
            trait, probability(linear), terms[: 1 + len(trait.basis) + n_kept], size, options, False
        )
    directions /= np.sqrt(n_rows)
    residual = trait.residual - (directions @ trait.residual) @ directions
    length = np.linalg.norm(residual)
    if length < 1e-6 * np.linalg.norm(trait.residual):
        return None
    basis = np.vstack([trait.basis, directions[:n_kept]])
    return Query(trait.rows, residual / length, basis, size, None, options.maf, options.max_missing)


def _score_query(
    trait: Trait, fitted: np.ndarray, terms: np.ndarray, size: int, options: Options, overview: bool
) -> Query:
    """U = x'(y - fitted) and Var U = x'Wx - x'WT (T'WT)^-1 T'Wx, with W = fitted (1 - fitted)."""
    weights = np.maximum(fitted * (1 - fitted), 1e-10)
    roots = np.sqrt(weights)
    basis = np.ascontiguousarray(np.linalg.qr((terms * roots).T)[0].T * roots)
    target = (trait.y - fitted) / np.sqrt(len(fitted))
    return Query(
        trait.rows, target, basis, size, weights, options.maf, options.max_missing, overview
    )
