"""Vector kernels with a sample to a lane: counts, and products with a few vectors.

A register holds a variant's four standardised values, with zero for the missing code, and one
permutation looks up a code in every lane. So imputing and centring cost nothing.
"""

import numpy as np

from ...solvers.jit.machine_code import features
from ..compiled import compiled
from .layout import GROUP_BYTES
from .simd import DOUBLE, INDEX, WORD, Code, Memory, Variable, lanes, vector_code

TILE = 32  # variants that meet a segment of the vectors while it is in cache
SEGMENT = 20 * GROUP_BYTES  # summed in float32 before the total moves to float64
# The first reads two bits of each lane. The second reads four, so one shift serves two codes.
LOOK_UP = {8: "llvm.x86.avx.vpermilvar.ps.256", 16: "llvm.x86.avx512.permvar.sf.512"}


@vector_code
def _count(code: Code, data: Memory, mask: Memory, counts: Memory) -> None:
    (n_variants, width), even = data.shape, 0x5555555555555555
    wide = "avx512vpopcntdq" in features()  # then a group fills one register, and not two
    for j in code.range(0, n_variants):
        totals = [Variable(code.zeros(8 if wide else 4, INDEX)) for _ in range(3)]
        for byte in code.range(0, width, GROUP_BYTES):
            at = j * width + byte.at_most(width - GROUP_BYTES)
            if wide:
                a = data.load(at, 8, INDEX) & mask.load(byte, 8, INDEX)
                low, high = a & even, a >> 1 & even
            else:
                a, b = (
                    data.load(at + i, 4, INDEX) & mask.load(byte + i, 4, INDEX) for i in (0, 32)
                )
                low, high = (a & even) | (b << 1 & ~even), (a >> 1 & even) | (b & ~even)
            for total, bits in zip(totals, (low, high, low & high), strict=True):
                total.add(code.call(f"llvm.ctpop.v{bits.type.count}i64", bits))
        lows, highs, both = (total.get().sum() for total in totals)
        for i, value in enumerate([lows - both, highs - both, both]):
            counts.store(i * n_variants + j, value)


@compiled
def count(data: np.ndarray, mask: np.ndarray, counts: np.ndarray) -> None:
    _count((data, mask, counts))


@vector_code
def _add_dots(code: Code, data: Memory, tables: Memory, vectors: list[Memory], out: Memory) -> None:
    (n_variants, width), n_lanes = data.shape, lanes()
    per_shift = n_lanes // 8
    height = 2 if n_lanes == 8 and len(vectors) > 1 else 4  # as many variants as registers allow
    n_chains = 2 if n_lanes == 16 and len(vectors) == 1 else 1  # to hide the adder's latency
    orders = [[lane >> 2 * i & 3 for lane in range(n_lanes)] for i in range(per_shift)]
    for tile in code.range(0, n_variants, TILE):
        for segment in code.range(0, width, SEGMENT):
            for first in code.range(tile, (tile + TILE).at_most(n_variants), height):
                variants = [(first + v).at_most(n_variants - 1) for v in range(height)]
                entries = [[tables.load(4 * j, 4).pick(o) for o in orders] for j in variants]
                sums = {
                    key: Variable(code.zeros(n_lanes))
                    for key in np.ndindex(height, len(vectors), n_chains)
                }
                for byte in code.range(segment, (segment + SEGMENT).at_most(width), GROUP_BYTES):
                    start = byte.at_most(width - GROUP_BYTES)
                    for lane in code.range(0, 16, n_lanes):
                        places = [j * width + start + 4 * lane for j in variants]
                        words = [Variable(data.load(at, n_lanes, WORD)) for at in places]
                        for shift in code.range(0, 16, per_shift):
                            for i, v in np.ndindex(per_shift, height):
                                values = code.call(LOOK_UP[n_lanes], entries[v][i], words[v].get())
                                for k, vector in enumerate(vectors):
                                    other = vector.load(4 * byte + 16 * (shift + i) + lane, n_lanes)
                                    total = sums[v, k, i % n_chains]
                                    terms = values, other, total.get()
                                    total.set(code.call(f"llvm.fmuladd.v{n_lanes}f32", *terms))
                            for word in words:
                                word.set(word.get() >> 2 * per_shift)
                for v, k in np.ndindex(height, len(vectors)):
                    chains = [sums[v, k, chain].get() for chain in range(n_chains)]
                    result = sum(chains[1:], chains[0]).sum().to(DOUBLE)
                    for j in code.range(first + v, variants[v] + 1):  # none past the last variant
                        out.add(k * n_variants + j, result)


@compiled
def add_dots(
    data: np.ndarray, tables: np.ndarray, vectors: tuple[np.ndarray, ...], out: np.ndarray
) -> None:
    _add_dots((data, tables, vectors, out))
