"""Every predictor's marginal test, in float64, a few blocks at a time.

    chi2 = (x'Py)^2 / (s2 x'Px)        P: from the GRM of the other chromosomes

Leaving one chromosome out (LOCO; Yang et al. 2014) keeps a variant from competing with itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..engine.engine import Engine
from ..engine.plan import Gathered, Plan, Step, ask
from ..null.joint import JointFit, Picks
from ..null.lmm.grm import GenotypeGRM, MatrixGRM
from ..null.lmm.model import MixedModel
from ..null.model import NullModel
from ..null.reml import RatioGrid
from ..screening.block import Block, BlockSource
from ..screening.columns import Columns
from ..screening.graph import blocks
from ..screening.query import Query
from ..screening.tally import apply_filters
from ..solvers.tails.spa import SMALLEST_Z, chi_square_at, log_p
from ..sources.base import Dataset
from ..sources.chromosomes import plain

WAVE_FEATURES = 1 << 17
TILE_VALUES = 1 << 21
MAX_CHROMOSOMES = 64  # beyond this, neighbouring contigs are left out together
OWN_SOLVES = 14  # strong predictors of a chromosome, where the solver is matrix-free
COLUMNS = ("correlation", "t", "p", "beta", "se", "neg_log10_p")
# From unit-length predictors: scores, and what turns each into an effect.
Scorer = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _tests(
    origin: BlockSource | Block,
    edges: np.ndarray,
    span: tuple[int, int],
    shared: tuple[Query, JointFit, Scorer | None],
) -> np.ndarray:
    (query, joint, scorer), parts = shared, [np.empty((len(COLUMNS), 0))]
    trait, step = joint.trait, max(TILE_VALUES // len(query.rows), 16)
    for i in np.flatnonzero((edges[:-1] < span[1]) & (edges[1:] > span[0])):
        [(start, block)] = blocks(origin, edges[i : i + 2])
        columns = Columns(block.take(slice(max(span[0] - start, 0), span[1] - start)), query.rows)
        scores, left = columns.scores(query)
        apply_filters(query, scores, columns.means, columns.missing.astype(float))
        with np.errstate(divide="ignore", invalid="ignore"):
            units, used = joint.length / np.sqrt(left), np.flatnonzero(~np.isnan(scores))
            for at in np.split(used, range(step, len(used), step)) if scorer and len(used) else ():
                scores[at], units[at] = scorer(columns.decode(at))  # type: ignore[misc]
            t, logs, beta, se = trait.response.tests(scores, units / columns.lengths, trait.n - 2)
        z = scores * np.sqrt(joint.df or len(query.rows))
        strong = np.flatnonzero(np.abs(z) > SMALLEST_Z)
        for at in np.split(strong, range(step, len(strong), step)) if joint.irregular else ():
            factors = joint.tail_factors(columns.decode(at), z[at])
            logs[at] = np.where(factors < 1, log_p(chi_square_at(logs[at]) * factors), logs[at])
        parts.append(np.array([scores, t, np.exp(logs), beta, se, np.abs(logs) / np.log(10)]))
    return np.hstack(parts)


def _at_the_null_ratio(joint: JointFit, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = joint.regression(values, [])
    return found.cov / np.sqrt(found.squares) / joint.length, joint.length / np.sqrt(found.squares)


def _coupled(joint: JointFit, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Such a family's score tests come with no effect."""
    return joint.exact_scores(values), np.full(len(values), np.nan)


def _scorer(joint: JointFit) -> Scorer | None:
    """An exact linear model estimates the ratio again with each predictor, as GEMMA does."""
    if joint.covariance.spectrum is None:
        return partial(_coupled, joint) if joint.trait.response.coupled else None
    if joint.covariance.complete and joint.df is not None:
        return RatioGrid(joint.covariance, joint.design, joint.response, joint.df).scores
    return partial(_at_the_null_ratio, joint)


