"""Normal and t tails that every fit needs. Importing scipy.special takes as long as a scan."""

import math
from statistics import NormalDist

import numpy as np

from ..jit.compiled import strict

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


# Of (sinh(s/2) / (s/2))^(-1/2), in powers of s^2. They suffice while s < 0.3.
_SERIES = 1.0, -1 / 48, 1 / 2560, -61 / 7741440, 1261 / 7431782400


@strict
def _log_correlation_tails(values: np.ndarray, rate: float) -> None:
    """Under the null, s = -log(1 - r^2) has the density exp(-rate s) / sqrt(s) times `_SERIES`,
    so its tail is a sum of incomplete gamma functions.
    """
    for i in range(len(values)):
        u = rate * values[i]
        normal = math.log(2.0) + log_upper_tail(math.sqrt(2 * u))
        step = math.exp(-u - normal) * math.sqrt(u / math.pi) / rate
        part, whole, tail, total = 1.0, 1.0, 0.0, 0.0
        for k in range(2 * len(_SERIES) - 1):
            if k % 2 == 0:
                tail, total = tail + _SERIES[k // 2] * part, total + _SERIES[k // 2] * whole
            part, whole = (k + 0.5) / rate * part + step, (k + 0.5) / rate * whole
            step *= values[i]
        values[i] = normal + math.log(tail / total)


def log_correlation_p(r: np.ndarray, df: int) -> np.ndarray:
    """Of the two-sided t test. Where its tail underflows, the leading term is right to 1 / t^2."""
    logs = -np.log1p(-np.minimum(r**2, 1 - 2.0**-53))
    beyond = np.flatnonzero(logs >= (0.3 if df >= 200 else 0))
    s, r = logs[beyond], np.abs(r[beyond])
    _log_correlation_tails(logs, df / 2 - 0.25)
    if len(beyond):
        from scipy.special import betaln, stdtr

        p = 2 * stdtr(df, -r * np.sqrt(df * np.exp(s)))
        with np.errstate(divide="ignore"):
            far = -df / 2 * s - np.log(r * df / 2) - betaln(df / 2, 0.5)
            logs[beyond] = np.where(p < 1e-300, far, np.log(p))
    return logs
