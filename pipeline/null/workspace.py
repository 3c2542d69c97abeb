"""Gathered predictors as a solver's problem: covariates projected out, mean square 1.

If the samples have weights, so have the projection and the mean.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..families.base import fixed_terms
from ..screening.columns import Columns
from ..screening.probes import Probes
from ..screening.query import Query
from ..solvers.problem import Problem
from ..solvers.tuning import Stage
from ..traits.trait import Trait

ROW_BLOCK_VALUES = 1 << 21


class Scaling(NamedTuple):
    """How a problem's predictors relate to the data's:  z = (x - mean) unit - loadings' terms,

    with the terms as `fixed_terms` gives them.
    """

    column: np.ndarray
    means: np.ndarray
    units: np.ndarray
    loadings: np.ndarray  # (1 + k, predictors)


class Workspace:
    """A working set, `members`, that grows among the gathered predictors.

    Only its Gram matrix is formed, from blocks of rows. The others stay packed, and
    `gradient` tells whether any of them belongs in it.
    """

    def __init__(self, trait: Trait, index: np.ndarray, columns: Columns, rescale: str) -> None:
        self.trait, self.index, self.columns, self.rescale = trait, index, columns, rescale
        self.n_rows, self.basis = len(trait.rows), trait.null.basis
        self.overlap = (
            columns.products(self.basis) if len(self.basis) else np.empty((0, len(index)))
        )
        self.weights, self.level = trait.response.weights, np.zeros(len(index))
        left = 1 - np.sum(self.overlap**2, axis=0)
        if self.weights is not None:
            terms = np.vstack([np.ones(self.n_rows), self.basis])
            products = columns.products(terms * self.weights, self.weights)
            slopes = np.linalg.solve((terms * self.weights) @ terms.T, products[:-1])
            self.level, self.overlap = slopes[0], slopes[1:]
            left = products[-1] - np.sum(slopes * products[:-1], axis=0)
        self.stretch = np.sqrt(self.n_rows / np.maximum(left, 1e-12))
        self.reset()

    def reset(self) -> None:
        self.members = np.empty(0, np.int64)
        self._gram, self._cov, self._features = np.empty((0, 0)), np.empty(0), self.basis[:0]

    def standardised(self, which: np.ndarray, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """(len(which), len(rows)), given the covariates' basis at those rows."""
        values = self.columns.decode(which, rows)
        if len(basis):
            values -= self.overlap[:, which].T @ basis
        if self.weights is not None:
            values -= self.level[which, None]
        values *= self.stretch[which, None]
        return values

    def _row_blocks(self, which: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(ROW_BLOCK_VALUES // max(len(which), 1), 512)
        for start in range(0, self.n_rows, step):
            run = slice(start, start + step)
            yield run, self.standardised(which, self.trait.rows[run], self.basis[:, run])

    def _weighted(self, run: slice, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else values * self.weights[run]

    def gram_of(self, which: np.ndarray) -> np.ndarray:
        gram = np.zeros((len(which), len(which)))
        for run, values in self._row_blocks(which):
            gram += self._weighted(run, values) @ values.T
        return gram / self.n_rows

    def admit(self, which: np.ndarray) -> None:
        self.members = np.concatenate([self.members, which])

    def features(self) -> np.ndarray:
        if len(new := self.members[len(self._features) :]):
            added = self.standardised(new, self.trait.rows, self.basis)
            self._features = np.vstack([self._features, added])
        return self._features

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        old, size = len(self._cov), len(self.members)
        if size > old:
            gram, cov = np.zeros((size, size)), np.zeros(size - old)
            for run, values in self._row_blocks(self.members):
                new = self._weighted(run, values[old:])
                gram[old:, :old] += new @ values[:old].T
                gram[old:, old:] += new @ values[old:].T
                cov += values[old:] @ self.trait.null.residual[run]
            gram[old:] /= self.n_rows
            gram[:old, :old], gram[:old, old:] = self._gram, gram[old:, :old].T
            self._gram, self._cov = gram, np.append(self._cov, cov / self.n_rows)
        return self._gram, self._cov

    def problem(self) -> Problem:
        return self.trait.response.problem(self, self.trait.null, self.rescale)

    def scaling(self) -> Scaling:
        members, stretch = self.members, self.stretch[self.members]
        loadings = np.vstack([self.level[members], self.overlap[:, members] / np.sqrt(self.n_rows)])
        means, scales = self.columns.means[members], self.columns.scales[members]
        return Scaling(self.index[members], means, scales * stretch, loadings * stretch)

    def residual(self, stage: Stage) -> np.ndarray:
        """At the stage's minimiser, before rescaling, and orthogonal to the covariates."""
        (coef, fixed), response = stage.coefficients(), self.trait.response
        linear = fixed @ fixed_terms(self.basis)
        for run, values in self._row_blocks(self.members[stage.support]):
            linear[run] += coef @ values / stage.path.scale[stage.step]
        residual, basis = response.residual(linear), self.basis
        return residual - residual.mean() - (basis @ residual) @ basis

    def gradient(self, stage: Stage) -> np.ndarray:
        """|z'r| / n for every gathered predictor, to float32 accuracy, by the scan's kernel."""
        residual, block = self.residual(stage), self.columns.block
        length = np.linalg.norm(residual) or 1.0
        query = Query(self.trait.rows, residual / length, np.empty((0, self.n_rows)), 0)
        products = Probes([query], block.n_samples, block.packed).measure(block)[0][0]
        return np.abs(products) * self.stretch * (length / self.n_rows)
