"""The covariance  V = I + ratio K  of a weighted linear mixed model, and its ratio by REML."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

# From ratio / (1 + ratio) to the values that a likelihood ratio tries: close where it matters.
_STEPS = (-0.04, -0.02, -0.01, *0.005 * np.arange(1, 15) ** 2)


class Spectrum(NamedTuple):
    """K's eigenvalues as nodes with masses, which sum to n: all that a trace needs."""

    nodes: np.ndarray
    mass: np.ndarray


@dataclass(frozen=True)
class Covariance:
    """V^-1, for vectors that are first multiplied by `sqrt_weights` of the samples' weights.

    It is 1 / (1 + ratio value) along each of the orthonormal `vectors`, and `rest` across them.
    With no vectors it is plain weighted least squares. Under a link, a full set may be any M with
    M'M = V^-1, with values of zero.
    """

    sqrt_weights: np.ndarray | None = None
    vectors: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    values: np.ndarray = field(default_factory=lambda: np.empty(0))  # falling
    ratio: float = 0.0
    spectrum: Spectrum | None = None
    estimated: bool = True  # whether the ratio is that of this very fit
    measured_rest: float | None = None

    @property
    def complete(self) -> bool:
        return 0 < len(self.vectors) == self.vectors.shape[1]

    @cached_property
    def rest(self) -> float:
        """What makes x'V^-1 x right on average, over the predictors that K was made of."""
        if self.measured_rest is not None:
            return self.measured_rest
        if self.spectrum is None:
            return 1.0
        (nodes, mass), values = self.spectrum, self.values
        energy = mass @ nodes - values.sum()
        kept = mass @ (nodes / (1 + self.ratio * nodes)) - values @ (1 / (1 + self.ratio * values))
        least = 1 / (1 + self.ratio * nodes.max())
        return float(np.clip(kept / energy, least, 1)) if energy > 1e-6 * mass @ nodes else 1.0

    @property
    def shrinkage(self) -> np.ndarray:
        return 1 / np.sqrt(1 + self.ratio * self.values)

    def calibrated(self, earlier: Self, rows: np.ndarray) -> Self:
        """For predictors that K was not made of, which V^-1 shrinks less. `rows` are some that this
        has solved and `earlier` had not. Over them (as in Svishcheva et al. 2012):

            rest = sum(x'V^-1 x - its part along the vectors) / sum(x'x across the vectors)
        """
        weighted = earlier.weighted(rows)
        along = np.sum((weighted @ earlier.vectors.T) ** 2, axis=0)
        across = np.sum(weighted**2) - along.sum()
        if across < 1e-3 * along.sum():
            return self
        left = np.sum(self.whiten(rows) ** 2) - along @ (1 / (1 + self.ratio * earlier.values))
        least = 1 / (1 + self.ratio * self.values.max())
        return replace(self, measured_rest=float(np.clip(left / across, least, 1)))

    def leading(self, most: int) -> Self:
        """An approximation by a few directions, each of which V^-1 shrinks more than the rest."""
        few = replace(self, vectors=self.vectors[:most], values=self.values[:most])
        size = int(np.sum(few.shrinkage**2 < few.rest)) if len(few.values) else 0
        return replace(self, vectors=self.vectors[:size].astype(float), values=self.values[:size])

    def weighted(self, rows: np.ndarray) -> np.ndarray:
        """Each row times the roots of the weights, in its own precision."""
        return rows if self.sqrt_weights is None else rows * self.sqrt_weights.astype(rows.dtype)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """M x for each row, where M'M = V^-1."""
        rows = rows if self.sqrt_weights is None else rows * self.sqrt_weights
        return (rows @ self.vectors.T) * self.shrinkage if self.complete else self._shrink(rows)

    def unwhiten(self, rows: np.ndarray) -> np.ndarray:
        """M'x for each row."""
        rows = (rows * self.shrinkage) @ self.vectors if self.complete else self._shrink(rows)
        return rows if self.sqrt_weights is None else rows * self.sqrt_weights

    def by_sample(self, whitened: np.ndarray) -> np.ndarray:
        """Whitened rows as V^-1/2 x, so that an outlying sample stays in its own place."""
        return whitened @ self.vectors if self.complete else whitened

    def _shrink(self, rows: np.ndarray) -> np.ndarray:
        root, kind = np.sqrt(self.rest), self.vectors.dtype
        if not len(self.vectors):
            return rows if root == 1 else root * rows
        # A trait's units may lie outside single precision's range.
        largest = np.maximum(rows.max(axis=-1, keepdims=True), -rows.min(axis=-1, keepdims=True))
        units = np.ldexp(1.0, np.frexp(largest)[1])
        scaled = np.divide(rows, units, out=np.empty(rows.shape, kind), casting="same_kind")
        along = scaled @ self.vectors.T * ((self.shrinkage - root) / root).astype(kind)
        out = units * np.matmul(along, self.vectors, out=scaled)
        out += rows
        return np.multiply(out, root, out=out)


