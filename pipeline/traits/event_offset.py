"""A trait's column, and its second one: the events of survival times, or the offset of counts."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..errors import SisnetError, count, some
from ..families import family_for
from ..families.base import Column, Family
from ..messages import Messages
from ..tables.cells import kind_of
from ..tables.join import align, by_sample, is_absent
from ..tables.joined import several
from ..tables.names import expand, mentioned
from ..tables.table import Samples, Table, as_table


class Units(Protocol):
    """What tables are joined to: a data set's samples, or a table's records."""

    @property
    def samples(self) -> Samples | None: ...

    @property
    def n_samples(self) -> int: ...


class TableColumn(NamedTuple):
    """A trait, or a column that goes with one, joined to the data's samples."""

    table: Table
    at: int
    rows: np.ndarray  # the table's row for each sample, or -1

    @property
    def name(self) -> str:
        return self.table.names[self.at]

    def read(self, samples: np.ndarray, messages: Messages) -> np.ndarray:
        """A value for each of the table's rows. The `samples` decide their type."""
        used = self.rows[samples]
        return self.table.values(self.at, messages, used=used[used >= 0], none_is_level=False)

    def having(self, samples: np.ndarray, messages: Messages, otherwise: str) -> np.ndarray:
        """Those of the `samples` that have a value. `otherwise` is what becomes of the rest."""
        absent = is_absent(by_sample(self.read(samples, messages), self.rows))[samples]
        if absent.any():
            lacking = count(int(absent.sum()), "sample")
            messages.note(f"{self.name!r} is missing for {lacking}: {otherwise}.")
        return samples[~absent]

    def column(self, samples: np.ndarray, messages: Messages, values: Any = None) -> Column:
        """`values` are those of `read`, if it has been called."""
        values = self.read(samples, messages) if values is None else values
        table, lines = self.table, self.rows[samples]
        dates = kind_of(table.columns[self.at], lines) == "dates"

        def place(i: int) -> str:
            return table.place(int(lines[i]))

        about = table.plink_style, place, messages.note, dates
        return Column(self.name, values[lines], values, *about)


def coded(
    column: Column, rows: np.ndarray, family: str, second: TableColumn | None, messages: Messages
) -> tuple[np.ndarray, Family]:
    """The column's `rows` that still have a value once the family has coded them, and those."""
    response = family_for(column, family).code(column)
    known = ~np.isnan(response.y)
    rows, response = rows[known], response.subset(known)
    return rows, response.with_second_column(second.column(rows, messages)) if second else response


def names_among(given: Any) -> list[str]:
    """Empty if what was given is the values themselves, as words are that repeat often."""
    if isinstance(given, str):
        return [given]
    named = isinstance(given, list | tuple) and all(isinstance(one, str) for one in given)
    return list(given) if named and len(given) < 10 * len(set(given)) else []


def paired(family: type[Family], table: Table, messages: Messages) -> str | None:
    """The name of a second column that the family needs, where Python gave the two together."""
    if not family.needs_second_column:
        return None
    if not table.in_file and len(table.names) == 2:
        at = family.second_column_among(table.values(0, messages), table.values(1, messages))
        name = table.names[at]
        messages.note(f"{table.origin}: {name!r} is taken for the {family.second_column}.")
        return name
    raise SisnetError(
        f"--family {family.name} needs --{family.second_column} NAME, a column beside the trait's. "
        f"{table.origin} has {some(table.names, 20)}."
    )


def tables_in(
    sources: Sequence[Any], names: list[str], data: Units, messages: Messages
) -> Iterator[Table]:
    """Each source is None, a table, or what `covariates` may be."""
    for source in sources:
        for one in () if source is None else several(source, data.n_samples):
            yield as_table(one, "covariate", data.samples, messages, wanted=names)


def look_up(
    name: str, sources: Sequence[Any], data: Units, messages: Messages
) -> TableColumn | None:
    """In the first table that has it."""
    for table in tables_in(sources, [name], data, messages):
        if mentioned(table.names, [name]):
            return _aligned(table, table.find(name), data, messages)
    return None


def _aligned(table: Table, at: int, data: Units, messages: Messages) -> TableColumn:
    return TableColumn(table, at, align(table, [at], data.samples, data.n_samples, messages))


def second_columns(
    option: str,
    given: Any,
    n_traits: int,
    sources: Sequence[Any],
    data: Units,
    messages: Messages,
) -> list[TableColumn]:
    """One for each trait. `given` names columns of the `sources`, or is a vector or a table."""
    if names := [name for item in names_among(given) for name in expand([], [item])]:
        found = {name: look_up(name, sources, data, messages) for name in dict.fromkeys(names)}
        if absent := [name for name, one in found.items() if one is None]:
            seen = [n for table in tables_in(sources, absent, data, messages) for n in table.names]
            raise SisnetError(
                f"--{option}: no column of --pheno or --covar is named {some(absent)}."
                + f" They have {some(seen, 20)}." * bool(seen)
            )
        chosen = [one for name in names if (one := found[name])]
    else:
        table = as_table(given, option, data.samples, messages)
        chosen = [_aligned(table, at, data, messages) for at in range(len(table.names))]
    if len(chosen) not in (1, n_traits):
        raise SisnetError(
            f"--{option} gives {count(len(chosen), 'column')} for {count(n_traits, 'trait')}. Give "
            "one for all, or one for each in the same order."
        )
    return chosen * (n_traits // len(chosen))
