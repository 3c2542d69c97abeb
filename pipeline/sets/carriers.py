"""Rare variants as lists of their carriers, so that work follows alleles and not samples."""

from typing import NamedTuple, Self

import numpy as np

from ..screening.block import Block
from ..solvers.jit.compiled import compiled

_RUN = 32  # bytes that are passed over at once, if no sample in them carries anything


class Carriers(NamedTuple):
    """Compressed sparse rows: one for each variant, over a trait's samples."""

    ends: np.ndarray  # of each row, after a first 0
    sample: np.ndarray
    dosage: np.ndarray

    @classmethod
    def of(
        cls, block: Block, rows: np.ndarray, which: np.ndarray, top: np.ndarray, most: int
    ) -> Self:
        """Where `top` is not 0 the other allele is counted, as top - dosage. A missing call carries
        nothing. There are at `most` so many carriers.
        """
        if not block.packed:
            values = np.abs(top[:, None] - block.data[which].take(rows, axis=1))
            variant, sample = np.nonzero(carried := values > 0)
            ends = np.searchsorted(variant, np.arange(len(which) + 1))
            return cls(ends, sample.astype(np.int32), values[carried].astype(float))
        place = np.full(4 * block.data.shape[1], -1, np.int32)
        place[rows] = np.arange(len(rows))
        found = cls(np.zeros(len(which) + 1, np.int64), np.empty(most, np.int32), np.empty(most))
        size = _unpack(block.data, which, top > 0, place, *found)
        return cls(found.ends, found.sample[:size], found.dosage[:size])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        ends, sample, dosage = zip(*parts, strict=True)
        sizes = np.concatenate([[0], *map(np.diff, ends)])
        return cls(np.cumsum(sizes), np.concatenate(sample), np.concatenate(dosage))

    def row(self, j: int | np.integer) -> tuple[np.ndarray, np.ndarray]:
        run = slice(self.ends[j], self.ends[j + 1])
        return self.sample[run], self.dosage[run]

    def largest(self, members: np.ndarray, starts: np.ndarray, n_samples: int) -> Self:
        """A row for each run of `members`, with each sample's largest dosage among them."""
        most, ends = int(np.diff(self.ends)[members].sum()), np.append(starts, len(members))
        found = type(self)(np.zeros(len(ends), np.int64), np.empty(most, np.int32), np.empty(most))
        size = _largest(*self, members, ends, np.zeros(n_samples), *found)
        return type(self)(found.ends, found.sample[:size], found.dosage[:size])

    def products(self, vectors: np.ndarray, which: np.ndarray) -> np.ndarray:
        """(which, k), for `vectors` of (samples, k)."""
        out = np.zeros((len(which), vectors.shape[1]))
        _products(*self, which, vectors, out)
        return out

    def grams(self, which: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """G W G', for each row of `which`."""
        out = np.empty((*which.shape, which.shape[1]))
        _grams(*self, which, weights, np.zeros(len(weights)), out)
        return out


@compiled
def _unpack(
    data: np.ndarray,
    which: np.ndarray,
    flipped: np.ndarray,
    place: np.ndarray,
    ends: np.ndarray,
    sample: np.ndarray,
    dosage: np.ndarray,
) -> int:
    """The codes are 0 for two alleles, 1 for missing, 2 for one and 3 for none."""
    size, width = 0, data.shape[1]
    for j in range(len(which)):
        row, none = data[which[j]], np.uint8(0 if flipped[j] else 255)
        for first in range(0, width, _RUN):
            if first + _RUN <= width:
                seen = np.uint8(0)
                for i in range(_RUN):
                    seen = np.uint8(seen | (row[np.uint64(first + i)] ^ none))
                if seen == 0:
                    continue
            for i in range(first, min(first + _RUN, width)):
                byte = row[np.uint64(i)]
                if byte != none:
                    for k in range(4):
                        code = byte >> 2 * k & 3
                        if code != none & 3 and code != 1 and place[4 * i + k] >= 0:
                            sample[size], dosage[size] = place[4 * i + k], 2 - (code == 2)
                            size += 1
        ends[j + 1] = size
    return size


@compiled
def _largest(
    ends: np.ndarray,
    sample: np.ndarray,
    dosage: np.ndarray,
    members: np.ndarray,
    runs: np.ndarray,
    scratch: np.ndarray,
    new_ends: np.ndarray,
    new_sample: np.ndarray,
    new_dosage: np.ndarray,
) -> int:
    size = 0
    for run in range(len(runs) - 1):
        for j in members[runs[run] : runs[run + 1]]:
            for at in range(ends[j], ends[j + 1]):
                i = sample[at]
                if scratch[i] == 0:
                    new_sample[size], size = i, size + 1
                scratch[i] = dosage[at] if dosage[at] > scratch[i] else scratch[i]
        for at in range(new_ends[run], size):
            new_dosage[at], scratch[new_sample[at]] = scratch[new_sample[at]], 0
        new_ends[run + 1] = size
    return size


@compiled
def _products(
    ends: np.ndarray,
    sample: np.ndarray,
    dosage: np.ndarray,
    which: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    for j in range(len(which)):
        total = out[j]
        for at in range(ends[which[j]], ends[which[j] + 1]):
            values, amount = vectors[sample[at]], dosage[at]
            for k in range(len(total)):
                total[k] += amount * values[k]


@compiled
def _grams(
    ends: np.ndarray,
    sample: np.ndarray,
    dosage: np.ndarray,
    which: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    for group in range(len(which)):
        own = which[group]
        for j in range(len(own)):
            for at in range(ends[own[j]], ends[own[j] + 1]):
                scratch[sample[at]] = dosage[at] * weights[sample[at]]
            for k in range(j + 1):
                total = 0.0
                for at in range(np.uint64(ends[own[k]]), np.uint64(ends[own[k] + 1])):
                    total += dosage[at] * scratch[np.uint32(sample[at])]
                out[group, j, k] = out[group, k, j] = total
            for at in range(ends[own[j]], ends[own[j] + 1]):
                scratch[sample[at]] = 0
