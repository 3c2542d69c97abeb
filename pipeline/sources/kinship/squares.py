"""A kinship laid out as a square or a triangle: in binary, in text, or as a labelled table."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, dropwhile, islice

import numpy as np

from ...errors import SisnetError, count, some
from ...files import open_binary
from ...tables.header import above_totals
from ...tables.ids import Samples, counts_rows, has_fractions, is_id_name
from ...tables.numbers import NumberReader, is_missing, is_number
from ...tables.rows import Row, Rows
from ..base import Dataset
from .matrix import Matrix, zeros


def read_binary(location: str, size: int, own: float | None) -> np.ndarray:
    """In single or double precision. `own` is the diagonal, if a triangle may lack it."""
    with open_binary(location) as file:
        raw = file.read()
    for kind in map(np.dtype, ("<f4", "<f8")):
        if len(raw) == kind.itemsize * size**2:
            return _completed(np.frombuffer(raw, kind).reshape(size, size).copy())
        for lacking in range(1 + (own is not None)):
            lengths = np.arange(size) + 1 - lacking
            if len(raw) == kind.itemsize * lengths.sum():
                rows = np.split(np.frombuffer(raw, kind), np.cumsum(lengths)[:-1])
                return _from_triangle(np.zeros((size, size), kind), rows, own)
    raise SisnetError(
        f"{location}: its {len(raw):,} bytes are no square or triangular matrix of the "
        f"{count(size, 'sample')} in its .id file. Copy both again."
    )


def _from_triangle(values: np.ndarray, rows: Sequence[np.ndarray], own: float | None) -> np.ndarray:
    np.fill_diagonal(values, own or 0)
    for i, row in enumerate(rows):
        values[i, : len(row)] = values[: len(row), i] = row
    return values


def _completed(values: np.ndarray) -> np.ndarray:
    """plink2's square0 leaves one triangle at zero, and R users blank it."""
    for side in values, values.T:
        uppers = [row[i + 1 :] for i, row in enumerate(side)]
        if not any(upper.any() for upper in uppers) or all(np.isnan(u).all() for u in uppers):
            for i, upper in enumerate(uppers):
                upper[:] = side[i + 1 :, i]
            break
    return values


def read_square(rows: Rows, size: int | None = None, own: float | None = None) -> Matrix | None:
    """None for a table with a header and named rows, which is read as any other is.

    `size` is that of its .id file, and `own` as for `read_binary`.
    """
    stream, header = _below_titles(rows), None
    head = list(islice(stream, 6))
    if len(head) > 1 and _is_header(head):
        header = head.pop(0).cells
        if len(header) != len(head[0].cells) or not header[0] or not _are_values(head):
            return None
    # The names stand before the numbers. Names that are numbers show only in the shape.
    worded = (i + 1 for row in head for i, cell in enumerate(row.cells[:2]) if _is_word(cell))
    n_labels, reader = 0 if header else max(worded, default=0), NumberReader(rows.separator)
    leading, numbers, last = list[list[str]](), list[np.ndarray](), list[list[str]]()
    for line, cells in above_totals(chain(head, stream), (), rows):
        leading.append([*cells, ""][:2])
        last = [*last[-1:], cells]
        numbers.append(reader.read(cells[n_labels:], partial(_place, rows, line, n_labels)))
    reader.finish()
    widths, n = np.array([len(row) for row in numbers], int), len(numbers)
    triangle = n > 1 and np.all(np.diff(widths) == 1)
    lacking = int(triangle and own is not None and size == n + 1)
    extra = int(widths[-1]) - n if n else -1
    columns = [[cells[i] for cells in leading] for i in range(min(n_labels + max(extra, 0), 2))]
    if header and (extra or triangle):
        return None
    if (
        not (triangle or len(set(widths.tolist())) == 1)
        or not 0 <= extra <= 2 - n_labels
        or n + lacking < 2
        or size not in (None, n + lacking)
        or any(map(has_fractions, columns))
    ):
        raise SisnetError(
            f"{rows.location}: its {count(n, 'line')} are no square or triangular matrix"
            + (f" of the {count(size, 'sample')} in its .id file" if size else "")
            + ", with its diagonal. It may be cut short, or for other samples."
        )
    rows.refuse_cut_cell(last[-1][-1], [cells[-1] for cells in last[:-1]] + last[-1][-4:-1])
    values, numbers = zeros(rows.location, n + lacking), [row[extra:] for row in numbers]
    if triangle:
        _from_triangle(values, [np.empty(0)] * lacking + numbers, own)
    else:
        _completed(np.stack(numbers, out=values))
    samples = Samples(columns[-1], columns[0] if columns[1:] else None) if columns else None
    if samples and counts_rows(samples.iids):
        samples = Samples(samples.iids, numbered=True)
    return Matrix(rows.location, _named(header) if header else samples, values, (rows.location,))


