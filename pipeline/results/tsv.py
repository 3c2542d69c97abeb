"""Tab-separated reports."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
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


def _numbers(columns: np.ndarray) -> Iterable[str]:
    """Several columns of floats, joined. orjson prints the shortest exact form 20 times faster."""
    rows = np.ascontiguousarray(columns.T, float)
    if np.isinf(rows).any() or not rows.size:  # JSON has no infinity
        return ("\t".join(map(_cell, row)) for row in rows.tolist())
    import orjson

    text = orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY).replace(b",", b"\t")
    text = text.replace(b"null", b"NA") if np.isnan(rows).any() else text
    return text[2:-2].decode().split("]\t[")


def _cells(column: Any) -> Iterable[str]:
    """A column is checked as a whole first, since a table may have millions of plain rows."""
    if isinstance(column, np.ndarray) and column.ndim == 2:
        return _numbers(column)
    values = column.tolist() if isinstance(column, np.ndarray) else list(column)
    with suppress(TypeError):  # unless all are text
        text = "\0" + "\0".join(values)
        formula = any(c in text and "\0" + c in text for c in FORMULA_STARTS)
        return map(_cell, values) if formula or any(c in text for c in QUOTED) else values
    if set(map(type, values)) <= {int, float} and not np.isnan(np.asarray(column, float)).any():
        return map(str, values)
    return map(_cell, values)


@contextmanager
def tsv_writer(path: Path, names: Sequence[str]) -> Iterator[Callable[[Sequence[Any]], None]]:
    """Yields a function that appends columns. The rows of a 2-D array are columns of floats."""
    with atomic(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:

        def write(columns: Sequence[Any]) -> None:
            rows = zip(*map(_cells, columns), strict=True)
            file.write("\n".join([*map("\t".join, rows), ""]))

        write([[name] for name in names])
        yield write


def write_tsv(path: Path, table: Table) -> None:
    with tsv_writer(path, list(table)) as write:
        write(list(table.values()))
