"""Find a table's header under any titles and comments, and its rows above any totals."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from ..errors import SisnetError, count, some
from .ids import PLAIN_ID_WORDS, is_id_name, word
from .numbers import is_missing, is_number
from .rows import Row, Rows

_ID_WORDS = frozenset(
    {"", "fid", "iid", "id", "eid", "sample", "sampleid", "samples", "strain", "subject", "gene"}
    | {"individual", "name", "feature"}
)
_TASSEL_TYPES = frozenset({"taxa", "data", "covariate", "factor"})
_OXFORD_TYPES = frozenset("0DCPB")
_SUMMARY = re.compile(
    r"((grand |sub|column )?totals?|sum|summe|gesamt|mean|average|avg|median|sd|std|stdev)"
    r" ?(\(.*\))?:?|__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)",
    re.IGNORECASE,
)
_MAX_COMMENTS = 10_000


class Layout(NamedTuple):
    source: Rows
    names: list[str] | None  # None if the file has no header line
    head: list[Row]  # the first of `rows`
    rows: Iterator[Row]  # all as wide as each other
    types: list[str] | None = None  # of an Oxford .sample file's columns
    across: bool = False  # the header holds the cohort's ids

    def first_cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.head]


def split_header(rows: Rows, known: Collection[str] | None = None) -> Layout:
    """`known` holds the cohort's sample ids. It is None for a predictor table, which must have a
    header.
    """
    stream, ids = iter(rows), known or ()
    comments, head = _top(stream, ids)
    if not head:
        raise SisnetError(f"{rows.location}: the file is empty.")
    width = Counter(len(row.cells) for row in reversed(head)).most_common(1)[0][0]
    head = _commented_header(comments, head, width, ids) + head
    while len(head) > 1 and _is_title(head, width, ids):
        rows.messages.note(f"{rows.location}: skipped line {head.pop(0).line} as a title.")
    first, across = head[0].cells, _is_across(head, ids)
    short = len(first) == width - 1 and (across or first[0] not in ids)  # R does not name row names
    names = types = None
    if known is None or short or across or _is_header(head, known):
        names = [""] * short + head.pop(0).cells
        while len(names) > 1 and not names[-1] and all(_width(row) < len(names) for row in head):
            names.pop()
        if head and _is_oxford(names, head[0].cells):
            types = head.pop(0).cells
    width = len(names or first)
    data = fitted(above_totals(chain(head, stream), ids, rows), width, rows)
    head = list(islice(data, len(head)))
    return Layout(rows, names, head, chain(head, data), types, across)


def _top(stream: Iterator[Row], known: Collection[str]) -> tuple[list[Row], list[Row]]:
    """The leading rows that start with #, and enough of the next to judge the table by."""
    comments: list[Row] = []
    for row in islice(stream, _MAX_COMMENTS):
        if not row.cells[0].startswith("#") or row.cells[0] in known:
            head = [row, *islice(stream, 4)]
            return comments, head + list(islice(stream, 35 * (len(head[-1].cells) < 10_000)))
        comments.append(row)
    return [], comments


def _commented_header(
    comments: list[Row], head: list[Row], width: int, known: Collection[str]
) -> list[Row]:
    """Those of the rows that start with # which belong to the table, such as `#FID IID`."""
    full = [row for row in comments if len(row.cells) == width or _width(row) == _width(head[0])]
    below = head[0].cells
    if not full or (below[0] not in known and (is_id_name(below[0]) or _only_words(head))):
        return []
    starts = [i for i, row in enumerate(full) if is_id_name(row.cells[0])]
    starts += [i for i, row in enumerate(full) if not any(map(is_number, row.cells))][::-1]
    header, *rest = full[starts[0] if starts else 0 :]
    return [header, *(row for row in rest if any(map(is_number, row.cells)))]


def _only_words(head: list[Row]) -> bool:
    """Whether the first row has words where the second has numbers."""
    pairs = zip(head[0].cells[1:50], head[1].cells[1:50], strict=False) if len(head) > 1 else ()
    above = [cell for cell, below in pairs if is_number(below)]
    return bool(above) and not any(is_number(cell) or is_missing(cell) for cell in above)


def _is_oxford(names: list[str], cells: list[str]) -> bool:
    typed = cells[0] == "0" and _OXFORD_TYPES.issuperset(cells)
    return typed and (names[0].upper() == "ID_1" or "missing" in names[1:3] or "D" in cells[1:2])


def _is_across(head: list[Row], known: Collection[str]) -> bool:
    """Whether the samples are in columns."""

    def n_known(row: Row) -> int:
        cells = [cell for cell in row.cells if cell]
        return sum(cell in known for cell in cells) if len(set(cells)) == len(cells) else 0

    top, below = head[0], head[1:]
    if not below or word(top.cells[0]) == "fid" or any(row.cells[0] in known for row in below):
        return False
    enough = max(min(len(top.cells) - 1, len(known)) / 2, 5)
    return n_known(top) >= enough and all(n_known(row) < enough for row in below)


