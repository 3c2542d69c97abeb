"""The ids and the columns of a pandas frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .ids import (
    IdColumns,
    Samples,
    candidates,
    find_ids,
    has_fractions,
    is_id_name,
    names_rows,
    word,
)


def text_cells(values: Any) -> list[str]:
    """As a file would show them: "" for missing, and 7 for 7.0."""
    return list(map(_text, values))


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if value != value else str(int(value) if value.is_integer() else value)
    if value is None or value is np.ma.masked:
        return ""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return "" if text in ("NaT", "<NA>") else text.strip()


def index_ids(index: Any, cohort: Samples | None = None) -> Samples | None:
    """A pandas index as sample ids, unless it only numbers the rows, of the whole or its parts."""
    numbered = index.dtype.kind in "iu" and index.name is None
    levels = [text_cells(index.get_level_values(i)) for i in range(index.nlevels)]
    words = [word(str(name or "")) for name in index.names]
    if index.dtype.kind in "iu" and len(index) and index[0] == 0:
        values = np.asarray(index)
        known = not numbered and cohort and 2 * len(cohort.known & {*levels[0]}) > len(index)
        counts = np.all((np.diff(values) == 1) | (numbered & (values[1:] == 0)))
        if counts and not (words == ["iid"] or known):
            return None

    def likeliest(i: int) -> tuple:
        hits = len(cohort.known.intersection(levels[i])) if cohort else 0
        return words[i] == "iid", words[i] != "fid", hits, names_rows(words[i]), i

    iid = max(range(len(levels)), key=likeliest)
    fid = words.index("fid") if "fid" in words else 0
    return Samples(levels[iid], None if fid == iid else levels[fid], numbered)


def id_candidates(head: Any) -> list[int]:
    """From a frame's first rows."""
    names = list(map(str, head.columns))
    found = candidates(names, lambda i: text_cells(head.iloc[:40, i]))
    return [
        i for i in found if is_id_name(names[i]) or not has_fractions(text_cells(head.iloc[:40, i]))
    ]


def frame_ids(
    origin: str, names: Sequence[str], held: Any, at: list[int], cohort: Samples | None, role: str
) -> tuple[Samples | None, IdColumns]:
    """The ids of a frame, in its index or its columns. `held` has the `id_candidates`, `at`.

    `role` is "predictors", "values", or "list" for a frame that needs nothing but ids.
    """
    index = index_ids(held.index, cohort)
    if (len(names) == 1 and role != "list") or held.index.nlevels > 1:
        return index, IdColumns()
    columns = {i: text_cells(held.iloc[:, k]) for k, i in enumerate(at)}
    if index is None:
        found = find_ids(
            origin, names, columns, cohort, labelled=False, predictors=role == "predictors"
        )
        return found.samples(columns.__getitem__), found
    label = "" if index.numbered else str(held.index.name or "id")
    columns = {0: index.iids} | {i + 1: cells for i, cells in columns.items()}
    found = find_ids(origin, [label, *names], columns, cohort, predictors=True)
    if not found.iid and found.fid is None:
        return index, IdColumns(spare=tuple(i - 1 for i in found.spare))
    iid, fid = (i - 1 if i else None for i in (found.iid, found.fid))
    shifted = found._replace(iid=iid, fid=fid, spare=tuple(i - 1 for i in found.spare))
    return found.samples(columns.__getitem__), shifted
