"""What a pass over the data is asked, and the arithmetic that turns products into scores."""

from dataclasses import dataclass

import numpy as np

COLLINEAR = 1e-9  # share of a predictor's variance left by the basis, below which it is spanned


def d_n(n_samples: int) -> int:
    """floor(5.5 n^(2/3)), in integers: floats give 549 at n = 1000."""
    size = int(5.5 * n_samples ** (2 / 3)) + 2
    while 8 * size**3 > 1331 * n_samples**2:
        size -= 1
    return size


@dataclass(frozen=True)
class Query:
    """Rank the predictors x, centred and mean-imputed over `rows`, by the size of

        x . target / sqrt(sum(weights x^2) - |basis x|^2)

    With no weights, an orthonormal basis and a unit target orthogonal to it, that is the partial
    correlation. With a logistic model's weights it is the score statistic over sqrt(n). A fold, a
    subsample and a trait with missing values are all just other `rows`, so they share a pass.
    """

    rows: np.ndarray  # (n,) ascending sample indices
    target: np.ndarray  # (n,)
    basis: np.ndarray  # (k, n)
    size: int  # distinct predictors wanted
    weights: np.ndarray | None = None  # (n,)
    maf: float = 0.0
    max_missing: float = 1.0
    overview: bool = False  # also summarise every predictor's score, for plots


class NotDosagesError(ValueError):
    """An allele-frequency filter met values outside 0 to 2."""


def combine(
    numerator: np.ndarray, squares: np.ndarray | float, projections: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scores, NaN where the basis spans the predictor, and the share of its variance left."""
    left = squares - np.einsum("km,km->m", projections, projections)
    with np.errstate(invalid="ignore", divide="ignore"):
        share = left / squares
        return np.where(share > COLLINEAR, numerator / np.sqrt(left), np.nan), share
