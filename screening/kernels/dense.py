"""Scan kernels for floats, with NaN for missing."""

import numpy as np

from ..block import InfiniteValueError
from ..compiled import compiled, scramble, strict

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


def _refuse_infinity(data: np.ndarray, masks: np.ndarray, means: np.ndarray) -> None:
    """Name the value behind the first infinite one of `means`, (masks, predictors)."""
    if np.isinf(means).any():
        mask, feature = np.argwhere(np.isinf(means))[0]
        sizes = np.where(masks[mask], np.abs(data[feature]), 0)
        raise InfiniteValueError(int(np.nanargmax(sizes)), int(feature))


def products(
    data: np.ndarray, masks: np.ndarray, sizes: np.ndarray, spans: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """See `Probes.measure`."""
    out, moments = _measure(data, masks, spans, vectors)
    return out, moments[0], sizes[:, None] - moments[1]


def standardise(
    data: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Means, missing counts and scales over `rows`, then the means as origins and offsets."""
    masks, vectors = np.zeros((1, data.shape[1]), np.uint8), np.empty((0, 0), np.float32)
    masks[0, rows] = 1
    out = _measure(data, masks, np.zeros((1, 3), np.int64), vectors)[1][:, 0]
    return out[0], len(rows) - out[1].astype(np.int64), out[4], out[2:4].astype(data.dtype)


def _measure(
    data: np.ndarray, masks: np.ndarray, spans: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The products; and (5, masks, predictors): the mean, the count present, the origin, the
    mean's offset from it, and the scale that gives unit length.
    """
    out, moments = np.empty((len(vectors), len(data))), np.empty((5, len(masks), len(data)))
    _products(data, masks, spans, vectors, np.empty(data.shape[1], np.float32), out, moments)
    _refuse_infinity(data, masks, moments[0])
    return out, moments


@compiled
def _products(
    data: np.ndarray,
    masks: np.ndarray,
    spans: np.ndarray,
    vectors: np.ndarray,
    unit: np.ndarray,
    out: np.ndarray,
    moments: np.ndarray,
) -> None:
    """`unit` takes the centred column, scaled to fit float32. A mean is infinite if a value is."""
    for j in range(len(data)):
        for m in range(len(masks)):
            origin = _origin(data[j], masks[m])
            total, spread, seen = _sums(data[j], masks[m], origin)
            offset, varies = total / max(seen, 1), spread > 1e-150
            mean = np.inf if not spread < 1e150 else origin + offset if varies else np.nan
            coarse = min(seen / spread, np.finfo(data.dtype).max) if varies else 0.0
            _centre(unit, data[j], masks[m], origin, offset, coarse)
            scale, own = 1 / np.sqrt(_dot(unit, unit)) if varies else 0.0, moments[:, m, j]
            own[0], own[1], own[2], own[3], own[4] = mean, seen, origin, offset, coarse * scale
            for k in range(spans[m, 0], spans[m, 2]):
                if k == spans[m, 1]:
                    scale *= scale
                    for i in range(len(unit)):
                        unit[i] *= unit[i]
                out[k, j] = scale * _dot(unit, vectors[k])


@compiled
def _decode(
    data: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    which: np.ndarray,
    rows: np.ndarray,
    gathered: np.ndarray,
    out: np.ndarray,
) -> None:
    for k in range(len(which)):
        j, target = which[k], out[k]
        origin, offset, scale = centres[0, j], centres[1, j], scales[j]
        for i in range(len(gathered)):
            gathered[i] = data[j, np.uint64(rows[i])]
        values = gathered if len(gathered) else data[j, rows[0] :]
        for i in range(len(target)):
            value = np.float32(_shifted(values[i], origin, offset) * scale)
            target[i] = value if value == value else np.float32(0)


def decode(
    data: np.ndarray, centres: np.ndarray, scales: np.ndarray, which: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """(which, rows) as float32, for ascending rows, given what `standardise` returns."""
    gathered = np.empty(len(rows) if rows[-1] - rows[0] >= len(rows) else 0, data.dtype)
    out = np.empty((len(which), len(rows)), np.float32)
    _decode(data, centres, scales, which, rows, gathered, out)
    return out


@strict
def _ratio(value: float, origin: float, step: float) -> float:
    return (value - origin) / step


def fingerprints(data: np.ndarray, which: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Hashes that agree for predictors equal up to shift and scale over the masked samples.

    Each is mapped so that its first two distinct values are 0 and 1, and rounded to float32.
    """
    out, mapped = np.empty(len(which), np.uint64), np.empty(len(mask), np.float32)
    _hash(data, which, mask, np.empty(len(mask), np.uint32), mapped, mapped.view(np.uint32), out)
    return out


@compiled
def _hash(
    data: np.ndarray,
    which: np.ndarray,
    mask: np.ndarray,
    keys: np.ndarray,
    mapped: np.ndarray,
    bits: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(keys)):
        keys[i] = scramble(np.uint64(i + 1)) | np.uint64(1)
    zero = data.dtype.type(0)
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
