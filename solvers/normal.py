"""Normal and t tails that every fit needs. Importing scipy.special takes as long as a scan."""

import math
from statistics import NormalDist

import numpy as np

from .compiled import strict

Z_975 = NormalDist().inv_cdf(0.975)


@strict
def log_upper_tail(z: float) -> float:
    if z < 0:
        return math.log1p(-math.erfc(-z / math.sqrt(2.0)) / 2)
    if not z > 35:
        return math.log(math.erfc(z / math.sqrt(2.0)) / 2)
    u = 1 / (z * z)  # erfc is about to underflow, and the asymptotic series is exact
    series = u * (-1 + u * (3 + u * (-15 + u * (105 - u * 945))))
    return -z * z / 2 - math.log(z * math.sqrt(2 * math.pi)) + math.log1p(series)


@strict
def _log_upper_tails(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = log_upper_tail(values[i])


def log_cdf(z: np.ndarray | float) -> np.ndarray:
    values = np.array(np.negative(z), float, order="C")
    _log_upper_tails(values.reshape(-1))
    return values[()]


@strict
def _upper_quantiles(values: np.ndarray) -> None:
    for i in range(len(values)):
        z = math.sqrt(-2 * (values[i] + math.log(2.0)))
        for _ in range(7 if z < np.inf else 0):  # Newton's method
            tail = log_upper_tail(z)
            over_density = math.exp(tail + z * z / 2) * math.sqrt(2 * math.pi) if z < 1e3 else 1 / z
            z += (tail - values[i]) * over_density
        values[i] = z


def upper_quantile(logs: np.ndarray | float) -> np.ndarray:
    """The z at which the upper tail has this log, which is at most log(1/2)."""
    values = np.array(logs, float, order="C")
    _upper_quantiles(values.reshape(-1))
    return values[()]


def t_975(df: float) -> float:
    """The 97.5% point of Student's t. From 100 degrees of freedom, by its series in 1 / df."""
    if df < 100:
        from scipy.special import stdtrit

        return float(stdtrit(df, 0.975))
    polynomials = [1, 1], [5, 16, 3], [3, 19, 17, -15], [79, 776, 1482, -1920, -945]
    terms = zip(polynomials, (4 * df, 96 * df**2, 384 * df**3, 92160.0 * df**4), strict=True)
    return float(Z_975 * (1 + sum(np.polyval(p, Z_975**2) / divisor for p, divisor in terms)))
