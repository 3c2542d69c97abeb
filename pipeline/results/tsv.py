"""Tab-separated reports."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..files import atomic
from ..solvers.jit.compiled import compiled

Table = Mapping[str, Any]  # column name to values

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run such text
_PLAIN_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)  # is no formula
QUOTED = '\t\r\n"'
MANY_ROWS = 5000
_TAB, _NEWLINE, _OPEN, _CLOSE, _COMMA, _NULL, _N, _A = b"\t\n[],nNA"
_ONE = np.uint64(1)


def defused(text: str) -> str:
    formula = text.startswith(FORMULA_STARTS) and not _PLAIN_NUMBER.fullmatch(text)
    return f"'{text}" if formula else text


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "NA" if value is None or value != value else str(value)
    value = defused(value)
    return '"' + value.replace('"', '""') + '"' if any(c in value for c in QUOTED) else value


def _as_text(column: Any) -> bytes:
    """Each row's part, and then 0xFF, which UTF-8 never uses. A column is checked as a whole first,
    since a table may have millions of plain rows.
    """
    if isinstance(column, np.ndarray) and column.ndim == 2:
        cells = ["\t".join(map(_cell, row)) for row in column.T.tolist()]
    else:
        cells = column.tolist() if isinstance(column, np.ndarray) else list(column)
        with suppress(TypeError):  # unless all are text
            text = "\0".join(["", *cells, ""])
            formula = any(c in text and "\0" + c in text for c in FORMULA_STARTS)
            if not (formula or any(c in text for c in QUOTED) or text.count("\0") > len(cells) + 1):
                return text[1:].encode().replace(b"\0", b"\xff")
        cells = list(map(_cell, cells))
    return b"\xff".join([*map(str.encode, cells), b""])


def _as_json(column: Any) -> bytes | None:
    """Many numbers, which orjson prints in the shortest exact form 20 times faster than Python."""
    if not isinstance(column, np.ndarray) or (column.ndim == 1 and column.dtype != np.int64):
        return None
    rows = np.ascontiguousarray(column.T, float if column.ndim == 2 else np.int64)
    if np.isinf(rows).any():  # JSON has none
        return None
    import orjson

    return orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY)


@compiled
def _interleave(
    parts: np.ndarray, starts: np.ndarray, widths: np.ndarray, n_rows: int, out: np.ndarray
) -> int:
    """A part's width is how many JSON numbers it has in a row, or 0 if it is text."""
    size = np.uint64(0)
    for _ in range(n_rows):
        for k in range(len(starts)):
            at = np.uint64(starts[k])
            if widths[k] == 0:
                while parts[at] != 0xFF:
                    out[size], size, at = parts[at], size + _ONE, at + _ONE
                out[size], size, at = _TAB, size + _ONE, at + _ONE
            for _ in range(widths[k]):
                while parts[at] == _OPEN or parts[at] == _COMMA:
                    at += _ONE
                if parts[at] == _NULL:
                    out[size], out[size + _ONE] = _N, _A
                    size, at = size + np.uint64(2), at + np.uint64(4)
                while parts[at] != _COMMA and parts[at] != _CLOSE:
                    out[size], size, at = parts[at], size + _ONE, at + _ONE
                out[size], size, at = _TAB, size + _ONE, at + _ONE
            starts[k] = at
        out[size - _ONE] = _NEWLINE
    return int(size)


def lines(columns: Sequence[Any]) -> bytes | memoryview:
    """The rows of a 2-D array are columns of floats."""
    [n_rows] = {c.shape[-1] if isinstance(c, np.ndarray) else len(c) for c in columns}
    if n_rows < MANY_ROWS:  # they would not repay compiling
        parts = (_as_text(column).split(b"\xff")[:-1] for column in columns)
        return b"\n".join([*map(b"\t".join, zip(*parts, strict=True)), b""])
    texts, widths = [], np.zeros(len(columns), np.int64)
    for k, column in enumerate(columns):
        if numbers := _as_json(column):
            widths[k] = column.size // n_rows
        texts.append(numbers or _as_text(column))
    joined, starts = b"".join(texts), np.cumsum([0, *map(len, texts[:-1])])
    out = np.empty(len(joined), np.uint8)
    return out[: _interleave(np.frombuffer(joined, np.uint8), starts, widths, n_rows, out)].data


@contextmanager
def tsv_writer(path: Path, names: Sequence[str]) -> Iterator[Callable[[Sequence[Any]], Any]]:
    """Yields a function that appends columns."""
    with atomic(path) as temporary, open(temporary, "wb") as file:
        file.write(lines([[name] for name in names]))
        yield lambda columns: file.write(lines(columns))


def write_tsv(path: Path, table: Table) -> None:
    with tsv_writer(path, list(table)) as write:
        write(list(table.values()))
