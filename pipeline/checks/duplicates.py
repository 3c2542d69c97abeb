"""Samples with the same genotypes: duplicates, twins and clones.

Comparing all pairs would cost n^2. Instead the samples are sorted by a few variants at a time, so
that equals become neighbours (locality-sensitive hashing; Indyk and Motwani 1998).
"""

from dataclasses import replace
from math import lgamma, log

import numpy as np

from ..engine.plan import Gathered
from ..errors import count
from ..records import Check
from ..traits.trait import Trait
from . import bits

NAME = "Duplicated samples"
LEAST_DIFFERENCES = 25  # between two samples, on average, for equals to be told from chance
ALIKE, SAME = 0.15, 0.05  # shares of the usual distance between two samples
MANY, MANY_IF_OUTBRED = 0.2, 0.02  # shares of the samples; inbred panels hold near copies by nature
PAIRS_AT_ONCE = 1024
PLACE_BITS = 25  # that hold a sample's number, at the low end of its key


def alike(low: np.ndarray, high: np.ndarray, uncalled: np.ndarray) -> np.ndarray | None:
    """Pairs that may be the same, from whether each value is above each of two cuts, or missing.
    None if the variants are too few to tell.
    """

    def differences(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return bits.ones(((low[a] ^ low[b]) | (high[a] ^ high[b])) & ~(uncalled[a] | uncalled[b]))

    usual = differences(*np.random.default_rng(0).integers(len(low), size=(2, 256))).mean()
    if not usual >= LEAST_DIFFERENCES:
        return None
    bands = (low.view(np.uint16).astype(np.uint64) << 16 | high.view(np.uint16)).T
    found, places = [], np.arange(len(low), dtype=np.uint64)
    for band, following in zip(bands, np.roll(bands, -1, axis=0), strict=True):
        keys = np.sort(band << 32 | (following & 0x7F) << PLACE_BITS | places)
        at = np.flatnonzero(np.diff(keys >> 32) == 0)
        a, b = (keys[[at, at + 1]] & (1 << PLACE_BITS) - 1).astype(np.intp)
        found.append(
            (np.minimum(a, b) * len(low) + np.maximum(a, b))[differences(a, b) < ALIKE * usual]
        )
    return np.column_stack(np.divmod(np.unique(np.concatenate(found)), len(low)))


def confirmed(pairs: np.ndarray, gathered: Gathered) -> np.ndarray:
    """Those for which, over the variants that both have,  sum((a - b)^2) < SAME sum(2 var)."""
    block, kept = gathered.block, []
    columns = gathered.columns(np.arange(block.n_samples))
    usual = 2 * columns.lengths**2 / np.maximum(block.n_samples - columns.missing, 1)
    units = np.ones(len(block)) if block.packed else np.maximum(usual, 1e-300)
    for first in range(0, len(pairs), PAIRS_AT_ONCE):
        some = pairs[first : first + PAIRS_AT_ONCE]
        a, b = (block.take_samples(rows).values() for rows in some.T)
        squares = np.square(a - b, dtype=float)
        called = ~np.isnan(squares)
        enough = called.sum(axis=0) > LEAST_DIFFERENCES
        same = 1 / units @ np.where(called, squares, 0) < SAME * (usual / units) @ called
        kept.append(some[enough & same])
    return np.vstack(kept)


def first_of_each(pairs: np.ndarray, n_samples: int) -> np.ndarray:
    """For each sample, the first of those that a chain of pairs joins it to."""
    first = np.arange(n_samples)
    while np.any((ends := first[pairs])[:, 0] != ends[:, 1]):
        np.minimum.at(first, ends, ends.min(axis=1, keepdims=True))
        while np.any(first != first[first]):
            first = first[first]
    return first


def check(
    trait: Trait, clone: np.ndarray | None, outbred: bool, ids: list[str] | None, may_drop: bool
) -> tuple[Trait, Check]:
    """A sample that was entered twice, with its value, is used once."""
    if clone is None:
        return trait, Check(NAME, "not checked", "Too few predictors tell the samples apart.")
    own, y = clone[trait.rows], trait.response.y
    shared = np.flatnonzero(np.bincount(own)[own] > 1)
    if not len(shared):
        return trait, Check(NAME, "passed", "No two samples have the same genotypes.")
    order = shared[np.lexsort((y[shared], own[shared]))]
    later = np.flatnonzero(np.diff(own[order]) == 0)
    pairs = np.column_stack([order[later], order[later + 1]])
    copies = pairs[y[pairs[:, 0]] == y[pairs[:, 1]]]

    def examples(pairs: np.ndarray) -> str:
        names = [
            [repr(ids[i]) if ids else f"row {i}" for i in trait.rows[two]] for two in pairs[:3]
        ]
        return ", ".join(f"{a} and {b}" for a, b in names) + ", ..." * (len(pairs) > 3)

    if _beyond_chance(len(copies), len(pairs), np.delete(y, pairs[:, 1])):
        if not may_drop:
            text = (
                f"Duplicates, with the same genotypes and the same value as another sample: "
                f"{len(copies):,} ({examples(copies)}). Unless --folds keeps them together, "
                "cross-validation flatters the model."
            )
            return trait, Check(NAME, "warning", text)
        text = (
            f"Left out {count(len(copies), 'duplicate')}, with the same genotypes and the same "
            f"value as another sample ({examples(copies)}). If they are not one sample entered "
            "twice, give them one id, and --repeated."
        )
        trait = trait.subset(np.delete(np.arange(len(y)), copies[:, 1]))
        counts = replace(trait.counts, samples=len(trait.rows), outcomes=trait.response.outcomes())
        return replace(trait, counts=counts).check(), Check(NAME, "warning", text)
    order = shared[np.argsort(own[shared], kind="stable")]
    pairs = np.column_stack([order[later], order[later + 1]])
    text = f"The same genotypes as another sample, or nearly: {len(pairs):,} of {len(y):,}"
    text += f" ({examples(pairs)})."
    if len(pairs) < (MANY_IF_OUTBRED if outbred else MANY) * len(y):
        return trait, Check(NAME, "note", text + " So few do no harm.")
    text += (
        " Duplicates, twins and clones count as separate samples, so what else they share makes "
        "false loci. Keep one of each with --keep, or give them one id, and --repeated."
    )
    return trait, Check(NAME, "warning", text)


def _beyond_chance(n_equal: int, n_pairs: int, others: np.ndarray) -> bool:
    """Whether so many pairs would not have equal values, even at five times the usual chance."""
    times = np.unique(others, return_counts=True)[1]
    chance = min(5 * (times @ (times - 1) + 2) / len(others) ** 2, 1)
    ways = lgamma(n_pairs + 1) - lgamma(n_equal + 1) - lgamma(n_pairs - n_equal + 1)
    return ways + n_equal * log(chance) < log(1e-3)
