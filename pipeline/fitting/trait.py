"""One response over the samples that have it, with its covariates and its null model."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import SisnetError, count
from ..solvers.logistic import fit_unpenalised, probability

MIN_SAMPLES = 5  # beyond the covariates
MIN_CLASS = 3


class Term(NamedTuple):
    """A numeric covariate, or one level of a categorical one."""

    name: str
    level: str | None = None

    def __str__(self) -> str:
        return self.name if self.level is None else f"{self.name}={self.level}"


@dataclass(frozen=True)
class Trait:
    name: str
    family: str
    rows: np.ndarray  # (n,) the data's samples, ascending
    y: np.ndarray  # (n,)
    covariates: np.ndarray  # (len(terms), n)
    terms: list[Term] = field(default_factory=list)
    classes: list[str] | None = None  # the control's label, then the case's
    counts: dict[str, int] = field(default_factory=dict)

    def subset(self, positions: np.ndarray) -> "Trait":
        return replace(
            self,
            rows=self.rows[positions],
            y=self.y[positions],
            covariates=self.covariates[:, positions],
        )

    @property
    def binomial(self) -> bool:
        return self.family == "binomial"

    @cached_property
    def centre(self) -> np.ndarray:
        return self.covariates.mean(axis=1)

    @cached_property
    def transform(self) -> np.ndarray:
        """(k, terms): takes centred covariates to an orthonormal basis.

        A term that adds nothing to those before it has a column of zeros, and so has the first
        level of each category, which is the reference.
        """
        n_terms = len(self.terms)
        basis, transform = np.empty((0, len(self.y))), np.empty((0, n_terms))
        referenced = set()
        for i, (term, values) in enumerate(zip(self.terms, self.covariates, strict=True)):
            if term.level is not None and term.name not in referenced and values.any():
                referenced.add(term.name)
                continue
            if np.ptp(values) == 0:
                continue
            vector, recipe = values - self.centre[i], np.eye(1, n_terms, i)[0]
            length = np.linalg.norm(vector)
            for _ in range(2):  # twice is enough (Kahan)
                overlap = basis @ vector
                vector, recipe = vector - overlap @ basis, recipe - overlap @ transform
            if (left := np.linalg.norm(vector)) > 1e-6 * length:
                basis, transform = (
                    np.vstack([basis, vector / left]),
                    np.vstack([transform, recipe / left]),
                )
        return transform

    @cached_property
    def basis(self) -> np.ndarray:
        """(k, n), orthonormal and orthogonal to a constant."""
        return self.transform @ (self.covariates - self.centre[:, None])

    @property
    def n(self) -> int:
        """The samples, less those that the covariates use up."""
        return len(self.y) - len(self.transform)

    def fixed_terms(self, covariates: np.ndarray | None = None) -> np.ndarray:
        """A constant and the basis, at mean square 1, here or at other samples' covariates."""
        basis = (
            self.basis
            if covariates is None
            else self.transform @ (covariates - self.centre[:, None])
        )
        return np.vstack([np.ones(basis.shape[1]), np.sqrt(len(self.y)) * basis])

    @cached_property
    def null_coef(self) -> np.ndarray:
        """Of `fixed_terms`, with no predictor."""
        if self.binomial:
            return fit_unpenalised(self.fixed_terms(), self.y)
        return np.append(
            self.y.mean(), self.basis @ (self.y - self.y.mean()) / np.sqrt(len(self.y))
        )

    def residual_at(self, linear: np.ndarray) -> np.ndarray:
        return self.y - (probability(linear) if self.binomial else linear)

    @cached_property
    def residual(self) -> np.ndarray:
        return self.residual_at(self.null_coef @ self.fixed_terms())

    def check(self, part: str = "") -> "Trait":
        """Refuse a trait that cannot be fitted. `part` says which subset of it this is."""
        who = f"trait {self.name!r}{part}"
        if len(self.y) < MIN_SAMPLES or self.n < MIN_SAMPLES:
            covariates = f" and {count(len(self.terms), 'covariate term')}" if self.terms else ""
            raise SisnetError(
                f"{who} has too few samples: {count(len(self.y), 'sample')} with a "
                f"value{covariates}. A fit needs at least {MIN_SAMPLES} more samples than "
                "covariates."
            )
        spread = np.ptp(self.y)
        if spread == 0:
            raise SisnetError(
                f"{who} is constant over its {len(self.y):,} samples. Choose a trait that varies."
            )
        if not 1e-75 < spread < 1e75:
            raise SisnetError(
                f"{who} has a range of {spread:.1g}, too extreme to square safely. Check "
                "for a wrong value, or change its units."
            )
        n_cases = int(self.y.sum()) if self.binomial else 0
        if self.binomial and min(n_cases, len(self.y) - n_cases) < MIN_CLASS:
            raise SisnetError(
                f"{who} has {count(n_cases, 'case')} and "
                f"{count(len(self.y) - n_cases, 'control')}: too few. A fit needs at least "
                f"{MIN_CLASS} of each."
            )
        if self.residual.std() < (1e-4 if self.binomial else 1e-9) * self.y.std():
            raise SisnetError(
                f"{who} is fully explained by the covariates. Remove the covariate that copies or "
                "separates it."
            )
        return self