class Reml(NamedTuple):
    """`coordinates` are the terms and then the response, along eigenvectors with these `values`."""

    coordinates: np.ndarray
    values: np.ndarray
    spectrum: Spectrum
    ridge: np.ndarray  # the prior precision of each term
    df: float | None  # None if the error variance is 1

    def deviance(self, ratio: float) -> float:
        """Minus twice the restricted log-likelihood (Patterson and Thompson 1971), less a constant:

        log|V| + log|X'V^-1 X| + df log(y'Py)        or + y'Py, if the error variance is 1

        Here and below, `ridge` is added to the diagonal of X'V^-1 X. It is negligible, except as
        the prior that keeps effects finite under a link.
        """
        scaled = self.coordinates / np.sqrt(1 + ratio * self.values)
        gram = scaled @ scaled.T
        gram[np.diag_indices(len(gram))] += np.append(self.ridge, 1e-12 * gram[-1, -1])
        *pivots, rss = np.linalg.cholesky(gram).diagonal() ** 2
        total = self.spectrum.mass @ np.log1p(ratio * self.spectrum.nodes) + np.log(pivots).sum()
        return float(total + (rss if self.df is None else self.df * np.log(rss)))

    def best(self, largest: float) -> float:
        """By ever finer grids in ratio / (1 + ratio), since there may be several minima."""
        low, high, size = 0.0, largest / (1 + largest), 17
        for _ in range(10):
            shares = np.linspace(low, high, size)
            at = int(np.argmin([self.deviance(h / (1 - h)) for h in shares]))
            low, high, size = shares[max(at - 1, 0)], shares[min(at + 1, size - 1)], 7
        return float(shares[at] / (1 - shares[at]))

    def likelihood_ratio_shares(self, ratio: float, n_tested: int) -> np.ndarray:
        """For each of the last terms: its likelihood ratio statistic, over that at this ratio.

            min D_0 - min D_1        D_i = log|V| + log|T'V^-1 T| + df log(y'P_i y)

        with the minima over the ratio, and T the other terms (Welham and Thompson 1997).
        """
        shares = (1 - 1 / (1 + ratio)) + np.array(_STEPS)
        ratios = np.append(ratio, 1 / (1 - np.unique(shares.clip(0, 0.995))) - 1)
        without, within = np.empty((2, len(ratios), n_tested))
        for i, one in enumerate(ratios):
            scaled = self.coordinates / np.sqrt(1 + one * self.values)
            gram = scaled @ scaled.T
            inverse = np.linalg.inv(terms := gram[:-1, :-1] + np.diag(self.ridge))
            coef, variances = inverse @ gram[-1, :-1], inverse.diagonal()[-n_tested:]
            rss = max(gram[-1, -1] - coef @ gram[-1, :-1], 1e-12 * gram[-1, -1])
            rest = self.spectrum.mass @ np.log1p(one * self.spectrum.nodes)
            rest += np.linalg.slogdet(terms)[1] + np.log(variances)
            for out, total in (within, rss), (without, rss + coef[-n_tested:] ** 2 / variances):
                out[i] = rest + (total if self.df is None else self.df * np.log(total))
        free, held = without.min(axis=0) - within.min(axis=0), without[0] - within[0]
        return (free / np.maximum(held, 1e-12)).clip(0, 1)

    def standard_error(self, ratio: float) -> float:
        """Of the ratio, from the expected information, which stays positive at the bounds:

        (tr(PKPK) - tr(PK)^2 / df) / 2        (Searle, Casella and McCulloch 1992)
        """
        weights = 1 / (1 + ratio * self.values)
        terms, slope = self.coordinates[:-1] * np.sqrt(weights), self.values * weights
        gram = terms @ terms.T + np.diag(self.ridge)
        once, twice = (np.linalg.solve(gram, (terms * slope**k) @ terms.T) for k in (1, 2))
        nodes, mass = self.spectrum
        every = nodes / (1 + ratio * nodes)
        information = mass @ every**2 - 2 * np.trace(twice) + np.sum(once * once.T)
        if self.df is not None:
            information -= (mass @ every - np.trace(once)) ** 2 / self.df
        return float(np.sqrt(2 / max(information, 1e-12)))


