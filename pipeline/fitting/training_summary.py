"""A finished model's scores on its own samples, for a family that reports on them."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..engine.plan import Gathered, Plan, Step, ask
from ..families.base import TrainingSummary
from ..records import TraitResult
from ..traits.trait import Trait


def with_training_summary(trait: Trait, fit: Plan[TraitResult]) -> Plan[TraitResult]:
    model = yield from fit
    if not trait.response.training_summary:
        return model
    step = Step(None, partial(_summary, trait, model), np.sort(model.effects.column))
    [(shift, measures, survival)] = yield from ask([step])
    return replace(model, intercept=model.intercept + shift, measures=measures, survival=survival)


def _summary(trait: Trait, model: TraitResult, gathered: Gathered) -> TrainingSummary:
    effects, covariates = model.effects, trait.covariates
    linear = np.full(len(trait.rows), model.intercept + effects.coef @ effects.mean)
    for term, values in zip(model.covariates, covariates.values, strict=True):
        linear += term.coef * (values - term.mean)
    if len(effects.column):
        columns = gathered.columns(trait.rows)
        for at, coef in zip(
            np.searchsorted(gathered.index, effects.column), effects.coef, strict=True
        ):
            linear += coef * columns.lengths[at] * columns.decode(np.array([at]))[0]
    assert trait.response.training_summary
    return trait.response.training_summary(linear, len(trait.null.coef) + len(effects.column))
