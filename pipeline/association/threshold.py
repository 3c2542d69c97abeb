"""The chi-square that holds an error rate, given the data's own correlations.

The chance that any of p tests passes t is  p P(one passes) E[1 / S],  where S counts the tests that
pass in a null trait drawn given that one random test, its anchor, does (Owen, Maximov and
Chertkov's importance sampler). So a few hundred such traits give the share of tests that count as
independent, at the level that matters, to within about a tenth. They are columns of one pass.
"""

from collections.abc import Hashable
from copy import deepcopy
from functools import lru_cache, partial

import numpy as np
from xxhash import xxh3_128_hexdigest

from ..engine.plan import Gathered, Plan, Step, ask, in_groups, jointly
from ..screening.block import Block
from ..screening.overlap import overlapping
from ..screening.probes import Probes
from ..screening.query import Query, combine
from ..screening.reduction import Reduction, within
from ..screening.tally import apply_filters
from ..solvers.tails.spa import chi_square_at

ANCHORS = 256
ANCHOR_VALUES = 1 << 23
WHOLE_DATA_BUDGET = 3e10  # multiply-adds; past this, each trait is scored only near its anchor
TILE = 2048


@lru_cache(maxsize=256)
def threshold_at(rate: float, n_tests: float) -> float:
    """For so many independent tests."""
    return float(chi_square_at(np.log(_tail(rate, n_tests))))


def independent_share(
    query: Query, n_features: int, rate: float, seed: int, kind: Hashable = None
) -> Plan[float]:
    """Of the usable predictors, under the covariance that the query's denominators describe.

    Traits with the same covariance share one simulation. So do those of one `kind`, if their
    samples are nearly the same.
    """
    values = query.rows, query.basis, query.weights
    kind = kind or xxh3_128_hexdigest(b"".join(x.tobytes() for x in values if x is not None))
    return jointly(_shares, (kind, query, n_features, rate, seed), 3)


def _shares(requests: list[tuple]) -> Plan[list[float]]:
    def first(same: list[tuple]) -> Plan[list[float]]:
        return [(yield from _share(*same[0][1:]))] * len(same)

    kinds, rows = [kind for kind, *_ in requests], [query.rows for _, query, *_ in requests]
    return in_groups(first, requests, overlapping(rows, [0] * len(rows), 0, kinds))


def _share(query: Query, n_features: int, rate: float, seed: int) -> Plan[float]:
    n_rows, share = len(query.rows), 0.4
    wanted = int(np.clip(ANCHOR_VALUES // n_rows, 96, ANCHORS))
    while True:
        rng = np.random.default_rng([seed, 2])
        for size in (2 * wanted, 64 * wanted):  # again, if the filters leave few
            drawn = rng.integers(n_features, size=size)
            draw = partial(_null_traits, query, drawn, wanted, rng, rate, share * n_features)
            [(anchors, traits, usable)] = yield from ask([Step(None, draw, np.unique(drawn))])
            if len(anchors) >= wanted / 2:
                break
        if not len(anchors):
            return 1.0
        reach = max(WHOLE_DATA_BUDGET / (2 * n_rows * len(anchors)), n_features / 1000)
        reach = n_features if 2 * reach >= n_features else int(max(reach / 8, nearby(n_features)))
        spans, n_tests = np.column_stack([anchors - reach, anchors + reach]), n_features * usable
        level, tail = threshold_at(rate, share * n_tests), _tail(rate, share * n_tests)
        key = xxh3_128_hexdigest(traits.tobytes() + query.rows.tobytes() + spans.tobytes())
        fold = partial(_count, query, traits, spans, level)
        [found] = yield from ask([Reduction(fold, np.add, _as_arrays, spans, f"threshold-{key}")])
        guess, share = share, float(np.mean(1 / np.maximum(found["counts"], 1)))
        if reach == n_features:  # far tests that pass by chance were counted too
            share = -np.log1p(-min(share * n_tests * tail, 0.99)) / (n_tests * tail)
        if share > guess / 4:
            return min(float(share), 1.0)


def nearby(n_features: int) -> int:
    """How many columns on each side LD is first sought in: about 3 Mb of a mammal's genome."""
    return max(500, n_features // 1000)


def _tail(rate: float, n_tests: float) -> float:
    return float(-np.expm1(np.log1p(-rate) / max(n_tests, 1)))


def _apply(query: Query, rows: np.ndarray) -> np.ndarray:
    """The scores' covariance, diag(weights) - basis'basis, times each row."""
    weighted = rows if query.weights is None else rows * query.weights
    return weighted - (rows @ query.basis.T) @ query.basis


def _noise(query: Query, rng: np.random.Generator, size: int) -> np.ndarray:
    """Rows with that covariance."""
    noise = rng.standard_normal((size, len(query.rows)))
    sqrt_weights = 1.0 if query.weights is None else np.sqrt(query.weights)
    basis = query.basis / sqrt_weights
    values, rotation = np.linalg.eigh(basis @ basis.T)
    kept = (rotation / (1 + np.sqrt(np.maximum(1 - values, 0)))) @ rotation.T
    return (noise - (noise @ basis.T @ kept) @ basis) * sqrt_weights


def _null_traits(
    query: Query,
    drawn: np.ndarray,
    wanted: int,
    rng: np.random.Generator,
    rate: float,
    n_independent: float,
    gathered: Gathered,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Usable anchors, a trait that each passes for, and the share of the drawn that was usable."""
    columns = gathered.columns(query.rows)
    scores, variances = columns.scores(query)
    apply_filters(query, scores, columns.means, columns.missing.astype(float))
    at = np.searchsorted(gathered.index, drawn)
    at = at[~np.isnan(scores[at])]
    chosen = at[:wanted]
    directions = columns.decode(chosen) / np.sqrt(variances[chosen, None])
    rng, usable = deepcopy(rng), len(at) / len(drawn)  # a task may be run again
    noise, levels = _noise(query, rng, len(chosen)), rng.random(len(chosen))
    tail = _tail(rate, n_independent * usable)
    heights = np.sqrt(chi_square_at(np.log(1 - levels) + np.log(tail)))
    noise += (heights - np.sum(directions * noise, axis=1))[:, None] * _apply(query, directions)
    return gathered.index[chosen], noise.astype(np.float32), usable


def _count(
    query: Query,
    traits: np.ndarray,
    spans: np.ndarray,
    level: float,
    counts: np.ndarray | None,
    block: Block,
    start: int,
) -> np.ndarray:
    counts = np.zeros(len(traits), np.int64) if counts is None else counts
    near = np.flatnonzero((spans[:, 0] < start + len(block)) & (spans[:, 1] > start))
    vectors = np.vstack([query.basis, traits[near[1:]]])
    probes = Probes(
        [Query(query.rows, traits[near[0]], vectors, 0, query.weights)],
        block.n_samples,
        block.packed,
    )
    [slot], k = probes.slots, len(query.basis)
    for first in range(0, len(block), TILE):
        products, means, missing = probes.measure(tile := block.take(slice(first, first + TILE)))
        squares = 1.0 if slot.weights is None else products[slot.weights]
        units, _ = combine(np.ones(len(tile)), squares, products[slot.basis[:k]])
        apply_filters(query, units, means[0], missing[0])
        passing = np.abs(products[[slot.target, *slot.basis[k:]]] * units) > np.sqrt(level)
        counts[near] += np.sum(passing & within(spans[near], start + first, len(tile)), axis=1)
    return counts


def _as_arrays(counts: np.ndarray) -> dict[str, np.ndarray]:
    return {"counts": counts}
