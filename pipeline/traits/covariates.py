"""A trait's covariates as a design matrix, and as an orthonormal basis."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

_PANEL = 64  # terms that are projected off the earlier ones together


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
        terms: list[Term] = []
        parts = []
        for name, column in columns.items():
            values = column[rows]
            levels = sorted(set(values)) if column.dtype == object else [None]
            parts.append((len(terms), levels, values))
            terms += [Term(name, level) for level in levels]
        design = np.zeros((len(terms), len(rows)))
        for start, levels, values in parts:
            if values.dtype == object:
                term_of = {level: i for i, level in enumerate(levels, start)}
                design[[term_of[value] for value in values], np.arange(len(rows))] = 1
            else:
                design[start] = values
        return cls(terms, design)

    def subset(self, positions: np.ndarray) -> "Covariates":
        return Covariates(self.terms, self.values[:, positions])

    def take(self, terms: np.ndarray) -> "Covariates":
        """By a mask."""
        return Covariates(list(compress(self.terms, terms)), self.values[terms])

    def join(self, other: "Covariates") -> "Covariates":
        return Covariates(self.terms + other.terms, np.vstack([self.values, other.values]))

    @cached_property
    def centre(self) -> np.ndarray:
        return self.values.mean(axis=1)

    @cached_property
    def transform(self) -> np.ndarray:
        """(k, terms): takes centred covariates to an orthonormal basis, by block Gram-Schmidt.

        A term that adds nothing to those before it has a column of zeros, and so has the first
        level of each category, which is the reference.
        """
        n_terms, referenced, wanted = len(self.terms), set(), []
        for i, (term, values) in enumerate(zip(self.terms, self.values, strict=True)):
            if term.level is not None and term.name not in referenced and values.any():
                referenced.add(term.name)
            elif np.ptp(values) != 0:
                wanted.append(i)
        vectors = self._coordinates()
        basis = np.empty((len(wanted), vectors.shape[1]))
        transform, k = np.empty((len(wanted), n_terms)), 0

        def project(vector: np.ndarray, recipe: np.ndarray, run: slice) -> None:
            for _ in range(2):  # twice is enough (Kahan)
                overlap = vector @ basis[run].T
                vector -= overlap @ basis[run]
                recipe -= overlap @ transform[run]

        for start in range(0, len(wanted), _PANEL):
            chosen, first = wanted[start : start + _PANEL], k
            panel, recipes = vectors[chosen], 1.0 * np.equal.outer(chosen, np.arange(n_terms))
            lengths = np.linalg.norm(panel, axis=1)
            if first:
                project(panel, recipes, slice(first))
            for vector, recipe, length in zip(panel, recipes, lengths, strict=True):
                project(vector, recipe, slice(first, k))
                if (left := np.linalg.norm(vector)) > 1e-6 * length:
                    basis[k], transform[k], k = vector / left, recipe / left, k + 1
        return transform[:k]

    @cached_property
    def _grouping(self) -> tuple[slice, np.ndarray] | None:
        """The terms of a category with many levels, and each sample's level among them."""
        names = [term.name for term in self.terms]
        if not names or (largest := Counter(names).most_common(1)[0])[1] <= _PANEL:
            return None
        run = slice(start := names.index(largest[0]), start + largest[1])
        return run, (np.arange(largest[1]) @ self.values[run]).astype(np.intp)

    def _coordinates(self) -> np.ndarray:
        """A vector for each centred term, with the same inner products.

        Given a large category, a term is its mean in each level and what is left within levels.
        That takes about as many coordinates as there are terms, however many the samples.
        """
        if self._grouping is None:
            return self.values - self.centre[:, None]
        run, level = self._grouping
        n_levels, others = run.stop - run.start, np.delete(np.arange(len(self.terms)), run)
        sizes = np.bincount(level, minlength=n_levels)
        within = self.values[others] - self.centre[others, None]
        means = np.empty((len(self.terms), n_levels))
        means[run] = np.eye(n_levels) - self.centre[run, None]
        for i, values in zip(others, within, strict=True):
            means[i] = np.bincount(level, values, n_levels) / np.maximum(sizes, 1)
            values -= means[i, level]
        rest = np.zeros((len(self.terms), min(within.shape)))
        rest[others] = np.transpose(np.linalg.qr(within.T, mode="r"))
        return np.hstack([means * np.sqrt(sizes), rest])

    def basis_at(self, other: "Covariates") -> np.ndarray:
        """(k, samples). At these same samples it is orthonormal, and orthogonal to a constant."""
        if other._grouping is None:
            return self.transform @ (other.values - self.centre[:, None])
        run, level = other._grouping
        others, of_levels = np.delete(np.arange(len(self.terms)), run), self.transform[:, run]
        basis = (of_levels - (of_levels @ self.centre[run])[:, None]).take(level, axis=1)
        if len(others):
            basis += self.transform[:, others] @ (other.values[others] - self.centre[others, None])
        return basis

    def dropped(self) -> list[Term]:
        """The constant or collinear terms; a reference level is not one."""
        names, used = [term.name for term in self.terms], np.count_nonzero(self.transform, axis=0)
        sizes = Counter(names)
        return [
            term
            for i, term in enumerate(self.terms)
            if not used[i] and (sizes[term.name] == 1 or names.index(term.name) < i)
        ]
