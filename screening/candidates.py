"""The strongest predictors of part of the data, and how two such sets merge."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

TALLIES = ("usable", "constant", "too_many_missing", "below_maf", "collinear", "imputed_values")
PEAK_BINS = 1500
Z_STEP, Z_BINS = 0.01, 1000


@dataclass(frozen=True)
class Candidates:
    """Finalists in column order, every copy of each among them, with float32-accurate scores.

    The last two fields summarise all predictors in constant space, and are empty unless the
    query asked for an overview.
    """

    index: np.ndarray
    score: np.ndarray
    fingerprint: np.ndarray
    tallies: np.ndarray  # in the order of TALLIES
    peaks: np.ndarray  # the largest |score| in each of up to PEAK_BINS equal runs of columns
    histogram: np.ndarray  # counts of |score| sqrt(n), in steps of Z_STEP; the last bin is open

    def distinct(self) -> np.ndarray:
        """The first column of each set of copies."""
        return self.index[np.sort(np.unique(self.fingerprint, return_index=True)[1])]

    def copies(self, columns: np.ndarray) -> dict[int, list[int]]:
        """The copies of those of `columns` that this pass found, where there are any."""
        groups: dict[int, list[int]] = {}
        for column, fingerprint in zip(self.index.tolist(), self.fingerprint.tolist(), strict=True):
            groups.setdefault(fingerprint, []).append(column)
        wanted = set(columns.tolist())
        repeated = (same for same in groups.values() if len(same) > 1)
        return {c: [j for j in same if j != c] for same in repeated for c in wanted & set(same)}


def _within_rounding(strength: np.ndarray, cut: float) -> np.ndarray:
    return np.flatnonzero(strength >= cut * (1 - 2e-4) - 2e-6)


def _leaders(strength: np.ndarray, hashes: np.ndarray, size: int) -> np.ndarray:
    """Positions of the strongest copy of up to `size` distinct predictors, strongest first."""
    order = np.argsort(-strength)
    return order[np.sort(np.unique(hashes[order], return_index=True)[1])[:size]]


def strongest(
    scores: np.ndarray,
    size: int,
    fingerprints: Callable[[np.ndarray], np.ndarray],
    floor: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and fingerprints of the `size` strongest distinct predictors that reach `floor`.

    It takes in whatever float32 rounding could have put on the wrong side of the cut, so the
    float64 ranking that follows does not depend on how the data was chunked. NaN is never taken.
    """
    usable, count = _within_rounding(np.abs(scores), floor), size
    strength = np.abs(scores[usable])
    while True:
        cut = np.partition(strength, -count)[-count] if count < len(usable) else 0.0
        kept = _within_rounding(strength, cut)
        hashes = fingerprints(usable[kept])
        if len(usable) <= size:
            return usable[kept], hashes
        leaders = strength[kept[_leaders(strength[kept], hashes, size)]]
        if len(leaders) == size and leaders[-1] >= cut:
            final = _within_rounding(strength[kept], leaders[-1])
            return usable[kept[final]], hashes[final]
        if count >= len(usable):
            return usable[kept], hashes
        count = int(1.05 * max(len(kept), count) * size / np.count_nonzero(leaders >= cut)) + 1


class Floor:
    """A strength that `size` distinct predictors are known to reach, so that no weaker one matters.

    It rises as a process scans, in whatever order, and spares hashing and merging most of each
    block's best. What is left after the last merge does not depend on it.
    """

    def __init__(self, size: int) -> None:
        self.size, self.value, self._seen = size, 0.0, (np.empty(0), np.empty(0, np.uint64))

    def note(self, scores: np.ndarray, hashes: np.ndarray) -> None:
        """Threads may lose one another's notes, which only keeps the floor lower."""
        seen = self._seen
        strength, hashes = np.append(seen[0], np.abs(scores)), np.append(seen[1], hashes)
        if len(strength) >= (1.3 if self.value else 1) * self.size > 0:
            leaders = _leaders(strength, hashes, self.size)
            strength, hashes = strength[leaders], hashes[leaders]
            if len(leaders) == self.size:
                self.value = max(self.value, float(strength[-1]))
        self._seen = strength, hashes


def merge(parts: Sequence[Candidates], size: int) -> Candidates:
    """Merge the candidates of consecutive parts of the data."""
    if len(parts) == 1:
        return parts[0]
    index, score, fingerprint = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("index", "score", "fingerprint")
    )
    kept, hashes = strongest(score, size, fingerprint.take)
    return Candidates(
        index[kept],
        score[kept],
        hashes,
        np.sum([part.tallies for part in parts], axis=0),
        np.max([part.peaks for part in parts], axis=0),
        np.sum([part.histogram for part in parts], axis=0),
    )


def peak_edges(n_features: int) -> np.ndarray:
    """The first column of each peak bin."""
    n_bins = min(PEAK_BINS, n_features)
    return np.arange(n_bins) * n_features // n_bins


def inflation(
    histogram: np.ndarray, n_samples: int, chi_square: Callable[[np.ndarray], np.ndarray]
) -> float | None:
    """The genomic inflation factor: the median chi-square over its null value."""
    below = np.cumsum(np.append(0, histogram))
    if not below[-1]:
        return None
    median = np.interp(below[-1] / 2, below, Z_STEP * np.arange(len(below)))
    return float(chi_square(median / np.sqrt(n_samples)) / 0.45494)


def rank(scores: np.ndarray) -> np.ndarray:
    """Positions from strongest to weakest, without NaN. Ties, to 12 places, keep column order."""
    order = np.argsort(-np.abs(scores).round(12), kind="stable")
    return order[~np.isnan(scores[order])]
