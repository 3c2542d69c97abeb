"""The mixed fit of a large cohort: the whole genome first, then each region as a task."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..association.loco import loco_parts
from ..association.marginal import Emit, Tested, Tester, Tests, run_tests, run_together, spans_of
from ..association.relatedness import Relatedness, relatedness
from ..association.threshold import independent_share, threshold_at
from ..engine.plan import Plan, at_once, on_worker
from ..finemap.intervals import Estimates, with_intervals
from ..finemap.ld import clumps
from ..finemap.loci import as_records, sharing
from ..finemap.neighbours import LEAST_R2
from ..finemap.regional import MASKED_Z, Background, RegionFit, fit_each
from ..finemap.regions import regions_of
from ..null.joint import JointFit, Picks
from ..null.lmm.grm import GenotypeGRM
from ..null.lmm.model import MixedModel
from ..null.lmm.structure import Structure
from ..null.model import NullModel
from ..null.workspace import Scaling
from ..options import USUAL_RATE
from ..pgs.score import as_polygenic
from ..pgs.uptake import Uptake
from ..pgs.variational import WholeGenome, whole_genome
from ..records import Rescreening, TraitResult
from ..screening.spans import Reader, SpanTask
from ..selection.describe import describe_unselected
from ..selection.significance import error_rate, screen, shrink, with_inflation
from ..solvers.gram import LeastSquares
from ..solvers.tails.spa import neg_log10_p
from ..sources.base import Dataset

LEAST_SEGMENTS = 600  # with fewer independent ones, LD spans chromosomes, and a region is no unit
SEED_SHARE = 0.55  # of the threshold, that a LOCO chi-square needs for its region to be fitted
COUNTED = 200  # the best of the scan without the polygenic term, among which copies are counted


def is_regional(null: MixedModel, joint: JointFit) -> bool:
    """Whether the cohort is large, its LD short, and the GRM from its own genotypes."""
    spectrum = joint.covariance.spectrum
    own = isinstance(null.kinship, GenotypeGRM) and null.kinship.places is None
    if null.exact or not (own and spectrum):
        return False
    return Structure.of(spectrum).n_segments >= LEAST_SEGMENTS


class Scanned(NamedTuple):
    first: TraitResult  # with the screen and the heritability
    fit: WholeGenome
    background: Background
    tests: Tests
    n_tests: float


def scan(null: MixedModel, joint: JointFit, data: Dataset, emit: Emit | None) -> Plan[Scanned]:
    """Each chromosome is tested with its own part of the whole-genome fit put back (LOCO)."""
    options, size, rate = null.options, null.n_features, null.options.rate or USUAL_RATE
    assert isinstance(null.kinship, GenotypeGRM)
    edges = [part.start for part in loco_parts(data.genome(), data.genome())] + [size]
    fit = yield from whole_genome(joint, null.kinship, edges, options.seed)
    trait, offset, uptake = fit.trait, fit.parts.sum(axis=0), fit.uptake
    residual = trait.response.residual(fit.fixed + offset)
    query = NullModel(trait, options, size).first_query(False)
    share = yield from independent_share(query, size, rate, options.seed, "short LD")
    related = yield from relatedness(trait, residual, size)
    plain = yield from screen(NullModel(null.trait, replace(options, screen_size=COUNTED), size))
    n_tests, about = share * plain.counts.usable, (trait, options, size)
    background = Background(*about, offset=offset, inflation=related.residual, kept=uptake.kept())
    least, tasks = float(neg_log10_p(SEED_SHARE * threshold_at(rate, n_tests))), []
    whole = _Whole(background, fit.fixed, related, uptake, null.size, least, bool(emit))
    for part, start, stop in zip(fit.parts, edges, edges[1:], strict=False):
        own = whole, part, (stop - start) / size
        tasks += [
            SpanTask(_test, *span, span, own, f"given-genome-{span[0]}")
            for span in spans_of(data, start, stop)
        ]
    tests = yield from run_tests(whole.tester(0 * offset, 0), tasks, emit)
    counts = replace(plain.counts, screened=len((kept := tests.screen(null.size)).column))
    first = replace(plain, screen=kept, counts=counts)
    assert plain.screen is not None
    h2 = with_inflation(null, null.heritability(joint), first, [plain.screen.histogram])
    first = replace(first, heritability=h2, warnings=first.warnings + fit.warnings)
    return Scanned(first, fit, whole.without(0 * offset), tests, n_tests)


class _Whole(NamedTuple):
    """The whole-genome fit, as a chromosome's tests need it."""

    background: Background
    fixed: np.ndarray
    related: Relatedness
    uptake: Uptake
    size: int
    least: float
    emits: bool

    def without(self, part: np.ndarray) -> Background:
        """What is put back varies among relatives as a genetic value does."""
        family, linear = self.background.trait.response, self.fixed + self.background.offset
        residual, own = family.residual(linear), family.residual(linear - part)
        left = min(residual @ residual / (own @ own), 1)
        inflation = left * self.related.residual + (1 - left) * self.related.genetic
        if family.linked:
            inflation *= max(own @ own / family.variances(linear - part).sum(), 0.5)
        return replace(self.background, offset=self.background.offset - part, inflation=inflation)

    def tester(self, part: np.ndarray, share: float) -> Tester:
        """`part` is the fit of this share of the genome."""
        null = self.without(self.uptake.kept_of_fit(share) * part)
        joint, kept = at_once(null.fit(Picks.none(null.trait))), self.uptake.kept(share)
        query = null.query(joint.scoring(0, 0), self.size)
        return Tester(query, joint, null.n_features, self.least, self.emits, kept, precise=False)


