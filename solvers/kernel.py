"""The compiled path of  b'Gb/2 - c'b + l2 |b|^2 / 2 + sum(threshold_j |b_j|).

Greedy coordinate descent brings variables in. With the signs fixed the objective is quadratic, so
one Newton step finishes the active set, which coordinate descent alone does slowly on correlated
columns. Both moves lower the objective. `gradient` is c - Gb throughout.
"""

import numpy as np

from .cholesky import append, dot, remove, solve_in_place, subtract_scaled
from .jit.compiled import compiled

DEPENDENT = 1e-8  # a smaller pivot starts the jitter, which grows until it outweighs rounding
MIN_JITTER, MAX_JITTER = 1e-13, 1e-10  # a G that needs more is indefinite
LARGE_START = 400


@compiled
def kkt_violation(
    gradient: np.ndarray, coef: np.ndarray, l2: float, thresholds: np.ndarray, units: np.ndarray
) -> float:
    """The largest distance from zero to the subdifferential, each coordinate times its unit."""
    worst = 0.0
    for j in range(len(coef)):
        if coef[j] == 0:
            gap = abs(gradient[j]) - thresholds[j]
        else:
            gap = abs(gradient[j] - l2 * coef[j] - np.copysign(thresholds[j], coef[j]))
        if gap * units[j] > worst:
            worst = gap * units[j]
    return worst


@compiled
def _refresh(gram: np.ndarray, cov: np.ndarray, coef: np.ndarray, gradient: np.ndarray) -> None:
    for j in range(len(cov)):
        gradient[j] = cov[j]
    for j in range(len(cov)):
        if coef[j] != 0:
            subtract_scaled(gradient, gram[j], coef[j])


@compiled
def _enter(
    gram: np.ndarray,
    gradient: np.ndarray,
    coef: np.ndarray,
    thresholds: np.ndarray,
    units: np.ndarray,
    tolerance: float,
) -> None:
    """Coordinate steps on the zero coefficients that violate their condition, worst first."""
    while True:
        best, worst = -1, tolerance
        for j in range(len(coef)):
            gap = (abs(gradient[j]) - thresholds[j]) * units[j]
            if gap > worst and coef[j] == 0:
                best, worst = j, gap
        if best < 0:
            return
        coef[best] = np.copysign(worst * units[best], gradient[best])
        if coef[best] == 0:
            return
        subtract_scaled(gradient, gram[best], coef[best])


@compiled
def _newton(
    factor: np.ndarray,
    active: np.ndarray,
    size: int,
    gradient: np.ndarray,
    coef: np.ndarray,
    l2: float,
    thresholds: np.ndarray,
    residual: np.ndarray,
    step: np.ndarray,
) -> int:
    """Minimise over the active set, dropping each variable that reaches zero. Returns its size."""
    for i in range(size):
        j = active[i]
        residual[i] = gradient[j] - l2 * coef[j] - np.copysign(thresholds[j], coef[j])
    while size:
        for i in range(size):
            step[i] = residual[i]
        solve_in_place(factor, size, step)
        length, blocker = 1.0, -1
        for i in range(size):
            j = active[i]
            if thresholds[j] > 0 and step[i] * coef[j] < 0 and -coef[j] / step[i] <= length:
                length, blocker = -coef[j] / step[i], i
        for i in range(size):
            coef[active[i]] += length * step[i]
            residual[i] *= 1 - length
        if blocker >= 0:
            coef[active[blocker]] = 0.0
        for i in range(size - 1, -1, -1):
            if coef[active[i]] == 0:
                remove(factor, size, i)
                size -= 1
                for later in range(i, size):
                    active[later], residual[later] = active[later + 1], residual[later + 1]
        if blocker < 0:
            break
    return size


