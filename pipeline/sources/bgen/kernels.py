"""The byte-level work of reading BGEN, without the GIL. Every offset is checked before its use."""

from typing import Any

import numpy as np

from ...solvers.jit.compiled import strict

# The columns of `walk`'s table.
START, DATA, END, SIZE, ALLELES, POSITION, TEXT_END = range(7)
# What `decode` can find wrong.
SOUND, MALFORMED, POLYPLOID, ABOVE_ONE = range(4)
PADDING = 8  # bytes that follow the last variant given to `decode`


@strict
def _number(raw: np.ndarray, at: int, n_bytes: int) -> int:
    """Little-endian. Bytes past the end count as 0, so the caller checks only where it ends up."""
    value: Any = 0
    for k in range(min(n_bytes, len(raw) - at)):
        value |= np.int64(raw[at + k]) << 8 * k
    return value


@strict
def walk(
    raw: np.ndarray,
    layout: int,
    compressed: bool,
    n_samples: int,
    table: np.ndarray,
    text: np.ndarray,
) -> int:
    """Step over variants, as long as all that precedes their data is in `raw`, and count them.

    Each gets a row of `table`, and five lines of `text`, which is as long as `raw`: its two ids,
    its chromosome, its first allele, and the others with commas between.
    """
    found = start = kept = 0
    while found < len(table):
        at, written = start + 4 * (layout == 1), kept
        field, n_alleles, position = 0, 2, 0
        while field < 3 + n_alleles:
            width = 2 if field < 3 else 4
            first = at + width
            at = first + _number(raw, at, width)
            if at > len(raw):
                break
            for i in range(first, at):
                text[written] = raw[i] if raw[i] > 32 else 95  # _ for a space
                written += 1
            text[written] = 44 if 3 < field < 2 + n_alleles else 10
            written += 1
            field += 1
            if field == 3:
                position = _number(raw, at, 4)
                n_alleles = 2 if layout == 1 else _number(raw, at + 4, 2)
                at += 4 if layout == 1 else 6
        size = stored = 6 * n_samples
        if layout == 2 or compressed:
            stored = _number(raw, at, 4)
            at += 4
        end = at + stored
        if layout == 2:
            size = _number(raw, at, 4) if compressed else stored
            at += 4 * compressed
        if at > len(raw):
            break
        for _ in range(2 - n_alleles):
            text[written] = 10
            written += 1
        row = table[found]
        row[START], row[DATA], row[END], row[SIZE] = start, at, end, size
        row[ALLELES], row[POSITION], row[TEXT_END] = n_alleles, position, written
        found, start, kept = found + 1, end, written
    return found


@strict
def decode(raw: np.ndarray, table: np.ndarray, layout: int, allele: int, out: np.ndarray) -> int:
    """Fill each row of `out` with 2 less the dosage of `allele`, which counts from 0.

    `raw` is the decompressed data of the variants of `table`. Returns 4 x row + fault,
    or 0 if all are sound.
    """
    at = 0
    for row in range(len(out)):
        size = table[row, SIZE]
        if layout == 1:
            _layout_1(raw[at : at + size], out[row])
        else:
            fault = _layout_2(raw[at:], size, table[row, ALLELES], allele, out[row])
            if fault != SOUND:
                return 4 * row + fault
        at += size
    return 0


@strict
def _layout_1(raw: np.ndarray, out: np.ndarray) -> None:
    """Three probabilities that need not add up to 1. If all are 0, the call is missing."""
    for i in range(len(out)):
        none = np.float32(raw[6 * i] + 256 * raw[6 * i + 1])
        one = np.float32(raw[6 * i + 2] + 256 * raw[6 * i + 3])
        two = np.float32(raw[6 * i + 4] + 256 * raw[6 * i + 5])
        total = none + one + two
        out[i] = (one + two + two) / total if total else np.float32(np.nan)


@strict
def _layout_2(raw: np.ndarray, size: int, n_alleles: int, allele: int, out: np.ndarray) -> int:
    n = len(out)
    if size < 10 + n or _number(raw, 0, 4) != n or _number(raw, 4, 2) != n_alleles:
        return MALFORMED
    ploidies, values = raw[8 : 8 + n], raw[10 + n :]
    phased, bits, n_bytes = np.int64(raw[8 + n]), np.int64(raw[9 + n]), size - 10 - n
    if phased > 1 or not 1 <= bits <= 32 or n_alleles < 1:
        return MALFORMED
    usual = n_alleles == 2 and allele == 0 and raw[6] == 2 and raw[7] == 2
    if usual and bits == 8 and n_bytes == 2 * n:
        return _diploid(ploidies, values[:n_bytes].view(np.uint16), phased, out)
    if usual and bits == 16 and n_bytes == 4 * n:
        return _diploid(ploidies, values[:n_bytes].view(np.uint32), phased, out)
    if n_alleles == 2 and allele == 0 and bits <= 28:
        return _biallelic(ploidies, values, n_bytes, bits, phased, out)
    return _any(ploidies, values, n_bytes, bits, phased, n_alleles, allele, out)


