"""A mixed fit's polygenic score, in the form of a sparse one, so that both are used by one code."""

from dataclasses import replace

import numpy as np

from ..errors import SisnetError, some
from ..messages import Messages
from ..records import Effects, Names, Run, TraitResult
from ..sources.base import labels
from .weight_store import WeightStore


class Scores:
    """The scores of a run's traits. Without a `store`, those of the selected predictors alone."""

    def __init__(self, run: Run, store: WeightStore | None, messages: Messages) -> None:
        polygenic = [model.polygenic for model in run.traits if model.polygenic]
        self.run, self.store = run, store if polygenic else None
        if store and run.options.get("mixed") and len(polygenic) < len(run.traits):
            messages.warn(
                f"The fit of {some(m.trait for m in run.traits if not m.polygenic)} has no "
                "polygenic weights, so only its selected predictors are used. A kinship from "
                "--kinship, be it a matrix or other genotypes, gives the predictors none."
            )
        if self.store:
            fields = self.store.features(polygenic[0])
            if len(fields["feature"]) != run.input.n_features:
                raise SisnetError(f"model.json is damaged: it does not fit {self.store.path}.")
            fields |= {"feature": labels(fields), "id": fields["feature"]}
            self.run = replace(run, names=Names(np.arange(run.input.n_features), fields))

    def used(self) -> np.ndarray:
        """The columns that have a weight in any trait, ascending."""
        used = np.zeros(len(self.run.names.column), bool)
        for model in self.run.traits:
            if self.store and model.polygenic:
                used |= self.store.numbers(model.polygenic, "weight")[0] != 0
            else:
                used[np.searchsorted(self.run.names.column, model.effects.column)] = True
        return self.run.names.column[used]

    def without_effects(self, model: TraitResult) -> TraitResult:
        """With the score's covariates, which takes no reading."""
        pgs = model.polygenic if self.store else None
        return replace(model, covariates=(pgs or model).covariates, effects=Effects())

    def of(self, model: TraitResult) -> TraitResult:
        """With the score's intercept, covariates and effects, which may be of size p.

        b0 + sum(weight (x - mean))  becomes  (b0 - weight'mean) + sum(weight x).
        """
        if not (self.store and (pgs := model.polygenic)):
            return model
        arrays = self.store.numbers(pgs, "weight", "mean", "sd")
        columns = np.flatnonzero(arrays[0])
        weight, mean, sd = (values[columns] for values in arrays)
        return replace(
            self.without_effects(model),
            intercept=pgs.intercept - float(weight @ mean),
            effects=Effects(columns, weight, mean=mean, sd=sd),
        )
