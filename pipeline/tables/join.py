"""Join a table to a cohort by sample id."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..errors import SisnetError, count, some
from ..messages import Messages
from .ids import counts_rows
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
        for left, right in _without_stand_ins(ours.iids, theirs.iids):
            if not set(left).isdisjoint(right):
                return left, right
    return ours.iids, theirs.iids


def _without_stand_ins(ours: list[str], theirs: list[str]) -> list[tuple[list[str], list[str]]]:
    """Where every id of one side is IID_IID or 0_IID, as PLINK writes for want of a family."""

    def bare(ids: list[str]) -> list[str]:
        if all(key.startswith("0_") for key in ids):
            return [key[2:] for key in ids]
        halves = [key[: len(key) // 2] for key in ids]
        return halves if [f"{half}_{half}" for half in halves] == ids else ids

    return [(bare(ours), theirs), (ours, bare(theirs))]


def other_families(ours: Samples | None, theirs: Samples | None, rows: np.ndarray) -> str:
    """A remark if matched samples have other FIDs. 0, or the IID again, stands for no family."""
    if not (ours and theirs and ours.fids and theirs.fids):
        return ""
    differing = [
        (iid, fid, other)
        for iid, fid, row in zip(ours.iids, ours.fids, rows.tolist(), strict=True)
        if row >= 0 and (other := theirs.fids[row]) != fid and {fid, other}.isdisjoint(("0", iid))
    ]
    if not differing:
        return ""
    iid, fid, other = differing[0]
    return (
        f"the FID disagrees for {count(len(differing), 'sample')} matched by IID: {iid!r} is in "
        f"family {other!r} here, and in {fid!r} in the data. Check that they are the same samples."
    )


def _check_row_numbers(table: Table, ours: Samples, theirs: Samples, messages: Messages) -> None:
    """Unnamed whole numbers may only count rows. Refuse where a join on them could mislead."""
    if ours.iids == theirs.iids or not theirs or not (ours.numbered or theirs.numbered):
        return
    we_count, they_count = (side.numbered and counts_rows(side.iids) for side in (ours, theirs))
    if ours.numbered and theirs.numbered:  # such as two parts of one frame
        doubtful = we_count and they_count and ours.iids[0] != theirs.iids[0]
    elif theirs.numbered:
        numbers = [int(label) for label in theirs.iids]
        from_zero = min(numbers) == 0 or max(numbers) < len(ours)  # as pandas counts
        doubtful = (they_count and table.in_file) or (from_zero and "0" not in ours.known)
        if min(numbers) <= len(ours) and theirs.known != ours.known and not doubtful:
            messages.note(f"{table.origin}: the unnamed numbers of its rows are taken as ids.")
    else:
        doubtful = we_count and not theirs.known <= ours.known
        if we_count and not doubtful:
            messages.note(f"{table.origin}: its ids are matched to the data's row numbers.")
    if doubtful:
        whose, side = ("its", theirs) if theirs.numbered else ("the data's", ours)
        raise SisnetError(
            f"{table.origin}: {whose} rows are labelled {some(side.iids, 3)} with no name, which "
            "looks like row numbers, and row numbers are not sample ids. Add a column of ids, or "
            "if these are the ids, name their column or index IID."
        )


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

    _check_row_numbers(table, samples, table.samples, messages)
    ours, theirs = keys(samples, table.samples)
    if ours == theirs and not table.in_file:  # frames on one index, which may repeat
        rows = np.arange(n_samples)
    else:
        rows = _rows(table, used, ours, theirs, messages)
    if remark := other_families(samples, table.samples, rows):
        messages.note(f"{table.origin}: {remark}")
    return rows


def _rows(
    table: Table, used: Sequence[int], ours: list[str], theirs: list[str], messages: Messages
) -> np.ndarray:
    wanted = set(ours)
    row_of: dict[str, int] = {}
    twins = [
        (first, row)
        for row, key in enumerate(theirs)
        if (first := row_of.setdefault(key, row)) != row and key in wanted
    ]
    conflicts = [
        theirs[row]
        for cells in (table.columns[i] for i in used if twins)
        for first, row in twins
        if str(cells[first]) != str(cells[row])
    ]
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
    text = f"{table.origin}: matched {n_matched:,} of the data's {count(len(ours), 'sample')}"
    if len(row_of) > n_matched:
        text += f"; {count(len(row_of) - n_matched, 'id')} not in the data"
    if len(theirs) > len(row_of):
        text += f"; {count(len(theirs) - len(row_of), 'repeated row')} used once"
    messages.note(f"{text}.{hint}")
    return rows


def _hint(ours: set[str], theirs: set[str]) -> str:
    def plain(key: str) -> str:
        key = re.sub(r"^X(?=\d)|\.0$|^.*/|(\.\w+)*\.bam$", "", key)
        return re.sub(r"[\W_]", ".", key).casefold().lstrip("0")

    if not (ours and theirs):
        return ""
    near = {plain(key) for key in ours}
    if alike := [key for key in sorted(theirs)[:20_000] if plain(key) in near]:
        return (
            f" Ids are compared as text, and {some(alike, 3)} differ only in letter case, zeros, "
            "punctuation, R's leading X or a file's name."
        )
    return ""
