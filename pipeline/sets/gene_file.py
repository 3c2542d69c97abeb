"""Genes from a BED, GFF3 or GTF file, or from one of UCSC's genePred tables."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from ..errors import SisnetError, count, some
from ..filters.index import Index
from ..messages import Messages
from ..records.genes import GeneTrack
from ..sources.chromosomes import common_names
from ..tables.lists import text_lines

ARRAY_INSIDE, EXOME_INSIDE = 0.1, 0.5  # of the variants: with fewer in genes, the builds may differ
APART = 1_000_000  # rows of one name with a wider gap are copies of a gene
_ATTRIBUTE = re.compile(r'([\w.]+)(?:=([^;]*)| +"([^"]*)"| +([^\s;]+))')
_GENE_TYPES = {"gene", "ncRNA_gene", "pseudogene", "protein_coding_gene", "miRNA_gene"}
_PART_TYPES = {"transcript", "mRNA", "exon", "CDS"}  # in a file that has no row for a gene
_NO_DATA = re.compile(r"(track|browser)\s|#|\s*$")


class Row(NamedTuple):
    """From 1, with both ends inside."""

    chrom: str
    key: str
    start: int
    end: int
    name: str
    strand: str = "."
    coding: bool = False


class Genes(NamedTuple):
    """Those on the data's chromosomes, under its names for them."""

    track: GeneTrack
    columns: list[np.ndarray]  # of the variants in each one's rows


def read_genes(location: Any, index: Index, least_inside: float, messages: Messages) -> Genes:
    """A file of another genome build shows only in how few variants fall in genes."""
    if not index.chromosomes:
        raise SisnetError("--genes needs variants, with chromosomes and positions.")
    if not (rows := sorted(_rows(location))):
        raise SisnetError(f"{location}: it holds no gene. Give a BED, GFF3 or GTF file.")
    listed = dict.fromkeys(row.chrom for row in rows)
    ours, theirs = common_names(index.chromosomes, listed)
    same = {k: [name for name in ours if key and ours[name] == key] for k, key in theirs.items()}
    genes: list[Row] = []
    columns: list[np.ndarray] = []
    for gene, parts in _joined(rows):
        for chrom in same[gene.chrom]:
            inside = [index.between(chrom, part.start, part.end) for part in parts]
            genes.append(gene._replace(chrom=chrom))
            columns.append(np.unique(np.concatenate(inside)) if inside[1:] else np.sort(inside[0]))
    if not genes:
        raise SisnetError(
            f"{location}: none of its chromosomes ({some(listed, 3)}) is in the data, which has "
            f"{some(index.chromosomes, 3)}. Use the same names in both."
        )
    share = np.count_nonzero(np.bincount(np.concatenate(columns))) / len(index.pos)
    text = f"{location}: {share:.1%} of the variants lie in its {count(len(genes), 'gene')}."
    messages.note(text)
    if share < least_inside:
        messages.warn(f"{text} Check that it is of the same species and genome build as the data.")
    order = sorted(
        range(len(genes)), key=lambda i: (index.chromosomes.index(genes[i].chrom), genes[i].start)
    )
    table = dict(zip(Row._fields, map(np.array, zip(*genes, strict=True)), strict=True))
    del table["key"]
    track = GeneTrack(**table).take(np.array(order))
    return Genes(track, [columns[i] for i in order])


def distinct_names(track: GeneTrack) -> list[str]:
    """A name that several genes have, such as Y_RNA, gets each one's place."""
    times, places = Counter(track.name.tolist()), zip(track.chrom, track.start, strict=True)
    return [
        name if times[name] == 1 else f"{name}@{chrom}:{start}"
        for name, (chrom, start) in zip(track.name.tolist(), places, strict=True)
    ]


def _joined(rows: list[Row]) -> Iterator[tuple[Row, list[Row]]]:
    """Each gene's whole span, with its transcripts or exons."""
    gene, parts = rows[0], rows[:1]
    for row in rows[1:]:
        if row[:2] == gene[:2] and row.start <= gene.end + APART:
            gene = gene._replace(end=max(gene.end, row.end))
            parts.append(row)
        else:
            yield gene, parts
            gene, parts = row, [row]
    yield gene, parts


def _rows(location: Any) -> list[Row]:
    """A BED's rows stand as they are. In GFF3 and GTF a gene includes its introns."""
    genes: list[Row] = []
    parts: set[Row] = set()
    headed = False
    for number, line in enumerate(text_lines(location), 1):
        cells = line.rstrip("\n").split("\t", 15)
        featured = len(cells) >= 9 and cells[3].isdecimal() and cells[6] in "+-.?" and cells[6]
        if featured and cells[2] not in _GENE_TYPES and (genes or cells[2] not in _PART_TYPES):
            continue
        if line.startswith("##FASTA"):
            break
        if _NO_DATA.match(line):
            continue
        try:
            if not featured:
                genes.append(_interval(cells if len(cells) > 2 else line.split()))
            elif cells[2] in _GENE_TYPES:
                genes.append(_feature(cells))
            else:
                parts.add(_feature(cells))
        except (ValueError, IndexError):
            if genes or parts or headed:
                raise SisnetError(
                    f"{location}, line {number}: {line.strip()[:80]!r} is no row of a BED, GFF3 or "
                    "GTF file. A BED has a chromosome, a start, a later end and a name."
                ) from None
            headed = True
    return genes or [gene for gene, _ in (_joined(sorted(parts)) if parts else ())]


def _feature(cells: list[str]) -> Row:
    about = {key: unquote(a or b or c) for key, a, b, c in _ATTRIBUTE.findall(cells[8])}
    keys = "gene_id", "gene", *(("ID",) if cells[2] in _GENE_TYPES else ("Parent", "ID"))
    key = next(filter(None, map(about.get, keys)), f"{cells[0]}:{cells[3]}-{cells[4]}")
    name = about.get("gene_name") or (cells[2] in _GENE_TYPES and about.get("Name")) or key
    coding = "protein_coding" in map(about.get, ("gene_type", "gene_biotype", "biotype"))
    return Row(cells[0], key, int(cells[3]), int(cells[4]), name, cells[6], coding)


def _interval(cells: list[str]) -> Row:
    """Both count from 0, and leave out the end. A genePred has its strand before its start."""
    if at := next((i for i in (2, 3) if cells[i : i + 1] in (["+"], ["-"])), 0):
        chrom, strand, start, end = cells[at - 1 : at + 3]
        symbol = cells[at + 9] if len(cells) > at + 10 else ""  # name2, in the extended form
        name = symbol or cells[int(at == 3 and cells[0].isdecimal())]
    else:
        chrom, start, end, name, _, strand = (cell.strip() for cell in [*cells, "", "", ""][:6])
    if not 0 <= int(start) <= int(end):
        raise ValueError
    name = f"{chrom}:{int(start) + 1}-{end}" if name in ("", ".") else name
    return Row(chrom, name, int(start) + 1, int(end), name, strand if strand in ("+", "-") else ".")
