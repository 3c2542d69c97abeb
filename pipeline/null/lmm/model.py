"""The linear mixed model (LMM; Yu et al. 2006), by REML, or by PQL under a link:

y = X b + g + e        var(g + e) = s2 (ratio K + I)        h2 = ratio / (1 + ratio)
"""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...engine.plan import Gathered, Plan, alike, in_groups, jointly, on_worker
from ...families.base import Scoring
from ...records import Heritability
from ...screening.query import Query
from ...solvers.gram import LeastSquares
from ...solvers.problem import Path, Problem
from ...traits.trait import Trait
from ..joint import JointFit, Picks
from ..model import CONDITIONING_BUDGET, NullModel
from ..reml import Covariance, Reml, Spectrum
from ..workspace import Scaling
from .grm import Arrays, Kinship, decompose
from .krylov import MAX_VALUES, RATIO_TOLERANCE, Subspace
from .pql import MAX_LINEARISATIONS, MAX_PQL_RATIO, SETTLED, conditional_mode, error_variance, moved

MAX_RATIO, MAX_RATIO_BY_PASSES = 1e4, 99.0
KRYLOV_FROM = 600  # samples


@dataclass
class _State:
    """What one fit leaves for the next."""

    whole: dict[str, np.ndarray] = field(default_factory=dict)
    subspace: Subspace | None = None
    linear: np.ndarray | None = None
    trait: Trait | None = None  # with its overdispersion
    n_passes: int = 0


