"""A column sums a site's ALT alleles. This goes back to the file for the share of some of them."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...errors import SisnetError
from ..arrays.matrices import zarr_errors
from ..base import Dataset
from .genotypes import alt_dosages

Calls = Iterator[tuple[np.ndarray, np.ndarray | None]]  # allele indices and DS, a row a sample


def alt_shares(
    data: Any, columns: Sequence[int], alts: Sequence[Sequence[int]]
) -> list[np.ndarray | None]:
    """For each column, the share of each sample's dosage that is of its `alts` (from 1).

    None where the format has kept only the sum.
    """
    shares: list[np.ndarray | None] = [None] * len(columns)
    data = getattr(data, "whole", data)
    if hasattr(data, "parts"):
        for part, rows, offset in zip(data.parts, data.rows, data.offsets, strict=False):
            here = [i for i, c in enumerate(columns) if 0 <= c - offset < part.n_features]
            found = alt_shares(part, [columns[i] - offset for i in here], [alts[i] for i in here])
            for i, share in zip(here, found, strict=True):
                shares[i] = share if share is None or rows is None else share[rows]
    elif len(columns) and (read := _reader(data)):
        asked: dict[int, list[int]] = {}
        for i in np.argsort(columns).tolist():
            asked.setdefault(int(columns[i]), []).append(i)
        for same, calls in zip(asked.values(), read(data, [*asked]), strict=True):
            for i in same:
                shares[i] = _share(*calls, alts[i])
    return shares


def _reader(data: Any) -> Callable[[Any, list[int]], Calls] | None:
    return _own if hasattr(data, "alt_dosages") else _READERS.get(data.format)


def _own(data: Any, columns: list[int]) -> Calls:
    """A format's own `alt_dosages` yields (samples, ALT alleles) for each ascending column."""
    return ((np.zeros((data.n_samples, 1)), dosages) for dosages in data.alt_dosages(columns))


def _share(alleles: np.ndarray, dosages: np.ndarray | None, alts: Sequence[int]) -> np.ndarray:
    wanted, total = np.isin(alleles, alts).sum(axis=1), (alleles > 0).sum(axis=1)
    if dosages is not None:
        dosages = dosages.reshape(len(alleles), -1)
        given, chosen = ~np.isnan(dosages[:, 0]), np.isin(np.arange(dosages.shape[1]) + 1, alts)
        wanted = np.where(given, np.nansum(dosages[:, chosen], axis=1), wanted)
        total = np.where(given, np.nansum(dosages, axis=1), total)
    return np.divide(wanted, total, out=np.ones(len(total)), where=total > 0)


def _vcf(data: Dataset, columns: list[int]) -> Calls:
    from .reader import Records

    file, features = Records(data.location, not data.packed), data.features(np.array(columns))
    reader, records, at = file.reader, iter(file.reader), -1
    for column, pos in zip(columns, features["pos"], strict=True):
        record: Any = None
        while at < column:
            record, at = next(records, None), at + 1
        if record is None or pos != record.POS:
            raise SisnetError(f"{data.location}: the file changed while in use.")
        called = "GT" in record.FORMAT
        alleles = record.genotype.array()[:, :-1] if called else np.zeros((data.n_samples, 1))
        given = "DS" in record.FORMAT
        yield alleles, alt_dosages(record.format("DS"), file.with_ref) if given else None
    reader.close()


def _vcf_zarr(data: Any, columns: list[int]) -> Calls:
    with zarr_errors(data.location):
        for column in columns:
            dosages = None if data.dosages is None else data.dosages[column]
            yield (
                data.calls[column],
                None if dosages is None else alt_dosages(dosages, data.with_ref),
            )


def _pgen(data: Any, columns: list[int]) -> Calls:
    from pgenlib import PgenReader, PvarReader

    variants = PvarReader(os.fsencode(data.pvar))
    with PgenReader(os.fsencode(data.location), data.n_samples, pvar=variants) as reader:
        for column in columns:
            reader.read_alleles(column, alleles := np.empty(2 * data.n_samples, np.int32))
            yield alleles.reshape(-1, 2), None


_READERS = {"VCF": _vcf, "VCF Zarr": _vcf_zarr, "PLINK 2": _pgen}
