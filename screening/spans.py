"""Tasks that each read their own span of columns, such as a region or a chromosome."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import List, TaskRef

from .block import Block, BlockSource, InfiniteValueError, stack
from .graph import Layout, blocks
from .runner import Graph


class Reader:
    """The data, as a task sees it: the source, or else the blocks that start at `edges`."""

    def __init__(self, edges: np.ndarray, origins: Sequence[BlockSource | Block]) -> None:
        self.edges, self.origins, self.last = edges, origins, int(edges[0])

    def pieces(self, columns: np.ndarray) -> Iterator[tuple[np.ndarray, Block]]:
        """Ascending columns, a block's share at a time."""
        bounds = np.searchsorted(columns, self.edges)
        for i in np.flatnonzero(np.diff(bounds)).tolist():
            wanted, origin = columns[bounds[i] : bounds[i + 1]], self.origins[i % len(self.origins)]
            few = len(wanted) < self.edges[i + 1] - self.edges[i]
            found = origin.seek(wanted) if few and not isinstance(origin, Block) else None
            if found is None:
                [(start, found)] = blocks(origin, self.edges[i : i + 2])
                found = found.take(wanted - start) if few else found
            self.last = int(wanted[0])
            yield wanted, found

    def span(self, start: int, stop: int) -> Iterator[tuple[int, Block]]:
        """Blocks, each with its first column."""
        for columns, block in self.pieces(np.arange(start, stop)):
            yield int(columns[0]), block

    def take(self, columns: np.ndarray) -> Block:
        return stack([block for _, block in self.pieces(columns)])


@dataclass(frozen=True)
class SpanTask:
    """`work(reader, shared, own)`, which may read the columns from `start` up to `stop`.

    Tasks that are given the same `shared` object send it once. Tasks with the same `pool` run as
    one: `work` then gets a list of their `own`, and returns a list.
    """

    work: Callable[[Reader, Any, Any], Any]
    start: int
    stop: int
    shared: Any
    own: Any
    pool: str | None = None


@dataclass(frozen=True)
class Sweep:
    """Rounds of tasks, each of which starts from the state that the last one left:

        shared = prepare(fixed, state)
        state = combine(shared, state, *(work(reader, shared, own) for each span of the round))

    A span is its first column, the one after its last, and its `own`. Only the last state comes
    back, so what the tasks pass each other stays on the workers. With a `key` it is saved.
    """

    prepare: Callable[[Any, Any], Any]
    work: Callable[[Reader, Any, Any], Any]
    combine: Callable[..., Any]
    fixed: Any
    state: dict[str, np.ndarray]
    rounds: Sequence[Sequence[tuple[int, int, Any]]]
    key: str | None = None


def _run(
    work: Callable[[Reader, Any, Any], Any], edges: np.ndarray, shared: Any, own: Any, *origins: Any
) -> Any:
    reader = Reader(edges, origins)
    try:
        return work(reader, shared, own)
    except InfiniteValueError as error:
        raise InfiniteValueError(error.args[0], reader.last + error.args[1]) from None


def span_graph(layout: Layout, tasks: Sequence[SpanTask]) -> tuple[Graph, list[TaskRef]]:
    graph, origin = layout.new_graph()
    values = [value for task in tasks for value in (task.shared, *(task.own if task.pool else ()))]
    distinct = {id(value): value for value in values}
    shared, outputs = {k: graph.share("shared", value) for k, value in distinct.items()}, []
    for task in tasks:
        own = List(*(shared[id(value)] for value in task.own)) if task.pool else task.own
        edges, origins = _reach(layout, origin, task.start, task.stop)
        outputs.append(
            graph.add("span", _run, task.work, edges, shared[id(task.shared)], own, *origins)
        )
    return graph, outputs


def sweep_graph(layout: Layout, sweeps: Sequence[Sweep]) -> tuple[Graph, list[TaskRef]]:
    (graph, origin), outputs = layout.new_graph(), []
    for sweep in sweeps:
        fixed, state = graph.share("fixed", sweep.fixed), graph.share("state", sweep.state)
        for spans in sweep.rounds:
            shared, steps = graph.add("prepare", sweep.prepare, fixed, state), []
            for start, stop, own in spans:
                edges, origins = _reach(layout, origin, start, stop)
                steps.append(graph.add("span", _run, sweep.work, edges, shared, own, *origins))
            state = graph.add("combine", sweep.combine, shared, state, *steps)
        outputs.append(state)
    return graph, outputs


def _reach(
    layout: Layout, origin: Callable[[int], Any], start: int, stop: int
) -> tuple[np.ndarray, list[Any]]:
    """The edges of the blocks that a span meets, and what they are read from."""
    first = max(int(np.searchsorted(layout.edges, start, "right")) - 1, 0)
    edges = layout.edges[first : np.searchsorted(layout.edges, stop) + 1]
    return edges, [origin(first + i) for i in range(len(edges) - 1 if layout.deferred else 1)]
