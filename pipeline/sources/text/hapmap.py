"""HapMap text, as TASSEL, GAPIT and the HapMap project write it, copied as 2-bit codes."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice, product, takewhile
from typing import IO, NamedTuple

import numpy as np

from ...errors import SisnetError, count
from ...messages import Messages
from ...tables.header import fitted
from ...tables.ids import word
from ...tables.numbers import is_missing
from ...tables.rows import Row, Rows
from ..base import Calls
from ..scratch import Scratch, Spool, batched_calls
from ..variant_file import VariantFile, variant_line
from .letters import HETEROZYGOTES

_ANNOTATION = re.compile(
    r"strand|assembly\w*|(genome)?build|cent(er|re)|(prot|assay|panel)\w*|qc(code)?"
)
_ALLELE = re.compile(r"[ACGT]+|[-+ID]|INS|DEL")
_GAPS = frozenset("+-")
_NO_CALL = frozenset("NX?./|")
_UNDECIDED = frozenset("+-0BDHVZ")  # unless the site has such an allele
_CODE_OF_COPIES = (0, 2, 3)  # of the first allele
_REMARKS = {
    "undecided": "{} with calls such as -, 0 or H that name none of their alleles, read as missing",
    "unlisted": "{} with alleles that the alleles column lacks, taken from the calls",
    "unplaced": "{} with no position, given 0",
    "minus": "{} on strand -, with alleles taken as written",
}

Pair = tuple[str, ...]  # a call's two alleles, or none if it is missing


class Site(NamedTuple):
    alleles: list[str]  # all but the first are counted
    pairs: dict[str, Pair]  # for each distinct cell
    codes: dict[str, int]
    remarks: list[str]


class HapMap(Spool):
    """Counts the alleles after the first of the `alleles` column."""

    def __init__(self, location: str, scratch: Scratch) -> None:
        table, names = _Table(location, scratch.messages), scratch.new_file(None)
        remarks: Counter[str] = Counter()
        with open(names, "w", encoding="utf-8") as variants:
            arrays = batched_calls(table.codes(variants, remarks), len(table.samples))
            super().__init__(location, "HapMap", scratch, arrays, len(table.samples))
        self.named(table.samples, variants=VariantFile(names))
        self.notes.append("HapMap dosages count each variant's second allele, and any after it.")
        for kind, times in remarks.items():
            self.notes.append(f"{location}: {_REMARKS[kind].format(count(times, 'variant'))}.")

    def read_calls(self, columns: list[int]) -> Calls:
        table, at = _Table(self.location, Messages(quiet=True)), 0
        for column in columns:
            row, at = next(islice(table.rows, column - at, None), None), column + 1
            if row is None:
                raise SisnetError(f"{self.location}: the file changed while in use.")
            site, calls = table.site(row), row.cells[table.first :]
            copies = [[site.pairs[call].count(alt) for alt in site.alleles[1:]] for call in calls]
            yield np.zeros((len(calls), 1)), np.array(copies, np.float32)


class _Table:
    """rs#, alleles, chrom and pos, up to seven more annotations, and then the samples."""

    def __init__(self, location: str, messages: Messages) -> None:
        self.location, self.source = location, Rows(location, messages)
        stream = iter(self.source)
        self.header = self._header(stream)
        words = [word(name) for name in self.header[4:11]]
        known = [bool(_ANNOTATION.fullmatch(name)) for name in words]
        self.first = 4 + (7 if known[6:] == [True] else sum(takewhile(bool, known)))
        self.strand = 4 + words.index("strand") if "strand" in words else None
        self.samples = self.header[self.first :]
        if not self.samples:
            raise SisnetError(f"{location}: this HapMap file has no samples.")
        rows = fitted(self._unnumbered(stream), len(self.header), self.source)
        self.rows = filter(self._is_variant, rows)

    def _header(self, stream: Iterator[Row]) -> list[str]:
        for line, cells in islice(stream, 40):
            names = cells[not cells[0] :]  # R may write a column of row numbers
            if len(names) > 3 and "al" in word(names[1]) and word(names[2]).startswith("chr"):
                while not names[-1]:
                    names.pop()
                return names
            if not cells[0].startswith("#"):
                self.source.messages.note(f"{self.location}: skipped line {line} as a title.")
        raise SisnetError(
            f"{self.location}: a HapMap file needs a header that starts: rs# alleles chrom pos."
        )

    def _unnumbered(self, stream: Iterator[Row]) -> Iterator[Row]:
        """Without R's row numbers, or the repeats of the header in files that were joined."""
        skip = None
        for line, cells in stream:
            if skip is None:
                skip = int(cells[0].isdecimal() and any(cells[len(self.header) :]))
            if cells[:2] != self.header[:2]:
                yield Row(line, cells[1:] if skip and cells[1:] else cells)
            elif cells[: len(self.header)] != self.header:
                raise SisnetError(
                    f"{self.location}, line {line}: a second header, with other samples or "
                    "another order. Give the files that were joined as separate inputs."
                )

    def _is_variant(self, row: Row) -> bool:
        """Not a row of totals, which has neither alleles nor calls."""
        if row.cells[1] or any(row.cells[self.first :]):
            return True
        self.source.messages.note(f"{self.location}: skipped line {row.line}, which has no calls.")
        return False

    def site(self, row: Row) -> Site:
        calls = row.cells[self.first :]
        try:
            return _site(row.cells[1], frozenset(calls))
        except KeyError as error:
            raise SisnetError(
                f"{self.location}, line {row.line}: sample "
                f"{self.samples[calls.index(error.args[0])]!r} has {error.args[0]!r}, but a HapMap "
                "call is two letters or one IUPAC code, with N or NN for missing. Give dosages, or "
                "calls of ploidy above 2, as a table of numbers."
            ) from None

    def codes(self, variants: IO[str], remarks: Counter[str]) -> Iterator[np.ndarray]:
        row = Row(0, [])
        for row in self.rows:
            site, (name, _, chrom, pos) = self.site(row), row.cells[:4]
            if is_missing(pos):
                pos = "0"
                remarks["unplaced"] += 1
            for remark in site.remarks:
                remarks[remark] += 1
            if self.strand and row.cells[self.strand] == "-":
                remarks["minus"] += 1
            alleles = ",".join(site.alleles[1:]), "".join(site.alleles[:1])
            variants.write(variant_line(self.location, row.line, chrom, name, pos, *alleles))
            codes = bytes(map(site.codes.__getitem__, row.cells[self.first :]))
            yield np.frombuffer(codes, np.uint8)
        if calls := row.cells[self.first :]:
            self.source.refuse_cut_cell(calls[-1], calls[:-1])


