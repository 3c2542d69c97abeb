"""What any task's result gains from its study's design: variances, trials and checks."""

from dataclasses import replace

import numpy as np

from ..checks import kinship, missing_calls
from ..engine.plan import Plan
from ..finemap.trials import effects_by_trial
from ..null.joint import Picks
from ..null.lmm.model import MixedModel
from ..null.model import NullModel
from ..pgs.score import polygenic
from ..records import CovariateEffect, Polygenic, TraitResult


def with_study(null: NullModel, plan: Plan[TraitResult]) -> Plan[TraitResult]:
    model = yield from plan
    trials = yield from effects_by_trial(null, model.loci.leads if model.loci else [])

    checks, score = null.trait.checks, model.polygenic
    if isinstance(null, MixedModel):
        checks += (kinship.check(null, null.n_features if model.cis else model.counts.usable),)
        if score and missing_calls.COVARIATE in null.trait.internal:
            score = yield from _score_across_groups(null)

    def public(terms: tuple[CovariateEffect, ...]) -> tuple[CovariateEffect, ...]:
        """A prediction takes the others at their means."""
        return tuple(term for term in terms if term.name not in null.trait.internal)

    score = score and replace(score, covariates=public(score.covariates))
    return replace(
        model,
        covariates=public(model.covariates),
        polygenic=score,
        variances=null.variances(),
        trials=trials,
        checks=checks,
        warnings=model.warnings + tuple(one.text for one in checks if one.status == "warning"),
    )


def _score_across_groups(null: MixedModel) -> Plan[Polygenic | None]:
    """A test must not draw on what the groups of missing calls differ by, but a score should."""
    covariates = null.trait.covariates
    kept = np.array([term.name != missing_calls.COVARIATE for term in covariates.terms])
    null = replace(null, trait=replace(null.trait, covariates=covariates.take(kept)))
    joint = yield from null.fit(Picks.none(null.trait), rough=True)
    return (yield from polygenic(null, joint))[0]
