"""Whether a survival status in words is an event or a censored time."""

import re

import numpy as np

from ..errors import SisnetError, count, some
from .base import Column

_EVENT = re.compile(
    r"dead|deceased|died|death|expired|event|relapsed?|recurr(ed|ence)|progress(ed|ion)"
    r"|recurred progressed|fail(ed|ure)|metastasis|uncensored"
)
_CENSORED = re.compile(
    r"a?live|living|surviv(ed|or|ing)|(right )?censor(ed)?|lost( to follow ?up)?"
    r"|(disease|event|progression|relapse|recurrence) ?free"
)
_ANSWERS = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}


def _meaning(label: str) -> int | None:
    """cBioPortal writes 1:DECEASED and 0:LIVING, where the number decides."""
    words = " ".join(re.findall(r"[^\W_]+", label.casefold()))
    if coded := re.fullmatch(r"([01]) (\D.*)", words):
        return int(coded[1]) if _meaning(coded[2]) in (None, int(coded[1])) else None
    if negated := re.fullmatch(r"(?:no|not|non) (.+)", words):
        return {0: 1, 1: 0, None: None}[_meaning(negated[1])]
    return 1 if _EVENT.fullmatch(words) else 0 if _CENSORED.fullmatch(words) else None


def events_in_words(column: Column) -> np.ndarray:
    """1 for an event and 0 for a censored time. It says which words were taken for which."""
    labels, at, times = np.unique(column.values, return_inverse=True, return_counts=True)
    if _meaning(column.name) == 0 and any(x.casefold() in ("yes", "y") for x in labels):
        raise SisnetError(
            f"the event {column.name!r} holds {some(labels)}, and by its name a yes would be no "
            "event. Give a column that is 1 for an event, and 0 for a censored time."
        )
    meanings = np.array([_ANSWERS.get(x.casefold(), _meaning(x)) for x in labels], float)
    if len(unknown := np.flatnonzero(np.isnan(meanings[at]))):
        raise SisnetError(
            f"{column.place(unknown[0])}: the event {column.name!r} holds {some(labels)}, and "
            f"{column.values[unknown[0]]!r} is not known as an event or as censored. It must be 0 "
            "for censored and 1 for an event, or words such as Alive and Dead."
        )
    sides = (
        f"{some(labels[meanings == code])} is {what} "
        f"({count(int(times[meanings == code].sum()), 'sample')})"
        for code, what in ((1, "the event"), (0, "censored"))
        if code in meanings
    )
    column.note(f"In {column.name!r}, {', and '.join(sides)}.")
    return meanings[at]