@dataclass(frozen=True)
class MixedModel(NullModel):
    kinship: Kinship = field(kw_only=True)
    like: JointFit | None = field(
        default=None, kw_only=True
    )  # a fit whose ratio and spectrum serve

    tile_values = 1 << 22

    @property
    def relaxation(self) -> float:
        """With few samples, a test sharpens much once the ratio is estimated with its pick."""
        return max(0.88 - 200 / len(self.trait.rows), 0.7)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("kinship", "like", "_state")}

    @cached_property
    def _state(self) -> _State:
        return _State()

    @property
    def exact(self) -> bool:
        return self.kinship.is_exact(len(self.trait.rows))

    @property
    def shares(self) -> bytes | None:
        return self.trait.rows.tobytes() if self.exact and not self.trait.response.linked else None

    @property
    def held_bytes(self) -> int:
        n_rows = len(self.trait.rows)
        if self.exact:
            return 40 * n_rows**2
        return 16 * min(max(MAX_VALUES, 200 * n_rows), 600 * n_rows)

    def fit(
        self, picks: Picks, also: np.ndarray | None = None, rough: bool = False
    ) -> Plan[JointFit]:
        """`also` are further predictors whose own tests should be accurate. A `rough` fit is good
        for the ratio and the spectrum, but not for tests.
        """
        trait, state = self.trait, self._state
        if state.linear is None or state.trait is None:
            state.linear = self.like.linear if self.like else trait.null_linear
            widened = trait.response.widened(state.linear, len(trait.null.coef))
            state.trait = self.like.trait if self.like else trait.weighted_as(widened)
        # Under a link each step would need its own decomposition, so only the last is exact.
        by_krylov = trait.response.linked and self.exact and len(trait.rows) > KRYLOV_FROM
        for _ in range(MAX_LINEARISATIONS):
            start, exact = (
                JointFit.at(state.trait, picks, state.linear),
                self.exact and not by_krylov,
            )
            covariance = yield from self._covariance(start, also, exact, rough and not self.exact)
            joint = replace(start, covariance=covariance)
            if (sqrt_weights := joint.covariance.sqrt_weights) is None:
                break
            change = moved(joint, state.linear)
            if trait.response.dispersed and not self.like:
                family = state.trait.response.rescaled(state.linear, error_variance(joint))
                shift = np.mean(np.abs(sqrt_weights**2 / family.variances(state.linear) - 1))
                state.trait, change = trait.weighted_as(family), max(change, shift)
            state.linear = joint.linear if change < SETTLED else conditional_mode(joint)
            if change < SETTLED:
                break
        if exact != self.exact:
            start = JointFit.at(state.trait, picks, state.linear)
            joint = replace(start, covariance=(yield from self._covariance(start, also, True)))
        return joint

    def _covariance(
        self, start: JointFit, also: np.ndarray | None, exact: bool, rough: bool = False
    ) -> Plan[Covariance]:
        sqrt_weights, rows, state = start.covariance.sqrt_weights, self.trait.rows, self._state
        vectors = start.weighted_terms()

        def estimate(coordinates: np.ndarray, values: np.ndarray, spectrum: Spectrum) -> float:
            if self.like:
                return self.like.covariance.ratio
            reml = Reml(coordinates[-len(vectors) :], values, spectrum, start.ridge, start.df)
            return reml.best(MAX_PQL_RATIO if start.df is None else MAX_RATIO_BY_PASSES)

        if self.exact and not state.whole:
            state.whole = yield from self.kinship.whole(rows, sqrt_weights is None)
            state.n_passes += 1
        if exact:
            found = state.whole
            if sqrt_weights is not None:
                found = yield from on_worker(decompose, found["matrix"], sqrt_weights)
            return with_decomposition(start, found).covariance
        if state.subspace is None or sqrt_weights is not None:
            times, known = (
                partial(self.kinship.times, rows),
                self.like and self.like.covariance.spectrum,
            )
            times = partial(_times, state.whole["matrix"]) if self.exact else times
            state.subspace = Subspace(
                times, len(rows), sqrt_weights, self.options.seed, known or None
            )
        others = [] if also is None else [also if sqrt_weights is None else also * sqrt_weights]
        before, request = state.subspace.n_passes, (np.vstack([*others, vectors]), estimate)
        if not rough:
            covariance = yield from state.subspace.covering(*request)
        elif sqrt_weights is None:
            state.subspace, covariance = yield from jointly(
                _first_solves, (rows.tobytes(), state.subspace, request), 1
            )
        else:
            [covariance] = yield from state.subspace.solve([request], RATIO_TOLERANCE)
        state.n_passes += 0 if self.exact else state.subspace.n_passes - before
        return covariance

    def grm(self) -> tuple[np.ndarray, float]:
        """K, and Z Z' / K, once an exact model from genotypes has been fitted."""
        return self._state.whole["matrix"], float(self._state.whole["scale"])

    def heritability(self, joint: JointFit) -> Heritability:
        ratio, noise = joint.covariance.ratio, joint.trait.response.noise_variance()
        reml = joint.reml(self.trait.n - 1 if self.trait.response.dispersed else joint.df)
        error = min(reml.standard_error(ratio) * noise / (ratio + noise) ** 2, 1.0)
        solver = "exact" if self.exact else "matrix-free"
        return Heritability(ratio / (ratio + noise), error, solver, self._state.n_passes)

    def scoring(self, joint: JointFit) -> Scoring:
        """As many directions of the covariance, and of the picks, as a pass can afford."""
        affordable = int(CONDITIONING_BUDGET / (len(self.trait.rows) * self.n_features))
        return joint.scoring(int(np.clip(affordable, 12, 96)), affordable)

    def query_given(self, joint: JointFit, overview: bool) -> Query:
        return self.query(self.scoring(joint), self.size + 1 + len(joint.picks.column), overview)

    def null_query(self, joint: JointFit) -> Query:
        """At a rounded ratio, so that traits on the same samples share one simulation."""
        ratio = joint.covariance.ratio
        ratio = 3.0 ** round(np.log(ratio) / np.log(3)) if ratio > 0.005 else 0.0
        return self.query_given(
            replace(joint, covariance=replace(joint.covariance, ratio=ratio)), False
        )

    def ranked(self, joint: JointFit, gathered: Gathered) -> tuple[np.ndarray, np.ndarray]:
        """With the denominators from the whole covariance."""

        def score(values: np.ndarray) -> np.ndarray:
            found = joint.regression(values, [])
            return found.cov / np.sqrt(found.squares) / joint.length

        return self._rescored(gathered, score)

    def penalised(self, joint: JointFit) -> tuple[Scaling, Problem]:
        """G = X'PX / n and c = X'Py / n, with P = V^-1 less the covariates' part."""
        picks, k, n_rows = joint.picks, joint.n_fixed, len(self.trait.rows)
        design, response = joint.white
        fixed = np.linalg.solve(
            design[:k] @ design[:k].T + np.diag(joint.ridge[:k]),
            design[:k] @ np.vstack([design[k:], response]).T,
        )
        features, response = (
            design[k:] - fixed[:, :-1].T @ design[:k],
            response - fixed[:, -1] @ design[:k],
        )
        gram, unpenalised = features @ features.T + np.diag(joint.ridge[k:]), fixed[:, -1].copy()
        unpenalised[0] += joint.response.mean()
        stretch = np.sqrt(n_rows / gram.diagonal())
        moments = (
            gram * np.outer(stretch, stretch) / n_rows,
            stretch * (features @ response) / n_rows,
        )
        problem = LeastSquares(
            *moments, response @ response / n_rows, self.options.rescale, unpenalised
        )
        if joint.df is None:  # judged no more weakly than by its own test, which Wald's may be
            noise = min(float(np.min(joint.tests.wald / joint.tests.nominal)), 1)
            problem = replace(problem, rescale="none", noise=noise)
        return Scaling(
            picks.column, picks.means, picks.units * stretch, fixed[:, :-1] * stretch
        ), problem

    def cautions(self, problem: Problem, solved: Path) -> list[str]:
        return []


def _first_solves(parts: list[tuple]) -> Plan[list[tuple[Subspace, Covariance]]]:
    """Traits on the same samples share a subspace, and so its probes."""

    def solve(same: list[tuple]) -> Plan[list[tuple[Subspace, Covariance]]]:
        subspace = copy(same[0][1])
        found = yield from subspace.solve([request for *_, request in same], RATIO_TOLERANCE)
        return [(copy(subspace), covariance) for covariance in found]

    return in_groups(solve, parts, alike([rows for rows, *_ in parts]))


def with_decomposition(start: JointFit, eigen: Arrays) -> JointFit:
    """Under this weighted GRM, at its REML ratio."""
    basis, values = eigen["vectors"], eigen["values"]
    spectrum = Spectrum(values, np.ones(len(values)))
    reml = Reml(start.weighted_terms() @ basis.T, values, spectrum, start.ridge, start.df)
    ratio = reml.best(MAX_PQL_RATIO if start.df is None else MAX_RATIO)
    covariance = Covariance(start.covariance.sqrt_weights, basis, values, ratio, spectrum)
    return replace(start, covariance=covariance)


def _times(matrix: np.ndarray, vectors: np.ndarray) -> Plan[np.ndarray]:
    yield from ()
    return vectors.astype(matrix.dtype) @ matrix
