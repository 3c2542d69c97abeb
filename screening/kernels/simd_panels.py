"""Vector kernels with a vector to a lane: Z'V and ZW for a panel of sixteen.

The codes of a sample at four variants make a byte, which picks one of 256 slots. For Z'V the
sample's line of V is added to its slot, and the slots are then summed by code. For ZW each slot
holds its sum over the four variants, and is added to the sample's line. Either way one addition
does the work of four multiply-adds, and a missing call is a code like any other.

Z'V is summed in 32-bit fixed point. In floats, a slot that got one value thousands of times, as
from a binary trait, would round the same way each time. Integer sums are also exact, so a variant's
score does not depend on its neighbours.
"""

import threading
from collections.abc import Iterator

import numpy as np

from ..compiled import compiled
from .layout import GROUP_BYTES, GROUP_SAMPLES, PANEL, aligned_zeros
from .simd import DOUBLE, INDEX, WORD, Code, Memory, Value, Variable, vector_code

QUARTETS = 4  # in a tile: the slots that real genotypes pick stay in the first-level cache
TILE = 4 * QUARTETS
STRIDE = (256 + 21) * PANEL  # the excess is scratch, and spreads the quartets over the cache's sets
SEGMENT = 24 * GROUP_BYTES  # the panel's lines for these samples stay in the second-level cache
FULL_SCALE = 127.0 * 2**24  # what no sum of integers exceeds, but for rounding
_own = threading.local()


def _transpose(words: list[Value]) -> None:
    """Sixteen words, each a variant's codes at sixteen samples, become a word to a sample."""
    for step, low in (1, 0x33333333), (2, 0x0F0F0F0F), (4, 0x00FF00FF), (8, 0x0000FFFF):
        for i in range(16):
            if not i & step:
                a, b, bits = words[i], words[i + step], 2 * step
                words[i] = (a & low) | (b << bits & ~low)
                words[i + step] = (a >> bits & low) | (b & ~low)


def _slot_of_each(
    code: Code, data: Memory, tile: Value, start: Value, stop: Value, codes: Memory
) -> Iterator[tuple[Value, list[Value]]]:
    """Loop over the samples in some bytes, with the slot that each picks in each quartet."""
    n_variants, width = data.shape
    for byte in code.range(start, stop, GROUP_BYTES):
        first = byte.at_most(width - GROUP_BYTES)
        variants = [(tile + v).at_most(n_variants - 1) for v in range(TILE)]
        words = [data.load(j * width + first, 16, WORD) for j in variants]
        _transpose(words)
        for place, word in enumerate(words):
            codes.store(16 * place, word)
        skip = 4 * (byte - first)
        ahead = Variable(codes.load(16 * (skip & 15) + (skip >> 4)))  # so no address waits on it
        for i in code.range(skip + 1, GROUP_SAMPLES + 1):
            picks = ahead.get().to(INDEX)
            ahead.set(codes.load(16 * (i & 15) + (i >> 4)))
            slots = [(picks >> 8 * q & 255) * PANEL + q * STRIDE for q in range(QUARTETS)]
            yield 4 * first + i - 1, slots


def _sum_by_code(code: Code, slots: Memory, base: Value, sums: Memory) -> None:
    """Empty a quartet's slots into `sums`, (4 variants, 4 codes, PANEL).

    The slots are a square. Its column sums are those of the first two variants' sixteen pairs of
    codes, and its row sums those of the last two.
    """
    zero = code.zeros(PANEL, WORD)
    columns = [Variable(zero) for _ in range(16)]
    for i in range(8, 16):
        sums.store(i * PANEL, zero)
    for row in code.range(0, 16):
        lines = []
        for i, column in enumerate(columns):
            lines.append(slots.load(base + (16 * row + i) * PANEL, PANEL))
            slots.store(base + (16 * row + i) * PANEL, zero)
            column.add(lines[-1])
        total = _pairwise(lines)
        sums.add((8 + (row & 3)) * PANEL, total)
        sums.add((12 + (row >> 2)) * PANEL, total)
    lines = [column.get() for column in columns]
    for i in range(4):
        sums.store(i * PANEL, _pairwise(lines[i::4]))
        sums.store((4 + i) * PANEL, _pairwise(lines[4 * i : 4 * i + 4]))


def _pairwise(terms: list[Value]) -> Value:
    half = len(terms) // 2
    return _pairwise(terms[:half]) + _pairwise(terms[half:]) if half else terms[0]


def _quantise(code: Code, panel: Memory, start: Value, stop: Value, lines: Memory) -> Value:
    """Write the lines of some bytes' samples as integers. Returns what one is worth, by lane."""
    sizes, signed = Variable(code.zeros(PANEL) + 1e-37), Variable(code.zeros(PANEL))
    for at in code.range(4 * PANEL * start, 4 * PANEL * stop, PANEL):
        sizes.add(code.call("llvm.fabs.v16f32", panel.load(at, PANEL)))
        signed.add(panel.load(at, PANEL))
    largest_sum = 0.5 * (sizes.get() + code.call("llvm.fabs.v16f32", signed.get()))
    for at in code.range(4 * PANEL * start, 4 * PANEL * stop, PANEL):
        scaled = panel.load(at, PANEL) / largest_sum * FULL_SCALE
        lines.store(at - 4 * PANEL * start, code.call("llvm.rint.v16f32", scaled).to(WORD))
    return largest_sum.to(DOUBLE) / FULL_SCALE


