"""The scan of 2-bit codes: products with the queries' vectors, and hashes that find copies."""

from functools import lru_cache
from itertools import groupby

import numpy as np

from . import codes
from .block import pack_codes
from .compiled import compiled, scramble
from .layout import PANEL, aligned, interleaved, to_panels, widened

FEW = 9  # up to so many vectors are faster by themselves than in a panel
_LOW_BITS = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)


def lay_out(vectors: np.ndarray) -> list[np.ndarray]:
    """(k, 4 * row bytes) as panels, and the few that are left over interleaved."""
    left, width = len(vectors) % PANEL, vectors.shape[1]
    split = len(vectors) - (left if left <= FEW else 0)
    return [to_panels(vectors[:split], slice(None), width), aligned(interleaved(vectors[split:]))]


def products(
    data: np.ndarray,
    masks: np.ndarray,
    sizes: np.ndarray,
    spans: np.ndarray,
    panels: np.ndarray,
    few: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """See `Probes.measure`. Each mask is a `code_mask`, and the vectors come from `lay_out`."""
    data = widened(data)
    kinds = [(m, k >= span[1]) for m, span in enumerate(spans) for k in range(span[0], span[2])]
    out = np.full((len(kinds), len(data)), 0.0)  # each page of np.zeros would fault twice
    means, missing = np.empty((2, len(masks), len(data)))

    @lru_cache(maxsize=1)  # the vectors are in order of mask
    def linear(m: int) -> np.ndarray:
        means[m], missing[m], _, tables = codes.standardise(data, masks[m], sizes[m])
        return tables

    def tables_of(m: int, squared: bool) -> np.ndarray:
        return np.square(linear(m)) if squared else linear(m)

    for i, panel in enumerate(panels):
        part = slice(i * PANEL, (i + 1) * PANEL)
        distinct = sorted(set(kinds[part]))
        owners = np.array([distinct.index(kind) for kind in kinds[part]], np.int64)
        tables = np.array([tables_of(*kind) for kind in distinct])
        codes.add_scores(data, tables, owners, panel, out[part])
    rest, at = out[len(panels) * PANEL :], 0
    for kind, run in groupby(kinds[len(panels) * PANEL :]):
        tables, stop = tables_of(*kind), at + len(list(run))
        for width in 4, 2, 1:
            while at + width <= stop:
                codes.add_dots(data, tables, tuple(few[at : at + width]), rest[at : at + width])
                at += width
    return out, means, missing


def bit_plane(rows: np.ndarray, n_samples: int) -> np.ndarray:
    """A bit for each of `rows`, with the second half of the samples folded into the first."""
    used = np.zeros((1, -(-n_samples // 128) * 128), np.uint8)
    used[0, rows] = 1
    first, second = np.split(pack_codes(used).data[0].view(np.uint64), 2)
    return first | second << _ONE


@compiled
def _hash(
    data: np.ndarray,
    which: np.ndarray,
    used: np.ndarray,
    row: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    keys: np.ndarray,
    out: np.ndarray,
) -> None:
    """`first` and `second` are the halves of `row`, as 32-bit words."""
    for i in range(len(keys)):
        keys[i] = scramble(np.uint64(i + 1)) | _ONE
    for k in range(len(which)):
        j = which[k]
        for i in range(data.shape[1]):
            row[i] = data[j, i]
        twos = ones = zeros = np.uint64(0)
        for i in range(len(keys)):
            low = (first[i] & _LOW_BITS) | (second[i] & _LOW_BITS) << _ONE
            high = (first[i] >> _ONE & _LOW_BITS) | (second[i] & ~_LOW_BITS)
            key = np.uint64(keys[i])
            twos += key * (~(low | high) & used[i])
            ones += key * (~low & high & used[i])
            zeros += key * (low & high & used[i])
        middle = scramble(scramble(ones)) if twos and zeros else scramble(ones)
        out[k] = scramble(twos) + scramble(zeros) + middle


def fingerprints(data: np.ndarray, which: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Hashes that agree for variants that are copies or mirror images over a `bit_plane`.

    The samples of each genotype are hashed as a set. The homozygotes' hashes may swap, and so may
    any two when the third genotype is absent.
    """
    used, out = plane.view(np.uint32), np.empty(len(which), np.uint64)
    halves = np.zeros((2, len(used)), np.uint32)
    _hash(data, which, used, halves.ravel().view(np.uint8), *halves, np.empty_like(used), out)
    return out
