"""One response over the samples that have it, with its covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..errors import SisnetError, count
from ..families.base import Family, NullFit, fixed_terms
from ..records import Check, Counts, Variances
from .covariates import Covariates
from .variances import Residuals

MIN_SAMPLES = 5  # beyond the covariates
MAX_GRADIENT = 1e-3  # of the null fit, a sample, in SDs of the trait


class TrialSums(NamedTuple):
    """Over the records of each sample (a row) in each trial."""

    names: list[str]
    precision: np.ndarray  # 1 / the residual variance
    sums: np.ndarray  # of that times the record, less the effects of its trial and covariates
    line_variance: float

    def take(self, at: np.ndarray) -> Self:
        return self._replace(precision=self.precision[at], sums=self.sums[at])


@dataclass(frozen=True)
class Trait:
    name: str
    rows: np.ndarray  # (n,) the data's samples, ascending
    response: Family
    covariates: Covariates
    counts: Counts
    second_column: str | None = None  # the name of the response's second column
    residuals: Residuals | None = None  # if the response's weights are estimates
    variances: Variances | None = None  # as estimated without a polygenic term
    trials: TrialSums | None = None
    internal: tuple[str, ...] = ()  # covariates that no table holds, so that no model may ask for
    checks: tuple[Check, ...] = ()

    @classmethod
    def bare(cls, response: Family) -> Self:
        """Of every sample, with no covariates."""
        rows = np.arange(len(response.y))
        return cls("y", rows, response, Covariates.of({}, rows), Counts(len(rows)))

    def subset(self, at: np.ndarray) -> Self:
        response, covariates = self.response.subset(at), self.covariates.subset(at)
        trait = replace(self, rows=self.rows[at], response=response, covariates=covariates)
        residuals, trials = (part and part.take(at) for part in (self.residuals, self.trials))
        return replace(trait, residuals=residuals, trials=trials)  # type: ignore[arg-type]

    def adjusted_for(self, columns: Mapping[str, np.ndarray]) -> Self:
        """With `internal` covariates, which have a value for each of its samples."""
        if not columns:
            return self
        covariates = self.covariates.join(Covariates.of(columns, np.arange(len(self.rows))))
        return replace(self, covariates=covariates, internal=(*self.internal, *columns))

    def with_residuals(self, residuals: Residuals) -> Self:
        response = self.response.weighted(1 / residuals.total())
        return replace(self, response=response, residuals=residuals)

    def weighted_as(self, response: Family) -> Self:
        """With the same values under other variances, and the same null fit."""
        if response is self.response:
            return self
        trait = replace(self, response=response)
        vars(trait)["null"] = self.null
        return trait

    def given(self, terms: np.ndarray) -> Self:
        """With more terms in its null fit, such as principal components."""
        basis, trait = self.null.basis, replace(self)
        terms = terms - terms.mean(axis=1, keepdims=True)
        terms /= np.linalg.norm(terms, axis=1, keepdims=True)
        _, sizes, new = np.linalg.svd(terms - terms @ basis.T @ basis, full_matrices=False)
        vars(trait)["null"] = self.response.null_fit(np.vstack([basis, new[sizes > 1e-4]]))
        return trait

    @cached_property
    def null(self) -> NullFit:
        return self.response.null_fit(self.covariates.basis_at(self.covariates))

    @property
    def null_linear(self) -> np.ndarray:
        return self.null.coef @ fixed_terms(self.null.basis)

    @property
    def n(self) -> int:
        """The samples, less those that the covariates use up."""
        return len(self.rows) - len(self.covariates.transform)

    def shuffled(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """`size` positions at random, grouped by stratum, so that dealing them out balances."""
        order = rng.permutation(len(self.rows))[:size]
        return order[np.argsort(self.response.strata()[order], kind="stable")]

    def check(self, part: str = "") -> Self:
        """Refuse a trait that cannot be fitted. `part` says which subset of it this is."""
        who, y, n_terms = f"trait {self.name!r}{part}", self.response.y, len(self.covariates.terms)
        if len(y) < MIN_SAMPLES or self.n < MIN_SAMPLES:
            covariates = f" and {count(n_terms, 'covariate term')}" if n_terms else ""
            raise SisnetError(
                f"{who} has too few samples: {count(len(y), 'sample')} with a value{covariates}. A "
                f"fit needs at least {MIN_SAMPLES} more samples than covariates."
            )
        if (spread := np.ptp(y)) == 0:
            raise SisnetError(
                f"{who} is constant over its {len(y):,} samples. Choose a trait that varies."
            )
        if not 1e-75 < spread < 1e75:
            raise SisnetError(
                f"{who} has a range of {spread:.1g}, too extreme to square safely. Check "
                "for a wrong value, or change its units."
            )
        self.response.check(who)
        if self.null.residual.std() < self.response.least_residual * self.response.spread():
            raise SisnetError(
                f"{who} is fully explained by the covariates. Remove the covariate that copies or "
                "separates it."
            )
        gradient = fixed_terms(self.null.basis) @ self.null.residual / len(y)
        if not np.abs(gradient).max() < MAX_GRADIENT * self.response.spread():
            raise SisnetError(
                f"{who}: the fit of its covariates did not converge. Check them, and the trait, "
                "for extreme values."
            )
        return self
