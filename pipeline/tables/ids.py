"""The one rule for which columns hold the sample ids, in a file, a frame or a Parquet table."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ..errors import SisnetError
from .numbers import is_missing, is_number

PLAIN_ID_WORDS = frozenset({"iid", "id", "eid", "feid", "sample", "sampleid"})
_NAMES_A_ROW = re.compile(
    r"(sample|subject|subj|individual|indiv|ind|patient|participant|person|donor|animal|mouse"
    r"|strain|line|accession|taxa|taxon|gene|feature|probe|snp|marker|name)s?(id|identifier|name)?"
)
_ENDS_IN_ID = re.compile(r".*([\W_](?i:id)|[a-z](ID|Id))")
_NO_NAME = re.compile(r"|unnamed: 0(\.\d)?|\.\.\.1|index|level_0|row[ ._]?(names?|number)?", re.I)
_COUNTER_NAME = re.compile(r"X|#|(?i:obs|n[or]\.?|s[. ]*no\.?|serial|row_?(id|num))")
_WHOLE = re.compile(r"[+-]?\d+([.,]0*)?", re.ASCII)


@dataclass(frozen=True)
class Samples:
    iids: list[str]
    fids: list[str] | None = None
    numbered: bool = field(default=False, compare=False)  # the ids are whole numbers, unnamed
    sexes: list[str] | None = field(default=None, compare=False)  # as PLINK codes them

    def __len__(self) -> int:
        return len(self.iids)

    def take(self, rows: Sequence[int] | np.ndarray) -> "Samples":
        fids, sexes = (each and [each[i] for i in rows] for each in (self.fids, self.sexes))
        return Samples([self.iids[i] for i in rows], fids, self.numbered, sexes)

    @cached_property
    def known(self) -> frozenset[str]:
        return frozenset(self.iids)


class IdColumns(NamedTuple):
    iid: int | None = None
    fid: int | None = None
    spare: tuple[int, ...] = ()  # row numbers, and copies of the ids
    plink_style: bool = False  # so -9 is missing
    numbered: bool = False

    def others(self, width: int) -> list[int]:
        taken = {self.iid, self.fid, *self.spare}
        return [i for i in range(width) if i not in taken]

    def samples(self, cells: Callable[[int], Sequence[str]]) -> Samples | None:
        if self.iid is None:
            return None
        fids = None if self.fid is None else list(cells(self.fid))
        return Samples(list(cells(self.iid)), fids, self.numbered)


def word(cell: str) -> str:
    return "".join(filter(str.isalnum, cell)).lower()


def names_rows(name: str) -> bool:
    """Such as `sample` or `patient_id`, but not `batch_id`."""
    return word(name) in PLAIN_ID_WORDS or bool(_NAMES_A_ROW.fullmatch(word(name)))


def is_id_name(name: str) -> bool:
    return names_rows(name) or word(name) == "fid" or bool(_ENDS_IN_ID.fullmatch(name))


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return (
        len(cells) > 1
        and cells[0] in ("0", "1")
        and all(cell == str(i) for i, cell in enumerate(cells, int(cells[0])))
    )


def is_text(cells: Sequence[str]) -> bool:
    """Whether most of the first cells that are not missing are words."""
    filled = [cell for cell in cells[:200] if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) < len(filled)


def is_blank(cells: Sequence[str]) -> bool:
    """Whether a column of ids holds only one stand-in, such as NA or 0."""
    return len(cells) > 1 == len(set(cells)) and (is_missing(cells[0]) or cells[0] in ("0", "-9"))


def _is_distinct(cells: Sequence[str]) -> bool:
    return len(set(cells)) >= 0.9 * len(cells)


def has_fractions(cells: Sequence[str]) -> bool:
    numbers = [cell for cell in cells[:200] if not is_missing(cell)]
    return all(map(is_number, numbers)) and not all(map(_WHOLE.fullmatch, numbers))


def candidates(names: Sequence[str], first_cells: Callable[[int], Sequence[str]]) -> list[int]:
    """The few columns that `find_ids` needs to see."""
    near = list(dict.fromkeys([*range(min(len(names), 50)), len(names) - 1])) if names else []
    named = [i for i in near if is_id_name(names[i])]
    named += [i for i, name in enumerate(names) if name in ("FID", "IID")]
    texts = [i for i in near if is_text(cells := first_cells(i)) and _is_distinct(cells)]
    return sorted({*near[:3], *named, *texts[:4]})


def find_ids(
    origin: str,
    names: Sequence[str],
    columns: Mapping[int, Sequence[str]],
    cohort: Samples | None,
    *,
    labelled: bool = True,
    predictors: bool = False,
) -> IdColumns:
    """`columns` are the `candidates`. `labelled` says that the first needs no name to be ids, as
    in a file. The first column of `predictors` may repeat, or be gene ids such as 7157.1.
    """
    by_word = {word(names[i]): i for i in reversed(list(columns))}
    fid, iid = by_word.get("fid"), by_word.get("iid")
    plink_style = fid is not None or iid is not None
    if [name.upper() for name in names[:2]] == ["ID_1", "ID_2"]:
        fid, iid = 0, 1
    blank = fid is not None and iid is not None and is_blank(columns[iid])
    if blank and iid is not None and not (cohort and columns[iid][0] in cohort.known):
        return IdColumns(fid, None, (iid,), plink_style)
    counters = list(takewhile(lambda i: _is_counter(names, columns, i), range(2)))
    if iid is None:
        rest = {i: cells for i, cells in columns.items() if i != fid and i not in counters}
        choice = _Choice(origin, names, rest, len(counters) if labelled else None)
        counter = columns[counters[-1]] if counters else None
        iid = choice.by_match(cohort, counter) if cohort else None
        if iid is None and not (cohort and counter and _are_ids(counter, cohort, choice)):
            iid = choice.by_name(predictors, has_counter=bool(counters))
        if iid is None:
            iid = counters[-1] if counters else fid
    if iid is None:
        return IdColumns()
    spare = [
        i
        for i, cells in columns.items()
        if i in counters
        or (i < iid and not names[i])
        or (is_id_name(names[i]) and cells == columns[iid])
    ]
    return IdColumns(iid, fid, tuple(spare), plink_style, iid in counters)


def _is_counter(names: Sequence[str], columns: Mapping[int, Sequence[str]], i: int) -> bool:
    """Whether a column may hold row numbers, as R, pandas and SAS write them."""
    if i not in columns:
        return False
    if not _NO_NAME.fullmatch(names[i]):
        return bool(_COUNTER_NAME.fullmatch(names[i])) and counts_rows(columns[i])
    return all(map(str.isdecimal, columns[i])) and (not names[i] or _is_distinct(columns[i]))


def _are_ids(counter: Sequence[str], cohort: Samples, choice: "_Choice") -> bool:
    """Whether unnamed numbers are the ids, given that no other column matches the cohort."""
    if cohort.known.isdisjoint(counter):
        return False
    named = any(names_rows(choice.names[i]) for i in choice.columns)
    return cohort.numbered or not named or {"0", "1"}.isdisjoint(counter)


@dataclass(frozen=True)
class _Choice:
    """Among the columns that are not row numbers, when none is named IID."""

    origin: str
    names: Sequence[str]
    columns: Mapping[int, Sequence[str]]
    first: int | None  # the column that needs no name

    def by_match(self, cohort: Samples, counter: Sequence[str] | None) -> int | None:
        names, columns = self.names, self.columns
        hits = {i: len(cohort.known.intersection(cells)) for i, cells in columns.items()}
        hits = {i: n for i, n in hits.items() if n and self._may_be_ids(i, n)}
        rivals = [i for i, n in hits.items() if 2 * n >= max(hits.values())]
        if not rivals:
            return self._by_numbers(cohort) if self.first is None else None
        best = max(rivals, key=lambda i: (names_rows(names[i]), _is_distinct(columns[i])))
        if counter and not (is_id_name(names[best]) or is_text(columns[best])):
            n_counted = len(cohort.known.intersection(counter))
            only_values = best == len(names) - 1 == self.first and n_counted >= hits[best]
            if only_values or n_counted > 2 * hits[best] or not _is_distinct(columns[best]):
                return None
            if n_counted >= hits[best] and columns[best] != counter:
                raise self._ambiguous("its first column", repr(names[best]))
        for i in rivals if counts_rows(columns[best]) else ():
            serious = _is_distinct(columns[i]) or not names_rows(names[best])
            if serious and columns[i] != columns[best]:
                raise self._ambiguous(repr(names[best]), repr(names[i]))
        return best

    def _by_numbers(self, cohort: Samples) -> int | None:
        """A frame's column that is not named like ids, yet holds the cohort's."""
        for i, cells in self.columns.items():
            enough = 0.9 * min(len(cells), len(cohort))
            if _is_distinct(cells) and len(cohort.known.intersection(cells)) >= max(enough, 5):
                if {"0", "1"}.isdisjoint(cells):
                    return i
                if cells != cohort.iids and not (cohort.numbered or counts_rows(cells)):
                    raise SisnetError(
                        f"{self.origin}: its column {self.names[i]!r} matches the data's sample "
                        "ids, but may be a rank. Name the column of ids IID, or add one."
                    )
        return None

    def _may_be_ids(self, i: int, n_hits: int) -> bool:
        name, cells = self.names[i], self.columns[i]
        if word(name) in PLAIN_ID_WORDS or (i == self.first and is_id_name(name)):
            return True
        if is_text(cells):
            return i == self.first or names_rows(name) or _is_distinct(cells)
        n_different = len(set(cells))
        if has_fractions(cells) and 2 * n_hits < n_different:
            return False
        if i == self.first or names_rows(name):
            return 4 * n_different > len(cells)
        return is_id_name(name) and _is_distinct(cells)

    def _ambiguous(self, one: str, other: str) -> SisnetError:
        return SisnetError(
            f"{self.origin}: both {one} and {other} match the data's sample ids, and one may only "
            "number the rows. Name the column of ids IID."
        )

    def by_name(self, predictors: bool, has_counter: bool) -> int | None:
        names, columns, first = self.names, self.columns, self.first
        distinct = [i for i in columns if _is_distinct(columns[i])]
        integers = [i for i in distinct if not has_fractions(columns[i])]
        texts = [i for i in distinct if is_text(columns[i])]
        leading = [first] if first in columns and first is not None else []
        bare = [] if has_counter else leading  # else the first column may be one of values
        ranked = [
            *(i for i in leading if names_rows(names[i]) and (i in bare or i in integers)),
            *(i for i in integers if word(names[i]) in PLAIN_ID_WORDS),
            *(i for i in leading if i in texts),
            *(i for i in integers if is_id_name(names[i])),
            *(texts if leading or predictors else ()),
            *(i for i in bare if predictors or (i in integers and len(names) > 1)),
        ]
        return ranked[0] if ranked else None


def find_unnamed_ids(
    columns: Sequence[Sequence[str]], width: int, cohort: Samples | None, valued: bool
) -> IdColumns:
    """From the first two columns of a file with no header: FID IID, IID, or no ids.

    `valued` says that the file should hold more than ids.
    """
    one, two = IdColumns(0, plink_style=True), IdColumns(1, 0, plink_style=True)
    first, known = columns[0], cohort.known if cohort else frozenset()
    n_first = len(known.intersection(first))
    if width > 1:
        second, has_values = columns[1], width > 2 or not valued
        n_second, pairs = len(known.intersection(second)), set(zip(first, second, strict=True))
        n_pairs = len(known.intersection(map("_".join, pairs)))
        if cohort and cohort.fids:
            n_pairs += len(pairs.intersection(zip(cohort.fids, cohort.iids, strict=True)))
        if first == second or (has_values and 2 * n_pairs > max(n_first, n_second)):
            return two
        if len(set(second)) > 2 or is_text(second) or not n_first:
            as_good = n_second >= n_first or len(set(second)) > 1.2 * len(set(first))
            if n_second > 2 * n_first and (has_values or is_text(second)):
                return two
            if has_values and n_second and as_good and not has_fractions(second):
                return two
        unique = _is_distinct(second) and not has_fractions(second)
        if not n_first and width > 2 and unique and (is_text(second) or set(first) == {"0"}):
            return two
    if not valued or (_is_distinct(first) and is_text(first)):
        return one
    if width == 1 or (has_fractions(first) and 2 * n_first < len(set(first))):
        return IdColumns(plink_style=True)
    varied = 4 * len(set(first)) > len(first) if n_first else _is_distinct(first)
    return one if varied else IdColumns(plink_style=True)
