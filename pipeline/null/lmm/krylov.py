"""Solving with V = I + ratio K from products with K alone.

One subspace serves every right-hand side and every ratio. Each pass adds the residuals of the
solves that have not converged, so it is a block Krylov space, with K's Ritz vectors standing in for
its eigenvectors. Random probes ride along until they have given K's spectrum, for the traces:

    tr f(K) = E z'f(K)z        z: random signs (Hutchinson 1989; Ubaru, Chen and Saad 2017)
"""

from collections.abc import Callable, Sequence

import numpy as np
from xxhash import xxh3_128_digest

from ...engine.plan import Plan
from ...errors import SisnetError
from ...screening.kernels.layout import PANEL
from ..reml import Covariance, Spectrum

# Relative residuals. The error of a quadratic form is about their square.
RESPONSE_TOLERANCE, TERM_TOLERANCE, PROBE_TOLERANCE = 3e-3, 5e-2, 4e-2
RATIO_TOLERANCE = 2e-2  # of a response whose ratio alone is wanted
LEAST_RATIO = 0.1  # solves are accurate up to at least this, so that zero is a considered estimate
LEEWAY = 1.05  # a solve is taken to hold until the ratio has grown by this factor
MAX_PASSES = 150
MAX_VALUES = 1 << 25  # of the basis, before it is cut back to what the solves need
KEPT_DIRECTIONS = 48
Estimator = Callable[[np.ndarray, np.ndarray, Spectrum], float]  # coordinates, values -> ratio


