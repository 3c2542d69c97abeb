"""Predictors in Parquet, by the same rules as a text table."""

from functools import cache
from typing import Any

import numpy as np

from ...errors import SisnetError, refusing, require, some
from ...tables.frames import index_ids, text_cells
from ...tables.ids import IdColumns, Samples, is_id_name
from ..base import Dataset, check_shape
from ..scratch import Scratch
from .predictor_columns import check_ids, id_columns, value_columns
from .spooling import BATCH_VALUES, TableSpool
from .tabular import in_letters, own_map, read_frame


def open_parquet(location: str, scratch: Scratch, transpose: bool) -> Dataset:
    arrow = require("pyarrow", "parquet", f"{location}: reading Parquet")
    parquet = require("pyarrow.parquet", "parquet", f"{location}: reading Parquet")
    damage = arrow.ArrowException, OSError, KeyError, IndexError
    with refusing(f"{location}: not a readable Parquet table", "Save it again.", *damage):
        return _read(arrow, parquet.ParquetFile(location), location, scratch, transpose)


def _read(arrow: Any, file: Any, location: str, scratch: Scratch, transpose: bool) -> Dataset:
    schema, n_rows, types = file.schema_arrow, file.metadata.num_rows, arrow.types
    check_shape(location, *((len(schema), n_rows) if transpose else (n_rows, len(schema))))
    kinds = types.is_integer, types.is_floating, types.is_boolean, types.is_null, types.is_decimal
    words = {field.name for field in schema if not any(kind(field.type) for kind in kinds)}
    saved = (schema.pandas_metadata or {}).get("index_columns", [])
    index = [name for name in saved if isinstance(name, str)]
    # An index of evenly spaced numbers is saved as a range, and not as a column.
    ranges = {
        str(one["name"] or "__index_level_0__"): range(one["start"], one["stop"], one["step"])
        for one in saved
        if isinstance(one, dict) and (one["name"] or (one["start"], one["step"]) != (0, 1))
    }
    ranges = {k: one for k, one in ranges.items() if len(one) == n_rows and k not in schema.names}
    # A saved pandas index comes first, as in a CSV file.
    index += ranges
    stored = [*index, *(name for name in schema.names if name not in index)]
    header = ["" if name.startswith("__index_level_") else name for name in stored]

    @cache
    def cells(i: int) -> list[str]:
        if stored[i] in ranges:
            return text_cells(ranges[stored[i]])
        return text_cells(file.read([stored[i]]).column(stored[i]).to_pylist())

    near = [name for name in dict.fromkeys([*stored[:50], *stored[-1:]]) if name not in ranges]
    head = next(file.iter_batches(40, columns=near))

    def first_cells(i: int) -> list[str]:
        name = stored[i]
        return text_cells(head.column(name).to_pylist()) if name in near else cells(i)[:40]

    if (2 * len(words) > len(header) and in_letters(header, first_cells)) or own_map(
        header, first_cells
    ):
        return read_frame(file.read().to_pandas(), location, scratch, transpose, "Parquet")
    if len(index) > 1:
        levels = index_ids(file.read([], use_pandas_metadata=True).to_pandas().index)
        at = {tuple(cells(i)): i for i in range(len(index))}
        assert levels is not None
        fid = at.get(tuple(levels.fids or ()))
        ids = IdColumns(at.get(tuple(levels.iids), len(index) - 1), fid, plink_style=True)
    else:
        ids = id_columns(location, header, first_cells)
    if ids.iid == 0 and not index and stored[0] not in words and not is_id_name(stored[0]):
        # Text ids that are written in digits.
        ids = ids._replace(iid=next((i for i, name in enumerate(stored) if name in words), 0))
    ids = ids._replace(spare=(*ids.spare, *range(len(index))))

    def text_only(i: int) -> list[str]:
        return first_cells(i) if stored[i] in words else []

    used = value_columns(location, header, ids, text_only, transpose, scratch.messages.note)
    names, samples = [stored[i] for i in used], ids.samples(cells)
    if stray := [name for name in names if name in words]:
        raise SisnetError(
            f"{location}: the columns {some(stray)} are not numeric. Keep one id column, and the "
            "predictors."
        )
    assert isinstance(samples, Samples)
    check_shape(location, *((len(names), n_rows) if transpose else (n_rows, len(names))))
    if not ids.plink_style:
        check_ids(location, samples.iids)

    def columns(table: Any, group: list[str]) -> np.ndarray:
        floats = (table.column(name).cast("float64", safe=False) for name in group)
        return np.array([column.to_numpy(zero_copy_only=False) for column in floats])

    hits = (len(scratch.markers.intersection(side)) for side in (samples.iids, names))
    if transpose or next(hits) > 4 * next(hits):
        batches = file.iter_batches(BATCH_VALUES // len(names) + 1, columns=names)
        arrays = (columns(batch, names).T for batch in batches)
        spool = TableSpool(location, "Parquet", scratch, arrays, len(names))
        return spool.named(names, samples.iids)
    step = BATCH_VALUES // max(n_rows, 1024) + 1
    groups = (names[i : i + step] for i in range(0, len(names), step))
    arrays = (columns(file.read(group), group) for group in groups)
    return TableSpool(location, "Parquet", scratch, arrays, n_rows).named(samples, names)
