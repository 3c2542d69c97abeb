"""Every predictor's marginal test, in float64, a few blocks at a time."""

from collections.abc import Iterator

import numpy as np

from ..screening.block import Block, BlockSource
from ..screening.columns import Columns
from ..screening.graph import blocks
from ..screening.tally import apply_filters
from .engine import Engine
from .null import NullModel

WAVE_FEATURES = 1 << 17
COLUMNS = ("correlation", "t", "p", "beta")


def _tests(origin: BlockSource | Block, edges: np.ndarray, null: NullModel) -> np.ndarray:
    parts, query, trait = [], null.first_query(False), null.trait
    for _, block in blocks(origin, edges):
        columns = Columns(block, query.rows)
        score, left = columns.scores(query)
        apply_filters(query, score, columns.means, columns.missing.astype(float))
        with np.errstate(divide="ignore", invalid="ignore"):
            lengths = np.sqrt(left) * columns.lengths
            parts.append([score, *trait.response.tests(trait.null, score, lengths)])
    return np.hstack(parts)


def marginal_tests(engine: Engine, null: NullModel) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs of columns, each with a row for each of `COLUMNS`: NaN for an unused predictor."""
    layout, label = engine.layout, f"Testing every predictor for {null.trait.name}"
    step = max(WAVE_FEATURES * layout.n_tasks // null.n_features, 2 * engine.capacity.threads)
    with engine.running(), engine.messages.progress(label, layout.n_tasks, "chunks") as advance:
        for first in range(0, layout.n_tasks, step):
            graph, origin = layout.new_graph()
            shared, tasks = graph.share("null", null), range(layout.n_tasks)[first : first + step]
            outputs = [
                graph.add("test", _tests, origin(i), layout.task_edges(i), shared) for i in tasks
            ]
            values = np.hstack(engine.runner.compute(graph, outputs))
            yield layout.task_edges(first)[0] + np.arange(values.shape[1]), values
            advance(len(tasks))
