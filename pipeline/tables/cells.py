"""A column's cells as numbers, days or labels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..errors import SisnetError, count
from .dates import is_date, read_days
from .numbers import NumberReader, is_missing, is_number
from .sentinels import Sentinels


def plain_label(cell: str) -> str:
    """Labels that differ only in letter case, spacing, Unicode form or a final . or .0 are one."""
    label = " ".join(unicodedata.normalize("NFKC", cell).casefold().split())
    return re.sub(r"(?<=\w)\.$|^(-?\d+)\.0$", lambda found: found[1] or "", label)


def _looks_numeric(cell: str) -> bool:
    """Also true of 1.234,5 or 12%, which must be refused and not taken for categories."""
    bare = cell.strip("$€£%() ").translate({ord(mark): None for mark in ",.' \xa0\u202f"})
    return is_number(cell) or is_number(bare)


def kind_of(cells: Sequence[str] | np.ndarray, used: np.ndarray | None = None) -> str:
    """What most of the `used` rows hold: "numbers", "dates" or "labels"."""
    if isinstance(cells, np.ndarray):
        return "numbers" if cells.dtype.kind == "f" else "labels"
    chosen = cells if used is None else [cells[i] for i in used.tolist()]
    with suppress(ValueError):
        if np.isfinite(np.array(chosen[:: len(chosen) // 500 + 1], float)).all():
            return "numbers"
    sample = [cell for cell in chosen[:: len(chosen) // 500 + 1] if not is_missing(cell)]
    sample = sample or [cell for cell in chosen if not is_missing(cell)][:500]
    if 2 * sum(is_date(cell) for cell in sample if not is_number(cell)) > len(sample):
        return "dates"
    return "labels" if 2 * sum(map(_looks_numeric, sample)) < len(sample) else "numbers"


@dataclass(frozen=True)
class ColumnReader:
    name: str
    plink_style: bool
    separator: str
    place: Callable[[int], str]  # of a row
    note: Callable[[str], None]

    def where(self, row: int) -> str:
        return f"{self.place(row)}, column {self.name!r}"

    def numbers(self, cells: Sequence[str] | np.ndarray) -> np.ndarray:
        if isinstance(cells, np.ndarray):
            if len(infinite := np.flatnonzero(np.isinf(cells))):
                raise SisnetError(
                    f"{self.place(infinite[0])}: {self.name!r} is infinite. Correct it, or use NaN."
                )
            return self._without_codes(cells.copy(), written=False)
        reader = NumberReader(self.separator)
        values = reader.read(cells, self.where)
        reader.finish()
        return self._without_codes(values, written=True)

    def _without_codes(self, values: np.ndarray, written: bool) -> np.ndarray:
        where, sentinels = f"in {self.name!r}", Sentinels()
        if self.plink_style and (n_nines := np.count_nonzero(values == -9)):
            values[values == -9] = np.nan
            self.note(f"-9 {where} ({count(n_nines, 'row')}) is read as missing, as PLINK does.")
        sentinels.see(values)
        missing, doubtful = sentinels.judge()
        for code in dict.fromkeys([*missing, *doubtful, *[-9] * (written and -9 in values)]):
            self.note(sentinels.note(where, code, code in missing))
        values[np.isin(values, missing)] = np.nan
        return values

    def days(self, cells: Sequence[str]) -> np.ndarray:
        values = read_days(cells, self.where)
        self.note(f"{self.name!r} holds dates, which are read as days since 1970-01-01.")
        return values

    def labels(self, cells: Sequence[str] | np.ndarray, none_is_level: bool) -> np.ndarray:
        spelling: dict[str, str] = {}
        label_of = {}
        for cell, times in Counter(cells).most_common():
            missing = is_missing(cell) or (self.plink_style and cell == "-9") or cell == "-999"
            if cell.lower() in ("none", "null", "-999"):
                missing = not (none_is_level and cell in ("None", "none"))
                how = (
                    "missing: rename it if it is a level"
                    if missing
                    else "a level: write NA if it is missing"
                )
                self.note(f"{cell!r} in {self.name!r} ({count(times, 'row')}) is read as {how}.")
            label_of[cell] = "" if missing else spelling.setdefault(plain_label(cell), cell)
            if label_of[cell] not in ("", cell):
                self.note(f"{cell!r} in {self.name!r} is read as {label_of[cell]!r}.")
        return np.array([label_of[cell] for cell in cells], object)
