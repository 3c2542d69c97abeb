"""LOCO tests of a chromosome that has fewer variants than there are samples.

Along the whole GRM's eigenvectors, leaving the variants R out is a low-rank change, so no new
decomposition is needed (FaST-LMM; Listgarten et al. 2012). By Woodbury's identity,

    V = D^-1 - a R'R        D = diag 1 / (1 + a values)        S = I - a R D R'

    R V^-1 w = S^-1 R D w        R V^-1 R' = (S^-1 - I) / a        log|V| = log|S| - log|D|

That is evaluated on a grid of ratios a, which grows until it brackets each REML estimate.
"""

from functools import lru_cache

import numpy as np

from ..null.joint import JointFit
from ..null.reml import at_minimum
from ..solvers.lapack import inverse_root

STEP, LOWEST, HIGHEST = 1.5, -17, 17  # the grid is STEP to these powers
FLOAT32_CONDITION = 2e3


class Downdate:
    """`rotated` are the chromosome's part of the GRM's factor, which has these eigenvalues."""

    def __init__(self, rotated: np.ndarray, values: np.ndarray) -> None:
        self.rotated, self.values = rotated, values
        self._factor = lru_cache(8)(self._factorise)  # traits share them

    def _factorise(self, ratio: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """S^-1/2, D^1/2 and the diagonal of R V^-1 R'."""
        kind = np.float32 if ratio * self.values[0] < FLOAT32_CONDITION else np.float64
        shrinkage = (1 + ratio * self.values) ** -0.5
        white = self.rotated * shrinkage.astype(kind)
        inner = white @ white.T
        root = inverse_root(np.eye(len(inner), dtype=kind) - ratio * inner)
        if ratio * inner.diagonal().min() > 1e-3:
            return root, shrinkage, (np.einsum("ij,ij->j", root, root, dtype=float) - 1) / ratio
        more = root @ inner  # the same, with no cancellation
        return root, shrinkage, inner.diagonal() + ratio * np.einsum("ij,ij->j", more, more)

    def _at(self, joint: JointFit, coordinates: np.ndarray, ratio: float) -> list[np.ndarray]:
        """Each variant's restricted deviance, score, and what turns that into an effect."""
        root, shrinkage, squares = self._factor(ratio)
        white = coordinates * shrinkage
        lengths = np.linalg.norm(white, axis=1)
        half = root @ (self.rotated @ (white * shrinkage / lengths[:, None]).T.astype(root.dtype))
        cross, half = (root.T @ half) * lengths, half * lengths
        gram = white @ white.T + ratio * half.T @ half
        lower = np.linalg.cholesky(gram + np.diag(np.append(joint.ridge, 1e-12 * gram[-1, -1])))
        *terms, cov = np.linalg.solve(lower, cross.T)
        left, rss = np.maximum(squares - np.square(terms).sum(axis=0), 1e-30), lower[-1, -1] ** 2
        base = 2 * np.log(lower.diagonal()[:-1]).sum() - 2 * np.log(shrinkage).sum()
        base -= 2 * np.log(root.diagonal()).sum(dtype=float)
        scores, units = cov / np.sqrt(left), np.sqrt(rss / left)
        rest = np.log(left) + ((joint.df or 0) - 1) * np.log(np.maximum(1 - scores**2, 1e-16) * rss)
        return [base + rest, scores, units]

    def scores(self, joint: JointFit, coordinates: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `RatioGrid.scores`, from the fit with the whole GRM and its `Reml.coordinates`."""
        ratio = np.clip(joint.covariance.ratio, STEP ** (LOWEST + 1), STEP ** (HIGHEST - 1))
        low = high = round(np.log(ratio) / np.log(STEP))
        grid = [self._at(joint, coordinates, STEP**low)]
        while True:
            deviances, scores, units = np.transpose(grid, (1, 2, 0))
            best = deviances.argmin(axis=1)[units.max(axis=1) < 1e3 * np.median(units)]
            if low > LOWEST and (np.any(best == 0) or (high == HIGHEST and len(grid) < 3)):
                grid.insert(0, self._at(joint, coordinates, STEP ** (low := low - 1)))
            elif high < HIGHEST and (np.any(best == len(grid) - 1) or len(grid) < 3):
                grid.append(self._at(joint, coordinates, STEP ** (high := high + 1)))
            else:
                return at_minimum(deviances, scores, units)
