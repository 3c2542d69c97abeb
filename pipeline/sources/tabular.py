"""Predictors in a text table, a spreadsheet or Parquet, streamed into a temporary copy."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from ..errors import SisnetError, require, some
from ..tables.header import split_header
from ..tables.numbers import NumberReader, is_number
from ..tables.rows import Rows
from ..tables.table import Samples
from .base import Dataset, check_shape
from .scratch import Scratch, Spool

_BATCH_VALUES = 1 << 22
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
_PEDIGREE = ["PAT", "MAT", "SEX", "PHENOTYPE"]  # as in plink --export A


def open_text(location: str, scratch: Scratch, transpose: bool) -> Dataset:
    rows = Rows(location, scratch.messages)
    header, data = split_header(rows, None)
    used = header.value_columns
    if [header.names[i] for i in used[:4]] == _PEDIGREE:
        used = used[4:]
        scratch.messages.note(f"{location}: {', '.join(_PEDIGREE)} are not used as predictors.")
    names = [header.names[i] for i in used]
    first = list(islice(data, 5))
    if not names or not first:
        raise SisnetError(
            f"{location}: not a known format, nor a table with a header, ids and predictors."
        )
    if _fractions(names[:20]):
        raise SisnetError(
            f"{location}: its first row holds numbers ({some(names, 3)}). Add a header line of "
            "names."
        )
    if _fractions([row.cells[header.iid] for row in first]):
        raise SisnetError(
            f"{location}: its first column holds measurements. Add a first column of ids."
        )
    reader, iids, fids = NumberReader(rows.separator), [], []

    def place(line: int, column: int) -> str:
        return f"{location}, line {line}, column {names[column]!r}"

    def values() -> Iterator[np.ndarray]:
        for line, cells in chain(first, data):
            iids.append(cells[header.iid])
            fids.append(cells[header.fid or 0])
            yield reader.read([cells[i] for i in used], partial(place, line))
        if len(iids) > 1 and iids[-1].casefold() in _SUMMARIES:
            raise SisnetError(
                f"{location}, line {line}: {iids[-1]!r} looks like a summary row. Remove it."
            )
        reader.finish()

    def arrays(stream: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        while batch := list(islice(stream, _BATCH_VALUES // max(len(names), 64) + 1)):
            yield np.array(batch) if transpose else np.array(batch).T

    spool = Spool(location, "table", scratch, arrays(values()), len(names) if transpose else None)
    if transpose:
        return spool.named(names, iids)
    return spool.named(
        Samples(iids, fids if header.fid is not None and header.plink_style else None), names
    )


def _fractions(cells: list[str]) -> bool:
    """Whether these look like measurements. Some gene ids, such as 7157.1, have one decimal."""
    return all(map(is_number, cells)) and any(
        len(cell.replace(",", ".").partition(".")[2]) > 1 for cell in cells
    )


def open_parquet(location: str, scratch: Scratch, transpose: bool) -> Dataset:
    arrow = require("pyarrow", "parquet", f"{location}: reading Parquet")
    parquet = require("pyarrow.parquet", "parquet", f"{location}: reading Parquet")
    try:
        file = parquet.ParquetFile(location)
        schema, n_rows = file.schema_arrow, file.metadata.num_rows
        index = [
            name
            for name in (schema.pandas_metadata or {}).get("index_columns", [])
            if isinstance(name, str)
        ]
        kinds = (
            arrow.types.is_integer,
            arrow.types.is_floating,
            arrow.types.is_boolean,
            arrow.types.is_null,
        )
        words = [field.name for field in schema if not any(kind(field.type) for kind in kinds)]
        # The ids are a saved pandas index, unless that only numbers the rows.
        id_name = next(
            (name for name in (*index, *words[:1]) if name in words), (index or schema.names)[0]
        )
        names = [name for name in schema.names if name != id_name and name not in index]
        if stray := [name for name in words if name in names]:
            raise SisnetError(
                f"{location}: the columns {some(stray)} are not numeric. Keep one id column, and "
                "the predictors."
            )
        if arrow.types.is_floating(schema.field(id_name).type):
            raise SisnetError(
                f"{location}: its first column holds measurements. Add a first column of ids."
            )
        check_shape(location, *((len(names), n_rows) if transpose else (n_rows, len(names))))
        ids = file.read([id_name]).column(id_name).to_pylist()

        def columns(table: Any, group: list[str]) -> np.ndarray:
            return np.array(
                [
                    table.column(name).cast("float64", safe=False).to_numpy(zero_copy_only=False)
                    for name in group
                ]
            )

        if transpose:
            batches = file.iter_batches(_BATCH_VALUES // len(names) + 1, columns=names)
            arrays = (columns(batch, names).T for batch in batches)
            return Spool(location, "Parquet", scratch, arrays, len(names)).named(names, ids)
        step = _BATCH_VALUES // max(n_rows, 1024) + 1
        groups = (names[i : i + step] for i in range(0, len(names), step))
        arrays = (columns(file.read(group), group) for group in groups)
        return Spool(location, "Parquet", scratch, arrays, n_rows).named(ids, names)
    except (arrow.ArrowException, OSError, KeyError, IndexError) as error:
        raise SisnetError(
            f"{location}: not a readable Parquet table ({error}). Save it again."
        ) from None
