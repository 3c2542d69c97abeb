"""A table of samples, from a file or from Python, with its columns read on demand."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import SisnetError, refusing, require
from ..files import locate, open_binary
from ..messages import Messages
from .cells import ColumnReader, kind_of
from .cells import plain_label as plain_label
from .frames import frame_ids, id_candidates, text_cells
from .header import Layout, split_header
from .ids import Samples as Samples
from .ids import candidates, find_ids, find_unnamed_ids, is_text
from .names import find, mentioned
from .numbers import is_number
from .packed import LazyColumns, PackedColumns
from .rows import Rows


@dataclass(frozen=True)
class Table:
    origin: str  # the file, or the argument's name
    samples: Samples | None  # None: the rows are in the data's order
    names: list[str]
    columns: Sequence[Sequence[str] | np.ndarray]  # text cells, floats, or an array of categories
    lines: Sequence[int]
    plink_style: bool = False
    separator: str = ""
    in_file: bool = True
    unit: str = ""  # what `lines` count, if not lines of a file or rows of an object

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        unit = self.unit or ("line" if self.in_file else "row")
        return f"{self.origin}, {unit} {self.lines[row]}"

    def find(self, name: str) -> int:
        return find(self.origin, self.names, name)

    def values(
        self,
        column: int,
        messages: Messages,
        as_text: bool = False,
        *,
        used: np.ndarray | None = None,
        none_is_level: bool = True,
    ) -> np.ndarray:
        """Floats with NaN for missing, or for a column of words, objects with "" for missing.

        The `used` rows decide which. What cannot be read so in another row is missing.
        """
        cells = self.columns[column]
        reader = ColumnReader(
            self.names[column],
            self.plink_style,
            self.separator,
            self.place,
            lambda text: messages.note(f"{self.origin}: {text}"),
        )
        if as_text and isinstance(cells, np.ndarray) and cells.dtype.kind == "f":
            return np.array(["" if x != x else f"{x:.15g}" for x in reader.numbers(cells)], object)
        if as_text or (kind := kind_of(cells, used)) == "labels":
            return reader.labels(cells, none_is_level)
        read: Any = reader.days if kind == "dates" else reader.numbers
        if used is not None:
            with suppress(SisnetError):
                return read(cells)
            others = np.setdiff1d(np.arange(len(self)), used)
            if isinstance(cells, np.ndarray):
                cells = cells.copy()
                cells[others[np.isinf(cells[others])]] = np.nan
            else:
                cells = list(cells)
                for i in others.tolist():
                    cells[i] = cells[i] if kind == "numbers" and cells[i].isdecimal() else ""
        return read(cells)


def as_table(
    given: Any,
    name: str,
    samples: Samples | None,
    messages: Messages,
    *,
    wanted: Sequence[str] | None = None,
    valued: bool = True,
) -> Table:
    """From a path, a pandas object, a mapping of columns or an array.

    Of a file's columns, only the `wanted` are held in memory, if that is given. `valued` is False
    for a list of samples, which needs nothing but ids.
    """
    if isinstance(given, Table):
        return given
    if isinstance(given, str | os.PathLike):
        location = locate(given)
        if location.endswith((".parquet", ".pq")):
            return _read_parquet(location, samples, wanted, valued)
        return _read_text(Rows(location, messages), samples, wanted, valued, name)
    if hasattr(given, "compute"):
        given = given.compute()
    if isinstance(given, dict) or getattr(getattr(given, "dtype", None), "names", None):
        import pandas as pd

        given = pd.DataFrame(given)
    elif hasattr(given, "to_pandas"):  # Arrow, polars and xarray
        given = given.to_pandas()
    if hasattr(given, "iloc"):
        if given.ndim == 1:
            given = given.to_frame(name if given.name is None else given.name)
        return _from_frame(given, name, samples, valued)
    array = given if np.ma.isMaskedArray(given) else np.asarray(given)
    if array.ndim not in (1, 2):
        raise SisnetError(f"{name} must be a vector or a table, not of shape {array.shape}.")
    columns = [_column(column) for column in (array.T if array.ndim == 2 else array[None])]
    if not columns:
        raise SisnetError(f"{name} has no columns.")
    names = [f"{name}{i + 1}" if len(columns) > 1 else name for i in range(len(columns))]
    return Table(name, None, names, columns, range(len(array)), in_file=False)


def _read_text(
    rows: Rows, cohort: Samples | None, wanted: Sequence[str] | None, valued: bool, role: str
) -> Table:
    location, messages, known = rows.location, rows.messages, cohort.known if cohort else ()
    layout = split_header(rows, known)
    if not layout.head:
        raise SisnetError(f"{location}: the table has a header but no rows.")
    if layout.across:
        messages.note(f"{location}: its samples are in columns, so it is read transposed.")
        return _read_across(location, layout, rows.separator)
    names, width = layout.names, len(layout.head[0].cells)
    seen = candidates(names, layout.first_cells) if names else range(min(width, 2))
    if wanted is None:
        held = list(range(width))
    elif names:
        held = mentioned(names, wanted) + [i for i, name in enumerate(names) if not name]
    else:  # PHENO1 is one of the first three columns
        held = [i + k for i in mentioned(_numbered(width), wanted) for k in range(3)]
    packed = PackedColumns(
        layout.rows,
        {i for i in (*range(4), *seen, *held) if i < width},
        lambda: split_header(Rows(location, Messages(quiet=True)), known).rows,
    )
    columns = {i: packed.cells(i) for i in seen}
    if names:
        ids = find_ids(location, names, columns, cohort)
        ids = ids if valued or ids.iid is not None else ids._replace(iid=0)
        kept = [i for i in ids.others(width) if names[i] or (i and any(packed.cells(i)))]
        kept = [i for i in kept if not layout.types or layout.types[i] != "0"]
        if layout.types and not wanted:  # a .sample file says which columns are for what
            fitting = {"y": "PB", "covariate": "DC"}.get(role, "")
            kept = [i for i in kept if layout.types[i] in fitting] or kept
        labels = [names[i] or f"column{i + 1}" for i in kept]
    else:
        ids = find_unnamed_ids(list(columns.values()), width, cohort, valued)
        kept = ids.others(width)
        while kept and not any(layout.first_cells(kept[-1])) and not any(packed.cells(kept[-1])):
            kept.pop()
        labels = _numbered(len(kept))
    if cohort and ids.iid is None:
        raise SisnetError(
            f"{location}: it has no column of sample ids: its first row starts with "
            f"{layout.head[0].cells[0]!r}, and the data's first id is {cohort.iids[0]!r}. Files "
            "are joined by id, never by order, so add a column IID."
        )
    if not cohort and ids.iid == 0 and not names and not is_text(columns[0]):
        messages.note(
            f"{location}: its first column is taken for sample ids. If not, add a header."
        )

    def column(i: int) -> Sequence[str] | np.ndarray:
        cells = packed.cells(i)
        return np.array(cells, object) if layout.types and layout.types[i] == "D" else cells

    samples, values = ids.samples(columns.__getitem__), LazyColumns(column, kept)
    return Table(location, samples, labels, values, packed.lines, ids.plink_style, rows.separator)


def _numbered(n_columns: int) -> list[str]:
    return [f"PHENO{i + 1}" for i in range(n_columns)]


def _read_across(location: str, layout: Layout, separator: str) -> Table:
    assert layout.names is not None
    bed = [name.lstrip("#").lower() for name in layout.names[1:3]] == ["start", "end"]
    label = 3 if bed and not is_number(layout.head[0].cells[3]) else 0
    found = [(cells[label], "\0".join(cells[label + 1 :])) for _, cells in layout.rows]
    names, texts = zip(*found, strict=True)
    samples = Samples(layout.names[label + 1 :])
    columns = LazyColumns(lambda text: text.split("\0"), texts)
    fields = range(label + 2, len(layout.names) + 1)
    return Table(location, samples, list(names), columns, fields, False, separator, unit="field")


def _read_parquet(
    location: str, cohort: Samples | None, wanted: Sequence[str] | None, valued: bool
) -> Table:
    parquet = require("pyarrow.parquet", "parquet", f"{location}: reading Parquet")
    problem = f"{location}: not a readable Parquet table"
    damage = ValueError, OSError, StopIteration
    with open_binary(location) as stream, refusing(problem, "Save it again.", *damage):
        file = parquet.ParquetFile(stream)
        head = next(file.iter_batches(40)).to_pandas()
        names = list(map(str, head.columns))
        held = {*id_candidates(head), *mentioned(names, wanted or names * valued)}
        frame = file.read([names[i] for i in sorted(held)], use_pandas_metadata=True).to_pandas()
    return replace(_from_frame(frame, location, cohort, valued), in_file=True, unit="row")


def _from_frame(frame: Any, origin: str, cohort: Samples | None, valued: bool) -> Table:
    names, at = list(map(str, frame.columns)), id_candidates(frame)
    if not names and valued:
        raise SisnetError(f"{origin} has no columns.")
    role = "values" if valued else "list"
    samples, ids = frame_ids(origin, names, frame.iloc[:, at], at, cohort, role)
    kept = ids.others(len(names))
    columns = LazyColumns(lambda i: _column(frame.iloc[:, i]), kept)
    labels = [names[i] for i in kept]
    return Table(origin, samples, labels, columns, range(len(frame)), ids.plink_style, "", False)


def _column(column: Any) -> Sequence[str] | np.ndarray:
    """Numbers as floats, text as a list, and a pandas categorical as an array of text."""
    if column.dtype.kind in "biuf":
        if hasattr(column, "to_numpy"):
            return column.to_numpy(dtype=float, na_value=np.nan)
        return np.ma.filled(column.astype(float), np.nan)
    if str(column.dtype) == "category":
        return np.array([str(x).strip() if x == x else "" for x in column.astype(object)], object)
    return text_cells(column)
