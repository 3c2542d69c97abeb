"""Cells to numbers: missing values, decimal commas, and the errors for anything else."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ..errors import SisnetError

MISSING = frozenset({"", "na", "nan", ".", "none", "n/a", "#n/a", "null", "<na>"})
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.replace("\u2212", "-")) is not None


class NumberReader:
    """Reads cells that must agree on their decimal mark. Call `finish` after the last."""

    def __init__(self, separator: str) -> None:
        self.comma_is_decimal = separator == ";"
        self.point = self.comma = ""  # where each mark was first seen

    def read(self, cells: Sequence[str], where: Callable[[int], str]) -> np.ndarray:
        """`where(i)` names the place of cell i in an error."""
        joined = "".join(cells)
        if not self.point and "." in joined:
            marked = (i for i, cell in enumerate(cells) if "." in cell and is_number(cell))
            self.point = next((f"{where(i)} has {cells[i]!r}" for i in marked), "")
        try:
            if "_" in joined:  # which float() would take for a digit separator
                raise ValueError
            values = np.array(cells, dtype=float)
        except ValueError:
            values = np.array([self._one(cell, i, where) for i, cell in enumerate(cells)])
        if len(infinite := np.flatnonzero(np.isinf(values))):
            raise SisnetError(
                f"{where(infinite[0])}: the value is infinite. Correct it, or write NA."
            )
        if self.point and self.comma:
            raise SisnetError(
                f"{self.comma}, but {self.point}. Use one decimal mark, and no thousands separator."
            )
        return values

    def _one(self, cell: str, index: int, where: Callable[[int], str]) -> float:
        if is_missing(cell):
            return np.nan
        if not is_number(cell):
            raise SisnetError(
                f"{where(index)}: {cell[:60]!r} is not a number. Write plain numbers, without "
                "units or thousands separators, and NA for a missing one."
            )
        if "," in cell:
            self.comma = self.comma or f"{where(index)} has {cell!r}"
            self.comma_is_decimal = self.comma_is_decimal or not _MAYBE_THOUSANDS.fullmatch(cell)
        return float(cell.replace(",", ".").replace("\u2212", "-"))

    def finish(self) -> None:
        if self.comma and not self.comma_is_decimal:
            raise SisnetError(
                f"{self.comma}, and the comma could mark decimals or thousands. Save the table "
                "with decimal points and no thousands separator."
            )
