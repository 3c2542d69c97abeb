"""The loci of one region, given a whole-genome fit of all the others.

The region's own part of that fit is put back into the trait, but only the share that the rest of
the genome would not take up again. The scores are then those of a fit that leaves the region out:

    x'r_without = x'r + kept x'X b        whose mean is  kept x'X beta

(the Onsager correction of Donoho, Maleki and Montanari 2009).
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..engine.plan import Plan, ask, at_once
from ..null.joint import JointFit, Picks
from ..null.lmm.grm import usable
from ..null.model import NullModel
from ..screening.block import Block
from ..screening.columns import Columns
from ..screening.products import Standardised
from ..screening.spans import Reader, SpanTask
from ..selection.search import support_limit
from ..selection.significance import significant
from ..solvers.proposal import propose
from ..solvers.subsets import Regression, constant
from ..sources.genome_map import GenomeMap
from .intervals import Estimates
from .loci import Signal, resolve
from .neighbours import SHOWN, probes
from .pool import Pool

LEAST_TASKS, REGIONS_A_TASK = 32, 16
NEAR = 0.7  # of the threshold, from which a region's best chi-square earns it a search
MASKED_Z = 2.0  # standard errors, from which a weight may be a signal that a neighbour masks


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


def fit_each(
    null: Background, genome: GenomeMap, pools: list[np.ndarray], coef: np.ndarray, cutoff: float
) -> Plan[list[RegionFit]]:
    """Those that have a locus. Neighbouring regions share a task where there are many.

    Variants in weak LD take up some of a signal too, so all those nearby are put back, except the
    candidates of other regions.
    """
    owner, regions = np.full(len(coef), -1, np.int32), []
    for i, column in enumerate(pools):
        owner[column] = i
    for i, column in sorted(enumerate(pools), key=lambda pool: pool[1][0]):
        spans = genome.spans(genome.chromosomes(column[:1]))
        spans = spans.clip(column[0] - SHOWN, column[-1] + SHOWN + 1)
        around = np.concatenate([np.arange(*span) for span in spans])
        own = coef[around] * np.isin(owner[around], (-1, i))
        regions.append(_Region(column, around, own, cutoff))
    step = int(np.clip(len(regions) // LEAST_TASKS, 1, REGIONS_A_TASK))
    runs = [regions[first : first + step] for first in range(0, len(regions), step)]
    reach = [np.concatenate([region.around[[0, -1]] for region in run]) for run in runs]
    tasks = [
        SpanTask(_fit_all, ends.min(), ends.max() + 1, null, run)
        for ends, run in zip(reach, runs, strict=True)
    ]
    return [fit for found in (yield from ask(tasks)) for fit in found]


def _fit_all(reader: Reader, null: Background, regions: list[_Region]) -> list[RegionFit]:
    return [fit for region in regions if (fit := _fit(reader, null, region))]


def _could_pass(
    null: Background, empty: JointFit, block: Block, coef: np.ndarray, cutoff: float
) -> bool:
    """Whether a variant's own test comes near, or two have weights and may mask each other."""
    query = null.query(empty.scoring(0, 0), 0)
    scores, left = Columns(block, query.rows).scores(query)
    near = np.any(scores**2 * len(query.rows) > NEAR * cutoff)
    return bool(near or np.sum(coef**2 * left > MASKED_Z**2 * empty.dispersion) > 1)


def search_pool(
    null: NullModel, empty: JointFit, pool: Pool, regression: Regression, cutoff: float
) -> JointFit:
    """The adaptive elastic-net's path proposes, a subset search improves, and the tests decide."""
    eased, most = null.relaxation * cutoff, support_limit(null.trait)
    regression.allowed[empty.failing_spa(pool, regression.additions([]), eased)] = False
    members = regression.search(propose(regression, eased, most), constant(eased), most, False)
    return at_once(significant(null, pool.picks(members), constant(cutoff))) if members else empty


def _fit(reader: Reader, null: Background, region: _Region) -> RegionFit | None:
    trait, cutoff, nearby = null.trait, region.cutoff, reader.take(region.around)
    columns, inside = (
        Standardised(nearby, trait.rows),
        np.searchsorted(region.around, region.column),
    )
    [own] = columns.combination(region.coef[None])
    null, block = replace(null, offset=null.offset - null.kept * own), nearby.take(inside)
    empty = at_once(null.fit(Picks.none(trait)))
    if not _could_pass(null, empty, block, region.coef[inside], cutoff):
        return None
    pool, threshold = Pool(region.column, block, trait.rows), constant(cutoff)
    joint = search_pool(null, empty, pool, empty.regression(pool, []), cutoff)
    if not len(joint.picks.column):
        return None
    everything = [range(len(joint.picks.column))]
    leads, signals = resolve(joint, everything, lambda _: pool, threshold)
    joint = at_once(significant(null, leads, threshold, joint))
    if not len((leads := joint.picks).column):
        return None
    k, kept = joint.n_fixed, null.kept
    precision = kept**2 * np.linalg.inv(joint.dispersion * joint.inverse[k:, k:])
    plotted = [
        signals[lead].with_points(*_points(columns, null, region.around, lead, vectors))
        for lead, vectors in zip(leads.column.tolist(), probes(joint), strict=True)
    ]
    estimates = Estimates.of(joint, cutoff).over(kept)
    return RegionFit(estimates, leads.means, leads.units, precision, joint.tests.true, plotted)


def _points(
    columns: Standardised, null: NullModel, around: np.ndarray, lead: int, vectors: np.ndarray
) -> tuple[np.ndarray, ...]:
    used = usable(columns, null.options.maf, null.options.max_missing)
    used &= np.abs(around - lead) <= SHOWN
    return around[used], *columns.products(vectors)[:, used] ** 2