class RatioGrid:
    """Each predictor's partial correlation at its own REML ratio, from a complete covariance:

        x'Py / sqrt(x'Px y'Py)        (GEMMA's Wald test; Zhou and Stephens 2012)

    Every predictor is scored at each ratio of a grid, by two matrix products.
    """

    def __init__(self, covariance: Covariance, coordinates: np.ndarray, df: float) -> None:
        """`coordinates` are as in `Reml`."""
        ratios = np.clip(covariance.ratio, 0.02, 1e3) * np.exp(np.linspace(-5, 3, 65))
        self.df, self.weights = df, 1 / (1 + ratios[:, None] * covariance.values)
        sqrt_weights = np.sqrt(self.weights)[:, :, None]
        basis, triangle = np.linalg.qr(sqrt_weights * coordinates.T)
        pivots = triangle.diagonal(axis1=1, axis2=2)
        probes = sqrt_weights * basis * np.sign(pivots)[:, None]
        self.probes = probes.swapaxes(0, 1).reshape(len(covariance.values), -1)
        self.lengths = np.abs(pivots[:, -1])
        self.base = np.log(pivots[:, :-1] ** 2).sum(axis=1) - np.log(self.weights).sum(axis=1)

    def scores(self, rotated: np.ndarray) -> tuple[np.ndarray, ...]:
        """From predictors' coordinates: the correlations, and what turns each into an effect."""
        products = (rotated @ self.probes).reshape(len(rotated), len(self.base), -1)
        left = rotated**2 @ self.weights.T - np.sum(products[:, :, :-1] ** 2, axis=2)
        scores, units = products[:, :, -1] / np.sqrt(left), self.lengths / np.sqrt(left)
        rss = self.lengths**2 * np.maximum(1 - scores**2, 1e-16)
        deviances = self.base + np.log(left) + (self.df - 1) * np.log(rss)
        return at_minimum(deviances, scores, units)


def at_minimum(deviances: np.ndarray, *tables: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row of the tables, where the parabola through its best three deviances is lowest."""
    at = deviances.argmin(axis=1).clip(1, deviances.shape[1] - 2)[:, None] + [-1, 0, 1]
    low, middle, high = np.take_along_axis(deviances, at, 1).T
    shift = ((low - high) / np.maximum(2 * (low - 2 * middle + high), 1e-300)).clip(-1, 1)
    mix = np.array([shift * (shift - 1) / 2, 1 - shift**2, shift * (shift + 1) / 2]).T
    return tuple(np.sum(mix * np.take_along_axis(table, at, 1), 1) for table in tables)