@vector_code
def _add_scores(
    code: Code,
    data: Memory,
    tables: Memory,
    owners: Memory,
    panel: Memory,
    out: Memory,
    step: Value,
    codes: Memory,
    slots: Memory,
    lines: Memory,
    sums: Memory,
    units: Memory,
) -> None:
    n_variants, width = data.shape
    for start in code.range(0, width, step):
        stop = (start + step).at_most(width)
        units.store(0, _quantise(code, panel, start, stop, lines))
        for tile in code.range(0, n_variants, TILE):
            for sample, picked in _slot_of_each(code, data, tile, start, stop, codes):
                line = lines.load((sample - 4 * start) * PANEL, PANEL)
                totals = [slots.load(slot, PANEL) + line for slot in picked]
                for slot, total in zip(picked, totals, strict=True):
                    slots.store(slot, total)
            for q in code.range(0, QUARTETS):
                _sum_by_code(code, slots, q * STRIDE, sums)
                first = tile + 4 * q
                for k in code.range(0, owners.shape[0]):
                    for j in code.range(first, (first + 4).at_most(n_variants)):
                        table = 4 * (owners.load(k) * n_variants + j)
                        at = 4 * (j - first) * PANEL + k
                        terms = [
                            tables.load(table + c).to(DOUBLE) * sums.load(at + c * PANEL).to(DOUBLE)
                            for c in (0, 2, 3)
                        ]
                        out.add(k * n_variants + j, _pairwise(terms) * units.load(k))


def _fill(code: Code, slots: Memory, base: Value, terms: list[list[Value]]) -> None:
    """Give each of a quartet's slots its sum of `terms`, which are by variant and code."""
    for i in range(16):
        slots.store(base + (256 + i) * PANEL, terms[2][i & 3] + terms[3][i >> 2])
    columns = [terms[0][i & 3] + terms[1][i >> 2] for i in range(16)]
    for row in code.range(0, 16):
        shared = slots.load(base + (256 + row) * PANEL, PANEL)
        for i, column in enumerate(columns):
            slots.store(base + (16 * row + i) * PANEL, shared + column)


@vector_code
def _add_combination(
    code: Code,
    data: Memory,
    tables: Memory,
    weights: Memory,
    used: Memory,
    panel: Memory,
    step: Value,
    codes: Memory,
    slots: Memory,
    sums: Memory,
) -> None:
    n_variants, width = data.shape
    for start in code.range(0, width, step):
        stop = (start + step).at_most(width)
        for tile in code.range(0, n_variants, TILE):
            for q in code.range(0, QUARTETS):
                terms = []
                for j in (tile + 4 * q + v for v in range(4)):
                    table = tables.load(4 * j.at_most(n_variants - 1), 4)
                    line = weights.load(j * PANEL, PANEL)
                    terms.append([table.pick([c] * PANEL) * line for c in range(4)])
                _fill(code, slots, q * STRIDE, terms)
            for sample, picked in _slot_of_each(code, data, tile, start, stop, codes):
                total = _pairwise([slots.load(slot, PANEL) for slot in picked])
                sums.add((sample - 4 * start) * PANEL, total)
        for sample in code.range(4 * start, 4 * stop):
            at = (sample - 4 * start) * PANEL
            panel.add(sample * PANEL, sums.load(at, PANEL) * used.load(sample, 1).pick([0] * PANEL))
            sums.store(at, code.zeros(PANEL))


@compiled
def _scores_kernel(arguments: tuple) -> None:
    _add_scores(arguments)


@compiled
def _combination_kernel(arguments: tuple) -> None:
    _add_combination(arguments)


def _workspace(width: int, dtype: type) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The bytes in each of some equal segments; space for a group's codes, the slots, and lines.

    Each kernel leaves at zero what it needs at zero, so a thread keeps its own for the next call.
    """
    spaces = vars(_own)
    if spaces.get(dtype.__name__, [None])[0] != width:
        spaces[dtype.__name__] = width, _new_workspace(width, dtype)
    return spaces[dtype.__name__][1]


def _new_workspace(width: int, dtype: type) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    n_segments = -(-width // SEGMENT)
    step = -(-width // (n_segments * GROUP_BYTES)) * GROUP_BYTES
    slots, lines = aligned_zeros((QUARTETS, STRIDE), dtype), aligned_zeros((4 * step, PANEL), dtype)
    return step, aligned_zeros((GROUP_SAMPLES,), np.uint32), slots, lines


def add_scores(
    data: np.ndarray, tables: np.ndarray, owners: np.ndarray, panel: np.ndarray, out: np.ndarray
) -> None:
    scratch = *_workspace(data.shape[1], np.int32), aligned_zeros((4, 4, PANEL), np.int32)
    _scores_kernel((data, tables, owners, panel, out, *scratch, np.empty(PANEL)))


def add_combination(
    data: np.ndarray, tables: np.ndarray, weights: np.ndarray, used: np.ndarray, panel: np.ndarray
) -> None:
    lines = aligned_zeros((len(data) + TILE, PANEL))  # zeros for the rest of the last tile
    lines[: len(data), : len(weights)] = weights.T
    _combination_kernel((data, tables, lines, used, panel, *_workspace(data.shape[1], np.float32)))
