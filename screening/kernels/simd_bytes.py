"""The products with a few vectors in integers, for processors with AVX-512 VNNI.

A vector is three signed bytes a sample, and one instruction multiplies and adds 64 of them. A
variant's calls become bytes by a look-up, with the mean, rounded, for a missing one. Only a variant
that has missing calls needs a second sum, over those, to make up for that rounding. It is small, so
the scan leaves the lowest digit out of it.
"""

import numpy as np

from ..compiled import compiled
from .layout import DIGITS, GROUP_BYTES, in_digits, widened
from .simd import BYTE, DOUBLE, WORD, Code, Memory, Value, Variable, vector_code

HEIGHT, TILE = 4, 32  # variants that share the registers, and a segment of the digits in cache
SEGMENT = 24 * GROUP_BYTES
ALLELE = 127  # a call's byte for each allele


def _sums(
    code: Code,
    data: Memory,
    rows: list[Value],
    span: tuple[Value, Value],
    tables: list[Value],
    digits: Memory,
    places: range,
) -> list[Value]:
    """Each row's sum over a span of bytes, of its table's byte for a code times the vector."""
    width = data.shape[1]
    halves = [[t.pick([i % 16 >> 2 * h & 3 for i in range(64)]) for h in (0, 1)] for t in tables]
    totals = [[Variable(code.zeros(16, WORD)) for _ in places] for _ in rows]
    for byte in code.range(*span, GROUP_BYTES):
        start = byte.at_most(width - GROUP_BYTES)
        words = [data.load(row * width + start, 16, WORD) for row in rows]
        for sample in range(4):
            at = 4 * DIGITS * byte + DIGITS * GROUP_BYTES * sample
            lines = [digits.load(at + GROUP_BYTES * place, GROUP_BYTES) for place in places]
            for word, table, own in zip(words, halves, totals, strict=True):
                nibbles = (word >> 4 * (sample >> 1) & 0x0F0F0F0F).viewed(BYTE)
                calls = code.call("llvm.x86.avx512.pshuf.b.512", table[sample & 1], nibbles)
                for total, line in zip(own, lines, strict=True):
                    total.set(code.dot_bytes(total.get(), calls, line))
    weighted = [
        [total.get().to(DOUBLE) * 256.0**place for total, place in zip(own, places, strict=True)]
        for own in totals
    ]
    return [sum(terms[1:], terms[0]).sum() for terms in weighted]


@vector_code
def _add_sums(
    code: Code, data: Memory, tables: Memory, gapped: Memory, digits: Memory, sums: Memory
) -> None:
    (n_variants, width), padded = data.shape, sums.shape[1]
    for tile in code.range(0, n_variants, TILE):
        for segment in code.range(0, width, SEGMENT):
            span = segment, (segment + SEGMENT).at_most(width)
            for first in code.range(tile, (tile + TILE).at_most(n_variants), HEIGHT):
                rows = [(first + v).at_most(n_variants - 1) for v in range(HEIGHT)]
                calls = [tables.load(4 * row, 4) for row in rows]
                for v, total in enumerate(
                    _sums(code, data, rows, span, calls, digits, range(DIGITS))
                ):
                    sums.add(first + v, total)
                missing = [code.zeros(4, BYTE) + [0, 1, 0, 0]] * HEIGHT  # noqa: RUF005
                for level, places in enumerate([range(1, DIGITS), range(1)]):
                    for _ in code.range(level, gapped.load(first >> 2).at_most(level + 1)):
                        for v, total in enumerate(
                            _sums(code, data, rows, span, missing, digits, places)
                        ):
                            sums.add(padded + first + v, total)


@compiled
def _kernel(
    data: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray, np.ndarray],
    digits: np.ndarray,
    unit: float,
    total: float,
    depth: int,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    (means, missing, scales), (tables, gapped, sums) = moments, scratch
    for j in range(len(data)):
        tables[j, 0], tables[j, 2] = 2 * ALLELE, ALLELE
        if scales[j] > 0 and missing[j]:
            tables[j, 1], gapped[j // HEIGHT] = ALLELE * means[j] + 0.5, depth
    _add_sums((data, tables, gapped, digits, sums))
    for j in range(len(data)):
        mean = ALLELE * means[j] if scales[j] > 0 else 0.0
        centred = sums[0, j] - mean * total + (mean - tables[j, 1]) * sums[1, j]
        out[j] += centred * scales[j] * (unit / ALLELE)


def _add(data: np.ndarray, moments: tuple, digits: tuple, depth: int, out: np.ndarray) -> None:
    n_groups = -(-len(data) // HEIGHT)
    tables, gapped = np.zeros((len(data), 4), np.uint8), np.zeros(n_groups, np.int64)
    scratch = tables, gapped, np.zeros((2, HEIGHT * n_groups))
    _kernel(data, moments[:3], *digits, depth, scratch, out)


def fill_few(
    data: np.ndarray, moments: tuple, few: np.ndarray, digits: list, out: np.ndarray
) -> None:
    out[:] = 0
    for vector, row in zip(digits, out, strict=True):
        _add(data, moments, vector, 1, row)


def fill_precisely(
    data: np.ndarray, moments: tuple, rows: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    """Each vector as its nearest digits, and the digits of what they leave: 47 bits in all."""
    data, out[:] = widened(data), 0
    for vector, row in zip(vectors, out, strict=True):
        left = np.zeros(4 * data.shape[1])
        left[rows] = vector
        for _ in range(2):
            _add(data, moments, digits := in_digits(left), 2, row)
            left -= np.rint(left / digits[1]) * digits[1]
