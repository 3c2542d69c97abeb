"""Decide whether a trait is quantitative or binary, and which of two values is the case."""

import numpy as np

from ..errors import SisnetError, some
from ..messages import Messages
from .table import Table

_CASES = {
    "case",
    "cases",
    "affected",
    "disease",
    "diseased",
    "patient",
    "sick",
    "tumor",
    "tumour",
    "cancer",
}
_CASES |= {"yes", "y", "true", "positive"}
_CONTROLS = {
    "control",
    "controls",
    "ctrl",
    "unaffected",
    "healthy",
    "normal",
    "no",
    "n",
    "false",
    "negative",
}


def code_trait(
    table: Table, name: str, values: np.ndarray, family: str, messages: Messages
) -> tuple[np.ndarray, list[str] | None]:
    """Floats with NaN for missing, and for a binary trait the labels of 0 and 1."""
    if values.dtype == object:
        labels = sorted(set(values) - {""}, key=_case_order)
        if len(labels) > 2 or family == "gaussian":
            counts = [np.sum(values == label) for label in labels[:100]]
            row = int(np.argmax(values == labels[int(np.argmin(counts))]))
            raise SisnetError(
                f"{table.place(row)}: trait {name!r} holds text ({values[row][:60]!r}, among "
                f"{some(labels)}). A trait must be numbers, or exactly two labels for binomial."
            )
        coded = np.where(values == "", np.nan, values == (labels or [""])[-1])
        return coded, labels if len(labels) == 2 else None
    levels = np.unique(values[~np.isnan(values)]).tolist()
    if family == "gaussian":
        return values, None
    if levels == [0, 1, 2] and table.plink_style:
        messages.note(
            f"Trait {name!r} holds 0, 1 and 2, so 0 is read as missing, as PLINK does. If it is a "
            "count, give --family gaussian."
        )
        values, levels = np.where(values == 0, np.nan, values), [1, 2]
    if levels in ([0, 1], [1, 2]) or (family == "binomial" and len(levels) == 2):
        return np.where(np.isnan(values), np.nan, values == levels[1]), [f"{x:g}" for x in levels]
    if family == "binomial" and len(levels) > 2:
        raise SisnetError(
            f"{table.origin}: trait {name!r} has {len(levels):,} different values "
            f"({some(levels)}), but the binomial family needs two."
        )
    return values, None


def _case_order(label: str) -> tuple[int, str]:
    """Known words decide; otherwise the later label in the alphabet is the case."""
    word = label.casefold()
    return (word in _CASES) - (word in _CONTROLS), word