def _test(reader: Reader, span: tuple[int, int], members: list[tuple]) -> list[Tested]:
    return run_together([whole.tester(*part) for whole, *part in members], reader.span(*span))


def fit_regions(null: MixedModel, scanned: Scanned, data: Dataset) -> Plan[TraitResult]:
    (first, fit, background, tests, n_tests), genome = scanned, data.genome()
    cutoff = threshold_at(rate := null.options.rate or USUAL_RATE, n_tests)
    order = np.argsort(-tests.neg_log10_p.round(6), kind="stable")
    seeds = tests.column[order[tests.neg_log10_p[order] >= neg_log10_p(SEED_SHARE * cutoff)]]
    masked = np.setdiff1d(np.flatnonzero(fit.coef**2 > MASKED_Z**2 * fit.noise), seeds)
    found = yield from clumps(background, genome, np.append(seeds, masked), LEAST_R2, False)
    pools = [np.unique(np.concatenate([found[i] for i in group])) for group in sharing(found)]
    fits = yield from fit_each(background, genome, pools, fit.coef, cutoff)
    chi_squares = np.concatenate([np.empty(0), *(one.chi_squares for one in fits)])
    loci, plots, copies = as_records([s for one in fits for s in one.signals], chi_squares)
    regions, loci = regions_of(pools, tests, float(neg_log10_p(cutoff)), loci, data)
    leads = [one._replace(signals=[]) for one in fits]
    model = yield from on_worker(_coefficients, null, leads, fit.score.fixed)
    proxies = tuple(tuple(copies[column]) for column in model.effects.column.tolist())
    return replace(
        model,
        counts=first.counts,
        screen=first.screen,
        heritability=first.heritability,
        warnings=model.warnings + fit.warnings,
        effects=replace(model.effects, proxies=proxies),
        search=Rescreening(fit.n_sweeps, "every region that could pass was fitted", ()),
        error_rate=error_rate(rate, n_tests),
        loci=loci,
        plots=plots,
        regions=regions,
        polygenic=as_polygenic(null.trait, fit.score),
    )


def _coefficients(null: MixedModel, fits: list[RegionFit], fixed: np.ndarray) -> TraitResult:
    """The method's, from the estimates b and their precision A, which has a block for each region:

    G = A / n        c = A b / n
    """
    from scipy.linalg import block_diag

    if not fits:
        return describe_unselected(null, fixed)
    estimates = Estimates(*map(np.concatenate, zip(*(one[0] for one in fits), strict=True)))
    means, units = (np.concatenate([one[i] for one in fits]) for i in (1, 2))
    gram, n_rows = block_diag(*(one.precision for one in fits)), len(null.trait.rows)
    stretch = np.sqrt(n_rows / gram.diagonal())
    gram *= stretch / n_rows
    gram *= stretch[:, None]
    coef = estimates.coef / (units * stretch)
    cov, rescale = gram @ coef, "none" if null.trait.response.linked else null.options.rescale
    problem = LeastSquares(gram, cov, 1 + coef @ cov, rescale, fixed, noise=1.0)
    scaling = Scaling(estimates.column, means, units * stretch, np.zeros((len(fixed), len(coef))))
    model = shrink(null, scaling, problem, units)
    return with_intervals(model, estimates)
