"""Every predictor's marginal test, in float64, streamed to a file a few blocks at a time."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import special

from ..results.tsv import tsv_writer
from ..screening.block import Block, BlockSource
from ..screening.columns import Columns
from ..screening.graph import blocks
from ..screening.query import Query
from ..screening.tally import apply_filters
from ..sources.base import VARIANT_FIELDS, labels
from .engine import Engine
from .select import Job

WAVE_FEATURES = 1 << 17


def _tests(
    origin: BlockSource | Block, edges: np.ndarray, query: Query, df: int | None, spread: float
) -> np.ndarray:
    """Rows of correlation, statistic, p and slope; NaN for a predictor that was not used."""
    parts = []
    for _, block in blocks(origin, edges):
        columns = Columns(block, query.rows)
        score, left = columns.scores(query)
        apply_filters(query, score, columns.means, columns.missing.astype(float))
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = score * np.sqrt(df / np.maximum(1 - score**2, 0) if df else len(query.rows))
            p = 2 * (
                special.stdtr(df, -np.abs(statistic)) if df else special.ndtr(-np.abs(statistic))
            )
            parts.append([score, statistic, p, score * spread / (np.sqrt(left) * columns.lengths)])
    return np.hstack(parts)


def write_statistics(engine: Engine, jobs: Iterable[Job], path: Path) -> None:
    data, layout = engine.data, engine.layout
    fields = [name for name in VARIANT_FIELDS if name in data.features(np.zeros(1, np.int64))]
    step = max(WAVE_FEATURES * layout.n_tasks // data.n_features, 2 * engine.capacity.threads)
    with (
        tsv_writer(path, ["trait", "feature", "correlation", "t", "p", "beta", *fields]) as write,
        engine.running(),
    ):
        for job in jobs:
            trait, query = job.trait, job.first_query(False)
            df = None if trait.binomial else trait.n - 2
            spread = np.nan if trait.binomial else float(np.linalg.norm(trait.residual))
            with engine.messages.progress(
                f"Testing every predictor for {trait.name}", layout.n_tasks, "chunks"
            ) as advance:
                for first in range(0, layout.n_tasks, step):
                    graph, origin = layout.new_graph()
                    shared, tasks = (
                        graph.share("query", query),
                        range(first, min(first + step, layout.n_tasks)),
                    )
                    outputs = [
                        graph.add(
                            "test",
                            _tests,
                            origin(task),
                            layout.task_edges(task),
                            shared,
                            df,
                            spread,
                        )
                        for task in tasks
                    ]
                    values = np.hstack(engine.runner.compute(graph, outputs))
                    names = data.features(layout.task_edges(first)[0] + np.arange(values.shape[1]))
                    write(
                        [
                            [trait.name] * values.shape[1],
                            labels(names),
                            *values,
                            *(names[name] for name in fields),
                        ]
                    )
                    advance(len(tasks))