def _place(rows: Rows, line: int, skipped: int, field: int) -> str:
    return f"{rows.location}, line {line}, field {skipped + field + 1} of the kinship"


def _below_titles(rows: Rows) -> Iterator[Row]:
    """Without titles, comments, the count that TASSEL and PHYLIP put first, and blank ends."""
    stream = (Row(line, _trimmed(cells)) for line, cells in rows)
    head = list(islice(stream, 12))
    while len(head) > 3 and _is_title(*(row.cells for row in head[:3])):
        rows.messages.note(f"{rows.location}: skipped line {head.pop(0).line} as a title.")
    return chain(head, stream)


def _trimmed(cells: list[str]) -> list[str]:
    return cells if cells[-1] else list(dropwhile("".__eq__, reversed(cells)))[::-1]


def _is_title(row: list[str], second: list[str], third: list[str]) -> bool:
    step = len(third) - len(second)
    if len(row) == 1 and row[0].isdecimal():
        return len(second) > 2 or not is_number(second[0])
    return not is_number(row[-1]) and (len(row) < len(second) - 1 - step or _is_word(second[-1]))


def _is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _is_header(head: list[Row]) -> bool:
    row, below = head[0].cells, [other.cells for other in head[1:]]
    if 2 * sum(has_fractions([cell]) for cell in row[:200]) > len(row[:200]):
        return False
    if not row[0] or is_id_name(row[0]) or (len(row) > 1 and _is_word(row[-1])):
        return True
    if [cells[0] for cells in below] in (row[: len(below)], row[1 : len(below) + 1]):
        return len(set(row)) == len(row) and not has_fractions(row)  # else it is only symmetric
    return len(row) > 2 and len(set(row)) == len(row) and all(map(str.isdecimal, row))


def _are_values(rows: list[Row]) -> bool:
    """Whether the first column holds no ids."""
    return 2 * sum(has_fractions(row.cells[:1]) for row in rows) > len(rows)


def _named(columns: Sequence[str]) -> Samples | None:
    """None for what R and pandas call columns that have no names."""
    bare = [re.sub(r"^[VX]", "", name) for name in columns]
    return None if counts_rows(bare) else Samples(list(columns))


def labelled_matrix(data: Dataset) -> Matrix | None:
    """None if its columns are predictors, and not its samples again."""
    if data.holds_variants() or data.n_features > 2 * data.n_samples + 10_000:
        return None
    names = data.features(np.arange(data.n_features))["feature"].tolist()
    samples, where = data.samples, "kinship" if data.location == "X" else data.location
    order = _same_samples(samples, names) if samples and data.has_names else None
    if data.n_samples != data.n_features:
        if order is not None and 2 * np.count_nonzero(order >= 0) > len(order) and _named(names):
            raise SisnetError(
                f"{where}: it has {count(data.n_samples, 'row')} and {data.n_features:,} columns "
                "of samples, but a kinship matrix is square. It may be cut short."
            )
        return None
    values = data.read(0, data.n_features).values().astype(float)
    if order is None:
        samples = samples or _named(names)
    elif np.array_equal(np.sort(order), np.arange(len(order))):
        values = values[order]
    elif not np.allclose(values, values.T):
        return None
    elif _named(names):
        raise SisnetError(
            f"{where}: its rows ({some(data.sample_ids or [], 3)}) and columns ({some(names, 3)}) "
            "name different samples. Give a kinship matrix the same ids on both sides."
        )
    if samples and samples.numbered and counts_rows(samples.iids) and samples.known != set(names):
        samples = _named(names)
    return Matrix(where, samples, _completed(values), tuple(data.files))


def _same_samples(samples: Samples, names: list[str]) -> np.ndarray:
    """Each row's column, or -1. R turns 7-a into X7.a in a header."""

    def as_r(name: str) -> str:
        return re.sub(r"\W", ".", name if name[:1].isalpha() else f"X{name}")

    place = {name.casefold(): i for i, name in enumerate(names)}
    place |= {name: i for i, name in enumerate(names)}
    forms = ((name, as_r(name), name.casefold()) for name in samples.iids)
    order = np.array([next((place[k] for k in keys if k in place), -1) for keys in forms])
    if samples.numbered and counts_rows(samples.iids) and order.max() < 0:
        return np.arange(len(order))  # the rows are only numbered
    return order