class Subspace:
    """For W^1/2 K W^1/2. `times` multiplies rows by K."""

    def __init__(
        self,
        times: Callable[[np.ndarray], Plan[np.ndarray]],
        n_rows: int,
        sqrt_weights: np.ndarray | None,
        seed: int,
        spectrum: Spectrum | None = None,
    ) -> None:
        self.times, self.sqrt_weights, self.seed, self.spectrum = (
            times,
            sqrt_weights,
            seed,
            spectrum,
        )
        self.basis = self.products = np.empty((0, n_rows), np.float32)
        self.projected, self.n_passes = np.empty((0, 0)), 0  # K on the basis
        # Until the basis changes: K's eigenvectors on it, and those over the samples; and for
        # each vector that is solved, its coordinates and the ratio up to which it is.
        self._eigen: tuple[np.ndarray, np.ndarray] | None = None
        self._ritz: np.ndarray | None = None
        self._solved: dict[bytes, tuple[np.ndarray, float]] = {}

    def covering(self, vectors: np.ndarray, estimate: Estimator) -> Plan[Covariance]:
        """V^-1, accurate for these vectors at the estimated ratio. The last is the response."""
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        keys = [xxh3_128_digest(row.astype(np.float32)) for row in vectors / lengths]
        if known := self._known(keys, lengths, estimate):
            return known
        return (yield from self.solve([(vectors, estimate)], RESPONSE_TOLERANCE))[0]

    def solve(
        self, requests: Sequence[tuple[np.ndarray, Estimator]], tolerance: float
    ) -> Plan[list[Covariance]]:
        """As `covering`, for several traits on these samples. Equal vectors are solved once."""
        lengths = [np.linalg.norm(vectors, axis=1, keepdims=True) for vectors, _ in requests]
        units = [(r[0] / own).astype(np.float32) for r, own in zip(requests, lengths, strict=True)]
        distinct = {xxh3_128_digest(row): row for own in units for row in own}
        keys, size = list(distinct), len(distinct)
        places = [[keys.index(xxh3_128_digest(row)) for row in own] for own in units]
        targets = np.vstack([*distinct.values(), self._probes()], dtype=np.float32)
        tolerances = np.where(np.arange(len(targets)) < size, TERM_TOLERANCE, PROBE_TOLERANCE)
        tolerances[[at[-1] for at in places]] = tolerance
        new = self._orthonormal(targets, 1e-4)
        for _ in range(MAX_PASSES):
            yield from self._extend(new)
            values, rotation = self._eigen = self._eigen or np.linalg.eigh(-self.projected)
            values, coordinates = (-values).clip(0), (targets @ self.basis.T) @ rotation
            spectrum = self.spectrum or self._spectrum(values, rotation, coordinates[size:])
            ratios, reach = [], np.full((len(targets), 1), LEAST_RATIO)
            for (_, estimate), at, own in zip(requests, places, lengths, strict=True):
                ratios.append(estimate(coordinates[at] * own, values, spectrum))
                reach[at] = np.maximum(reach[at], ratios[-1])
            reach[size:] = reach.max()
            shrinkage = 1 / (1 + reach * values)
            solved = ((coordinates * shrinkage) @ rotation.T).astype(np.float32)
            left = targets - solved @ self.basis - (reach.astype("f4") * solved) @ self.products
            excess = np.linalg.norm(left, axis=1) / tolerances
            if excess.max() <= 1:
                break
            if self.basis.size > MAX_VALUES and len(values) > 4 * len(targets) + KEPT_DIRECTIONS:
                self._cut_back(rotation, coordinates, shrinkage)
            wanted = np.count_nonzero(excess > 1)
            wanted += -wanted % PANEL * (tolerance <= RESPONSE_TOLERANCE)  # they cost as much
            new = self._orthonormal(left[np.argsort(-excess, kind="stable")[:wanted]], 1e-3)
        else:
            raise SisnetError(
                f"the mixed model did not converge in {MAX_PASSES} passes. The trait may be almost "
                "wholly genetic, or the samples duplicated."
            )
        if self._ritz is None:
            self._ritz = rotation.T.astype(np.float32) @ self.basis
        self.spectrum = spectrum
        if tolerance <= RESPONSE_TOLERANCE:
            found = zip(keys, coordinates, LEEWAY * reach[:, 0], strict=False)
            self._solved = self._solved | {key: (own, most) for key, own, most in found}
        return [Covariance(self.sqrt_weights, self._ritz, values, r, spectrum) for r in ratios]

    def _known(
        self, keys: list[bytes], lengths: np.ndarray, estimate: Estimator
    ) -> Covariance | None:
        """Dropping a pick leaves vectors that are solved already, at nearly the same ratio."""
        if not (self.spectrum and self._eigen and self._solved.keys() >= set(keys)):
            return None
        coordinates, reaches = zip(*(self._solved[key] for key in keys), strict=True)
        values = (-self._eigen[0]).clip(0)
        ratio = estimate(np.array(coordinates) * lengths, values, self.spectrum)
        if ratio > min(reaches) or self._ritz is None:
            return None
        return Covariance(self.sqrt_weights, self._ritz, values, ratio, self.spectrum)

    def _changed(self, projected: np.ndarray) -> None:
        self.projected, self._eigen, self._ritz, self._solved = projected, None, None, {}

    def _probes(self) -> np.ndarray:
        """More for fewer samples, where each is noisier and cheaper."""
        n_rows = self.basis.shape[1]
        size = 0 if self.spectrum else int(np.clip(150_000 // n_rows, 7, 56))
        signs = np.random.default_rng([self.seed, 1]).integers(0, 2, (size, n_rows))
        return (2 * signs - 1) / np.sqrt(n_rows)

    def _orthonormal(self, vectors: np.ndarray, least: float) -> np.ndarray:
        """What the vectors add to the basis, without directions that are nearly in it."""
        vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)
        for floor in (least, 0.1):
            vectors = (vectors - (vectors @ self.basis.T) @ self.basis).astype(float)
            values, rotation = np.linalg.eigh(vectors @ vectors.T)
            kept = values > floor**2
            vectors = ((rotation[:, kept] / np.sqrt(values[kept])).T @ vectors).astype(np.float32)
        return vectors

    def _extend(self, new: np.ndarray) -> Plan[None]:
        if len(new):
            sqrt_weights = 1.0 if self.sqrt_weights is None else self.sqrt_weights
            products = (yield from self.times(new * sqrt_weights)) * sqrt_weights
            self.basis = np.vstack([self.basis, new])
            self.products = np.vstack([self.products, products], dtype=np.float32)
            old, edge = len(self.projected), self.products[-len(new) :] @ self.basis.T
            self._changed(np.block([[self.projected, edge[:, :old].T], [edge.astype(float)]]))
            self.n_passes += 1

    def _cut_back(
        self, rotation: np.ndarray, coordinates: np.ndarray, shrinkage: np.ndarray
    ) -> None:
        """To the leading directions, the right-hand sides, their solves and those solved again."""
        kept = [
            np.eye(KEPT_DIRECTIONS, len(rotation)),
            *(coordinates * shrinkage**k for k in range(3)),
        ]
        mixing = (rotation @ np.linalg.qr(np.vstack(kept).T)[0]).T.astype(np.float32)
        self.basis, self.products = mixing @ self.basis, mixing @ self.products
        self._changed(mixing @ self.projected @ mixing.T)

    def _spectrum(self, values: np.ndarray, rotation: np.ndarray, probes: np.ndarray) -> Spectrum:
        """The probes' quadrature, less the noise that is known to be noise.

        A large eigenvalue that has converged counts once. The other masses are tilted so that they
        sum to n and give K's known trace, which leaves only the curvature of a function to chance.
        """
        n_rows = self.basis.shape[1]
        mass = n_rows * np.mean(probes**2, axis=0)
        trace = (
            n_rows if self.sqrt_weights is None else float(self.sqrt_weights @ self.sqrt_weights)
        )
        squares = np.sum(rotation * ((self.products @ self.products.T) @ rotation), axis=0)
        known = (squares < 1.001 * values**2) & (values > 4 * trace / n_rows) & (mass < 4)
        rest, nodes = mass[~known], values[~known]
        rest *= (n_rows - known.sum()) / rest.sum()
        centred = nodes - rest @ nodes / rest.sum()
        if (
            self.sqrt_weights is None
        ):  # with weights, the trace needs K's diagonal, which is not known
            gap = trace - values[known].sum() - rest @ nodes
            rest *= np.clip(1 + gap * centred / max(rest @ centred**2, 1e-12), 0, 3)
        mass[known], mass[~known] = 1, rest
        return Spectrum(values, mass)
