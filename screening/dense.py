"""Scan kernels for floats, with NaN for missing."""

import numpy as np

from .compiled import compiled, scramble, strict

RUN = 4096  # values summed in their own precision before the total moves to float64


@compiled
def _origin(column: np.ndarray, mask: np.ndarray) -> float:
    """The first value in use. Measured from it, a constant is exactly zero and 1e9 + x is x."""
    for i in range(len(mask)):
        if mask[i] and not np.isnan(column[i]):
            return column[i]
    return column.dtype.type(0)


@strict
def _shifted(value: float, origin: float, offset: float) -> float:
    """Compiled apart, so that the two subtractions are never merged into one that rounds."""
    return (value - origin) - offset


@compiled
def _sums(column: np.ndarray, mask: np.ndarray, origin: float) -> tuple[float, float, int]:
    """Of the masked values present, less `origin`: their sum, that of their sizes, their count."""
    total, sizes, seen, zero = 0.0, 0.0, 0, column.dtype.type(0)
    for start in range(0, len(mask), RUN):
        values, used = column[start : start + RUN], mask[start : start + RUN]
        run_total, run_sizes, run_seen = zero, zero, np.int32(0)
        for i in range(len(values)):
            present = (used[i] != 0) & (values[i] == values[i])
            shifted = _shifted(values[i], origin, zero) if present else zero
            run_total += shifted
            run_sizes += abs(shifted)
            run_seen = np.int32(run_seen + present)
        total, sizes, seen = total + run_total, sizes + run_sizes, seen + int(run_seen)
    return total, sizes, seen


@compiled
def _centre(
    out: np.ndarray,
    column: np.ndarray,
    mask: np.ndarray,
    origin: float,
    offset: float,
    scale: float,
) -> None:
    own = column.dtype.type
    shift, factor = own(offset), own(scale)
    for i in range(len(mask)):
        present = (mask[i] != 0) & (column[i] == column[i])
        out[i] = _shifted(column[i], origin, shift) * factor if present else own(0)


@compiled
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for start in range(0, len(left), RUN):
        run, other, partial = left[start : start + RUN], right[start:], np.float32(0)
        for i in range(len(run)):
            partial += run[i] * other[i]
        total += float(partial)
    return total


@compiled
def products(
    data: np.ndarray, masks: np.ndarray, sizes: np.ndarray, spans: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """See `Probes.measure`. The mean of a predictor that holds infinity is infinite."""
    n_features = len(data)
    out = np.empty((len(vectors), n_features))
    means, missing = np.empty((len(masks), n_features)), np.empty((len(masks), n_features))
    unit, largest = np.empty(data.shape[1], np.float32), np.finfo(data.dtype).max
    for j in range(n_features):
        for m in range(len(masks)):
            origin = _origin(data[j], masks[m])
            total, spread, seen = _sums(data[j], masks[m], origin)
            offset, varies = total / max(seen, 1), spread > 1e-150
            means[m, j] = np.inf if not spread < 1e150 else origin + offset if varies else np.nan
            missing[m, j] = sizes[m] - seen
            _centre(
                unit,
                data[j],
                masks[m],
                origin,
                offset,
                min(seen / spread, largest) if varies else 0.0,
            )
            scale = 1 / np.sqrt(_dot(unit, unit)) if varies else 0.0
            for k in range(spans[m, 0], spans[m, 2]):
                if k == spans[m, 1]:
                    scale *= scale
                    for i in range(len(unit)):
                        unit[i] *= unit[i]
                out[k, j] = scale * _dot(unit, vectors[k])
    return out, means, missing


@strict
def _ratio(value: float, origin: float, step: float) -> float:
    return (value - origin) / step


@compiled
def fingerprints(data: np.ndarray, which: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Hashes that agree for predictors equal up to shift and scale over the masked samples.

    Each is mapped so that its first two distinct values are 0 and 1, and rounded to float32.
    """
    out, keys = np.empty(len(which), np.uint64), np.empty(len(mask), np.uint32)
    for i in range(len(keys)):
        keys[i] = scramble(np.uint64(i + 1)) | np.uint64(1)
    mapped = np.empty(len(mask), np.float32)
    bits, zero = mapped.view(np.uint32), data.dtype.type(0)
    for k in range(len(which)):
        column = data[which[k]]
        origin, step = _origin(column, mask), zero
        for i in range(len(mask)):
            if mask[i] and abs(column[i] - origin) > 0:
                step = column[i] - origin
                break
        for i in range(len(mask)):
            value = np.float32(_ratio(column[i], origin, step))
            value = np.float32(0) if (value == 0) | (mask[i] == 0) else value  # no negative zero
            mapped[i] = value if value == value else np.float32(np.inf)
        total = np.uint64(0)
        for i in range(len(mask)):
            total += np.uint64(keys[i]) * np.uint64(np.uint32(bits[i] ^ (bits[i] >> 19)))
        out[k] = total
    return out
