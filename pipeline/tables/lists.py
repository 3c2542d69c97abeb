"""Lists of ids, as plink2 and regenie take them: words, with no header."""

import io
import os
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from ..errors import SisnetError, count, refusing, some
from ..files import locate, open_binary
from ..messages import Messages
from .rows import encoding_of

LITTLE = 0.5  # of a list: if less is in the data, the ids may be of another kind


def text_lines(location: str | os.PathLike[str]) -> Iterator[str]:
    problem = f"{location}: this is not a text file"
    with open_binary(locate(location)) as file, refusing(problem, "Check it.", UnicodeError):
        stream = io.BufferedReader(file)  # type: ignore[type-var]
        yield from io.TextIOWrapper(stream, encoding_of(stream.peek(64)[:64]), "replace")


def listed_ids(given: Any, whole_lines: bool = False) -> list[str]:
    """From a file, from several as `Path`s, or as they are. Each id stands once, in order."""
    given = [given] if (one := isinstance(given, str | os.PathLike)) else list(given)
    if not (one or all(isinstance(item, os.PathLike) for item in given)):
        return list(dict.fromkeys(map(str, given)))
    lines = (line.strip() for path in given for line in text_lines(path))
    words = lines if whole_lines else (word for line in lines for word in line.split())
    return list(dict.fromkeys(word.strip('"') for word in words if word))


def check_match(
    origin: str,
    listed: Collection[str],
    found: Collection[str],
    ours: Iterable[str],
    messages: Messages,
    needed: bool,
    least: float = LITTLE,
) -> None:
    """Of the `listed` ids, those `found` are in the data, whose own are `ours`."""
    if listed and len(found) >= least * len(listed):
        return
    share = f"only {len(found):,}" if found else "none"
    text = (
        f"{origin}: the data has {share} of its {count(len(listed), 'id')}. The list has "
        f"{some((name for name in listed if name not in found), 3)}; the data has {some(ours, 3)}."
        if listed
        else f"{origin}: the list is empty."
    )
    if needed and not found:
        raise SisnetError(f"{text} Use the same ids in both.")
    messages.warn(text)
