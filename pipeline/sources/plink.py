"""PLINK 1 (.bed) and PLINK 2 (.pgen) file sets, read in place."""

import os
import threading
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from ..errors import SisnetError, count, refusing, require
from ..files import exists, open_binary, read_range, read_rows, size_of
from ..screening.block import Block, pack_codes
from ..tables.table import Samples, Table
from .base import Calls, Dataset
from .scratch import Scratch
from .variant_file import VariantFile

_BED_MAGIC = b"\x6c\x1b\x01"


def _member(prefix: str, *suffixes: str) -> str:
    """With the first of the `suffixes` that there is: a .bim can stand for a .pvar."""
    for suffix, packing in product(suffixes, ("", ".gz", ".zst")):
        if exists(name := prefix + suffix + packing):
            return name
    raise SisnetError(
        f"{prefix}{suffixes[0]}: no such file. A PLINK set needs all three of its files side by "
        "side."
    )


def read_sample_file(location: str) -> Table:
    """A .fam or .psam: the samples, with any phenotypes as the columns."""
    with open_binary(location) as file:
        lines = file.read().decode("utf-8-sig", "replace").splitlines()
    rows = [
        (i, cells)
        for i, line in enumerate(lines, 1)
        if (cells := line.split()) and line[:2] != "##"
    ]
    while rows and rows[0][1][0].startswith("#") and rows[0][1][0] not in ("#FID", "#IID"):
        del rows[0]
    if rows and rows[0][1][0] in ("#FID", "#IID"):
        names = [name.lstrip("#") for name in rows.pop(0)[1]]
    else:
        extra = len(rows[0][1]) - 5 if rows else 0
        names = ["FID", "IID", "PAT", "MAT", "SEX"] + [f"PHENO{i + 1}" for i in range(extra)]
    if not rows or "IID" not in names:
        raise SisnetError(f"{location}: it lists no samples.")
    for line, cells in rows:
        if len(cells) != len(names):
            raise SisnetError(
                f"{location}, line {line}: {len(cells)} fields where {len(names)} are expected. "
                "Check the file."
            )
    columns = dict(
        zip(names, map(list, zip(*(cells for _, cells in rows), strict=True)), strict=True)
    )
    samples = Samples(columns["IID"], columns.get("FID"), sexes=columns.get("SEX"))
    traits = [name for name in names if name not in ("FID", "IID", "SID", "PAT", "MAT", "SEX")]
    return Table(
        location, samples, traits, [columns[name] for name in traits], [i for i, _ in rows], True
    )


class _FileSet(Dataset):
    def __init__(self, location: str, variants: str, samples: str, dtype: Any) -> None:
        table, listed = read_sample_file(samples), VariantFile(variants)
        super().__init__(location, len(table), listed.n_variants, dtype)
        self.ids, self.table, self.variants = table.samples, table, listed
        self.files = [location, variants, samples]
        if n_marked := listed.n_negative:
            self.notes.append(
                f"{variants}: {count(n_marked, 'variant')} with a negative position, which PLINK "
                "would skip, will be used. To leave them out, write the set again with plink2."
            )


class Bed(_FileSet):
    """Counts the first allele of the .bim."""

    format = "PLINK 1"

    def __init__(self, prefix: str, scratch: Scratch) -> None:
        self.bed = _member(prefix, ".bed")
        variants, samples = _member(prefix, ".bim", ".pvar"), _member(prefix, ".fam", ".psam")
        super().__init__(self.bed, variants, samples, np.uint8)
        expected = 3 + self.n_features * self.width
        with open_binary(self.bed) as file:
            magic = file.read(3)
            if magic != _BED_MAGIC:
                problem = "is sample-major" if magic == b"\x6c\x1b\x00" else "is not a PLINK .bed"
                raise SisnetError(
                    f"{self.bed}: this file {problem}. Write it again with plink --make-bed."
                )
            if not self.bed.endswith(".bed"):
                self.scratch, self.bed = scratch, scratch.new_file(self.location)
                with open(self.bed, "wb") as plain:
                    plain.write(magic)
                    while plain.tell() <= expected and (piece := file.read(1 << 22)):
                        plain.write(piece)
        if (size := size_of(self.bed)) != expected:
            raise SisnetError(
                f"{self.location}: it has {size:,} bytes, but the {self.n_samples:,} samples of "
                f"its .fam and {self.n_features:,} variants of its .bim need {expected:,}. One of "
                "the three is cut short or from another set: copy them again."
            )

    def read_block(self, start: int, stop: int) -> Block:
        data = read_range(self.bed, 3 + start * self.width, (stop - start) * self.width)
        if len(data) != (stop - start) * self.width:
            raise SisnetError(f"{self.location}: the file was cut short while in use.")
        return Block(data.reshape(stop - start, self.width), self.n_samples)

    def read_columns(self, columns: np.ndarray) -> Block | None:
        raw = read_rows(self.bed, 3, self.width, columns)
        return None if raw is None else Block(raw, self.n_samples)


