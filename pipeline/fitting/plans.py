"""The one way into a fit: the plan that a task and its options call for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..association.threshold import independent_share, threshold_at
from ..engine.plan import Plan, on_worker
from ..finemap.intervals import with_intervals
from ..finemap.loci import find_loci
from ..null.joint import JointFit, Picks
from ..null.model import NullModel
from ..options import USUAL_RATE
from ..pgs.score import polygenic
from ..records import TraitResult
from ..selection.criterion import ByCriterion
from ..selection.crossval import ByCrossValidation
from ..selection.rescreen import Tuner, rescreen
from ..selection.search import support_limit
from ..selection.significance import BySignificance, screen
from ..solvers.criteria import Criterion
from ..solvers.subsets import Threshold
from ..sources.base import Dataset
from .stability import stability
from .training_summary import with_training_summary


@dataclass(frozen=True)
class Task:
    name: str
    data: Dataset
    settings: Mapping[str, Any] = field(default_factory=dict)  # the task's own
    groups: np.ndarray | None = None  # each sample's fold label
    loci: bool = True  # without them, a fit by a criterion takes no further look at the data

    def __call__(self, null: NullModel) -> Plan[TraitResult]:
        if self.name == "screen":
            return screen(null)
        if self.name == "stability":
            return stability(null, partial(self.tuner, overview=False), **self.settings)
        return with_training_summary(null.trait, self._fit(null))

    def tuner(self, null: NullModel, overview: bool = True) -> Tuner:
        if null.options.criterion == "cv":
            return ByCrossValidation(null, self.groups)
        return (BySignificance if null.options.rate else ByCriterion)(null, overview)

    def _fit(self, null: NullModel) -> Plan[TraitResult]:
        tuner, loci, regions = self.tuner(null), None, None
        (model, picks, joint), history = yield from rescreen(tuner, null.options.rounds)
        if isinstance(tuner, BySignificance):  # its picks are the loci's leads
            assert joint is not None
            cutoff = tuner.threshold()
            joint, loci, regions, copies = yield from find_loci(
                null, joint, partial(_constant, cutoff), self.data
            )
            model = history.finish((yield from tuner.describe(joint)), copies)
            effects = with_intervals(model.effects, joint, cutoff)
            score = yield from polygenic(null, joint.picks.column)
            return replace(model, effects=effects, loci=loci, regions=regions, polygenic=score)
        assert model is not None and model.tuning is not None
        criterion = model.tuning.criterion
        model = history.finish(model, {})
        if criterion == "cv" and not self.loci:  # it has no intervals either
            return model
        threshold = yield from self._locus_threshold(null, model)
        if criterion == "cv":
            picks = yield from on_worker(_signals_among, null, picks, threshold)
        joint = yield from null.fit(picks)
        if criterion != "cv":
            used = Criterion(criterion, null.trait.n, model.counts.distinct_estimate)
            cutoff = used.entry_threshold(max(len(picks.column) - 1, 0))
            model = replace(model, effects=with_intervals(model.effects, joint, cutoff))
        if self.loci:
            _, loci, regions, _ = yield from find_loci(null, joint, threshold, self.data)
        return replace(model, loci=loci, regions=regions)

    def _locus_threshold(self, null: NullModel, model: TraitResult) -> Plan[Threshold]:
        """Without an error rate, a locus passes the extended BIC or Bonferroni's test at 5%."""
        if self.loci and (rate := null.options.rate):
            query = null.first_query(False)
            share = yield from independent_share(query, null.n_features, rate, null.options.seed)
            return partial(_constant, threshold_at(rate, share * model.counts.usable))
        return partial(_usual, Criterion("ebic", null.trait.n, model.counts.distinct_estimate))


def _constant(cutoff: float, size: int) -> float:
    return cutoff


def _usual(criterion: Criterion, size: int) -> float:
    return min(
        criterion.entry_threshold(max(size, 0)), threshold_at(USUAL_RATE, criterion.n_candidates)
    )


def _signals_among(null: NullModel, picks: Picks, threshold: Threshold) -> Picks:
    """A model for prediction holds many predictors that are no signal on their own."""
    regression = JointFit.fit(null.trait, Picks.none(null.trait)).regression(picks.values, [])
    return picks.take(regression.search([], threshold, support_limit(null.trait), pairs=False))
