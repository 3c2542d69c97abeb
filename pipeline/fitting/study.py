"""What any task's result gains from its study's design: variances, trials and checks."""

from dataclasses import replace

from ..engine.plan import Plan
from ..finemap.trials import effects_by_trial
from ..null.model import NullModel
from ..records import CovariateEffect, TraitResult


def with_study(null: NullModel, plan: Plan[TraitResult]) -> Plan[TraitResult]:
    model = yield from plan
    trials = yield from effects_by_trial(null, model.loci.leads if model.loci else [])

    def public(terms: tuple[CovariateEffect, ...]) -> tuple[CovariateEffect, ...]:
        """A prediction takes the others at their means."""
        return tuple(term for term in terms if term.name not in null.trait.internal)

    score = model.polygenic and replace(
        model.polygenic, covariates=public(model.polygenic.covariates)
    )
    return replace(
        model,
        covariates=public(model.covariates),
        polygenic=score,
        variances=null.variances(),
        trials=trials,
    )
