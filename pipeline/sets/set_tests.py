"""Burden, SKAT and ACAT-V tests of sets of rare variants, and their omnibus.

For a set's minor allele dosages G, the scores U = G'Py have the covariance V = G'PG. With the
weights w = Beta(maf; 1, 25):

    burden      the test of one column, each sample's largest dosage  (Morris and Zeggini 2010)
    SKAT        Q = sum(w^2 U^2),  a mixture of chi-squares by the eigenvalues of w V w  (Wu 2011)
    ACAT-V      the variants' p-values, joined with the weights w^2 maf (1 - maf)  (Liu et al. 2019)

The last two first collapse the ultra-rare variants into one column (Zhou et al. 2022). Each score
is shrunk to the normal one that has its saddlepoint p-value, so that Q keeps its null.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..association.effects import Refitter
from ..families.base import ScoreTails
from ..null.joint import JointFit
from ..records.genes import OMNIBUS
from ..screening.block import Block
from ..screening.columns import Columns
from ..solvers.tails.spa import SMALLEST_Z, chi_square_at, log_p, sparse_tail_factors
from .carriers import Carriers
from .members import Members
from .tails import log_cauchy, log_mixture_tails

ULTRA_RARE = 10  # the largest minor allele count that is collapsed
LEAST_DIRECTIONS = 300  # of a kinship, along which V is exact; across them it is right on average
SPANNED = 1e-5  # share of a column's variance left by the covariates, below which it has no test
TILE_VALUES = 1 << 21


class Variants(NamedTuple):
    """Those that are rare among a trait's samples."""

    column: np.ndarray
    maf: np.ndarray
    mac: np.ndarray
    flipped: np.ndarray  # whether the minor allele is the file's other allele
    carriers: Carriers


class Rows(NamedTuple):
    """As in `GeneTests`, but with the natural log of p."""

    gene: np.ndarray
    mask: np.ndarray
    test: np.ndarray
    n_variants: np.ndarray
    beta: np.ndarray
    se: np.ndarray
    log_p: np.ndarray
    chi_square: np.ndarray  # on a SKAT's row: its columns' mean, by their normal tails

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        """In the order of genes, each with its omnibus last."""
        none = cls(*np.empty((4, 0), np.int32), *np.empty((4, 0)))
        rows = cls(*map(np.concatenate, zip(none, *parts, strict=True)))
        order = np.lexsort((rows.test, rows.mask, rows.test == OMNIBUS, rows.gene))
        return cls(*(values[order] for values in rows))

    @classmethod
    def of(cls, test: int, *values: np.ndarray | float) -> "Rows":
        """`values` are the other fields. Those without a p-value are left out."""
        gene, mask, size, *numbers = np.broadcast_arrays(*values)
        whole = (x.astype(np.int32) for x in (gene, mask, np.full(len(gene), test), size))
        return cls(*(x[~np.isnan(numbers[2])] for x in (*whole, *numbers)))


class _Scores(NamedTuple):
    """Of single columns. NaN where the covariates span one."""

    z: np.ndarray
    corrected: np.ndarray
    log_p: np.ndarray
    beta: np.ndarray
    se: np.ndarray


def _starts(keys: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(keys, prepend=-1))


