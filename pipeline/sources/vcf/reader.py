"""VCF and BCF, streamed through cyvcf2 into a temporary copy."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cache
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from ...errors import SisnetError, count, refusing, require, some
from ...files import read_range, size_of
from ..base import Calls, Dataset, check_shape
from ..regions import Region, as_named
from ..scratch import Scratch, Spool, batched_calls
from ..variant_file import VariantFile
from .genotypes import DOSAGE_NOTE, alt_dosages, call_codes, call_dosages

_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


def open_vcf(location: str, scratch: Scratch) -> Dataset:
    cyvcf2 = require("cyvcf2", "vcf", f"{location}: reading VCF or BCF")
    start, size = read_range(location, 0, 14).tobytes(), size_of(location)
    blocked = start[:4] == _BGZF_END[:4] and start[12:] == b"BC"
    if blocked and read_range(location, max(size - 28, 0), 28).tobytes() != _BGZF_END:
        raise SisnetError(f"{location}: the file is cut short. Copy it again.")  # htslib only warns
    if silence := getattr(cyvcf2.cyvcf2, "set_htslib_log_level", None):  # from cyvcf2 0.33
        silence(0)
    try:
        return Records(location, False, scratch.ploidy or 2).copy(scratch)
    except _UndeclaredDosages:
        return Records(location, True, scratch.ploidy or 2).copy(scratch)


def _is_current(index: str, location: str) -> bool:
    """An index that is much older than its file may be of another. A copy's may be a little so."""
    return os.path.getmtime(index) > os.path.getmtime(location) - 3600


class _UndeclaredDosages(Exception):
    """A record has a DS that the header lacks, so the copy must start again, in floats."""


class Records:
    def __init__(self, location: str, undeclared: bool, ploidy: int = 2) -> None:
        """`undeclared` reads DS even if the header lacks it."""
        import cyvcf2

        problem = f"{location}: its VCF header cannot be read"
        with refusing(problem, "Check it with bcftools.", Exception):  # as cyvcf2 raises
            self.reader = cyvcf2.VCF(location)
            self.samples = list(self.reader.samples)
            if undeclared and "##FORMAT=<ID=DS," not in self.reader.raw_header:
                field = {"ID": "DS", "Number": "A", "Type": "Float", "Description": "Dosage"}
                self.reader.add_format_to_header(field)
            declared = re.search(r"^##FORMAT=<ID=DS,.*", self.reader.raw_header, re.MULTILINE)
        check_shape(location, len(self.samples), 1)
        self.location, self.has_dosages, self.n_uncalled = location, declared is not None, 0
        self.ploidy = ploidy
        self.with_ref = declared is not None and "Number=R" in declared[0]

    def copy(self, scratch: Scratch) -> Dataset:
        location, names, n_samples = self.location, scratch.new_file(None), len(self.samples)
        with open(names, "w", encoding="utf-8") as variants, closing(self.reader):
            arrays = batched_calls(self._calls(variants, scratch.regions), n_samples)
            data = Vcf(location, "VCF", scratch, arrays, n_samples)
            if scratch.regions:
                data.notes.append(
                    f"{location}: only its first record and those of --region count as the data. "
                    f"It names the chromosomes {some(self.reader.seqnames, 3)}."
                )
        data.ploidy = self.ploidy
        if self.n_uncalled == data.n_features:
            raise SisnetError(f"{location}: no record has GT or DS, so it holds no genotypes.")
        if self.n_uncalled:
            uncalled = count(self.n_uncalled, "record")
            data.notes.append(f"{location}: {uncalled} with neither GT nor DS, read as missing.")
        if self.has_dosages:
            data.notes.append(f"{location}: {DOSAGE_NOTE}")
        return data.named(self.samples, variants=VariantFile(names))

    def _within(self, regions: Sequence[Region]) -> Iterator[Any]:
        """By the index, if there is one. The first record comes too, so that no copy is empty."""
        if (first := next(self.reader, None)) is None:
            return
        yield first
        indexes = (f"{self.location}.{kind}" for kind in ("csi", "tbi"))
        if any(os.path.exists(x) and _is_current(x, self.location) for x in indexes):
            for chrom, start, end in as_named(regions, self.reader.seqnames):
                with warnings.catch_warnings(action="ignore"):  # that a region is empty
                    query = self.reader(f"{chrom}:{max(start, 1)}-{min(end, 1 << 40)}")
                    records = chain(list(islice(query, 1)), query)
                for record in records:
                    repeated = record.POS == first.POS and str(record) == str(first)
                    yield from [record] * (start <= record.POS <= end and not repeated)
            return
        declared = re.findall(r"^##contig=<ID=([^,>]+)", self.reader.raw_header, re.MULTILINE)
        on = cache(
            lambda chrom: [r for r in as_named(regions, [*declared, chrom]) if r[0] == chrom]
        )
        for record in self.reader:  # without the header's names, X may not be told from 23
            here = on(record.CHROM)
            if any(r.start <= record.POS <= r.end for r in here) or not (here or declared):
                yield record

    def _calls(self, variants: IO[str], regions: Sequence[Region]) -> Iterator[np.ndarray]:
        place = "its header"
        try:
            for record in self._within(regions) if regions else self.reader:
                here = f"{record.CHROM}:{record.POS}"
                calls = self._of(record, f"{self.location}, at {here}")
                cells = record.CHROM, record.ID, record.POS, ",".join(record.ALT), record.REF
                fields = ("_".join(str(c).split()) if c or c == 0 else "." for c in cells)
                variants.write(" ".join(fields) + "\n")
                place = here
                yield calls
        except (SisnetError, OSError, _UndeclaredDosages):
            raise
        except Exception as error:
            raise SisnetError(
                f"{self.location}: the record after {place} cannot be read ({error}). Check it "
                "with bcftools."
            ) from None

    def _of(self, record: Any, place: str) -> np.ndarray:
        fields, n_samples = record.FORMAT, len(self.samples)
        if "DS" in fields and not self.has_dosages:
            raise _UndeclaredDosages
        if "GT" in fields:
            alleles = record.genotype.array()[:, :-1]
        elif not fields and str(record).count("\t") < 8 + n_samples:
            raise ValueError("it has no calls")
        else:
            alleles = np.full((n_samples, 2), -1)
            self.n_uncalled += "DS" not in fields
        if len(alleles) != n_samples:
            raise ValueError("it has too few calls")
        if not self.has_dosages and self.ploidy == 2:
            return call_codes(alleles, place)
        dosages = record.format("DS") if "DS" in fields else None
        return call_dosages(alleles, dosages, self.with_ref, place, self.ploidy)


class Vcf(Spool):
    def read_calls(self, columns: list[int]) -> Calls:
        file, at = Records(self.location, not self.packed), 0
        with closing(file.reader) as records:
            for column, pos in zip(columns, self.features(np.array(columns))["pos"], strict=True):
                record, at = next(islice(records, column - at, None), None), column + 1
                if record is None or pos != record.POS:
                    raise SisnetError(f"{self.location}: the file changed while in use.")
                called, given = "GT" in record.FORMAT, "DS" in record.FORMAT
                alleles = (
                    record.genotype.array()[:, :-1] if called else np.zeros((self.n_samples, 1))
                )
                yield alleles, alt_dosages(record.format("DS"), file.with_ref) if given else None
