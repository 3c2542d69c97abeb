"""A table with several rows for a sample, and other tables laid out by those rows."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..errors import SisnetError
from ..messages import Messages
from ..records import Counts
from ..sources.base import Dataset
from ..tables.join import align, by_sample
from ..tables.joined import several
from ..tables.names import mentioned
from ..tables.packed import LazyColumns
from ..tables.table import Table, as_table


@dataclass(frozen=True)
class Records:
    """It stands in for the data where tables are joined: its "samples" are the table's rows."""

    data: Dataset
    ids: list[str]
    sample: np.ndarray  # of each row, or -1
    samples = None

    @classmethod
    def of(cls, table: Table, data: Dataset, messages: Messages) -> Self | None:
        """None if no id is repeated."""
        if table.samples is None or data.samples is None:
            if len(table) == data.n_samples:
                return None
            lacking = data.location if table.samples else table.origin
            raise SisnetError(f"repeated records are joined by sample id, and {lacking} has none.")
        ids, numbers = table.samples, dict[tuple[str, str], int]()
        names = zip(ids.fids or ids.iids, ids.iids, strict=True)
        number = np.array([numbers.setdefault(name, len(numbers)) for name in names])
        if len(first := np.unique(number, return_index=True)[1]) == len(table):
            return None
        once = replace(table, samples=ids.take(first), lines=first.tolist())
        found = align(once, [], data.samples, data.n_samples, messages)
        sample_of = np.full(len(first), -1)
        sample_of[found[found >= 0]] = np.flatnonzero(found >= 0)
        return cls(data, ids.iids, sample_of[number])

    @property
    def n_samples(self) -> int:
        return len(self.sample)

    def first_rows(self) -> np.ndarray:
        """Of each of the data's samples, or -1."""
        rows = np.full(self.data.n_samples + 1, -1)
        samples, first = np.unique(self.sample, return_index=True)
        rows[samples] = first
        return rows[:-1]

    def counts(
        self, of_records: Counts, kept: np.ndarray, valued: np.ndarray, used: Sized
    ) -> Counts:
        """Of samples, from masks of the records."""
        masks = self.sample >= 0, kept, valued
        listed, n_kept, n_valued = (len(np.unique(self.sample[mask])) for mask in masks)
        return replace(
            of_records,
            samples=len(used),
            samples_not_kept=listed - n_kept,
            samples_without_trait=self.data.n_samples - listed + n_kept - n_valued,
            samples_without_covariates=n_valued - len(used),
        )

    def tables(self, given: Any, wanted: Sequence[str] | None, say: Messages) -> list[Table] | None:
        """From anything that `covariates` may be."""
        if given is None:
            return None
        each = several(given, self.n_samples)
        return [
            self._by_row(
                as_table(x, "covariate", self.data.samples, say, wanted=wanted), wanted, say
            )
            for x in each
        ]

    def _by_row(self, table: Table, wanted: Sequence[str] | None, say: Messages) -> Table:
        """One with the same ids, row for row, belongs to the rows. Any other is of the samples."""
        if table.samples.iids == self.ids if table.samples else len(table) == self.n_samples:
            return replace(table, samples=None)
        used = mentioned(table.names, wanted or table.names)
        rows = align(table, used, self.data.samples, self.data.n_samples, say)
        rows = np.append(rows, -1)[self.sample]

        def column(i: int) -> Sequence[str] | np.ndarray:
            if isinstance(cells := table.columns[i], np.ndarray):
                return by_sample(cells, rows)
            return by_sample(np.array(cells, object), rows).tolist()

        columns, lines = LazyColumns(column, range(len(table.names))), np.array(table.lines)[rows]
        return replace(table, samples=None, columns=columns, lines=lines.tolist())
