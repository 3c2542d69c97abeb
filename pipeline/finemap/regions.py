"""Regions: the stretches where a single-variant test passes, or where there is a locus."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..association.marginal import Tests
from ..records import Loci, Regions
from ..sources.base import Dataset


def marked(tests: Tests, least: float, loci: Loci) -> np.ndarray:
    """The columns that must be in a region, the strongest first."""
    order = np.argsort(-tests.neg_log10_p.round(6), kind="stable")
    passing = tests.column[order[tests.neg_log10_p[order] >= least]]
    return np.append(passing, np.setdiff1d(loci.column, passing))


def regions_of(
    clumps: Sequence[np.ndarray], tests: Tests, least: float, loci: Loci, data: Dataset
) -> tuple[Regions, Loci]:
    """Each clump and each credible set spans its marked variants, and spans that overlap merge."""
    wanted = np.sort(marked(tests, least, loci))
    columns = np.union1d(wanted, tests.column)
    chromosomes = data.genome().chromosomes(columns)
    _, first, code = np.unique(chromosomes, return_index=True, return_inverse=True)
    positions = data.features(columns)["pos"] if data.holds_variants() else columns
    order = np.lexsort((columns, positions, first[code]))  # along the genome
    place = np.argsort(order)
    sets = np.split(loci.column, np.flatnonzero(np.diff(loci.lead)) + 1)
    groups = (np.intersect1d(group, wanted, assume_unique=True) for group in (*clumps, *sets))
    along = [place[np.searchsorted(columns, group)] for group in groups if len(group)]
    spans: list[list[int]] = []
    for low, high in sorted((int(own.min()), int(own.max())) for own in along):
        if spans and low <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], high)
        else:
            spans.append([low, high])
    lows, highs = np.array(spans, np.intp).reshape(-1, 2).T
    heights = np.full(len(columns), -1.0)  # a locus whose own test was too weak to keep has none
    heights[np.searchsorted(columns, tests.column)] = tests.neg_log10_p
    peaks = order[[low + heights[order[low : high + 1]].round(6).argmax() for low, high in spans]]
    start, end = (positions[order[at]].astype(np.int64) for at in (lows, highs))
    regions = Regions(columns[peaks], start, end, np.where(heights < 0, np.nan, heights)[peaks])
    region = np.searchsorted(lows, place[np.searchsorted(columns, loci.lead)], "right")
    return regions, replace(loci, region=region)
