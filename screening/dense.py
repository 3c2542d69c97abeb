"""Scan kernels for floats, with NaN for missing."""

import numpy as np

from .compiled import compiled, scramble


@compiled
def _origin(column: np.ndarray, mask: np.ndarray) -> float:
    """The first value in use. Measured from it, a constant is exactly zero and 1e9 + x is x."""
    for i in range(len(mask)):
        if mask[i] and not np.isnan(column[i]):
            return np.float64(column[i])
    return 0.0


@compiled
def moments(column: np.ndarray, mask: np.ndarray) -> tuple[float, float, int]:
    """The mean, the sum of squares about it, and the count, of the masked values present."""
    origin = _origin(column, mask)
    total = squares = seen = 0.0
    for i in range(len(mask)):
        present = (mask[i] != 0) & (column[i] == column[i])
        shifted = np.float64(column[i]) - origin if present else 0.0
        total += shifted
        squares += shifted * shifted
        seen += 1.0 if present else 0.0
    offset = total / max(seen, 1.0)
    return origin + offset, squares - total * offset, int(seen)


@compiled
def _standardise(
    out: np.ndarray, column: np.ndarray, mask: np.ndarray, mean: float, scale: float
) -> None:
    for i in range(len(mask)):
        present = (mask[i] != 0) & (column[i] == column[i])
        out[i] = (np.float64(column[i]) - mean) * scale if present else 0.0


@compiled
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    """Summed in float32 over short runs, and in float64 across them."""
    total = 0.0
    for start in range(0, len(left), 4096):
        run, other, partial = left[start : start + 4096], right[start:], np.float32(0)
        for i in range(len(run)):
            partial += run[i] * other[i]
        total += partial
    return total


@compiled
def products(
    data: np.ndarray, masks: np.ndarray, sizes: np.ndarray, spans: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """See `Probes.measure`. The mean of a predictor that holds infinity is infinite."""
    n_features = len(data)
    out = np.empty((len(vectors), n_features))
    means, missing = np.empty((len(masks), n_features)), np.empty((len(masks), n_features))
    unit = np.empty(data.shape[1], np.float32)
    for j in range(n_features):
        for m in range(len(masks)):
            mean, squares, seen = moments(data[j], masks[m])
            means[m, j] = np.inf if not np.isfinite(squares) else mean if squares > 0 else np.nan
            missing[m, j] = sizes[m] - seen
            _standardise(
                unit, data[j], masks[m], mean, 1 / np.sqrt(squares) if squares > 0 else 0.0
            )
            for k in range(spans[m, 0], spans[m, 2]):
                if k == spans[m, 1]:
                    for i in range(len(unit)):
                        unit[i] *= unit[i]
                out[k, j] = _dot(unit, vectors[k])
    return out, means, missing


@compiled
def fingerprints(data: np.ndarray, which: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Hashes that agree for predictors equal up to shift and scale over the masked samples.

    Each is mapped so that its first two distinct values are 0 and 1, and rounded to float32.
    """
    out, keys = np.empty(len(which), np.uint64), np.empty(len(mask), np.uint32)
    for i in range(len(keys)):
        keys[i] = scramble(np.uint64(i + 1)) | np.uint64(1)
    mapped = np.empty(len(mask), np.float32)
    bits = mapped.view(np.uint32)
    for k in range(len(which)):
        column = data[which[k]]
        origin, scale = _origin(column, mask), 0.0
        for i in range(len(mask)):
            if mask[i] and abs(column[i] - origin) > 0:
                scale = 1 / (column[i] - origin)
                break
        for i in range(len(mask)):
            value = (np.float64(column[i]) - origin) * scale
            value = 0.0 if (value == 0) | (mask[i] == 0) else value  # no negative zero
            mapped[i] = value if value == value else np.inf
        total = np.uint64(0)
        for i in range(len(mask)):
            total += np.uint64(keys[i]) * np.uint64(np.uint32(bits[i] ^ (bits[i] >> 19)))
        out[k] = total
    return out
