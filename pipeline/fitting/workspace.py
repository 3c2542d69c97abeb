"""Gathered predictors as a solver's problem: covariates projected out, mean square 1."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..screening.columns import Columns
from ..screening.probes import Probes
from ..screening.query import Query
from ..solvers.gram import LeastSquares
from ..solvers.logistic import Logistic
from ..solvers.tuning import Stage
from .trait import Trait

ROW_BLOCK_VALUES = 1 << 21


@dataclass(frozen=True)
class Scaling:
    """How a problem's predictors relate to the data's:  z = (x - mean) unit - loadings' basis,

    with the basis at mean square 1.
    """

    index: np.ndarray
    means: np.ndarray
    units: np.ndarray
    loadings: np.ndarray  # (k, predictors)


def coefficients(stage: Stage, trait: Trait) -> tuple[np.ndarray, np.ndarray]:
    """The rescaled coefficients of `stage.support`, and those of the trait's fixed terms."""
    coef = stage.path.coefs[stage.step]
    fixed = stage.path.unpenalised[stage.step] if trait.binomial else trait.null_coef
    return coef[coef != 0] * stage.path.scale[stage.step], fixed


class Workspace:
    """A working set, `members`, that grows among the gathered predictors.

    Only its Gram matrix is formed, from blocks of rows. The others stay packed, and
    `gradient` tells whether any of them belongs in it.
    """

    def __init__(self, trait: Trait, index: np.ndarray, columns: Columns, rescale: str) -> None:
        self.trait, self.index, self.columns, self.rescale = trait, index, columns, rescale
        self.n_rows = len(trait.y)
        self.overlap = (
            columns.products(trait.basis) if len(trait.basis) else np.empty((0, len(index)))
        )
        self.stretch = np.sqrt(self.n_rows / np.maximum(1 - np.sum(self.overlap**2, axis=0), 1e-12))
        self.reset()

    def reset(self) -> None:
        self.members = np.empty(0, np.int64)
        self.gram, self.cov, self.features = (
            np.empty((0, 0)),
            np.empty(0),
            np.empty((0, self.n_rows)),
        )

    def standardised(self, which: np.ndarray, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """(len(which), len(rows)), given the covariates' basis at those rows."""
        values = self.columns.decode(which, rows)
        if len(basis):
            values -= self.overlap[:, which].T @ basis
        values *= self.stretch[which, None]
        return values

    def _row_blocks(self, which: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(ROW_BLOCK_VALUES // max(len(which), 1), 512)
        for start in range(0, self.n_rows, step):
            run = slice(start, start + step)
            yield run, self.standardised(which, self.trait.rows[run], self.trait.basis[:, run])

    def gram_of(self, which: np.ndarray) -> np.ndarray:
        gram = np.zeros((len(which), len(which)))
        for _, values in self._row_blocks(which):
            gram += values @ values.T
        return gram / self.n_rows

    def admit(self, which: np.ndarray) -> None:
        old = len(self.members)
        self.members = np.concatenate([self.members, which])
        if self.trait.binomial:
            added = self.standardised(which, self.trait.rows, self.trait.basis)
            self.features = np.vstack([self.features, added])
            return
        gram, cov = np.zeros((len(self.members),) * 2), np.zeros(len(which))
        for run, values in self._row_blocks(self.members):
            gram[old:, :old] += values[old:] @ values[:old].T
            gram[old:, old:] += values[old:] @ values[old:].T
            cov += values[old:] @ self.trait.residual[run]
        gram[old:] /= self.n_rows
        gram[:old, :old], gram[:old, old:] = self.gram, gram[old:, :old].T
        self.gram, self.cov = gram, np.append(self.cov, cov / self.n_rows)

    def problem(self) -> LeastSquares | Logistic:
        trait = self.trait
        if trait.binomial:
            return Logistic(self.features, trait.fixed_terms(), trait.y, trait.null_coef)
        return LeastSquares(self.gram, self.cov, float(np.mean(trait.residual**2)), self.rescale)

    def scaling(self) -> Scaling:
        members, stretch = self.members, self.stretch[self.members]
        loadings = self.overlap[:, members] * stretch / np.sqrt(self.n_rows)
        return Scaling(
            self.index[members],
            self.columns.means[members],
            self.columns.scales[members] * stretch,
            loadings,
        )

    def residual(self, stage: Stage) -> np.ndarray:
        """At the stage's minimiser, before rescaling, and orthogonal to the covariates."""
        coef, fixed = coefficients(stage, self.trait)
        linear = fixed @ self.trait.fixed_terms()
        for run, values in self._row_blocks(self.members[stage.support]):
            linear[run] += coef @ values / stage.path.scale[stage.step]
        residual, basis = self.trait.residual_at(linear), self.trait.basis
        return residual - residual.mean() - (basis @ residual) @ basis

    def gradient(self, stage: Stage) -> np.ndarray:
        """|z'r| / n for every gathered predictor, to float32 accuracy, by the scan's kernel."""
        residual, block = self.residual(stage), self.columns.block
        length = np.linalg.norm(residual) or 1.0
        query = Query(self.trait.rows, residual / length, np.empty((0, self.n_rows)), 0)
        products = Probes([query], block.n_samples, block.packed).measure(block)[0][0]
        return np.abs(products) * self.stretch * (length / self.n_rows)