def trace_path(
    gram: np.ndarray,
    cov: np.ndarray,
    thresholds: np.ndarray,
    l2: float,
    start: np.ndarray,
    max_support: int,
    tolerance: float,
    max_iterations: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve for each row of `thresholds` in turn, until a solution exceeds `max_support`.

    Returns the solutions before that one, their b'Gb, and their KKT violations. A violation is
    relative to the largest |c_j|, with the Hessian scaled to a unit diagonal.
    """
    n_steps, n_features = len(thresholds), len(cov)
    out = np.empty((n_steps, n_features)), np.empty(n_steps), np.empty(n_steps)
    factor = np.empty((n_features, n_features | 8))  # touched only as it fills
    scratch = factor, np.zeros((4, n_features)), *np.zeros((2, n_features), np.int64)
    size = _factorise(gram, l2, np.flatnonzero(start), factor, *scratch[2:])
    limits = size, int(max_support), float(tolerance), int(max_iterations)
    done = _trace(gram, cov, thresholds, float(l2), start.copy(), *limits, *scratch, *out)
    return out[0][:done], out[1][:done], out[2][:done]


def _factorise(
    gram: np.ndarray,
    l2: float,
    support: np.ndarray,
    factor: np.ndarray,
    active: np.ndarray,
    in_factor: np.ndarray,
) -> int:
    """A large warm start's factor by LAPACK, far faster than by columns. Returns its size, or 0."""
    size = len(support)
    if size < LARGE_START:
        return 0
    part = gram[np.ix_(support, support)]
    part[np.diag_indices(size)] += l2
    try:
        upper = np.linalg.cholesky(part, upper=True)
    except np.linalg.LinAlgError:
        return 0
    if np.any(upper.diagonal() ** 2 < DEPENDENT * part.diagonal()):
        return 0
    factor[:size, :size], active[:size], in_factor[support] = upper, support, 1
    return size


@compiled
def _trace(
    gram: np.ndarray,
    cov: np.ndarray,
    thresholds: np.ndarray,
    l2: float,
    coef: np.ndarray,
    size: int,
    max_support: int,
    tolerance: float,
    max_iterations: int,
    factor: np.ndarray,
    vectors: np.ndarray,
    active: np.ndarray,
    in_factor: np.ndarray,
    coefs: np.ndarray,
    squares: np.ndarray,
    violations: np.ndarray,
) -> int:
    n_features, reference, jitter = len(cov), 1e-300, 0.0
    units, gradient, column, spare = vectors[0], vectors[1], vectors[2], vectors[3]
    for j in range(n_features):
        if gram[j, j] + l2 > 0 and len(thresholds) and thresholds[0, j] != np.inf:
            units[j] = 1 / np.sqrt(gram[j, j] + l2)
            reference = max(reference, abs(cov[j]) * units[j])
    _refresh(gram, cov, coef, gradient)
    for step in range(len(thresholds)):
        violation = kkt_violation(gradient, coef, l2, thresholds[step], units)
        for iteration in range(max_iterations):
            if violation <= tolerance * reference:
                break
            if iteration or not size:  # first let the old active set follow the new penalty
                _enter(gram, gradient, coef, thresholds[step], units, tolerance * reference)
            j = 0
            while j < n_features:
                if coef[j] != 0 and not in_factor[j]:
                    for i in range(size):
                        column[i] = gram[j, active[i]]
                    diagonal = gram[j, j] + l2
                    append(factor, size, column, diagonal, jitter)
                    least = diagonal * (jitter / 2 if jitter else DEPENDENT)
                    if factor[size, size] ** 2 < least and jitter < MAX_JITTER:  # factor anew
                        jitter, size, j = max(10 * jitter, MIN_JITTER), 0, 0
                        for i in range(n_features):
                            in_factor[i] = 0
                        continue
                    active[size] = j
                    size += 1
                j += 1
            size = _newton(
                factor, active, size, gradient, coef, l2, thresholds[step], column, spare
            )
            for j in range(n_features):
                in_factor[j] = coef[j] != 0
            _refresh(gram, cov, coef, gradient)
            violation = kkt_violation(gradient, coef, l2, thresholds[step], units)
        if size > max_support:
            return step
        for j in range(n_features):
            coefs[step, j] = coef[j]
        squares[step] = dot(coef, cov) - dot(coef, gradient)
        violations[step] = violation / reference
    return len(thresholds)