@dataclass(frozen=True)
class SetTester:
    joint: JointFit
    ploidy: int

    @cached_property
    def _scoring(self) -> tuple[np.ndarray, np.ndarray]:
        """A row a sample: its residual, and then B; and W, where  P = W - B'B."""
        directions = max(TILE_VALUES // len(self.joint.response), LEAST_DIRECTIONS)
        target, basis, weights = self.joint.scoring(directions, len(self.joint.picks.column))
        assert weights is not None
        return np.column_stack([target, basis.T]).copy("C"), weights

    @cached_property
    def _tails(self) -> ScoreTails | None:
        joint = self.joint
        return joint.trait.response.score_tails(joint.linear if joint.df is None else joint.errors)

    def _moments(self, columns: Carriers, which: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """U, V and G'WG, for a few rows of `which` at a time."""
        (vectors, weights), size = self._scoring, which.shape[1]
        step = max(TILE_VALUES // (size * max(size, vectors.shape[1])), 1)
        for part in np.split(which, range(step, len(which), step)):
            products = columns.products(vectors, part.ravel()).reshape(len(part), size, -1)
            whole, along = columns.grams(part, weights), products[..., 1:]
            yield products[..., 0], whole - along @ along.swapaxes(1, 2), whole

    def _scores(self, columns: Carriers, which: np.ndarray) -> _Scores:
        """The SPA takes only the carriers, as if all the variance were theirs."""
        joint, n_rows = self.joint, len(self.joint.response)
        parts = zip(*self._moments(columns, which[:, None]), strict=True)
        u, v, whole = (np.concatenate(values).ravel() for values in parts)
        root = np.sqrt(np.where(v > SPANNED * whole, v, np.nan))
        df = int(joint.df or n_rows) - 1
        _, logs, beta, se = joint.trait.response.tests(u / root, joint.length / root, df)
        z, factors = u / root * np.sqrt(df + 1), np.ones(len(which))
        if tails := self._tails:
            at = np.flatnonzero(np.abs(z) > SMALLEST_Z)
            ends, sample, dosage = columns.largest(which[at], np.arange(len(at)), n_rows)
            weights, offsets = dosage * tails.scales[sample], tails.offsets[sample]
            factors[at] = sparse_tail_factors(ends, weights, z[at], tails.cumulants, offsets)
        at = np.flatnonzero(factors < 1)
        logs[at] = log_p(chi_square_at(logs[at]) * factors[at])
        return _Scores(z, z * np.sqrt(factors), logs, beta, se)

    def _burden(self, columns: Carriers) -> _Scores:
        """As in statistics.tsv, a large effect is fitted again, and beta / se gives the p-value."""
        scores = self._scores(columns, np.arange(len(columns.ends) - 1))
        beta, rows = scores.beta.copy(), np.arange(len(self.joint.response))
        strong, refitter = np.flatnonzero(np.abs(scores.z) > SMALLEST_Z), Refitter(self.joint)
        for j in strong if self.joint.df is None else ():
            dense = Columns(Block(np.bincount(*columns.row(j), len(rows))[None], len(rows)), rows)
            [beta[j]] = refitter.effects(dense, scores.z[[j]], beta[[j]])
        at = strong[((beta != scores.beta) | (scores.corrected != scores.z))[strong]]
        scores.se[at] = np.abs(beta[at]) / np.sqrt(chi_square_at(scores.log_p[at]))
        return scores._replace(beta=beta)

    def _skat(
        self, columns: Carriers, which: np.ndarray, z: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """For sets of one size, a row each."""
        found, first = [], 0
        for _, v, _ in self._moments(columns, which):
            w, own = weights[first : first + len(v)], z[first : first + len(v)]
            v, first = w[:, :, None] * v * w[:, None, :], first + len(v)
            q = np.einsum("sjj,sj->s", v, own**2)
            found.append(log_mixture_tails(q, np.linalg.eigvalsh(v)))
        return np.concatenate(found)

    def test(self, variants: Variants, members: Members) -> Rows:
        if not len((members := members.take(np.isin(members.column, variants.column))).gene):
            return Rows.joined([])
        n_rows, nan = len(self.joint.response), np.nan
        variant = np.searchsorted(variants.column, members.column)
        starts = _starts(members.gene * (members.mask.max() + 1) + members.mask)
        sizes = np.diff(starts, append=len(variant))
        about = members.gene[starts], members.mask[starts], sizes
        burden = self._burden(variants.carriers.largest(variant, starts, n_rows))
        found = [Rows.of(0, *about, burden.beta, burden.se, burden.log_p, nan)]
        columns, owner, column, maf = self._collapsed(variants, variant, sizes)
        distinct, at = np.unique(column, return_inverse=True)
        z, corrected, logs, *_ = (values[at] for values in self._scores(columns, distinct))
        if len(at := np.flatnonzero(~np.isnan(z))):
            column, maf, starts = column[at], maf[at], _starts(owner[at])
            about = tuple(values[owner[at][starts]] for values in about)
            weights, widths = (1 - maf) ** 24, np.diff(starts, append=len(at))
            skat, spread = np.empty(len(starts)), np.add.reduceat(z[at] ** 2, starts) / widths
            for width in np.unique(widths):
                own = starts[widths == width, None] + np.arange(width)
                values = column[own], corrected[at[own]], weights[own]
                skat[widths == width] = self._skat(columns, *values)
            acat = log_cauchy(logs[at], weights**2 * maf * (1 - maf), starts)
            found += [Rows.of(1, *about, nan, nan, skat, spread)]
            found += [Rows.of(2, *about, nan, nan, acat, nan)]
        return _with_omnibus(Rows.joined(found), members)

    def _collapsed(
        self, variants: Variants, variant: np.ndarray, sizes: np.ndarray
    ) -> tuple[Carriers, np.ndarray, np.ndarray, np.ndarray]:
        """The variants, and then a column for each set's ultra-rare ones. For each column of each
        set in turn: the set, the column and its frequency.
        """
        owner, n_rows = np.repeat(np.arange(len(sizes)), sizes), len(self.joint.response)
        ultra = variants.mac[variant] <= ULTRA_RARE + 1e-6
        merged = variants.carriers.largest(variant[ultra], first := _starts(owner[ultra]), n_rows)
        sums = merged.products(np.ones((n_rows, 1)), np.arange(len(first)))[:, 0]
        maf = np.append(variants.maf, np.minimum(sums / (self.ploidy * n_rows), 0.5))
        column = np.append(variant[~ultra], len(variants.maf) + np.arange(len(first)))
        order = np.argsort(owner := np.append(owner[~ultra], owner[ultra][first]), kind="stable")
        return (
            Carriers.joined([variants.carriers, merged]),
            owner[order],
            column[order],
            maf[column[order]],
        )


def _with_omnibus(rows: Rows, members: Members) -> Rows:
    """The Cauchy combination of all a gene's masks and tests."""
    if not len(starts := _starts(rows.gene)):
        return rows
    width, genes = members.column.max() + 1, rows.gene[starts]
    sizes = np.bincount(np.unique(members.gene * width + members.column) // width)[genes]
    logs = log_cauchy(rows.log_p, np.ones(len(rows.gene)), starts)
    return Rows.joined([rows, Rows.of(OMNIBUS, genes, -1, sizes, np.nan, np.nan, logs, np.nan)])
