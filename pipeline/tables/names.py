"""Choosing columns by name, as --trait and --covar-name do."""

import re
from collections.abc import Sequence

from ..errors import SisnetError, some


def _matches(names: Sequence[str], name: str) -> list[int]:
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if other.casefold() == name.casefold()]


def find(origin: str, names: Sequence[str], name: str) -> int:
    """The column of that name, in any letter case if only one fits."""
    found = _matches(names, name)
    if len(found) > 1:
        raise SisnetError(f"{origin}: more than one column is named {name!r}. Rename one.")
    if not found:
        raise SisnetError(f"{origin}: no column is named {name!r}. It has {some(names, 20)}.")
    return found[0]


def expand(names: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """With each list (`age,sex`) and range (`PC1-PC10`, `PC{1:10}`) written out, unless it is
    itself a column's name.
    """
    return list(dict.fromkeys(name for item in wanted for name in _expand(names, str(item))))


def _expand(names: Sequence[str], item: str) -> list[str]:
    if _matches(names, item):
        return [item]
    if "," in item.strip(","):
        return expand(names, [part.strip() for part in item.split(",") if part.strip()])
    if braces := re.fullmatch(r"(.*)\{(\d{1,4}):(\d{1,4})\}(.*)", item):
        numbers = range(int(braces[2]), int(braces[3]) + 1)
        return [f"{braces[1]}{i}{braces[4]}" for i in numbers] or [item]
    first, _, last = item.partition("-")
    ends = _matches(names, first), _matches(names, last)
    if last and all(len(end) == 1 for end in ends) and ends[0] < ends[1]:
        return list(names[ends[0][0] : ends[1][0] + 1])
    return [item]


def mentioned(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The columns that `wanted` may mean."""
    return [i for name in expand(names, wanted) for i in _matches(names, name)]
