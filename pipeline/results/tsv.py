"""Tab-separated reports."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..files import atomic

Table = Mapping[str, Any]  # column name to values

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run such text
_PLAIN_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)  # is no formula
QUOTED = '\t\r\n"'


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "NA" if value is None or value != value else str(value)
    if value.startswith(FORMULA_STARTS) and not _PLAIN_NUMBER.fullmatch(value):
        value = f"'{value}"
    return '"' + value.replace('"', '""') + '"' if any(c in value for c in QUOTED) else value


def _cells(column: Any) -> Iterable[str]:
    """A column is checked as a whole first, since a table may have millions of plain rows."""
    values = column.tolist() if isinstance(column, np.ndarray) else list(column)
    kinds = set(map(type, values))
    if kinds <= {int, float} and not np.isnan(np.asarray(column, float)).any():
        return map(str, values)
    if kinds == {str}:
        text = "\0" + "\0".join(values)
        if not any(mark in text for mark in (*QUOTED, *("\0" + c for c in FORMULA_STARTS))):
            return values
    return map(_cell, values)


@contextmanager
def tsv_writer(path: Path, names: Sequence[str]) -> Iterator[Callable[[Sequence[Any]], None]]:
    """Yields a function that appends columns."""
    with atomic(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:

        def write(columns: Sequence[Any]) -> None:
            rows = zip(*map(_cells, columns), strict=True)
            file.write("\n".join([*map("\t".join, rows), ""]))

        write([[name] for name in names])
        yield write


def write_tsv(path: Path, table: Table) -> None:
    with tsv_writer(path, list(table)) as write:
        write(list(table.values()))
