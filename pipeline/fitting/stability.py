"""Stability selection over complementary half-samples (Shah and Samworth, 2013)."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..results.model import Model
from ..screening.columns import Columns
from .engine import Gathered, Plan, Step, ask, together
from .select import Job, screen, select
from .trait import Trait

GROUP_CORRELATION = 0.5
AT_ONCE = 1 << 24  # sample values that the halves in progress may hold


def halves(trait: Trait, n_halves: int, seed: int) -> list[np.ndarray]:
    """Pairs of disjoint halves, each with half of the cases if there are any."""
    rng, size, found = np.random.default_rng(seed), len(trait.y) // 2, []
    for _ in range(n_halves // 2):
        order = rng.permutation(len(trait.y))[: 2 * size]
        if trait.binomial:
            order = order[np.argsort(trait.y[order], kind="stable")]
        found += [np.sort(order[0::2]), np.sort(order[1::2])]
    return found


def _choice(job: Job) -> Plan[np.ndarray]:
    return (yield from select(job, overview=False)).columns


def stability(job: Job, replicates: int, threshold: float) -> Plan[Model]:
    trait = job.trait
    subsets, step = (
        halves(trait, replicates, job.options.seed),
        max(AT_ONCE // (len(trait.y) * (4 + len(trait.terms))), 2),
    )
    plans: list[Plan] = [screen(job)]
    outcomes = []
    for start in range(0, len(subsets), step):
        members = [
            trait.subset(rows).check(", in a half-sample,")
            for rows in subsets[start : start + step]
        ]
        outcomes += yield from together(
            plans + [_choice(replace(job, trait=member)) for member in members]
        )
        plans = []
    model, *choices = outcomes
    columns = np.unique(np.concatenate(choices))
    chosen = np.array([np.isin(columns, choice) for choice in choices])
    frequency = chosen.mean(axis=0)
    order = np.argsort(-frequency, kind="stable")
    [leads] = yield from ask([Step(None, partial(_clump, trait, order), columns)])
    group_frequency = {
        lead: float(chosen[:, leads == lead].any(axis=1).mean()) for lead in set(leads.tolist())
    }
    mean_size = float(chosen.sum(axis=1).mean())
    model.stability = {
        "subsamples": len(choices),
        "threshold": threshold,
        "mean_selected": mean_size,
        "expected_false_bound": mean_size**2
        / ((2 * threshold - 1) * model.counts["distinct_estimate"]),
        "frequencies": [
            {
                "column": int(columns[i]),
                "frequency": float(frequency[i]),
                "group_column": int(columns[leads[i]]),
                "group_frequency": group_frequency[leads[i]],
            }
            for i in order
        ],
    }
    return model


def _clump(trait: Trait, order: np.ndarray, gathered: Gathered) -> np.ndarray:
    """Each predictor's lead: in `order`, a lead takes the ungrouped that correlate with it."""
    leads = np.full(len(order), -1)
    columns = Columns(gathered.block, trait.rows)
    for start in range(0, len(order), 64):
        batch = order[start : start + 64]
        batch = batch[leads[batch] < 0]
        for lead, correlations in zip(batch, columns.products(columns.decode(batch)), strict=True):
            if leads[lead] < 0:
                leads[(leads < 0) & (np.abs(correlations) >= GROUP_CORRELATION)] = lead
    return leads