def _chromosome_runs(data: Dataset) -> list[tuple[str, int, int]]:
    """Each run of columns on one chromosome: its name, and its first and stop columns."""
    if not data.holds_variants():
        return [("", 0, data.n_features)]
    starts: list[tuple[str, int]] = []
    edges, names = data.map_genome()
    for name, start in zip(map(plain, names), edges.tolist(), strict=False):
        if not starts or starts[-1][0] != name:
            starts.append((name, start))
    return [(name, a, b) for (name, a), (_, b) in pairwise([*starts, ("", data.n_features)])]


def _parts(null: NullModel, data: Dataset) -> Iterator[tuple[NullModel, tuple[int, int]]]:
    """Runs of columns, each with a null model whose kinship leaves out their chromosomes."""
    if not isinstance(null, MixedModel) or isinstance(null.kinship, MatrixGRM):
        if isinstance(null, MixedModel) and isinstance(null.kinship, MatrixGRM):
            null = replace(null, kinship=replace(null.kinship, for_statistics=True))
        yield null, (0, data.n_features)
        return
    kinship, runs = null.kinship, _chromosome_runs(data)
    assert isinstance(kinship, GenotypeGRM)
    theirs, size = runs if kinship.data is data else _chromosome_runs(kinship.data), 1
    if len(runs) > MAX_CHROMOSOMES:
        size = -(-len(runs) // (MAX_CHROMOSOMES // 2))
    for group in (runs[i : i + size] for i in range(0, len(runs), size)):
        names = {name for name, _, _ in group}
        spans = np.array([run[1:] for run in theirs if run[0] in names], np.int64).reshape(-1, 2)
        most = np.diff(spans).sum() > 0.9 * kinship.data.n_features
        yield (
            null if most else replace(null, kinship=kinship.without(spans)),
            (group[0][1], group[-1][2]),
        )


def _fit(null: NullModel, strong: np.ndarray) -> Plan[JointFit]:
    if isinstance(null, MixedModel) and not null.exact and len(strong):
        [values] = yield from ask([Step(None, partial(_distinct, null, strong), np.sort(strong))])
        return (yield from null.fit(Picks.none(null.trait), values))
    return (yield from null.fit(Picks.none(null.trait)))


def _distinct(null: NullModel, strong: np.ndarray, gathered: Gathered) -> np.ndarray:
    """The strongest predictors that are not correlated with a stronger one."""
    columns, kept = gathered.columns(null.trait.rows), np.empty((0, len(null.trait.rows)))
    for at in np.searchsorted(gathered.index, strong):
        values = columns.decode(np.array([at]))
        if len(kept) < OWN_SOLVES and np.all((kept @ values[0]) ** 2 < 0.5):
            kept = np.vstack([kept, values])
    return kept


def marginal_tests(
    engine: Engine, null: NullModel, strong: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs of columns, each with a row for each of `COLUMNS`: NaN for an unused predictor.

    `strong` are the screened columns, the strongest first.
    """
    layout, label = engine.layout, f"Testing every predictor for {null.trait.name}"
    step = max(WAVE_FEATURES * layout.n_tasks // null.n_features, 2 * engine.capacity.threads)
    whole = (
        engine.run(_fit(null, strong[:0]))
        if isinstance(null, MixedModel) and not null.exact
        else None
    )
    with (
        engine.running(),
        engine.messages.progress(label, null.n_features, "predictors") as advance,
    ):
        for part, (low, high) in _parts(null, engine.data):
            part = replace(part, like=whole) if whole and isinstance(part, MixedModel) else part
            joint = engine.run(_fit(part, strong[(strong >= low) & (strong < high)][:200]))
            edges = map(layout.task_edges, range(layout.n_tasks))
            tasks = [(i, own) for i, own in enumerate(edges) if own[0] < high and own[-1] > low]
            inputs = null.first_query(False), joint, _scorer(joint)
            for first in range(0, len(tasks), step):
                graph, origin = layout.new_graph()
                shared, wave = graph.share("null", inputs), tasks[first : first + step]
                outputs = [
                    graph.add("test", _tests, origin(i), own, (low, high), shared)
                    for i, own in wave
                ]
                values = np.hstack(engine.runner.compute(graph, outputs))
                yield max(wave[0][1][0], low) + np.arange(values.shape[1]), values
                advance(values.shape[1])
