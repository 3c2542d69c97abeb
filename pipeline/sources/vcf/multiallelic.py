"""A column sums a site's ALT alleles. This goes back to the file for the share of some of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def alt_shares(
    data: Any, columns: Sequence[int], alts: Sequence[Sequence[int]]
) -> list[np.ndarray | None]:
    """For each column, the share of each sample's dosage that is of its `alts` (from 1).

    None where the format has kept only the sum.
    """
    shares: list[np.ndarray | None] = [None] * len(columns)
    if hasattr(data, "parts"):
        for part, rows, offset in zip(data.parts, data.rows, data.offsets, strict=False):
            here = [i for i, c in enumerate(columns) if 0 <= c - offset < part.n_features]
            found = alt_shares(part, [columns[i] - offset for i in here], [alts[i] for i in here])
            for i, share in zip(here, found, strict=True):
                shares[i] = share if share is None or rows is None else share[rows]
        return shares
    asked: dict[int, list[int]] = {}
    for i in np.argsort(columns).tolist():
        asked.setdefault(int(columns[i]), []).append(i)
    if asked and (read := data.read_calls([*asked])):
        for same, (alleles, dosages) in zip(asked.values(), read, strict=True):
            for i in same:
                shares[i] = _share(alleles, dosages, alts[i])
    return shares


def _share(alleles: np.ndarray, dosages: np.ndarray | None, alts: Sequence[int]) -> np.ndarray:
    wanted, total = np.isin(alleles, alts).sum(axis=1), (alleles > 0).sum(axis=1)
    if dosages is not None:
        dosages = dosages.reshape(len(alleles), -1)
        given, chosen = ~np.isnan(dosages[:, 0]), np.isin(np.arange(dosages.shape[1]) + 1, alts)
        wanted = np.where(given, np.nansum(dosages[:, chosen], axis=1), wanted)
        total = np.where(given, np.nansum(dosages, axis=1), total)
    return np.divide(wanted, total, out=np.ones(len(total)), where=total > 0)
