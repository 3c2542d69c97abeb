"""The plans of a mixed model. The data choose between two searches for loci.

Where LD is long or the samples few, all loci are fitted jointly under the GRM, here. A large cohort
with short LD is fitted region by region, in `regional`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..association.loco import loco_tests
from ..association.marginal import Emit, Tests
from ..engine.plan import Gathered, Plan, Step, ask
from ..finemap.ld import clumps
from ..finemap.regions import marked, regions_of
from ..null.joint import JointFit, Picks, max_unpacked
from ..null.lmm.model import MixedModel
from ..pgs.score import polygenic
from ..records import TraitResult
from ..selection.search import spread, support_limit
from ..selection.significance import BySignificance, screen
from ..solvers.proposal import propose
from ..solvers.tails.spa import neg_log10_p
from ..sources.base import Dataset
from . import regional
from .at_error_rate import fit_at_error_rate

REGION_R2 = 0.3
CANDIDATE_SHARE = 0.6  # of the threshold, that a LOCO chi-square needs for a proposal
EASED = 0.7  # of the threshold, that a proposed pick needs


def _first_fit(null: MixedModel) -> Plan[tuple[JointFit, bool]]:
    """With no picks; and whether the search goes by region."""
    joint = yield from null.fit(none := Picks.none(null.trait), rough=True)
    if regional.is_regional(null, joint):
        return joint, True
    return joint if null.exact else (yield from null.fit(none)), False


def mixed_screen(null: MixedModel, data: Dataset, emit: Emit | None = None) -> Plan[TraitResult]:
    joint, by_region = yield from _first_fit(null)
    if by_region:
        return (yield from regional.scan(null, joint, data, emit)).first
    first = yield from screen(null, joint)
    tests = yield from loco_tests(null, joint, data, np.inf, emit)
    return replace(first, screen=tests.screen(null.size))


def mixed_fit(null: MixedModel, data: Dataset, emit: Emit | None) -> Plan[TraitResult]:
    joint, by_region = yield from _first_fit(null)
    if by_region:
        scanned = yield from regional.scan(null, joint, data, emit)
        return (yield from regional.fit_regions(null, scanned, data))
    scans: list[Tests] = []

    def proposer(picks: Picks, cutoff: float) -> Plan[Picks]:
        least = float(neg_log10_p(CANDIDATE_SHARE * cutoff))
        scans.append(tests := (yield from loco_tests(null, joint, data, least, emit)))
        order = np.argsort(-tests.neg_log10_p.round(6), kind="stable")
        strong = tests.column[order[tests.neg_log10_p[order] >= least]]
        if not len(strong):
            return picks
        solve = partial(_propose, joint, picks, cutoff)
        [picks] = yield from ask([Step(None, solve, spread(strong, max_unpacked(null.trait)))])
        return picks

    model = yield from fit_at_error_rate(BySignificance(null, True, joint, proposer), data)
    assert model.loci and model.error_rate
    [tests], least = scans, model.error_rate.neg_log10_p
    seeds = marked(tests, least, model.loci)
    found = yield from clumps(null, data.genome(), seeds, REGION_R2, True)
    regions, loci = regions_of(found, tests, least, model.loci, data)
    score, warnings = yield from polygenic(null, joint)
    model = replace(model, loci=loci, regions=regions, polygenic=score)
    return replace(model, screen=tests.screen(null.size), warnings=model.warnings + warnings)


def _propose(joint: JointFit, picks: Picks, cutoff: float, gathered: Gathered) -> Picks:
    """Loci that are left out make the polygenic variance large, and it then hides them (proximal
    contamination; Listgarten et al. 2012). So the path proposes without it, and the
    tests, which estimate it again given the proposal, decide.
    """
    trait, index, covariance = joint.trait, gathered.index, joint.covariance
    new = np.flatnonzero(~np.isin(index, picks.column))
    pool = picks.join(Picks.of(index, gathered.columns(trait.rows), new))
    eased = replace(joint, covariance=replace(covariance, ratio=0.0))
    regression, most = eased.regression(pool.values, []), support_limit(trait) // 2
    cutoff *= EASED
    start = [*range(len(picks.column)), *propose(regression, cutoff, most)]
    members = regression.search(regression.independent(start), lambda _: cutoff, most, False)
    return pool.take(members)
