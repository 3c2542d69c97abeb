"""Groups of samples that lack the same calls: families, arrays or batches.

The mean stands in for a missing call. So a variant that some groups lack seems to differ between
groups, in a way that the other variants, and hence the kinship, do not.
"""

import numpy as np

from ..records import Check
from ..traits.trait import Trait
from . import bits
from .adjusting import adjusted, predicts

NAME, COVARIATE = "Calls missing by group", "group of missing calls"
LEAST_SAMPLES, LEAST_SHARE = 12, 0.02  # of a group; and of the variants, that set it apart
MAX_SEARCHED, MAX_GROUPS, MAX_FAILURES = 10_000, 200, 24


def batches(missing: np.ndarray, n_variants: int) -> np.ndarray:
    """Each sample's nearest pattern of missing calls. The patterns are found one at a time: from a
    sample that is far from all so far, and those that stray from theirs as it does (k-modes).
    """
    rng, least = np.random.default_rng(0), max(3, LEAST_SHARE * n_variants)
    some = missing[:: -(-len(missing) // MAX_SEARCHED)]
    if len(some) < 2 * LEAST_SAMPLES or not missing.any():
        return np.zeros(len(missing), np.intp)
    patterns, failures = [_mode(some[:: -(-len(some) // 500)], 0.5)], 0
    some = some[bits.ones(some ^ patterns[0]) >= least]
    strays = some ^ patterns[0]
    distances, untried = bits.ones(strays), np.ones(len(some))
    while failures < MAX_FAILURES and len(patterns) < MAX_GROUPS and len(some) > LEAST_SAMPLES:
        if not (odds := untried * (distances >= least) * distances**2).any():
            break
        seed = int(np.searchsorted(odds.cumsum(), rng.random() * odds.sum(), "right"))
        near = np.argpartition(-bits.ones(strays & strays[seed]), LEAST_SAMPLES)[:LEAST_SAMPLES]
        untried[seed], failures = 0, failures + 1
        if bits.ones(_mode(strays[near], 0.9))[0] < least:
            continue
        pattern = _mode(some[near], 0.5)
        if (closer := (own := bits.ones(some ^ pattern)) < distances).sum() >= LEAST_SAMPLES:
            strays[closer], distances[closer] = some[closer] ^ pattern, own[closer]
            patterns, failures = [*patterns, pattern], 0
    while True:
        nearest, best = np.zeros(len(missing), np.intp), np.full(len(missing), np.inf)
        for i, pattern in enumerate(patterns if len(patterns) > 1 else ()):
            closer = (own := bits.ones(missing ^ pattern)) < best
            nearest[closer], best[closer] = i, own[closer]
        if (sizes := np.bincount(nearest, minlength=len(patterns))).min() >= LEAST_SAMPLES:
            return nearest
        del patterns[int(sizes.argmin())]


def _mode(rows: np.ndarray, share: float) -> np.ndarray:
    """One row, of the bits that more than this share of them have."""
    return np.packbits(bits.unpack(rows).mean(axis=0) > share, bitorder="little").view(np.uint64)[
        None
    ]


def check(trait: Trait, batch: np.ndarray, may_adjust: bool) -> tuple[Trait, Check]:
    own = batch[trait.rows]
    if (size := np.count_nonzero(np.bincount(own))) == 1:
        return trait, Check(NAME, "passed", "No group of samples lacks the same calls.")
    text = f"The samples fall into {size} groups by which of their calls are missing"
    if not predicts(own, trait):
        return trait, Check(NAME, "passed", f"{text}, which add nothing to the covariates.")
    text += ", and the trait differs between those"
    if may_adjust and (found := adjusted(trait, COVARIATE, own)):
        return found, Check(NAME, "adjusted", f"{text}. So the tests have them as a covariate.")
    text += (
        ", so a variant that some of them lack can be a false locus. Impute the genotypes, or drop "
        "such variants with --max-missing."
    )
    return trait, Check(NAME, "warning", text)