def _names_samples(cells: list[str]) -> bool:
    return any(word(cell) in PLAIN_ID_WORDS for cell in cells[:50] + cells[-1:])


def _width(row: Row) -> int:
    """Up to the last cell that is not empty."""
    return next(i + 1 for i in reversed(range(len(row.cells))) if row.cells[i])


def _is_title(head: list[Row], width: int, known: Collection[str]) -> bool:
    row, following = head[0].cells, head[1].cells
    if row[0] in known or word(row[0]) in ("fid", "iid") or _is_across(head, known):
        return False
    if row[0] == "<Phenotype>" or (_TASSEL_TYPES.issuperset(row) and word(following[0]) == "taxa"):
        return True
    if len(row) == width and not _names_samples(following) and _names_samples(row):
        return False
    if word(following[0]) in _ID_WORDS and word(row[0]) not in _ID_WORDS:
        units = 2 * len(set(following)) <= len(following) and len(row) == width == _width(head[0])
        return following[0] not in known and not _only_words(head) and not units
    if len(row) == width - 1:  # unless it is R's short header
        if following[0].isdecimal() or following[0] in known or _are_short(following[1:]):
            return False
        return not any(is_number(cell) or is_missing(cell) for cell in following[1:])
    return word(row[0]) not in _ID_WORDS and (len(row) < width or _width(head[0]) == 1 < width)


def _are_short(cells: list[str]) -> bool:
    """As calls in letters are, and no header's names."""
    return len(cells) > 4 and max(map(len, cells)) <= 7 and 2 * len(set(cells)) < len(cells)


def _is_header(head: list[Row], known: Collection[str]) -> bool:
    row, rest = head[0].cells, [other.cells for other in head[1:]]
    if row[0] in known or (row[0] and row[:1] == row[1:2] and not is_id_name(row[0])):
        return False
    if row[0].startswith("#") or word(row[0]) in _ID_WORDS or is_id_name(row[0]):
        return True
    first, second = (sum(cell in known for r in rest for cell in r[i : i + 1]) for i in (0, 1))
    second_is_id = second >= max(first, 1)
    if second_is_id and len(row) > 1 and row[1] in known:
        return False
    if _names_samples(row):
        return True
    if rest and not any(is_number(cell) or is_missing(cell) for cell in row):
        if all(is_number(cells[0]) or is_missing(cells[0]) for cells in rest):
            return True
        if len({cells[0] for cells in rest} | {row[0]}) == 3 < len(rest) and len(row) == 1:
            return True  # above two labels
    if not second_is_id and len(row) > 1 and all(cell.isdigit() for cell in row[1:]):
        wholes = all(c.isdigit() or is_missing(c) or c == "-9" for r in rest for c in r[1:])
        return not (wholes or is_number(row[0]))  # names such as years
    return any(
        not (is_number(cell) or is_missing(cell) or any(cell in cells[i : i + 1] for cells in rest))
        for i, cell in enumerate(row)
        if i > second_is_id
    )


def above_totals(data: Iterable[Row], known: Collection[str], rows: Rows) -> Iterator[Row]:
    """Without the last rows, if they are labelled as totals and are none of the cohort's."""
    held: list[Row] = []
    seen = False
    for row in data:
        label = row.cells[0] or next(cell for cell in row.cells if cell)
        if seen and _SUMMARY.fullmatch(label) and label not in known:
            held.append(row)
            continue
        if held:
            yield from held
            held = []
        seen = True
        yield row
    if held:
        rows.messages.note(
            f"{rows.location}: skipped {count(len(held), 'summary row')} at the end, from line "
            f"{held[0].line} ({some(filter(None, held[0].cells), 2)})."
        )


def fitted(data: Iterable[Row], width: int, rows: Rows) -> Iterator[Row]:
    """The rows, each `width` cells wide."""
    for row in data:
        if row.cells[0].startswith("#q2:"):  # QIIME's row of types
            continue
        if len(row.cells) == width:
            yield row
        elif len(row.cells) > width and not any(row.cells[width:]):
            yield Row(row.line, row.cells[:width])
        elif row.cells[0].startswith("#"):
            rows.messages.note(f"{rows.location}: skipped line {row.line} as a comment.")
        else:
            raise SisnetError(
                f"{rows.location}, line {row.line}: {len(row.cells)} fields ({some(row.cells, 3)}) "
                f"where the table has {width}. Give every row all its fields, with NA for a "
                "missing value, and quote any that holds the separator."
            )
