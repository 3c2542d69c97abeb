"""Stability selection over complementary half-samples (Shah and Samworth, 2013)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..engine.plan import Gathered, Plan, Step, ask, together
from ..null.model import NullModel
from ..records import Stability, TraitResult
from ..selection.rescreen import Tuner, rescreen
from ..traits.trait import Trait

GROUP_CORRELATION = 0.5
AT_ONCE = 1 << 24  # sample values that the halves in progress may hold


def halves(trait: Trait, n_halves: int, seed: int) -> list[np.ndarray]:
    """Pairs of disjoint halves, each with half of the cases if there are any."""
    rng = np.random.default_rng(seed)
    orders = (trait.shuffled(rng, len(trait.rows) // 2 * 2) for _ in range(n_halves // 2))
    return [np.sort(order[side::2]) for order in orders for side in (0, 1)]


def _choice(
    null: NullModel, tuner: Callable[[NullModel], Tuner], rows: np.ndarray
) -> Plan[np.ndarray]:
    half = replace(null, trait=null.trait.subset(rows).check(", in a half-sample,"))
    choice, _ = yield from rescreen(tuner(half), null.options.rounds)
    return choice.picks.column


def stability(
    null: NullModel,
    screen: Plan[TraitResult],
    tuner: Callable[[NullModel], Tuner],
    replicates: int,
    threshold: float,
) -> Plan[TraitResult]:
    trait, outcomes = null.trait, []
    plans: list[Plan] = [screen]
    plans += [_choice(null, tuner, rows) for rows in halves(trait, replicates, null.options.seed)]
    step = max(
        AT_ONCE // (len(trait.rows) * (4 + len(trait.covariates.terms)) + null.held_bytes // 100), 2
    )
    for start in range(0, len(plans), step):
        outcomes += yield from together(plans[start : start + step])
    model, *choices = outcomes
    columns = np.unique(np.concatenate(choices))
    chosen = np.array([np.isin(columns, choice) for choice in choices])
    frequency, mean_size = chosen.mean(axis=0), float(chosen.sum(axis=1).mean())
    order = np.argsort(-frequency, kind="stable")
    [leads] = yield from ask([Step(None, partial(_clump, trait, order), columns)])
    of_group = np.array([chosen[:, leads == lead].any(axis=1).mean() for lead in leads])
    bound = mean_size**2 / ((2 * threshold - 1) * model.counts.distinct_estimate)
    table = (values[order] for values in (columns, frequency, columns[leads], of_group))
    return replace(model, stability=Stability(len(choices), threshold, mean_size, bound, *table))


def _clump(trait: Trait, order: np.ndarray, gathered: Gathered) -> np.ndarray:
    """Each predictor's lead: in `order`, a lead takes the ungrouped that correlate with it."""
    leads, columns = np.full(len(order), -1), gathered.columns(trait.rows)
    for start in range(0, len(order), 64):
        batch = order[start : start + 64]
        batch = batch[leads[batch] < 0]
        for lead, correlations in zip(batch, columns.products(columns.decode(batch)), strict=True):
            if leads[lead] < 0:
                leads[(leads < 0) & (np.abs(correlations) >= GROUP_CORRELATION)] = lead
    return leads