@lru_cache(maxsize=4096)
def _site(column: str, cells: frozenset[str]) -> Site:
    """From the `alleles` column and a row's distinct cells. A KeyError names a bad cell."""
    parts = re.split(r"[/|,>]", column.upper().strip("[]"))
    listed = [allele for allele in dict.fromkeys(parts) if _ALLELE.fullmatch(allele)]
    letters = set("".join(cells).upper())
    possible = listed or sorted(next((g for g in ({*"+-"}, {*"ID"}) if g <= letters), ()))
    pairs = _pairs(cells, possible)
    seen = {allele for pair in pairs.values() for allele in pair}
    remarks = ["unlisted"] * (not seen.issubset(listed))
    if any(not pair and _UNDECIDED.intersection(cell.upper()) for cell, pair in pairs.items()):
        remarks.append("undecided")
    # The first allele is no reference. If nobody has it, the sum of the others would be constant.
    if "unlisted" in remarks or (len(listed) > 2 and len(seen) > 1):
        listed = [allele for allele in listed if allele in seen] + sorted(seen.difference(listed))
    codes = {c: _CODE_OF_COPIES[pair.count(listed[0])] if pair else 1 for c, pair in pairs.items()}
    return Site(listed, pairs, codes, remarks)


def _pairs(cells: frozenset[str], alleles: list[str]) -> dict[str, Pair]:
    known = {a + mark + b: (a, b) for a, b in product(alleles, repeat=2) for mark in ("", "/", "|")}
    alone = {allele: (allele, allele) for allele in alleles}
    # Where the alleles are A and AA, the row's other cells tell what AA means.
    one_word = any(cell.upper() in alone and cell.upper() not in known for cell in cells)
    known = known | alone if one_word else alone | known
    if len(alleles) == 2 and _GAPS.intersection(alleles):
        known["0"] = (alleles[0], alleles[1])  # TASSEL's heterozygous indel
    return {cell: known.get(cell.upper()) or _spelled(cell, alleles) for cell in sorted(cells)}


def _spelled(cell: str, alleles: list[str]) -> Pair:
    """A call that is not made of the listed alleles alone."""
    text = cell.upper()
    if is_missing(cell):
        return ()
    if len(text) == 3 and text[1] in "/|:":
        text = text[::2]
    if len(text) == 1:
        text = HETEROZYGOTES.get(text, text * 2)
    bases = {*"ACGT", *alleles}
    if len(text) != 2 or not set(text) <= bases | _NO_CALL | _UNDECIDED:
        raise KeyError(cell)
    return tuple(text) if set(text) <= bases else ()
