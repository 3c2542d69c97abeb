"""A kinship with a pair of samples on each line."""

import re
from collections.abc import Iterable
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ...errors import SisnetError, count
from ...files import exists
from ...messages import Messages
from ...tables.header import above_totals, fitted
from ...tables.ids import Samples, has_fractions, word
from ...tables.numbers import NumberReader, is_missing, is_number
from ...tables.rows import Row, Rows
from .matrix import Matrix, zeros

# Columns of known meaning, and a sample's value with itself. A kinship coefficient, as KING and
# PC-Relate estimate it, is half of the share that is identical by descent.
_OWN = {"kinship": 0.5, "kin": 0.5, "pihat": 1.0, "propibd": 1.0}
_BATCH = 1 << 16


class _Columns(NamedTuple):
    left: tuple[int, ...]  # FID and IID, or IID
    right: tuple[int, ...]
    value: int
    own: float | None = None


def read_numbered_pairs(rows: Rows, size: int) -> np.ndarray | None:
    """GCTA's: i, j, the variants counted and the value; or sparse, i and j from 0 and the value."""
    stream = iter(rows)
    head = list(islice(stream, 5))
    width = len(head[0].cells) if head else 0
    if width not in (3, 4) or not all(c.isdecimal() for row in head for c in row.cells[:2]):
        return None
    if size == width == len(head):
        return None
    names: dict[tuple[str, ...], int] = {(str(k + width - 3),): k for k in range(size)}
    columns = _Columns((0,), (1,), width - 1)
    i, j, found = _read(rows, fitted(chain(head, stream), width, rows), columns, names)
    whole = len(i) == size * (size + 1) // 2 if width == 4 else np.count_nonzero(i == j) == size
    if len(names) > size or not whole:
        raise SisnetError(
            f"{rows.location}: its {count(len(i), 'line')} are not the pairs of the "
            f"{count(size, 'sample')} in its .id file. It may be cut short, or for other samples."
        )
    return _filled(rows.location, list(names), i, j, found)


def read_pairs(location: str, messages: Messages) -> Matrix | None:
    """By id, as KING, plink, GEMMA and R's melt write them. None if it is no such list."""
    names: dict[tuple[str, ...], int] = {}
    if not (first := _read_file(location, messages, names)):
        return None
    parts, files, own = [first[0]], [location], first[1].own
    # KING puts the pairs within families in X.kin, and those between them in X.kin0.
    other = re.sub(r"\.kin(0?)$", lambda end: ".kin" if end[1] else ".kin0", location)
    if other != location and exists(other) and (second := _read_file(other, messages, names)):
        messages.note(f"{other} is read with {location}, since KING divides its pairs in two.")
        parts.append(second[0])
        files.append(other)
    i, j, found = map(np.concatenate, zip(*parts, strict=True))
    size, keys, n_own = len(names), list(names), len(np.unique(i[i == j]))
    if n_own < size and (own is None or n_own):
        raise SisnetError(
            f"{location}: it lists pairs, but {count(size - n_own, 'sample')} of {size:,} are not "
            "paired with themselves, so the matrix has no diagonal. It may be cut short. Add those "
            "lines, or call the column Kinship if they are all 0.5, or PI_HAT if they are 1."
        )
    values = _filled(location, keys, i, j, found)
    if own and not n_own:
        np.fill_diagonal(values, own)
        messages.note(f"{location}: each sample's value with itself is taken to be {own:g}.")
    n_all = size * (size - 1) // 2
    n_listed = len(np.unique((np.maximum(i, j) * size + np.minimum(i, j))[i != j]))
    fids = [key[0] for key in keys] if all(len(key) == 2 for key in keys) else None
    if n_listed < n_all:
        _check_gaps(location, fids, i, j, found, len(files))
        messages.note(
            f"{location}: it lists {n_listed:,} of the {n_all:,} pairs. The others are taken to be "
            "unrelated."
        )
    samples = Samples([key[-1] for key in keys], fids)
    sifted = not n_own and bool(found.min() > 0)
    return Matrix(
        location, samples, values, tuple(files), own is not None or n_listed < n_all, sifted
    )


def _check_gaps(
    location: str,
    fids: list[str] | None,
    i: np.ndarray,
    j: np.ndarray,
    found: np.ndarray,
    n_files: int,
) -> None:
    """A list may leave out the pairs below some threshold, but not the closest."""
    if not fids or n_files > 1 or not location.endswith(".kin0") or found.min() > 0:
        return
    families = np.unique(fids, return_inverse=True)[1]
    if families.max() + 1 < len(fids) and not np.any(families[i] == families[j]):
        raise SisnetError(
            f"{location}: it has no pair from within a family. KING writes those to "
            f"{location[:-1]}: put that file beside it."
        )


