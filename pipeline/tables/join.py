"""Join a table to a cohort by sample id."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..errors import SisnetError, count, some
from ..messages import Messages
from .table import Samples, Table


def is_absent(values: np.ndarray) -> np.ndarray:
    return values == "" if values.dtype == object else np.isnan(values)


def by_sample(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A column in the data's order; row -1 is missing."""
    return np.append(values, "" if values.dtype == object else np.nan).astype(values.dtype)[rows]


def keys(ours: Samples, theirs: Samples) -> tuple[list[str], list[str]]:
    """The IIDs, or FID and IID where IIDs repeat, or FID_IID as PLINK writes it into a VCF."""

    def joined(samples: Samples, mark: str) -> list[str]:
        if samples.fids is None:
            return samples.iids
        return [f"{fid}{mark}{iid}" for fid, iid in zip(samples.fids, samples.iids, strict=True)]

    if ours.fids and theirs.fids:
        by_family = [len(set(joined(side, " "))) > len(set(side.iids)) for side in (ours, theirs)]
        if any(by_family):
            return joined(ours, " "), joined(theirs, " ")
    elif set(ours.iids).isdisjoint(theirs.iids):
        left, right = joined(ours, "_"), joined(theirs, "_")
        if not set(left).isdisjoint(right):
            return left, right
    return ours.iids, theirs.iids


def repeats(ids: Sequence[str]) -> list[str]:
    return [key for key, times in Counter(ids).items() if times > 1]


def align(
    table: Table, used: Sequence[int], samples: Samples | None, n_samples: int, messages: Messages
) -> np.ndarray:
    """The table's row for each sample, or -1. Repeated rows must agree in the `used` columns."""
    if samples is None or table.samples is None:
        if len(table) != n_samples:
            raise SisnetError(
                f"{table.origin} has {count(len(table), 'row')} and the data has "
                f"{count(n_samples, 'sample')}. Without sample ids on both sides, rows match by "
                "order, so the counts must agree."
            )
        if samples is not None or table.samples is not None:
            messages.note(
                f"{table.origin}: matched by row order, since one side has no sample ids."
            )
        return np.arange(n_samples)

    ours, theirs = keys(samples, table.samples)
    if ours == theirs and not table.in_file:  # frames on one index, which may repeat
        return np.arange(n_samples)
    wanted = set(ours)
    row_of: dict[str, int] = {}
    conflicts = []
    for row, key in enumerate(theirs):
        first = row_of.setdefault(key, row)
        if first != row and key in wanted and not _agree(table, used, first, row):
            conflicts.append(key)
    if conflicts:
        raise SisnetError(
            f"{table.origin}: these ids have several rows that disagree: "
            f"{some(dict.fromkeys(conflicts))}. Keep one row for each sample."
        )
    if ambiguous := [key for key in repeats(ours) if key in row_of]:
        raise SisnetError(
            f"{table.origin}: the data has several samples with the ids {some(ambiguous)}. Make "
            "the ids unique, or give both files FID and IID columns that tell them apart."
        )
    rows = np.array([row_of.get(key, -1) for key in ours])
    n_matched, hint = np.count_nonzero(rows >= 0), _hint(wanted - set(row_of), set(row_of) - wanted)
    if not n_matched:
        raise SisnetError(
            f"{table.origin}: no sample id matches the data. The table has {some(theirs, 3)}; the "
            f"data has {some(ours, 3)}.{hint} Use the same ids in both."
        )
    text = f"{table.origin}: matched {n_matched:,} of the data's {count(n_samples, 'sample')}"
    if len(row_of) > n_matched:
        text += f"; {count(len(row_of) - n_matched, 'id')} not in the data"
    if len(theirs) > len(row_of):
        text += f"; {count(len(theirs) - len(row_of), 'repeated row')} used once"
    messages.note(f"{text}.{hint}")
    return rows


def _agree(table: Table, used: Sequence[int], first: int, second: int) -> bool:
    return all(str(table.columns[i][first]) == str(table.columns[i][second]) for i in used)


def _hint(ours: set[str], theirs: set[str]) -> str:
    def plain(key: str) -> str:
        return key.casefold().lstrip("0").removesuffix(".0")

    near = {plain(key) for key in ours}
    if alike := sorted(key for key in theirs if plain(key) in near):
        return (
            f" Ids are compared as text, and {some(alike, 3)} differ only in letter case or zeros."
        )
    return ""
