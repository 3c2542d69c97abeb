"""Scan kernels that work directly on 2-bit codes."""

import numpy as np

from .compiled import compiled, scramble, vectorised

GROUP_SAMPLES = 128
GROUP_BYTES = 32
TILE = 16  # variants that stay in cache while the vectors go by
_LOW_BITS = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)


def interleave(vectors: np.ndarray) -> np.ndarray:
    """Reorder (k, samples), the samples a multiple of `GROUP_SAMPLES`."""
    return vectors.reshape(len(vectors), -1, 8, 16).swapaxes(2, 3).reshape(vectors.shape)


@compiled
def aligned_zeros(n_rows: int, n_bytes: int) -> np.ndarray:
    """uint8 rows on cache lines, so that no vector load straddles two."""
    buffer = np.zeros(n_rows * n_bytes + 64, np.uint8)
    skip = -np.int64(buffer.ctypes.data) & 63
    return buffer[skip : skip + n_rows * n_bytes].reshape(n_rows, n_bytes)


@compiled
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def split_planes(words: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Collect the codes' low and high bits, folding the row's second half into the first."""
    second = words[len(low) :]
    for i in range(len(low)):
        low[i] = (words[i] & _LOW_BITS) | ((second[i] & _LOW_BITS) << _ONE)
        high[i] = ((words[i] >> _ONE) & _LOW_BITS) | (second[i] & ~_LOW_BITS)


@compiled
def popcount(word: np.uint64) -> np.int64:
    """LLVM knows this idiom, and uses the processor's own instruction where there is one."""
    pairs, nibbles = np.uint64(0x3333333333333333), np.uint64(0x0F0F0F0F0F0F0F0F)
    word -= (word >> _ONE) & _LOW_BITS
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & nibbles
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@compiled
def _count(low: np.ndarray, high: np.ndarray, mask: np.ndarray) -> tuple[int, int, int]:
    """How many of the masked samples are missing, carry one allele, and carry none."""
    lows = highs = both = 0
    for i in range(len(mask)):
        lows += popcount(low[i] & mask[i])
        highs += popcount(high[i] & mask[i])
        both += popcount(low[i] & high[i] & mask[i])
    return lows - both, highs - both, both


@vectorised
def add_products(
    tile: np.ndarray, tables: np.ndarray, vectors: np.ndarray, sums: np.ndarray, at: int, stop: int
) -> None:
    """Add to `sums[:, at:stop]` the products of the tile's decoded rows with those vectors."""
    words, values = tile.view(np.uint32), np.empty(GROUP_SAMPLES, np.float32)
    for v in range(TILE):
        for group in range(tile.shape[1] // GROUP_BYTES):
            for i in range(GROUP_SAMPLES):
                values[i] = tables[v, (words[v, 8 * group + (i & 7)] >> 2 * (i >> 3)) & 3]
            for k in range(at, stop):
                run, total = vectors[k, group * GROUP_SAMPLES :], np.float32(0)
                for i in range(GROUP_SAMPLES):
                    total += values[i] * run[i]
                sums[v, k] += total


@compiled
def products(
    data: np.ndarray, masks: np.ndarray, sizes: np.ndarray, spans: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """See `Probes.measure`. `masks` are bit planes and `vectors` are interleaved."""
    n_features, n_words = len(data), masks.shape[1]
    out = np.empty((len(vectors), n_features))
    means, missing = np.empty((len(masks), n_features)), np.empty((len(masks), n_features))
    tile = aligned_zeros(TILE, 16 * n_words)
    words = tile.view(np.uint64)
    low, high = np.empty((TILE, n_words), np.uint64), np.empty((TILE, n_words), np.uint64)
    tables, sums = np.zeros((TILE, 8), np.float32), np.zeros((TILE, len(vectors)))
    for start in range(0, n_features, TILE):
        count = min(TILE, n_features - start)
        for v in range(count):
            _copy(tile[v], data[start + v])
            split_planes(words[v], low[v], high[v])
        for m in range(len(masks)):
            for v in range(count):
                absent, ones, zeros = _count(low[v], high[v], masks[m])
                seen = sizes[m] - absent
                twos = seen - ones - zeros
                mean = (2 * twos + ones) / max(seen, 1)
                squares = twos * (2 - mean) ** 2 + ones * (1 - mean) ** 2 + zeros * mean**2
                scale = 1 / np.sqrt(squares) if squares > 0 else 0.0
                means[m, start + v] = mean if squares > 0 else np.nan
                missing[m, start + v] = absent
                tables[v, 0] = tables[v, 4] = (2 - mean) * scale
                tables[v, 2] = tables[v, 6] = (1 - mean) * scale
                tables[v, 3] = tables[v, 7] = -mean * scale
            add_products(tile, tables, vectors, sums, spans[m, 0], spans[m, 1])
            if spans[m, 2] > spans[m, 1]:
                for v in range(count):
                    for code in range(8):
                        tables[v, code] *= tables[v, code]
                add_products(tile, tables, vectors, sums, spans[m, 1], spans[m, 2])
        for k in range(len(vectors)):
            for v in range(count):
                out[k, start + v], sums[v, k] = sums[v, k], 0.0
    return out, means, missing


@compiled
def fingerprints(data: np.ndarray, which: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Hashes that agree for variants that are copies or mirror images over the masked samples.

    The samples of each genotype are hashed as a set. The homozygotes' hashes may swap, and so may
    any two when the third genotype is absent.
    """
    n_words = len(mask)
    row = np.zeros(16 * n_words, np.uint8)
    low, high = np.empty(n_words, np.uint64), np.empty(n_words, np.uint64)
    words, lows, highs = row.view(np.uint64), low.view(np.uint32), high.view(np.uint32)
    used, keys = mask.view(np.uint32), np.empty(2 * n_words, np.uint32)
    for i in range(len(keys)):
        keys[i] = scramble(np.uint64(i + 1)) | _ONE
    out = np.empty(len(which), np.uint64)
    for k in range(len(which)):
        _copy(row, data[which[k]])
        split_planes(words, low, high)
        twos = ones = zeros = np.uint64(0)
        for i in range(len(keys)):
            key = np.uint64(keys[i])
            twos += key * np.uint64(np.uint32(~(lows[i] | highs[i]) & used[i]))
            ones += key * np.uint64(np.uint32(~lows[i] & highs[i] & used[i]))
            zeros += key * np.uint64(np.uint32(lows[i] & highs[i] & used[i]))
        middle = scramble(scramble(ones)) if twos and zeros else scramble(ones)
        out[k] = scramble(twos) + scramble(zeros) + middle
    return out
