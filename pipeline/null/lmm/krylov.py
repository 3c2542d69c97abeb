"""Solving with V = I + ratio K from products with K alone.

One subspace serves every right-hand side and every ratio. Each pass adds the residuals of the
solves that have not converged, so it is a block Krylov space, with K's Ritz vectors standing in for
its eigenvectors. Random probes ride along until they have given K's spectrum, for the traces:

    tr f(K) = E z'f(K)z        z: random signs (Hutchinson 1989; Ubaru, Chen and Saad 2017)
"""

from collections.abc import Callable

import numpy as np
from xxhash import xxh3_128_digest

from ...engine.plan import Plan
from ...errors import SisnetError
from ...screening.kernels.layout import PANEL
from ..reml import Covariance, Spectrum

# Relative residuals. The error of a quadratic form is about their square.
RESPONSE_TOLERANCE, TERM_TOLERANCE, PROBE_TOLERANCE = 3e-3, 5e-2, 4e-2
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
        lengths, size = np.linalg.norm(vectors, axis=1, keepdims=True), len(vectors)
        targets = np.vstack([vectors / lengths, self._probes(size)]).astype(np.float32)
        tolerances = np.full(len(targets), PROBE_TOLERANCE)
        tolerances[: size - 1], tolerances[size - 1] = TERM_TOLERANCE, RESPONSE_TOLERANCE
        keys = [xxh3_128_digest(row.tobytes()) for row in targets]
        if known := self._known(keys, lengths, estimate):
            return known
        new = self._orthonormal(targets, 1e-4)
        for _ in range(MAX_PASSES):
            yield from self._extend(new)
            values, rotation = self._eigen = self._eigen or np.linalg.eigh(-self.projected)
            values, coordinates = (-values).clip(0), (targets @ self.basis.T) @ rotation
            spectrum = self.spectrum or self._spectrum(values, rotation, coordinates[size:])
            ratio = estimate(coordinates[:size] * lengths, values, spectrum)
            shrinkage = 1 / (1 + max(ratio, LEAST_RATIO) * values)
            solved = ((coordinates * shrinkage) @ rotation.T).astype(np.float32)
            left = targets - solved @ self.basis - max(ratio, LEAST_RATIO) * solved @ self.products
            excess = np.linalg.norm(left, axis=1) / tolerances
            if excess.max() <= 1:
                if self._ritz is None:
                    self._ritz = rotation.T.astype(np.float32) @ self.basis
                self.spectrum, reach = spectrum, LEEWAY * max(ratio, LEAST_RATIO)
                self._solved |= {k: (c, reach) for k, c in zip(keys, coordinates, strict=True)}
                return Covariance(self.sqrt_weights, self._ritz, values, ratio, spectrum)
            if self.basis.size > MAX_VALUES and len(values) > 4 * len(targets) + KEPT_DIRECTIONS:
                self._cut_back(rotation, coordinates, shrinkage)
            wanted = -(-np.count_nonzero(excess > 1) // PANEL) * PANEL  # a part panel costs as much
            new = self._orthonormal(left[np.argsort(-excess, kind="stable")[:wanted]], 1e-3)
        raise SisnetError(
            f"the mixed model did not converge in {MAX_PASSES} passes. The trait may be almost "
            "wholly genetic, or the samples duplicated."
        )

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

    def _probes(self, n_others: int) -> np.ndarray:
        """More for fewer samples, where each is noisier and cheaper; and enough to fill a panel."""
        n_rows = self.basis.shape[1]
        wanted = int(np.clip(200_000 // n_rows, 8, 56))
        size = 0 if self.spectrum else wanted + -(wanted + n_others) % PANEL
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
