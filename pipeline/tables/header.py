"""Find a table's header under any title, and say which columns hold the sample ids."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from ..errors import SisnetError, some
from .numbers import is_missing, is_number
from .rows import Row, Rows

_ID_WORDS = frozenset(
    {"", "fid", "iid", "id", "eid", "sample", "sampleid", "samples", "strain", "subject", "gene"}
    | {"individual", "name", "feature"}
)
_SAMPLE_WORDS = frozenset({"iid", "id", "eid", "sample", "sampleid"})  # in any column


@dataclass(frozen=True)
class Header:
    names: list[str]  # of every column
    iid: int
    fid: int | None
    plink_style: bool  # so -9 is missing
    named: bool  # False if the file has no header line

    @property
    def value_columns(self) -> list[int]:
        return [i for i in range(len(self.names)) if i not in (self.iid, self.fid)]


def _word(cell: str) -> str:
    return "".join(filter(str.isalnum, cell)).lower()


def _names_samples(cells: list[str]) -> bool:
    return any(_word(cell) in _SAMPLE_WORDS for cell in cells[:50] + cells[-1:])


def _width(row: Row) -> int:
    """Up to the last cell that is not empty."""
    return next(i + 1 for i in reversed(range(len(row.cells))) if row.cells[i])


def split_header(rows: Rows, known: Collection[str] | None) -> tuple[Header, Iterator[Row]]:
    """The header and the data rows, each as wide as it.

    `known` holds the cohort's sample ids. It is None for a predictor table, which must have a
    header.
    """
    stream = iter(rows)
    head = list(islice(stream, 5))
    if head and len(head[-1].cells) < 10_000:
        head += islice(stream, 35)
    if not head:
        raise SisnetError(f"{rows.location}: the file is empty.")
    width = Counter(len(row.cells) for row in reversed(head)).most_common(1)[0][0]
    while len(head) > 1 and _is_title(head, width, known or ()):
        rows.messages.note(f"{rows.location}: skipped line {head.pop(0).line} as a title.")
    first = head[0].cells
    short = len(first) == width - 1 and first[0] not in (known or ())  # R does not name row names
    if known is None or short or _is_header(head, known):
        header = _named([""] * short + head.pop(0).cells, head)
    else:
        header = _unnamed(head, known)
    return header, _fitted(chain(head, stream), len(header.names), rows.location)


def _is_title(head: list[Row], width: int, known: Collection[str]) -> bool:
    row, following = head[0].cells, head[1].cells
    if row[0] in known or _word(row[0]) in ("fid", "iid"):
        return False
    if len(row) == width and not _names_samples(following) and _names_samples(row):
        return False
    if _word(following[0]) in _ID_WORDS and _word(row[0]) not in _ID_WORDS:
        return True
    if len(row) == width - 1:  # unless it is R's short header
        return not any(is_number(cell) or is_missing(cell) for cell in following[1:])
    return _word(row[0]) not in _ID_WORDS and (len(row) < width or _width(head[0]) == 1 < width)


def _known_counts(rows: list[Row], known: Collection[str]) -> list[int]:
    """How many of the cohort's ids are in the first column, and in the second."""
    return [sum(cell in known for row in rows for cell in row.cells[i : i + 1]) for i in (0, 1)]


def _is_header(head: list[Row], known: Collection[str]) -> bool:
    row, rest = head[0].cells, [other.cells for other in head[1:]]
    if row[0].startswith("#") or (_word(row[0]) in _ID_WORDS and row[0] not in known):
        return True
    first, second = _known_counts(head[1:], known)
    second_is_id = second >= max(first, 1)
    if row[0] in known or (second_is_id and len(row) > 1 and row[1] in known):
        return False
    if _names_samples(row):
        return True
    if not second_is_id and len(row) > 1 and all(cell.isdigit() for cell in row[1:]):
        return not all("".join(cells[1:]).isdigit() for cells in rest)  # names such as years
    return any(
        not (is_number(cell) or is_missing(cell) or any(cell in cells[i : i + 1] for cells in rest))
        for i, cell in enumerate(row)
        if i > second_is_id
    )


def _named(names: list[str], data: list[Row]) -> Header:
    while len(names) > 1 and not names[-1] and all(_width(row) < len(names) for row in data):
        names = names[:-1]
    words = [_word(name) for name in names[:50]]
    fid = words.index("fid") if "fid" in words else None
    iid = words.index("iid") if "iid" in words else int(fid == 0 and words[1:2] == ["id"])
    if "iid" not in words and not names[0] and len(names) > 2 and words[1] in _ID_WORDS - {""}:
        iid = 1  # the first column is a data frame's row number
    elif "iid" not in words and words[0] not in _ID_WORDS and _names_samples(names):
        iid = next(i for i, name in enumerate(names) if _word(name) in _SAMPLE_WORDS)
    if iid and not names[0] and fid is None:
        return Header(names, iid, 0, words[iid] == "iid", True)
    return Header(names, iid, fid, "iid" in words or fid is not None, True)


def _unnamed(data: list[Row], known: Collection[str]) -> Header:
    width = len(data[0].cells)
    first, second = _known_counts(data, known)
    repeated = all(row.cells[:1] == row.cells[1:2] for row in data)
    distinct = len({row.cells[1] for row in data if len(row.cells) > 1})
    two_ids = width > 1 and (
        repeated or second > first or (width > 2 and second == first and distinct > 2)
    )
    ids = ["FID", "IID"] if two_ids else ["IID"]
    names = ids + [f"PHENO{i + 1}" for i in range(width - len(ids))]
    return Header(names, int(two_ids), 0 if two_ids else None, True, False)


def _fitted(rows: Iterable[Row], width: int, location: str) -> Iterator[Row]:
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise SisnetError(
                f"{location}, line {row.line}: {len(row.cells)} fields ({some(row.cells, 3)}) "
                f"where the table has {width}. Give every row all its fields, with NA for a "
                "missing value, and quote any that holds the separator."
            )
        yield Row(row.line, row.cells[:width])
