"""The null distributions of the gene tests, as logs, however far in the tail."""

import math

import numpy as np

from ..solvers.jit.compiled import strict

STEP, SLOPE = 0.2, 0.5  # along the path of integration, and its lean to the right
LARGEST_P = 0.999  # in a Cauchy combination, where a p of 1 would outweigh any other


def log_mixture_tails(q: np.ndarray, values: np.ndarray) -> np.ndarray:
    """log P(sum(value chi2_1) > q), for each row of `values`:

        K(t) = -sum(log(1 - 2 value t)) / 2
        P = integral of exp(K(t) - t q) / t,  over 2 pi i,  up any path that has 0 on its left

    The path is a hyperbola through the integrand's saddlepoint, along which nothing cancels and the
    trapezoid rule converges geometrically (Rice 1980). So the error is relative, where that of
    Davies's method is absolute. Below the mean the path has 0 on its right, and gives P - 1.
    """
    largest, out = values.max(axis=1), np.empty(len(q))
    _mixture_tails(q / largest, values.clip(0) / largest[:, None], out)
    return out


@strict
def _saddlepoint(q: float, values: np.ndarray, upper: bool) -> tuple[float, float]:
    """Of h(t) = K(t) - t q - log|t|, with h'' there. The largest value is 1."""
    low, high = (0.0, 0.5) if upper else (-(len(values) / 2 + 1) / q, 0.0)
    t = second = (low + high) / 2
    for _ in range(200):  # Newton's method, kept inside a bracket
        first, second = -q - 1 / t, 1 / (t * t)
        for value in values:
            term = value / (1 - 2 * value * t)
            first, second = first + term, second + 2 * term * term
        if first * first < 1e-4 * second:
            break
        low, high = (t, high) if first < 0 else (low, t)
        t = t - first / second if low < t - first / second < high else (low + high) / 2
    return t, second


@strict
def _mixture_tails(q: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(q)):
        own, level = values[j], q[j] + 1e-30
        upper = level > own.sum()
        centre, curvature = _saddlepoint(level, own, upper)
        width, peak, total = curvature**-0.5, -centre * level, 0.0
        for value in own:
            peak -= math.log1p(-2 * value * centre) / 2
        for node in range(400):
            cosh, sinh = math.cosh(node * STEP), math.sinh(node * STEP)
            x, y = width * SLOPE * (cosh - 1), width * sinh  # t - centre
            size, angle = -x * level, -y * level
            for value in own:
                rate = 2 * value / (1 - 2 * value * centre)
                size -= math.log((1 - rate * x) ** 2 + (rate * y) ** 2) / 4
                angle += math.atan2(rate * y, 1 - rate * x) / 2
            ratio = width * complex(SLOPE * sinh, cosh) * complex(centre + x, -y)  # t' / t
            weight = math.exp(size) / ((centre + x) ** 2 + y * y) * (1 if node else 0.5)
            total += weight * (ratio.real * math.sin(angle) + ratio.imag * math.cos(angle))
            if weight * (abs(ratio.real) + abs(ratio.imag)) < 1e-6 * abs(total):
                break
        total *= STEP / math.pi
        out[j] = peak + math.log(total) if upper else math.log1p(total * math.exp(peak))


def log_cauchy(logs: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The Cauchy combination (Liu and Xie 2020) of each run of log p-values from its start:

    T = sum(w cot(pi p)) / sum(w)        p = arccot(T) / pi
    """
    logs = np.minimum(logs, math.log(LARGEST_P))
    shift = np.maximum(-100 - np.minimum.reduceat(logs, starts), 0)  # there, cot(pi p) = 1 / (pi p)
    shifted = np.minimum(logs + np.repeat(shift, np.diff(starts, append=len(logs))), -1e-3)
    total = np.add.reduceat(weights / np.tan(np.pi * np.exp(shifted)), starts)
    return np.log(np.arctan2(np.add.reduceat(weights, starts), total) / np.pi) - shift
