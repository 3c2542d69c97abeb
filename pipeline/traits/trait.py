"""One response over the samples that have it, with its covariates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..errors import SisnetError, count
from ..families.base import Family, NullFit, fixed_terms
from ..records import Counts
from .covariates import Covariates

MIN_SAMPLES = 5  # beyond the covariates


@dataclass(frozen=True)
class Trait:
    name: str
    rows: np.ndarray  # (n,) the data's samples, ascending
    response: Family
    covariates: Covariates
    counts: Counts
    second_column: str | None = None  # the name of the response's second column

    @classmethod
    def bare(cls, response: Family) -> Self:
        """Of every sample, with no covariates."""
        rows = np.arange(len(response.y))
        return cls("y", rows, response, Covariates.of({}, rows), Counts(len(rows)))

    def subset(self, at: np.ndarray) -> Self:
        response, covariates = self.response.subset(at), self.covariates.subset(at)
        return replace(self, rows=self.rows[at], response=response, covariates=covariates)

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
        return self
