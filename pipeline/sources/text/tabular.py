"""Predictors in a text table or a spreadsheet, streamed into a temporary copy."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from ...errors import SisnetError, some
from ...screening.block import Block
from ...tables.header import Layout, split_header
from ...tables.ids import IdColumns, Samples, is_id_name, is_text
from ...tables.numbers import NumberReader, is_number
from ...tables.rows import Row, Rows
from ...tables.sentinels import Sentinels
from ..base import Dataset
from ..coding import code_notes
from ..scratch import Scratch, Spool
from .predictor_columns import are_measurements, check_ids, id_columns, is_annotation, value_columns

BATCH_VALUES = 1 << 22


def open_text(location: str, scratch: Scratch, transpose: bool = False) -> Dataset:
    return read_table(split_header(Rows(location, scratch.messages)), scratch, transpose)


def read_table(
    layout: Layout,
    scratch: Scratch,
    transpose: bool,
    kind: str = "table",
    columns: tuple[int, int] | None = None,
) -> Spool:
    """`columns` are that of the ids and the first of the values, if the format fixes them."""
    location, header = layout.source.location, layout.names or []
    if len(header) <= (columns[1] if columns else 1) or not layout.head:
        raise _no_table(location)
    if not columns and not is_id_name(header[0]) and are_measurements(header[1:21], least=4):
        raise SisnetError(
            f"{location}: its first row holds numbers ({some(header[1:], 3)}). Add a header line "
            "of names, and a first column of ids if it has none."
        )
    if columns:
        ids, used = IdColumns(columns[0]), list(range(columns[1], len(header)))
    else:
        ids, note = id_columns(location, header, layout.first_cells), scratch.messages.note
        used = value_columns(location, header, ids, layout.first_cells, transpose, note)
    if not used:
        raise _no_table(location)
    names = [header[i] for i in used]
    labels: dict[int, list[str]] = {i: [] for i in (ids.iid, ids.fid) if i is not None}

    skipped = set(ids.others(len(header))).difference(used) if not columns else ()
    n_numbers = {i: 0 for i in skipped if is_text(layout.first_cells(i))}

    def labelled() -> Iterator[Row]:
        for row in layout.rows:
            for i, found in labels.items():
                found.append(row.cells[i])
            for i in n_numbers:
                n_numbers[i] += is_number(row.cells[i])
            yield row

    spool = spool_rows(layout.source, labelled(), used, names, scratch, transpose, kind)
    samples = ids.samples(labels.__getitem__)
    assert samples is not None
    for i, times in n_numbers.items():
        if 2 * times > len(samples) and not is_annotation(header[i]):
            raise SisnetError(
                f"{location}: the column {header[i]!r} starts with words "
                f"({some(layout.first_cells(i), 2)}) and goes on in numbers. Write NA for a "
                "missing value."
            )
    if not (ids.plink_style or columns):
        check_ids(location, samples.iids)
    if ids.numbered and not all(map(str.isdecimal, samples.iids)):
        samples = Samples(samples.iids)
    return spool.named(names, samples.iids) if transpose else spool.named(samples, names)


def _no_table(location: str) -> SisnetError:
    return SisnetError(
        f"{location}: not a known format, nor a table with a header, ids and predictors."
    )


def spool_rows(
    rows: Rows,
    data: Iterable[Row],
    used: Sequence[int],
    names: Sequence[str],
    scratch: Scratch,
    transpose: bool,
    kind: str,
) -> Spool:
    """Copy the `used` cells of each row."""
    reader = NumberReader(rows.separator)

    def place(line: int, column: int) -> str:
        return f"{rows.location}, line {line}, column {names[column]!r}"

    def values() -> Iterator[np.ndarray]:
        for line, cells in data:
            yield reader.read([cells[i] for i in used], partial(place, line))
        reader.finish()

    def arrays(stream: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        while batch := list(islice(stream, BATCH_VALUES // max(len(names), 64) + 1)):
            yield np.array(batch) if transpose else np.array(batch).T

    n_samples = len(names) if transpose else None
    return TableSpool(rows.location, kind, scratch, arrays(values()), n_samples)


class TableSpool(Spool):
    """A copy of a table, in which a code that can only mean missing is so."""

    def __init__(
        self,
        location: str,
        kind: str,
        scratch: Scratch,
        arrays: Iterable[np.ndarray],
        n_samples: int | None = None,
    ) -> None:
        sentinels = Sentinels(predictors=True)
        super().__init__(location, kind, scratch, map(sentinels.see, arrays), n_samples)
        self.missing_codes = sentinels.judge()[0]
        self.notes += code_notes(location, sentinels, "among its values", True)

    def read_block(self, start: int, stop: int) -> Block:
        block = super().read_block(start, stop)
        if not self.missing_codes:
            return block
        coded = np.isin(block.data, self.missing_codes)
        return Block(np.where(coded, np.nan, block.data), self.n_samples)
