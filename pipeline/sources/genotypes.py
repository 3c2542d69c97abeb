"""From a VCF's allele indices to dosages, the same for VCF, BCF and VCF Zarr."""

import numpy as np

from ..errors import SisnetError
from ..screening.block import DOSAGE_OF_CODE

DOSAGE_NOTE = "the DS dosages are used where a call has them, and GT elsewhere."


def call_codes(alleles: np.ndarray, location: str) -> np.ndarray:
    """2-bit codes from (..., ploidy) allele indices, where -1 is missing and -2 is padding.

    Every allele other than REF counts. A haploid call counts twice, and a half call is missing.
    """
    if np.any(alleles[..., 2:] != -2):
        raise SisnetError(
            f"{location}: it has calls of ploidy above 2. Give their dosages as a table or array."
        )
    first = alleles[..., 0]
    second = alleles[..., min(1, alleles.shape[-1] - 1)]
    second = np.where(second == -2, first, second)
    refs = (first == 0).view(np.uint8) + (second == 0).view(np.uint8)
    return np.where((first < 0) | (second < 0), np.uint8(1), refs + (refs > 0))


def call_dosages(codes: np.ndarray, dosages: np.ndarray | None) -> np.ndarray:
    """float32 from `codes` (...) and the DS field (..., ALT alleles), which has NaN for missing."""
    called = DOSAGE_OF_CODE[codes]
    if dosages is None:
        return called
    dosages = dosages.reshape(*codes.shape, -1).astype(np.float32)
    return np.where(np.isnan(dosages[..., 0]), called, np.nansum(dosages, axis=-1))
