"""The loci of one region, given a whole-genome fit of all the others.

The region's own part of that fit is put back into the trait, but only the share that the rest of
the genome would not take up again. The scores are then those of a fit that leaves the region out:

    x'r_without = x'r + kept x'X b        whose mean is  kept x'X beta

(the Onsager correction of Donoho, Maleki and Montanari 2009).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..engine.plan import Plan, at_once
from ..null.joint import JointFit, Picks
from ..null.lmm.grm import usable
from ..null.model import NullModel
from ..screening.products import Standardised, Vectors
from ..screening.spans import Reader, SpanTask
from ..selection.search import support_limit
from ..selection.significance import significant
from ..solvers.proposal import propose
from ..sources.genome_map import GenomeMap
from .intervals import Estimates
from .loci import Signal, resolve
from .neighbours import SHOWN, probes
from .pool import Pool


@dataclass(frozen=True)
class Background(NullModel):
    """The covariates, and a polygenic part that is held as an offset."""

    offset: np.ndarray = field(kw_only=True)
    inflation: float = field(kw_only=True)
    kept: float = field(kw_only=True)

    def fit(self, picks: Picks) -> Plan[JointFit]:
        yield from ()
        joint = JointFit.maximised(self.trait, picks, self.offset)
        return replace(joint, inflation=self.inflation)


class RegionFit(NamedTuple):
    """Of its leads."""

    estimates: Estimates
    means: np.ndarray
    units: np.ndarray  # 1 / SD
    precision: np.ndarray  # of the estimates over their units
    chi_squares: np.ndarray
    signals: list[Signal]


class _Region(NamedTuple):
    column: np.ndarray  # the candidates
    around: np.ndarray  # the columns among and near them
    coef: np.ndarray  # to put back for those, at unit length
    cutoff: float


def region_tasks(
    null: Background, genome: GenomeMap, pools: list[np.ndarray], coef: np.ndarray, cutoff: float
) -> Iterator[SpanTask]:
    """Each gives a `RegionFit`, or None if it has no locus.

    Variants in weak LD take up some of a signal too, so all those nearby are put back, except the
    candidates of other regions.
    """
    owner = np.full(len(coef), -1, np.int32)
    for i, column in enumerate(pools):
        owner[column] = i
    for i, column in enumerate(pools):
        spans = genome.spans(genome.chromosomes(column[:1]))
        spans = spans.clip(column[0] - SHOWN, column[-1] + SHOWN + 1)
        around = np.concatenate([np.arange(*span) for span in spans])
        own = coef[around] * np.isin(owner[around], (-1, i))
        yield SpanTask(_fit, around[0], around[-1] + 1, null, _Region(column, around, own, cutoff))


def _own_fit(reader: Reader, rows: np.ndarray, region: _Region) -> np.ndarray:
    total, unit = None, np.abs(region.coef).max() or 1.0
    for column, block in reader.pieces(region.around):
        total = total or Vectors(np.zeros((1, len(rows))), rows, block.n_samples, block.packed)
        coef = region.coef[np.searchsorted(region.around, column)] / unit
        Standardised(block, rows).accumulate(coef[None], total)
    assert total is not None
    return unit * total.array()[0].astype(float)


def _fit(reader: Reader, null: Background, region: _Region) -> RegionFit | None:
    trait, cutoff, block = null.trait, region.cutoff, reader.take(region.column)
    pool, most = Pool(region.column, block, trait.rows), support_limit(trait)
    null = replace(null, offset=null.offset - null.kept * _own_fit(reader, trait.rows, region))

    def threshold(size: int) -> float:
        return cutoff

    empty = at_once(null.fit(Picks.none(trait)))
    regression, eased = empty.regression(pool, []), null.relaxation * cutoff
    regression.allowed[empty.failing_spa(pool, regression.additions([]), eased)] = False
    members = regression.search(propose(regression, eased, most), lambda _: eased, most, False)
    joint = at_once(significant(null, pool.picks(members), threshold)) if members else empty
    if not len(joint.picks.column):
        return None
    everything = [range(len(joint.picks.column))]
    leads, signals = resolve(joint, everything, lambda _: pool, threshold)
    joint = at_once(significant(null, leads, threshold, joint))
    if not len((leads := joint.picks).column):
        return None
    column, coef, errors = Estimates.of(joint)
    k, kept = joint.n_fixed, null.kept
    precision = kept**2 * np.linalg.inv(joint.dispersion * joint.inverse[k:, k:])
    plotted = [
        signals[lead].with_points(*_points(reader, null, region.around, lead, vectors))
        for lead, vectors in zip(column.tolist(), probes(joint), strict=True)
    ]
    estimates = Estimates(column, coef / kept, errors / kept)
    return RegionFit(estimates, leads.means, leads.units, precision, joint.tests.true, plotted)


def _points(
    reader: Reader, null: NullModel, around: np.ndarray, lead: int, vectors: np.ndarray
) -> tuple[np.ndarray, ...]:
    column = around[np.abs(around - lead) <= SHOWN]
    columns = Standardised(reader.take(column), null.trait.rows)
    used = usable(columns, null.options.maf, null.options.max_missing)
    return column[used], *columns.products(vectors)[:, used] ** 2
