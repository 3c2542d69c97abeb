"""VCF and BCF, streamed through cyvcf2 into a temporary copy."""

from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import numpy as np

from ..errors import SisnetError, require
from ..files import read_range, size_of
from ..screening.block import pack_codes
from .base import BLOCK_BYTES, Dataset, check_shape
from .genotypes import DOSAGE_NOTE, call_codes, call_dosages
from .scratch import Scratch, Spool
from .variant_file import VariantFile

_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


def open_vcf(location: str, scratch: Scratch) -> Dataset:
    cyvcf2 = require("cyvcf2", "vcf", f"{location}: reading VCF or BCF")
    start, size = read_range(location, 0, 14).tobytes(), size_of(location)
    blocked = start[:4] == _BGZF_END[:4] and start[12:] == b"BC"
    if blocked and read_range(location, max(size - 28, 0), 28).tobytes() != _BGZF_END:
        raise SisnetError(f"{location}: the file is cut short. Copy it again.")  # htslib only warns
    cyvcf2.cyvcf2.set_htslib_log_level(0)
    try:
        reader = cyvcf2.VCF(location)
        samples = list(reader.samples)
    except Exception as error:  # cyvcf2 raises plain Exception
        raise SisnetError(
            f"{location}: its VCF header cannot be read ({error}). Check it with bcftools."
        ) from None
    check_shape(location, len(samples), 1)
    has_dosages = "##FORMAT=<ID=DS," in reader.raw_header
    names = scratch.new_file(None)
    with open(names, "w", encoding="utf-8") as variants:
        arrays = _arrays(
            _calls(reader, location, variants, len(samples), has_dosages), len(samples), has_dosages
        )
        data = Spool(location, "VCF", scratch, arrays, len(samples))
    reader.close()
    if has_dosages:
        data.notes.append(f"{location}: {DOSAGE_NOTE}")
    return data.named(samples, VariantFile(names))


def _calls(
    reader: Any, location: str, variants: IO[str], n_samples: int, has_dosages: bool
) -> Iterator[np.ndarray]:
    place = "its header"
    try:
        for record in reader:
            fields = record.FORMAT
            if "GT" in fields:
                codes = call_codes(record.genotype.array()[:, :-1], location)
            elif "DS" in fields and has_dosages:
                codes = np.ones(n_samples, np.uint8)
            else:
                raise ValueError("it has neither GT nor DS")
            if len(codes) != n_samples:
                raise ValueError("it has too few calls")
            cells = record.CHROM, record.ID, record.POS, ",".join(record.ALT), record.REF
            variants.write(
                " ".join(
                    "_".join(str(cell).split()) if cell or cell == 0 else "." for cell in cells
                )
                + "\n"
            )
            place = f"{record.CHROM}:{record.POS}"
            yield (
                call_dosages(codes, record.format("DS") if "DS" in fields else None)
                if has_dosages
                else codes
            )
    except (SisnetError, OSError):
        raise
    except Exception as error:
        raise SisnetError(
            f"{location}: the record after {place} cannot be read ({error}). Check it with "
            "bcftools."
        ) from None


def _arrays(calls: Iterator[np.ndarray], n_samples: int, has_dosages: bool) -> Iterator[np.ndarray]:
    while batch := list(islice(calls, min(BLOCK_BYTES // n_samples + 1, 4096))):
        yield np.array(batch) if has_dosages else pack_codes(np.array(batch)).data
