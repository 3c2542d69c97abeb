"""A plan is a generator: it yields the steps of one round, and is sent their results.

Plans hold the statistics and know nothing of Dask.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ..screening.block import Block
from ..screening.candidates import Candidates, rank
from ..screening.columns import Columns
from ..screening.query import Query
from ..screening.reduction import Reduction
from ..screening.spans import SpanTask

T = TypeVar("T")


@dataclass(frozen=True)
class Gathered:
    """What a step's `solve` receives, on a worker."""

    index: np.ndarray  # the data's columns, ascending: the carried and the distinct candidates
    block: Block
    step: "Step"
    candidates: Candidates | None
    _columns: list[Columns] = field(default_factory=list)

    def columns(self, rows: np.ndarray) -> Columns:
        """Over the step's own rows."""
        if not self._columns:
            self._columns.append(Columns(self.block, rows))
        return self._columns[0]

    @property
    def found(self) -> Candidates:
        assert self.candidates is not None
        return self.candidates

    @property
    def carried(self) -> np.ndarray:
        return np.searchsorted(self.index, self.step.carry)

    @cached_property
    def ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions of the new predictors, strongest first, and their float64 scores."""
        query = self.step.query
        assert query is not None
        scores = self.columns(query.rows).scores(query)[0]
        scores[self.carried] = np.nan
        order = rank(scores)[: max(query.size - len(self.step.carry), 0)]
        return order, scores[order]


@dataclass(frozen=True)
class Step:
    """Scan for `query`, if there is one; gather its candidates and `carry`; call `solve`."""

    query: Query | None
    solve: Callable[[Gathered], Any]
    carry: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))


Work = Step | Reduction | SpanTask
Plan = Generator[Sequence[Work], list[Any], T]


def ask(steps: Sequence[Work]) -> Plan[list[Any]]:
    """One round. A step's failure is raised here, in the plan that it belongs to."""
    results = yield steps
    for result in results:
        if isinstance(result, ValueError):
            raise result
    return results


def on_worker(function: Callable[..., T], *arguments: Any) -> Plan[T]:
    """Work that needs no data, as a task, so that many traits' runs side by side."""
    [result] = yield from ask([Step(None, partial(_without_data, function, arguments))])
    return result


def _without_data(function: Callable[..., T], arguments: tuple, _: Gathered) -> T:
    return function(*arguments)


def at_once(plan: Plan[T]) -> T:
    """The result of a plan that asks for nothing, so that a task can run it."""
    try:
        next(plan)
    except StopIteration as stop:
        return stop.value
    raise RuntimeError("the plan needs the data")


def together(plans: Sequence[Plan[T]]) -> Plan[list[T]]:
    """Advance plans in step with each other."""
    outcomes: list[Any] = [None] * len(plans)
    replies: dict[int, Any] = dict.fromkeys(range(len(plans)))
    while True:
        asked = {}
        for i, reply in replies.items():
            try:
                asked[i] = plans[i].send(reply)
            except StopIteration as stop:
                outcomes[i] = stop.value
        if not asked:
            return outcomes
        results = iter((yield [step for steps in asked.values() for step in steps]))
        replies = {i: [next(results) for _ in steps] for i, steps in asked.items()}
