"""From picks to loci: independent signals, each with a credible set and a conditional test."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.plan import Plan, on_worker
from ..null.joint import JointFit, Picks, max_unpacked
from ..null.model import NullModel
from ..records import Loci, Regions
from ..screening.block import stack
from ..screening.columns import Columns
from ..selection.search import support_limit
from ..selection.significance import significant
from ..solvers.subsets import Threshold
from ..solvers.tails.spa import neg_log10_p
from ..sources.base import Dataset
from .credible_sets import credible_set, pips
from .neighbours import SHOWN, Neighbourhood, neighbourhoods

DRAWN = 500  # points of a regional plot, besides the set


class _Signal(NamedTuple):
    """A lead's set, and its plot. `share` is a chi-square over the lead's."""

    members: np.ndarray
    pip: np.ndarray
    column: np.ndarray  # ascending, with the members among them
    r2: np.ndarray
    share: np.ndarray


def find_loci(
    null: NullModel, joint: JointFit, threshold: Threshold, data: Dataset
) -> Plan[tuple[JointFit, Loci, Regions, dict[int, list[int]]]]:
    """The fit of the leads, their sets and plots, and each lead's copies."""
    signals: dict[int, _Signal] = {}
    if len(joint.picks.column):
        around = yield from neighbourhoods(joint, null.options, data)
        leads, signals = yield from on_worker(_resolve, joint, around, threshold)
        if set(leads.column) != set(joint.picks.column) or min(joint.tests.true) < threshold(
            len(leads.column) - 1
        ):
            joint = yield from significant(null, leads, threshold)
    sets, plots, copies = [(np.empty(0, np.int64),) * 2 + (np.empty(0),) * 3], [], {}
    plots.append(sets[0][:4])
    for j in np.argsort(-joint.tests.true.round(6), kind="stable"):
        lead, chi_square = int(joint.picks.column[j]), joint.tests.true[j]
        members, pip, column, r2, share = signals[lead]
        heights, at = neg_log10_p(chi_square * share), np.searchsorted(column, members)
        sets.append((np.full(len(at), lead), members, pip, heights[at], r2[at]))
        plots.append((np.full(len(column), lead), column, heights, r2))
        copies[lead] = column[(r2 > 1 - 1e-9) & (column != lead)].tolist()
    loci, regions = (list(map(np.concatenate, zip(*rows, strict=True))) for rows in (sets, plots))
    return joint, Loci(*loci), Regions(*regions), copies


def _regions(around: list[Neighbourhood], which: list[int]) -> list[list[int]]:
    """Picks that share a neighbour are resolved together."""
    groups: list[tuple[list[int], set[int]]] = []
    for i in which:
        picks, columns = [i], set(around[i].column[around[i].held].tolist())
        for group in [group for group in groups if not columns.isdisjoint(group[1])]:
            groups.remove(group)
            picks, columns = group[0] + picks, columns | group[1]
        groups.append((picks, columns))
    return [picks for picks, _ in groups]


def _resolve(
    joint: JointFit, around: list[Neighbourhood], threshold: Threshold
) -> tuple[Picks, dict[int, _Signal]]:
    """An effect so strong that Wald's test loses it is placed apart, by score tests."""
    tests, leads = joint.tests, []
    signals: dict[int, _Signal] = {}
    overwhelming = tests.wald < tests.nominal / 2
    groups = [[j] for j in np.flatnonzero(overwhelming).tolist()]
    for group in groups + _regions(around, np.flatnonzero(~overwhelming).tolist()):
        pool, start = _candidates(joint, around, group)
        alone, elsewhere = overwhelming[group[0]], len(around) - len(group)
        regression = (
            joint.without(group[0]).regression(pool.values, [])
            if alone
            else joint.regression(pool.values, group)
        )
        regression.allowed &= ~np.isin(pool.column, list(signals))
        start = [j for j in start if regression.allowed[j]]
        if not alone:  # what would be added must hold under its true tail
            gains = regression.additions(start)
            regression.allowed[joint.failing_spa(pool.values, gains, threshold(len(around)))] = (
                False
            )
        most = 1 if alone else max(support_limit(joint.trait) - elsewhere, len(group))
        members = regression.search(start, partial(_shifted, threshold, elsewhere), most, not alone)
        leads.append(pool.take(members))
        if not members:
            continue
        table, posteriors = regression.replacements(members), pips(regression, members)
        r2 = (pool.values[members] @ pool.values.T / pool.values.shape[1]) ** 2
        for i, member in enumerate(members):
            nearest = around[
                group[int(np.argmax((joint.picks.values[group] @ pool.values[member]) ** 2))]
            ]
            inside, share = credible_set(posteriors[i]), table[i] / table[i, member]
            inside = np.append(member, inside[inside != member])
            signals[int(pool.column[member])] = _signal(
                pool.column, inside, posteriors[i], r2[i], share, nearest
            )
    return leads[0].join(*leads[1:]), signals


def _signal(
    column: np.ndarray,
    inside: np.ndarray,
    pip: np.ndarray,
    r2: np.ndarray,
    share: np.ndarray,
    around: Neighbourhood,
) -> _Signal:
    """The plot reaches a little past the set and the lead's close tags, and is thinned if dense."""
    members, rough = column[inside], ~around.held & ~np.isin(around.column, column)
    column = np.append(column, around.column[rough])
    r2, share = np.append(r2, around.r2[rough]).clip(0, 1), np.append(share, around.strength[rough])
    distance, needed = np.abs(column - members[0]), np.isin(column, members) | (r2 > 1 - 1e-9)
    reach = max(1.3 * distance[needed | (r2 > 0.8)].max(), SHOWN)
    priority = np.where(distance <= reach, np.maximum(r2, share) + (distance <= SHOWN), -1)
    drawn = np.argsort(-priority, kind="stable")[:DRAWN]
    drawn = np.union1d(drawn[priority[drawn] >= 0], np.flatnonzero(needed))
    drawn = drawn[np.argsort(column[drawn])]
    return _Signal(members, pip[inside], column[drawn], r2[drawn], share[drawn])


def _shifted(threshold: Threshold, elsewhere: int, size: int) -> float:
    return threshold(elsewhere + size)


def _candidates(
    joint: JointFit, around: list[Neighbourhood], group: list[int]
) -> tuple[Picks, list[int]]:
    """The group's likeliest neighbours, and where its picks are among them."""
    parts, own = [around[j].take(around[j].held) for j in group], joint.picks.column[group]
    index = np.concatenate([part.column for part in parts])
    priority = np.concatenate([np.maximum(part.r2, part.strength) for part in parts])
    order = np.argsort(-np.where(np.isin(index, own), np.inf, priority), kind="stable")
    firsts = order[np.sort(np.unique(index[order], return_index=True)[1])][
        : max_unpacked(joint.trait)
    ]
    firsts = firsts[np.argsort(index[firsts])]
    columns = Columns(stack([part.block for part in parts]).take(firsts), joint.trait.rows)
    pool = Picks.of(index[firsts], columns, np.arange(len(firsts)))
    return pool, np.searchsorted(pool.column, own).tolist()
