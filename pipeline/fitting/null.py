"""What a trait is tested against. It turns a fit so far into a `Query`, and columns into a
`Workspace`.
"""

from dataclasses import dataclass

import numpy as np

from ..families.base import Scoring
from ..options import Options
from ..screening.query import Query, d_n
from .engine import Gathered
from .trait import Trait
from .workspace import Workspace

# Multiply-adds that a pass may spend on partialling the selected predictors out of the others.
CONDITIONING_BUDGET = 2e9


@dataclass(frozen=True)
class NullModel:
    """The covariates alone."""

    trait: Trait
    options: Options
    n_features: int

    @property
    def size(self) -> int:
        """Of a screen."""
        usual = min(d_n(len(self.trait.rows)), self.trait.n - 1)
        return min(self.options.screen_size or usual, self.n_features)

    def workspace(self, gathered: Gathered) -> Workspace:
        columns = gathered.columns(self.trait.rows)
        return Workspace(self.trait, gathered.index, columns, self.options.rescale)

    def query(self, scoring: Scoring, size: int, overview: bool = False) -> Query:
        target, basis, weights = scoring
        filters = self.options.maf, self.options.max_missing
        return Query(self.trait.rows, target, basis, size, weights, *filters, overview)

    def first_query(self, overview: bool) -> Query:
        """One more than the screen keeps, to learn whether anything was screened out."""
        null = self.trait.null
        scoring = self.trait.response.scoring(null, null.basis[:0], 0)
        assert scoring is not None
        return self.query(scoring, self.size + 1, overview)

    def residual_query(self, residual: np.ndarray, size: int) -> Query:
        """Rank by partial correlation with a residual."""
        target = residual / (np.linalg.norm(residual) or 1.0)
        return self.query(Scoring(target, self.trait.null.basis), size)

    def conditional_query(self, selected: np.ndarray) -> Query | None:
        """Rank given the `selected` standardised predictors. None if they leave nothing to explain.

        The residual is always orthogonal to all of them. The denominator takes one more product for
        each, so on large data it keeps only their leading principal directions: as many as the
        budget allows, and always those of a common factor, which is what hides a predictor. Such a
        score is a lower bound on the partial correlation, and equal to it away from the selected.
        """
        n_rows = len(self.trait.rows)
        values, vectors = np.linalg.eigh(selected @ selected.T / n_rows)
        order = np.flatnonzero(values > 1e-9)[::-1]
        directions = (vectors[:, order] / np.sqrt(values[order])).T @ selected
        n_factors = int(np.sum(values > max(2, len(values) / 5)))
        n_kept = max(int(CONDITIONING_BUDGET / (n_rows * self.n_features)), n_factors)
        scoring = self.trait.response.scoring(self.trait.null, directions, n_kept)
        return scoring and self.query(scoring, self.size + len(selected))
