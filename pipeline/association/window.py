"""A gene's p-value over its whole window, and the q-values of all genes.

Null traits give the distribution of the window's smallest p-value. A beta distribution fitted to
that reaches further into the tail than they do (Ongen et al. 2016).
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ..null.joint import JointFit
from ..screening.products import Standardised

N_DRAWS, FIRST_DRAWS = 1000, 250
IN_DOUBT = 1e-5, 0.2  # p-values for which the first draws are too few
TILE_VALUES = 1 << 21


def log_tails(squares: np.ndarray, df: float) -> np.ndarray:
    """log p of squared partial correlations:  1 - r^2 ~ Beta((df - 1) / 2, 1 / 2)."""
    from scipy.special import betainc

    return np.log(np.maximum(betainc((df - 1) / 2, 0.5, 1 - np.minimum(squares, 1)), 1e-300))


class Smallest(NamedTuple):
    """The null distribution of the smallest p-value: Beta(a, b). Of b independent tests, a is 1."""

    a: float
    b: float

    @classmethod
    def fitted(cls, logs: np.ndarray) -> Self:
        """By maximum likelihood, whose Newton steps are in log a and log b:

        digamma(a) - digamma(a + b) = mean(log p)        and likewise for b and 1 - p
        """
        from scipy.special import digamma, polygamma

        p = np.exp(logs).clip(1e-300, 1 - 1e-12)
        means, shapes = np.array([logs.mean(), np.log1p(-p).mean()]), np.array([1, 1 / p.mean()])
        for _ in range(100):
            gradient = means - digamma(shapes) + digamma(shapes.sum())
            information = np.diag(polygamma(1, shapes)) - polygamma(1, shapes.sum())
            step = np.linalg.solve(information, gradient) / shapes
            shapes = shapes * np.exp(step.clip(-1, 1))
            if np.abs(step).max() < 1e-8:
                return cls(*shapes.tolist())
        raise np.linalg.LinAlgError("the null traits' p-values follow no beta distribution")

    def log_p(self, log_smallest: float) -> float:
        """Far out,  P(p < t) = t^a / (a B(a, b))."""
        from scipy.special import betainc, betaln

        if (p := betainc(self.a, self.b, np.exp(log_smallest))) > 1e-200:
            return float(np.log(p))
        return float(self.a * log_smallest - np.log(self.a) - betaln(self.a, self.b))

    def level(self, rate: float) -> float:
        """The p-value that a null window reaches at this rate."""
        from scipy.special import betaincinv

        return float(betaincinv(self.a, self.b, rate))


def null_scores(joint: JointFit, errors: np.ndarray) -> np.ndarray:
    """P y / sqrt(y'Py), for traits with these independent errors."""
    design, covariance = joint.white[0], joint.covariance
    white = errors @ covariance.vectors.T if covariance.complete else errors
    white = white - (white @ design.T) @ joint.inverse @ design
    white /= np.linalg.norm(white, axis=1, keepdims=True)
    return covariance.unwhiten(white).astype(np.float32)


def largest(
    columns: Standardised, which: np.ndarray, squares: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Each null trait's largest r^2 = (x'Py)^2 / (x'Px y'Py), given x'Px at unit length."""
    best, step = np.zeros(len(scores), np.float32), max(TILE_VALUES // max(scores.shape), 16)
    for first in range(0, len(which), step):
        run = slice(first, first + step)
        values = columns.values(which[run]) / np.sqrt(squares[run, None]).astype(np.float32)
        products = values @ scores.T
        best = np.maximum(best, np.maximum(products.max(axis=0), -products.min(axis=0)))
    return best.astype(float) ** 2


class NormalNull:
    """Normal traits on the covariates alone. Neighbouring genes share them, so each stretch
    between the `edges` of their windows is scored once.
    """

    def __init__(
        self, joint: JointFit, columns: Standardised, edges: Iterable[int], seed: int
    ) -> None:
        noise = np.random.default_rng([seed, 5]).standard_normal((N_DRAWS, len(columns.rows)))
        self.columns, self.edges, self.df = columns, sorted(set(edges)), joint.df or 0
        self.scores, self.left = null_scores(joint, noise), self._left(joint, columns)
        self._best: dict[bytes, np.ndarray] = {}

    @staticmethod
    def _left(joint: JointFit, columns: Standardised) -> np.ndarray:
        return np.maximum(
            1 - np.sum(columns.products(joint.design) ** 2, 0) / len(columns.rows), 1e-4
        )

    def smallest(self, which: np.ndarray) -> Smallest:
        """Of these predictors, ascending."""
        found = []
        for low, high in pairwise(np.searchsorted(which, self.edges)):
            if (key := (own := which[low:high]).tobytes()) not in self._best:
                self._best[key] = largest(self.columns, own, self.left[own], self.scores)
            found.append(self._best[key])
        return Smallest.fitted(log_tails(np.max(found, axis=0), self.df))


def by_permutation(
    joint: JointFit,
    columns: Standardised,
    which: np.ndarray,
    squares: np.ndarray,
    log_smallest: float,
    rng: np.random.Generator,
) -> Smallest:
    """Null traits are the gene's own whitened residuals, permuted (Freedman and Lane 1983)."""
    logs = np.empty(0)
    for size in FIRST_DRAWS, N_DRAWS - FIRST_DRAWS:
        errors = rng.permuted(np.tile(joint.errors, (size, 1)), axis=1)
        best = largest(columns, which, squares, null_scores(joint, errors))
        found = Smallest.fitted(logs := np.append(logs, log_tails(best, joint.df or 0)))
        if not IN_DOUBT[0] < np.exp(found.log_p(log_smallest)) < IN_DOUBT[1]:
            break
    return found


def q_values(p: np.ndarray) -> np.ndarray:
    """Storey's (2002), with the share of null genes averaged over cuts c from 0.5 to 0.9:

    pi0 = (1 + #(p > c)) / (m (1 - c))        q_(i) = min over j >= i of  pi0 m p_(j) / j
    """
    cuts, order = np.linspace(0.5, 0.9, 5), np.argsort(p, kind="stable")
    nulls = min(np.mean((1 + np.sum(p > cuts[:, None], axis=1)) / (1 - cuts)), len(p))
    q = np.empty(len(p))
    q[order] = np.minimum.accumulate((nulls * p[order] / np.arange(1, len(p) + 1))[::-1])[::-1]
    return q
