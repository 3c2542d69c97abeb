"""A pass that folds any function over ranges of columns: for products, and for neighbourhoods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from .block import Block, BlockSource, InfiniteValueError
from .graph import Layout, blocks
from .runner import Graph

MAX_PARTS = 256  # each may hold a sum as large as many vectors over the samples


@dataclass(frozen=True)
class Reduction:
    """`fold(so_far, block, first column)` runs on each block that meets `spans`, or on the part
    that they reach, starting a task from None.

    A binary tree joins the tasks by `merge`, in an order that only the data decides.

    Those with the same `key` give the same arrays, so they are computed once, and saved.
    """

    fold: Callable[[Any, Block, int], Any]
    merge: Callable[[Any, Any], Any]
    finish: Callable[[Any], Any]
    spans: np.ndarray | None = None  # (k, 2) first and stop columns; None is all
    key: str | None = None
    source: Any = None  # other data than the run's own

    def meets(self, start: int, stop: int) -> bool:
        spans = self.spans
        return spans is None or bool(np.any((spans[:, 0] < stop) & (spans[:, 1] > start)))


def within(spans: np.ndarray, start: int, size: int) -> np.ndarray:
    """(spans, size): which of a block's columns lie in each span."""
    columns = start + np.arange(size)
    return (columns >= spans[:, :1]) & (columns < spans[:, 1:])


def _read(
    origin: BlockSource | Block, start: int, stop: int, reductions: list[Reduction]
) -> tuple[int, Block]:
    """A block and its first column; or just the part that their spans reach."""
    spans = [reduction.spans for reduction in reductions if reduction.spans is not None]
    if len(spans) == len(reductions) and not isinstance(origin, Block):
        inside = np.concatenate(spans).clip(start, stop)
        low, high = inside[inside[:, 0] < inside[:, 1]].T
        columns = np.arange(low.min(initial=stop), high.max(initial=start))
        if 0 < len(columns) < stop - start and (part := origin.seek(columns)) is not None:
            return int(columns[0]), part
    [whole] = blocks(origin, np.array([start, stop]))
    return whole


def _fold(
    origin: BlockSource | Block,
    edges: np.ndarray,
    reductions: Sequence[Reduction],
) -> list[Any]:
    states: list[Any] = [None] * len(reductions)
    for i in range(len(edges) - 1):
        wanted = [
            j for j, reduction in enumerate(reductions) if reduction.meets(edges[i], edges[i + 1])
        ]
        if not wanted:
            continue
        start, block = _read(
            origin, int(edges[i]), int(edges[i + 1]), [reductions[j] for j in wanted]
        )
        try:
            for j in wanted:
                states[j] = reductions[j].fold(states[j], block, start)
        except InfiniteValueError as error:
            raise InfiniteValueError(error.args[0], start + error.args[1]) from None
    return states


def _merge(reductions: Sequence[Reduction], left: list[Any], right: list[Any]) -> list[Any]:
    return [
        b if a is None else a if b is None else reduction.merge(a, b)
        for reduction, a, b in zip(reductions, left, right, strict=True)
    ]


def _finish(reductions: Sequence[Reduction], position: int, states: list[Any]) -> Any:
    try:
        return reductions[position].finish(states[position])
    except ValueError as error:  # of one of them, which must not stop the others
        return error


def reduction_graph(layout: Layout, reductions: Sequence[Reduction]) -> tuple[Graph, list[TaskRef]]:
    """One output for each. They share the reading of each block."""
    graph, origin = layout.new_graph()
    shared = graph.share("reductions", tuple(reductions))
    step = 1 if layout.deferred else max(layout.blocks_per_task, -(-len(layout.edges) // MAX_PARTS))
    parts = (layout.edges[i : i + step + 1] for i in range(0, len(layout.edges) - 1, step))
    level = [
        graph.add("fold", _fold, origin(task), edges, shared)
        for task, edges in enumerate(parts)
        if any(reduction.meets(edges[0], edges[-1]) for reduction in reductions)
    ]
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2], strict=False)
        level = [graph.add("sum", _merge, shared, *pair) for pair in pairs] + level[
            len(level) & ~1 :
        ]
    return graph, [
        graph.add("finish", _finish, shared, i, level[0]) for i in range(len(reductions))
    ]