@strict
def _diploid(ploidies: np.ndarray, words: np.ndarray, phased: int, out: np.ndarray) -> int:
    """Two alleles, and a sample's two probabilities in a word: a loop that is vectorised.

    It divides, where a product would be quicker, so that a hard call is exactly 0, 1 or 2.
    """
    bits = 4 * words.itemsize
    most = (1 << bits) - 1
    one, weight, zero = np.float32(most), np.float32(2 - phased), np.float32(0)
    largest = np.int32(0)
    for i in range(len(out)):
        a, b, missing = np.int32(words[i] & most), np.int32(words[i] >> bits), ploidies[i] > 127
        largest = max(largest, np.int32(0) if missing else np.int32(a + b))
        rest = one + one - weight * np.float32(a) - np.float32(b)
        out[i] = np.float32(np.nan) if missing else (rest if rest > zero else zero) / one
    return ABOVE_ONE if not phased and largest > most + 1 else SOUND


@strict
def _bits(values: np.ndarray, at: int) -> int:
    """The 56 bits or more from bit `at` on. The compiler makes one load of it."""
    word: Any = 0
    for byte in range(8):
        word |= np.int64(values[np.uint64(at >> 3) + np.uint64(byte)]) << 8 * byte
    return word >> (at & 7)


@strict
def _biallelic(
    ploidies: np.ndarray, values: np.ndarray, n_bytes: int, bits: int, phased: int, out: np.ndarray
) -> int:
    """With two alleles, a sample has as many probabilities as it has chromosomes."""
    one, at, largest = (1 << bits) - 1, 0, 0
    for i in range(len(out)):
        ploidy: Any = np.int64(ploidies[i] & 63)
        if ploidy > 2:
            return POLYPLOID
        if at > 8 * n_bytes:
            return MALFORMED
        word, missing = _bits(values, at), ploidies[i] > 127 or not ploidy
        a, b = word & one, word >> bits & one if ploidy == 2 else 0
        copies = a + b if phased and ploidy == 2 else a + a + b
        largest = max(largest, 0 if missing else a + b)
        out[i] = np.nan if missing else max(2 * one - copies, 0) / one
        at += ploidy * bits
    if (at + 7) // 8 != n_bytes:
        return MALFORMED
    return ABOVE_ONE if not phased and largest > one + 1 else SOUND


@strict
def _any(
    ploidies: np.ndarray,
    values: np.ndarray,
    n_bytes: int,
    bits: int,
    phased: int,
    n_alleles: int,
    allele: int,
    out: np.ndarray,
) -> int:
    """A sample has a list of probabilities, or one for each haplotype. The last is left implied."""
    one, at = (1 << bits) - 1, 0
    n_pairs = n_alleles * (n_alleles + 1) // 2
    for i in range(len(out)):
        ploidy, missing = np.int64(ploidies[i] & 63), ploidies[i] > 127
        if ploidy > 2:
            return POLYPLOID
        paired = ploidy == 2 and not phased
        n_lists, n_stored = (1, n_pairs - 1) if paired else (ploidy, n_alleles - 1)
        if at + n_lists * n_stored * bits > 8 * n_bytes:
            return MALFORMED
        copies: Any = 0
        for _ in range(n_lists):
            left = one
            low = high = 0  # an outcome's alleles, in the order 00, 01, 11, 02, or else 0, 1, 2
            for _ in range(n_stored):
                value = _bits(values, at) & one
                copies += value * (int(high == allele) + int(paired and low == allele))
                low, high = (low + 1, high) if paired and low < high else (0, high + 1)
                left -= value
                at += bits
            if left < -n_stored and not missing:  # more than rounding can explain
                return ABOVE_ONE
            copies += max(left, 0) * (int(high == allele) + int(paired and low == allele))
        rest: Any = max(2 * one - copies * (3 - ploidy), 0)  # a haploid call counts twice
        out[i] = np.nan if missing or not ploidy else rest / one
    return SOUND if (at + 7) // 8 == n_bytes else MALFORMED
