"""From a VCF's allele indices to dosages, the same for VCF, BCF and VCF Zarr."""

import numpy as np

from ...errors import SisnetError
from ...screening.block import DOSAGE_OF_CODE

DOSAGE_NOTE = "the DS dosages are used where a call has them, and GT elsewhere."
_ROUNDING = 0.01


def call_codes(alleles: np.ndarray, location: str) -> np.ndarray:
    """2-bit codes from (..., ploidy) allele indices, where -1 is missing and -2 is padding.

    Every allele other than REF counts. A haploid call counts twice, and a half call is missing.
    """
    if np.any(alleles[..., 2:] != -2):
        raise SisnetError(
            f"{location}: it has calls of ploidy above 2. Give the ploidy with --ploidy."
        )
    first = alleles[..., 0]
    second = alleles[..., min(1, alleles.shape[-1] - 1)]
    second = np.where(second == -2, first, second)
    refs = (first == 0).view(np.uint8) + (second == 0).view(np.uint8)
    return np.where((first < 0) | (second < 0), np.uint8(1), refs + (refs > 0))


def alt_dosages(dosages: np.ndarray, with_ref: bool) -> np.ndarray:
    """DS (..., alleles) as float32, with NaN for missing and, if it starts with REF's, without."""
    if dosages.dtype.kind == "i":
        dosages = np.where(dosages < 0, np.nan, dosages)
    if with_ref:
        dosages = dosages[..., 1:] if dosages.shape[-1] > 1 else 0 * dosages
    return dosages.astype(np.float32)


def _copies(alleles: np.ndarray, ploidy: int, location: str) -> np.ndarray:
    """For any ploidy but 2. A haploid call counts `ploidy` times, and a partial one is missing."""
    lengths, missing = np.sum(alleles != -2, axis=-1), np.any(alleles == -1, axis=-1)
    if np.any(other := (lengths != ploidy) & (lengths > 1) & ~missing):
        raise SisnetError(
            f"{location}: it has a call of ploidy {lengths[other][0]}, but --ploidy is {ploidy}."
        )
    copies = np.sum(alleles > 0, axis=-1) * np.where(lengths == 1, ploidy, 1)
    return np.where(missing | (lengths == 0), np.nan, copies).astype(np.float32)


def call_dosages(
    alleles: np.ndarray, dosages: np.ndarray | None, with_ref: bool, location: str, ploidy: int
) -> np.ndarray:
    """float32 from `alleles` (..., samples, ploidy) and the DS field (..., samples, alleles)."""
    if ploidy == 2:
        called = DOSAGE_OF_CODE[call_codes(alleles, location)]
    else:
        called = _copies(alleles, ploidy, location)
    if dosages is None:
        return called
    if dosages.dtype.kind not in "if":
        raise SisnetError(f"{location}: its DS is text. Declare it with Type=Float in the header.")
    dosages = alt_dosages(dosages.reshape(*called.shape, -1), with_ref)
    total = np.nansum(dosages, axis=-1)
    total[np.isnan(dosages[..., 0])] = np.nan
    single = np.all(alleles[..., 1:] == -2, axis=-1)
    if single.any():
        # A lone "." says nothing of ploidy, and some programs have doubled haploid dosages already.
        haploid = single & (alleles[..., 0] >= 0)
        doubled = np.any(haploid & (total > 1 + _ROUNDING), axis=-1, keepdims=True)
        haploid |= single & haploid.any(axis=-1, keepdims=True) & ~(total > 1 + _ROUNDING)
        total[haploid & ~doubled] *= ploidy
    if np.any(outside := np.abs(total - ploidy / 2) > ploidy / 2 + 2 * _ROUNDING):
        raise SisnetError(
            f"{location}: a DS dosage is {total[outside][0]:g}, but must be from 0 to {ploidy}, or "
            ". if it is missing. Check --ploidy. To use GT alone, remove DS with: bcftools "
            "annotate -x FORMAT/DS"
        )
    return np.where(np.isnan(total), called, total)
