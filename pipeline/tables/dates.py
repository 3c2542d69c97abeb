"""Dates as days since 1970, where they can be read in only one way."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

import numpy as np

from ..errors import SisnetError
from .numbers import is_missing

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<m>(?:{'|'.join(_MONTHS)})[a-z]*)\.?"
_TIME = (
    r"(?:[T ,]+(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:Z|UTC|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?(?P<y>\d{4}|\d\d)",
        r"(?P<d>\d\d?)(?P<either>[-/])(?P<m>\d\d?)[-/](?P<y>\d{4}|\d\d)",
        rf"(?P<d>\d\d?)[-/. ]*{_MONTH}[-/, ]*(?P<y>\d{{4}}|\d\d)",
        rf"{_MONTH}[- ](?P<d>\d\d?)[-, ]+(?P<y>\d{{4}})",
    )
]
_ADVICE = "Write dates as YYYY-MM-DD."
Parts = dict[str, str | None]


def _parts(cell: str) -> Parts | None:
    return next((found.groupdict() for form in _FORMS if (found := form.fullmatch(cell))), None)


def is_date(cell: str) -> bool:
    return _parts(cell) is not None


def read_days(cells: Sequence[str], where: Callable[[int], str]) -> np.ndarray:
    """`where(i)` names the place of cell i in an error."""

    def refusal(cell: str, why: str) -> SisnetError:
        return SisnetError(f"{where(cells.index(cell))}: {cell[:60]!r} {why}. {_ADVICE}")

    dates: dict[str, Parts] = {}
    for cell in dict.fromkeys(cells):
        if not is_missing(cell):
            if (parts := _parts(cell)) is None:
                raise refusal(cell, "is not a date, as the rest of the column is")
            if len(parts["y"] or "") < 4:
                raise refusal(cell, "is a date with no century")
            dates[cell] = parts
    either = [cell for cell, parts in dates.items() if parts.get("either")]
    day_first, month_first = (any(int(dates[c][k] or 0) > 12 for c in either) for k in "dm")
    if either and day_first == month_first:
        raise refusal(either[0], "is a date that could have the day or the month first")
    days = {}
    for cell, parts in dates.items():
        if month_first and parts.get("either"):
            parts["d"], parts["m"] = parts["m"], parts["d"]
        try:
            days[cell] = _days({key: value for key, value in parts.items() if value})
        except (ValueError, OverflowError):
            raise refusal(cell, "is not a date in the calendar") from None
    return np.array([days.get(cell, np.nan) for cell in cells])


def _days(parts: dict[str, str]) -> float:
    month = int(parts["m"]) if parts["m"].isdigit() else _MONTHS.index(parts["m"][:3].lower()) + 1
    hour, zone = int(parts.get("H", 0)), parts.get("zone", "+0")
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half.lower() == "pm")
    moment = datetime(int(parts["y"]), month, int(parts["d"]), hour, int(parts.get("M", 0)))
    ahead = timedelta(hours=int(zone), minutes=int(zone[0] + parts.get("zone_minutes", "0")))
    moment += timedelta(seconds=float(parts.get("S", 0))) - ahead
    return (moment - datetime(1970, 1, 1)) / timedelta(days=1)