@lru_cache(maxsize=32)
def _pgen_reader(location: str, pvar: str, n_samples: int, *_key: object) -> Any:
    """Opening reads the whole index, so each thread keeps its reader."""
    pgenlib = require("pgenlib", "pgen", f"{location}: reading PLINK 2")
    try:
        return pgenlib.PgenReader(os.fsencode(location), raw_sample_ct=n_samples)
    except RuntimeError as error:
        if "allele" not in str(error):
            raise
    alleles = pgenlib.PvarReader(os.fsencode(pvar))
    return pgenlib.PgenReader(os.fsencode(location), raw_sample_ct=n_samples, pvar=alleles)


class Pgen(_FileSet):
    """Counts the alleles other than REF, as fractional dosages where the file has them."""

    format = "PLINK 2"

    def __init__(self, prefix: str, _: Scratch) -> None:
        location = prefix + ".pgen"
        header = read_range(_member(prefix, ".pgen"), 0, 12).tobytes().ljust(12)
        # Dosages need a fixed-width dosage mode, or the long record types that phase also uses.
        hard_calls = header[2] in (1, 2) or (header[2] in (0x10, 0x11) and header[11] & 15 < 4)
        self.pvar, samples = _member(prefix, ".pvar", ".bim"), _member(prefix, ".psam", ".fam")
        super().__init__(location, self.pvar, samples, np.uint8 if hard_calls else np.float32)
        claimed = tuple(np.frombuffer(header, "<u4", 2, 3).tolist())
        if header[:2] != _BED_MAGIC[:2] or (header[2] != 1 and claimed[::-1] != self.shape):
            raise SisnetError(
                f"{location}: its header does not fit the {self.n_samples:,} samples of its .psam "
                f"and {self.n_features:,} variants of its .pvar. Copy the three files again."
            )
        self.read(self.n_features - 1, self.n_features)

    def read_block(self, start: int, stop: int) -> Block:
        key = os.stat(self.location).st_mtime_ns, threading.get_ident()
        counts = np.empty((stop - start, self.n_samples), np.int8 if self.packed else np.float32)
        problem = f"{self.location}: it is cut short or damaged"
        with refusing(problem, "Copy it again.", RuntimeError):
            reader = _pgen_reader(self.location, self.pvar, self.n_samples, *key)
            read = reader.read_range if self.packed else reader.read_dosages_range
            read(start, stop, counts, allele_idx=0)
        if not self.packed:
            return Block(np.where(counts < 0, np.float32(np.nan), 2 - counts), self.n_samples)
        codes = counts.view(np.uint8)  # REF counts 0, 1, 2 and -9 become the codes 0, 2, 3 and 1
        codes += codes > 0
        codes[codes > 3] = 1
        return pack_codes(codes)

    def read_calls(self, columns: list[int]) -> Calls:
        from pgenlib import PgenReader, PvarReader

        variants = PvarReader(os.fsencode(self.pvar))
        with PgenReader(os.fsencode(self.location), self.n_samples, pvar=variants) as reader:
            for column in columns:
                reader.read_alleles(column, alleles := np.empty(2 * self.n_samples, np.int32))
                yield alleles.reshape(-1, 2), None
