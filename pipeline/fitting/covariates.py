"""A trait's covariates as a design matrix, and as an orthonormal basis."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np


class Term(NamedTuple):
    """A numeric covariate, or one level of a categorical one."""

    name: str
    level: str | None = None

    def __str__(self) -> str:
        return self.name if self.level is None else f"{self.name}={self.level}"


@dataclass(frozen=True)
class Covariates:
    terms: list[Term]
    values: np.ndarray  # (terms, samples)

    @classmethod
    def of(cls, columns: Mapping[str, np.ndarray], rows: np.ndarray) -> Self:
        """Text is categorical."""
        terms, values = [], []
        for name, column in columns.items():
            for level in sorted(set(column[rows])) if column.dtype == object else [None]:
                terms.append(Term(name, level))
                values.append(column[rows] if level is None else column[rows] == level)
        return cls(terms, np.array(values, float).reshape(len(terms), len(rows)))

    def subset(self, positions: np.ndarray) -> "Covariates":
        return Covariates(self.terms, self.values[:, positions])

    @cached_property
    def centre(self) -> np.ndarray:
        return self.values.mean(axis=1)

    @cached_property
    def transform(self) -> np.ndarray:
        """(k, terms): takes centred covariates to an orthonormal basis.

        A term that adds nothing to those before it has a column of zeros, and so has the first
        level of each category, which is the reference.
        """
        n_terms, referenced = len(self.terms), set()
        basis, transform = self.values[:0], np.empty((0, n_terms))
        for i, (term, values) in enumerate(zip(self.terms, self.values, strict=True)):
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
                basis = np.vstack([basis, vector / left])
                transform = np.vstack([transform, recipe / left])
        return transform

    def basis_at(self, other: "Covariates") -> np.ndarray:
        """(k, samples). At these same samples it is orthonormal, and orthogonal to a constant."""
        return self.transform @ (other.values - self.centre[:, None])

    def dropped(self) -> list[Term]:
        """The constant or collinear terms; a reference level is not one."""
        names = [term.name for term in self.terms]
        return [
            term
            for i, term in enumerate(self.terms)
            if not self.transform[:, i].any()
            and (names.count(term.name) == 1 or names.index(term.name) < i)
        ]
