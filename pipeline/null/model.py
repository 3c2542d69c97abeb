"""What a trait is tested against. It turns a fit so far into a `Query`, and columns into a
`Workspace`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..engine.plan import Gathered, Plan
from ..families.base import Scoring
from ..options import Options
from ..records import Heritability, Variances
from ..screening.block import Block
from ..screening.columns import Columns
from ..screening.query import Query, d_n
from ..solvers.problem import Path, Problem
from ..traits.trait import Trait
from .joint import JointFit, Picks
from .workspace import Scaling, Workspace

# Multiply-adds that a pass may spend on partialling the selected predictors out of the others.
CONDITIONING_BUDGET = 2e9
FEW_DIRECTIONS = 40  # if it affords fewer, they change too few ranks to be worth their cost


@dataclass(frozen=True)
class NullModel:
    """The covariates alone."""

    trait: Trait
    options: Options
    n_features: int

    tile_values = 1 << 17  # that are rescored at a time

    @property
    def relaxation(self) -> float:
        """The share of the threshold that a predictor needs in a search, to be tested exactly."""
        return 0.9

    @property
    def held_bytes(self) -> int:
        """What the model keeps between passes."""
        return 0

    @property
    def shares(self) -> bytes | None:
        """Models for which this is the same, and not None, keep one copy of that between them."""
        return None

    def fit(self, picks: Picks) -> Plan[JointFit]:
        """With these predictors added, unpenalised."""
        yield from ()
        return JointFit.fit(self.trait, picks)

    def variances(self) -> Variances | None:
        return self.trait.variances

    def heritability(self, joint: JointFit) -> Heritability | None:
        return None

    def query_given(self, joint: JointFit, overview: bool) -> Query | None:
        if not len(values := joint.picks.values):
            return self.first_query(overview)
        basis = self.trait.null.basis
        return self.conditional_query(values - values @ basis.T @ basis)

    def null_query(self, joint: JointFit) -> Query:
        """One whose denominators give the scores' covariance, for simulating null traits."""
        return self.first_query(False)

    def ranked(self, joint: JointFit, gathered: Gathered) -> tuple[np.ndarray, np.ndarray]:
        return self.reported(gathered)

    def reported(self, gathered: Gathered) -> tuple[np.ndarray, np.ndarray]:
        """The first screen, with exact score tests where the scan's are only close."""
        if not self.trait.response.coupled:
            return gathered.ranked
        joint = JointFit.fit(self.trait, Picks.none(self.trait))
        return self._rescored(gathered, lambda values: joint.exact_scores(values)[0])

    def _rescored(
        self, gathered: Gathered, score: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        order, columns = gathered.ranked[0], gathered.columns(self.trait.rows)
        scores, step = np.empty(len(order)), max(self.tile_values // len(columns.rows), 16)
        for start in range(0, len(order), step):
            scores[start : start + step] = score(columns.decode(order[start : start + step]))
        again = np.argsort(-np.abs(scores).round(9), kind="stable")
        return order[again], scores[again]

    def penalised(self, joint: JointFit) -> tuple[Scaling, Problem]:
        """The solver's problem on the picks."""
        picks, rows = joint.picks, np.arange(len(self.trait.rows))
        columns = Columns(Block(picks.values, len(rows)), rows)
        space = Workspace(
            replace(self.trait, rows=rows), picks.column, columns, self.options.rescale
        )
        space.admit(np.arange(len(picks.column)))
        scaling = space.scaling()
        return scaling._replace(
            means=picks.means, units=scaling.units * picks.units
        ), space.problem()

    def cautions(self, problem: Problem, solved: Path) -> list[str]:
        return self.trait.response.fit_cautions(problem, solved)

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
        affordable = int(CONDITIONING_BUDGET / (n_rows * self.n_features))
        n_kept = max(affordable * (affordable >= FEW_DIRECTIONS), n_factors)
        scoring = self.trait.response.scoring(self.trait.null, directions, n_kept)
        return scoring and self.query(scoring, self.size + len(selected))