def _read_file(
    location: str, messages: Messages, names: dict[tuple[str, ...], int]
) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], _Columns] | None:
    stream = iter(rows := Rows(location, messages))
    head = list(islice(stream, 4))
    if len(head) < 2 or len(head[-1].cells) > 40:
        return None
    head += islice(stream, 60)
    width = max(i + 1 for row in head[-3:] for i, cell in enumerate(row.cells) if cell)
    n_above = next((k for k, row in enumerate(head[:6]) if any(map(is_number, row.cells))), 0)
    above = [[word(cell) for cell in row.cells] for row in head[:n_above]]
    header = next(filter(_by_names, above), above[-1] if above else [])
    header = [""] * (len(header) == width - 1) + header
    width = max([width, *(i + 1 for i, name in enumerate(header) if name)])
    columns = _by_names(header) or _by_cells([row.cells[:width] for row in head[n_above:]], header)
    if not columns:
        return None
    data = above_totals(chain(head[n_above:], stream), (), rows)
    return _read(rows, fitted(data, width, rows), columns, names), columns


def _by_names(header: list[str]) -> _Columns | None:
    def at(*options: str) -> tuple[int, ...]:
        return tuple(header.index(name) for name in options if name in header)[:1]

    one, other = (at(f"iid{k}", f"id{k}", f"var{k}") for k in (1, 2))
    if not (one and other and (value := at(*_OWN, "value"))):
        return None
    left, right = at("fid1", "fid") + one, at("fid2", "fid") + other
    return _Columns(left, right, value[0], _OWN.get(header[value[0]]))


def _by_cells(rows: list[list[str]], header: list[str]) -> _Columns | None:
    """Two ids, or two of FID and IID, and a value; before them R may number the rows."""
    width = len(rows[0])
    skip, size = 1 - width % 2, (width - 1) // 2
    if size not in (1, 2) or len(rows) <= width + 1 or any(len(row) != width for row in rows):
        return None
    left, right = (tuple(range(skip + k * size, skip + (k + 1) * size)) for k in (0, 1))
    ones, others = ([row[side[-1]] for row in rows] for side in (left, right))
    if has_fractions(ones) or has_fractions(others) or set(ones).isdisjoint(others):
        return None
    if len({*ones, *others}) < 4 or not all(is_number(r[-1]) or is_missing(r[-1]) for r in rows):
        return None
    return _Columns(left, right, width - 1, _OWN.get(header[-1]) if header else None)


def _read(
    rows: Rows, data: Iterable[Row], columns: _Columns, names: dict[tuple[str, ...], int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each line's two samples, numbered in `names`, and its value."""
    reader, stream, cells = NumberReader(rows.separator), iter(data), list[str]()
    sides, values = [np.empty((2, 0), np.int64)], [np.empty(0)]
    while batch := list(islice(stream, _BATCH)):
        lines, fields = zip(*batch, strict=True)
        keys = (
            zip(*([row[k] for row in fields] for k in side), strict=True) for side in columns[:2]
        )
        sides.append(np.array([[names.setdefault(k, len(names)) for k in side] for side in keys]))
        cells = [row[columns.value] for row in fields]
        values.append(reader.read(cells, lambda k: f"{rows.location}, line {lines[k]}"))  # noqa: B023
    reader.finish()
    if not cells:
        raise SisnetError(f"{rows.location}: it lists no pair.")
    if columns.value == len(fields[-1]) - 1:
        rows.refuse_cut_cell(cells[-1], cells[-5:-1])
    i, j = np.hstack(sides)
    return i, j, np.concatenate(values)


def _filled(
    location: str, keys: list[tuple[str, ...]], i: np.ndarray, j: np.ndarray, found: np.ndarray
) -> np.ndarray:
    values = zeros(location, len(keys))
    values[j, i] = found
    values[i, j] = found  # a pair listed both ways keeps both, for the check of symmetry
    if len(wrong := np.flatnonzero((values[i, j] != found) & ~np.isnan(found))):
        one, other = keys[i[wrong[0]]][-1], keys[j[wrong[0]]][-1]
        raise SisnetError(
            f"{location}: the pair {one!r} and {other!r} is listed with different values. Keep one."
        )
    return values
