"""A table of samples, from a file or from Python, with its columns read on demand."""

import os
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import SisnetError, count, some
from ..files import locate
from ..messages import Messages
from .header import split_header
from .numbers import NumberReader, is_missing, is_number
from .rows import Rows


@dataclass(frozen=True)
class Samples:
    iids: list[str]
    fids: list[str] | None = None

    def __len__(self) -> int:
        return len(self.iids)

    def take(self, rows: Sequence[int] | np.ndarray) -> "Samples":
        return Samples([self.iids[i] for i in rows], self.fids and [self.fids[i] for i in rows])


@dataclass(frozen=True)
class Table:
    origin: str  # the file, or the argument's name
    samples: Samples | None  # None: the rows are in the data's order
    names: list[str]
    columns: Sequence[Sequence[str] | np.ndarray]  # text cells, or floats
    lines: Sequence[int]
    plink_style: bool = False
    separator: str = ""
    in_file: bool = True

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.origin}, {'line' if self.in_file else 'row'} {self.lines[row]}"

    def find(self, name: str) -> int:
        """The column of that name, in any letter case if only one fits."""
        for fold in (str, str.casefold):
            found = [i for i, other in enumerate(self.names) if fold(other) == fold(name)]
            if len(found) == 1:
                return found[0]
            if found:
                raise SisnetError(
                    f"{self.origin}: more than one column is named {name!r}. Rename one."
                )
        raise SisnetError(
            f"{self.origin}: no column is named {name!r}. It has {some(self.names, 20)}."
        )

    def values(self, column: int, messages: Messages, as_text: bool = False) -> np.ndarray:
        """Floats with NaN for missing, or for a column of words, objects with "" for missing."""
        cells, name = self.columns[column], self.names[column]
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "f":
            if len(infinite := np.flatnonzero(np.isinf(cells))):
                raise SisnetError(
                    f"{self.place(infinite[0])}: {name!r} is infinite. Correct it, or use NaN."
                )
            return (
                np.array(["" if x != x else f"{x:.15g}" for x in cells], object)
                if as_text
                else cells
            )
        cells = list(cells)
        categories = isinstance(self.columns[column], np.ndarray)
        sample = [cell for cell in cells[:: len(cells) // 500 + 1] if not is_missing(cell)]
        if as_text or categories or 2 * sum(map(_looks_numeric, sample)) < len(sample):
            return self._labels(cells, name, messages)
        reader = NumberReader(self.separator)
        values = reader.read(cells, lambda row: f"{self.place(row)}, column {name!r}")
        reader.finish()
        if n_nines := np.count_nonzero(values == -9):
            if self.plink_style:
                values[values == -9] = np.nan
            how = (
                "missing, as PLINK does"
                if self.plink_style
                else "a number: write NA if it is missing"
            )
            messages.note(
                f"{self.origin}: -9 in {name!r} ({count(n_nines, 'row')}) is read as {how}."
            )
        return values

    def _labels(self, cells: list[str], name: str, messages: Messages) -> np.ndarray:
        spelling: dict[str, str] = {}
        for cell, _ in Counter(cells).most_common():
            missing = is_missing(cell) or (self.plink_style and cell == "-9")
            if spelling.setdefault(plain_label(cell), "" if missing else cell) not in ("", cell):
                usual = spelling[plain_label(cell)]
                messages.note(f"{self.origin}: {cell!r} in {name!r} is read as {usual!r}.")
        return np.array([spelling[plain_label(cell)] for cell in cells], object)


def plain_label(cell: str) -> str:
    """Labels that differ only in letter case, spacing or Unicode form are one label."""
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().split())


def _looks_numeric(cell: str) -> bool:
    """Also true of 1.234,5 or 12%, which must be refused and not taken for categories."""
    bare = cell.strip("$€£%() ").translate({ord(mark): None for mark in ",.' \xa0\u202f"})
    return is_number(cell) or is_number(bare)


def read_table(location: str, known: Collection[str], messages: Messages) -> Table:
    rows = Rows(location, messages)
    header, data = split_header(rows, known)
    lines, cells = zip(*found, strict=True) if (found := list(data)) else ((), ())
    if not lines:
        raise SisnetError(f"{location}: the table has a header but no rows.")
    columns = list(zip(*cells, strict=True))
    samples = Samples(
        list(columns[header.iid]), None if header.fid is None else list(columns[header.fid])
    )
    kept = [i for i in header.value_columns if header.names[i] or (i and any(columns[i]))]
    names = [header.names[i] or f"column{i + 1}" for i in kept]
    values = [columns[i] for i in kept]
    return Table(location, samples, names, values, lines, header.plink_style, rows.separator)


def as_table(given: Any, name: str, samples: Samples | None, messages: Messages) -> Table:
    """From a path, a pandas object, a mapping of columns or an array."""
    if isinstance(given, Table):
        return given
    if isinstance(given, str | os.PathLike):
        return read_table(locate(given), set(samples.iids) if samples else (), messages)
    if hasattr(given, "compute"):
        given = given.compute()
    ids = None
    if isinstance(given, dict):
        import pandas as pd

        given = pd.DataFrame(given)
    if hasattr(given, "iloc"):
        if given.ndim == 1:
            given = given.to_frame(name if given.name is None else given.name)
        ids = index_ids(given.index)
        named = [(str(label), given.iloc[:, i]) for i, label in enumerate(given.columns)]
    else:
        array = given if np.ma.isMaskedArray(given) else np.asarray(given)
        if array.ndim not in (1, 2):
            raise SisnetError(f"{name} must be a vector or a table, not of shape {array.shape}.")
        columns = array.T if array.ndim == 2 else array[None]
        named = [(f"{name}{i + 1}" if len(columns) > 1 else name, c) for i, c in enumerate(columns)]
    if not named:
        raise SisnetError(f"{name} has no columns.")
    values = [_column(column) for _, column in named]
    return Table(
        name, ids, [label for label, _ in named], values, range(len(values[0])), in_file=False
    )


def index_ids(index: Any) -> Samples | None:
    """A pandas index as sample ids, unless it only numbers the rows."""
    if index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))):
        return None
    levels = [[str(value) for value in index.get_level_values(i)] for i in range(index.nlevels)]
    return Samples(levels[-1], levels[0] if len(levels) > 1 else None)


def _column(column: Any) -> Sequence[str] | np.ndarray:
    """Numbers as floats, text as a list, and a pandas categorical as an array of text."""
    if column.dtype.kind in "biuf":
        if hasattr(column, "to_numpy"):
            return column.to_numpy(dtype=float, na_value=np.nan)
        return np.ma.filled(column.astype(float), np.nan)
    cells = ["" if value is np.ma.masked else str(value).strip() for value in column]
    return np.array(cells, object) if str(column.dtype) == "category" else cells
