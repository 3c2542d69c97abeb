"""Text formats that fix their own layout: most have a predictor to a row, after annotations."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, takewhile
from operator import itemgetter

from ...errors import SisnetError, count, some
from ...files import is_url, open_binary, read_range, size_of
from ...tables.header import Layout, fitted, split_header
from ...tables.ids import Samples, is_id_name, is_text
from ...tables.numbers import is_number
from ...tables.rows import Row, Rows
from ..base import Dataset
from ..scratch import Scratch, Spool
from ..variant_file import VariantFile, variant_line
from .predictor_columns import is_annotation
from .spooling import spool_rows
from .tabular import read_table


def open_geo(location: str, scratch: Scratch) -> Dataset:
    layout = split_header(Rows(location, scratch.messages))
    if not layout.head:
        raise SisnetError(
            f"{location}: this GEO series matrix has no table of values, as is usual for "
            "sequencing. Use the counts among the series' supplementary files."
        )
    data = read_table(layout, scratch, True, "GEO series matrix", (0, 1))
    if not _ends_its_table(location):
        data.notes.append(
            f"{location}: it does not end with !series_matrix_table_end, so it may be cut short."
        )
    return data


def _ends_its_table(location: str) -> bool:
    """A compressed file that is cut short has been refused already."""
    if is_url(location) or location.endswith((".gz", ".zst")):
        return True
    end = read_range(location, max(size_of(location) - (1 << 16), 0), 1 << 16).tobytes()
    return b"!series_matrix_table_end" in end.replace(b"\0", b"").lower()


def open_counts(location: str, scratch: Scratch) -> Dataset:
    """Six columns describe a gene or an exon, and --extraAttributes adds more."""
    layout = split_header(Rows(location, scratch.messages))
    names, cells = layout.names or [], layout.first_cells
    with open_binary(location) as file:
        command = file.readline(1 << 20).decode(errors="replace")
    asked = re.search(r'--extraAttributes["=\s]+([^"\s]+)', command)
    attributes = re.split("[,;]", asked[1]) if asked else []
    extra = (
        is_annotation(names[i]) or names[i] in attributes or not any(map(is_number, cells(i)))
        for i in range(6, len(names))
    )
    first = 6 + sum(takewhile(bool, extra))
    data = read_table(layout, scratch, True, "featureCounts", (0, first))
    scratch.messages.note(
        f"{location}: these columns only describe the rows, and are not used: "
        f"{some(names[1:first], 20)}."
    )
    return data


def open_expression_bed(location: str, scratch: Scratch) -> Dataset:
    """tensorQTL's has four columns before the samples, and QTLtools' six."""
    layout = split_header(Rows(location, scratch.messages))
    names, cells = layout.names or [], layout.first_cells
    if len(names) > 3 and not (is_id_name(names[3]) or names[3] == "pid" or is_text(cells(3))):
        raise SisnetError(f"{location}: a BED table needs a fourth column that names each row.")
    texts = (is_annotation(names[i]) or is_text(cells(i)) for i in range(4, len(names)))
    first = 4 + sum(takewhile(bool, islice(texts, 2)))
    return read_table(layout, scratch, True, "expression BED", (3, first))


def open_gct(location: str, scratch: Scratch) -> Dataset:
    """The second line counts the rows and columns, and in version 1.3 the annotations of each."""
    rows = Rows(location, scratch.messages)
    stream = iter(rows)
    top = list(islice(stream, 3))
    sizes = " ".join(top[1].cells).split() if len(top) == 3 else []
    if len(sizes) not in (2, 4) or not all(map(str.isdecimal, sizes)):
        raise SisnetError(f"{location}: a GCT file's second line must count its rows and columns.")
    n_features, n_samples, n_annotations, n_above = map(int, [*sizes, "1", "0"][:4])
    header = top[2].cells
    data = fitted(islice(stream, min(n_above, 1 << 30), None), len(header), rows)
    head = list(islice(data, 1))
    layout = Layout(rows, header, head, chain(head, data))
    numbered = header[:3] == ["id", "Name", "Description"] and layout.first_cells(0) == ["0"]
    columns = (
        (1, max(3, 1 + n_annotations)) if numbered else (0, 1 + n_annotations)
    )  # as GTEx numbers rows
    spool = read_table(layout, scratch, True, "GCT", columns)
    if spool.shape != (n_samples, n_features):
        raise SisnetError(
            f"{location}: it has {count(spool.n_features, 'row')} of "
            f"{count(spool.n_samples, 'sample')}, but its second line says {n_features:,} of "
            f"{n_samples:,}. If it is not cut short, correct that line."
        )
    return spool


def open_raw(location: str, scratch: Scratch) -> Dataset:
    """PLINK's pedigree, and then a column a variant, named with the allele that it counts."""
    return read_table(split_header(Rows(location, scratch.messages)), scratch, False, ".raw")


def open_traw(location: str, scratch: Scratch) -> Dataset:
    """CHR SNP (C)M POS COUNTED ALT, and then a column for each FID_IID."""
    layout = split_header(Rows(location, scratch.messages))
    while layout.names and layout.names[0].upper() != "CHR" and layout.head:  # under group names
        layout = layout._replace(names=next(layout.rows).cells, head=layout.head[1:])
    names = (layout.names or [])[6:]
    rows, fields = layout.source, itemgetter(0, 1, 3, 4, 5)
    spool = _variants(rows, layout.rows, names, fields, scratch, ".traw")
    return spool.named(_split_ids(names), variants=spool.variants)


def open_bimbam(location: str, scratch: Scratch) -> Dataset:
    """A variant, the allele that is counted, the other, and the dosages. It names no samples."""
    rows = Rows(location, scratch.messages)
    stream = (Row(line, " ".join(cells).replace(",", " ").split()) for line, cells in rows)
    first = next(stream)
    names = [f"sample {i + 1}" for i in range(len(first.cells) - 3)]
    data = fitted(chain([first], stream), len(first.cells), rows)
    return _variants(rows, data, names, lambda c: ["0", c[0], "0", *c[1:3]], scratch, "BIMBAM")


def _variants(
    rows: Rows,
    data: Iterable[Row],
    names: Sequence[str],
    fields: Callable[[list[str]], Sequence[str]],
    scratch: Scratch,
    kind: str,
) -> Spool:
    """`fields` picks a row's chromosome, id, position, counted allele and other allele."""
    if not names:
        raise SisnetError(f"{rows.location}: this {kind} file has no samples.")
    path, used = scratch.new_file(None), range(-len(names), 0)
    with open(path, "w", encoding="utf-8") as file:

        def listed() -> Iterator[Row]:
            for row in data:
                file.write(variant_line(rows.location, row.line, *fields(row.cells)))
                yield row

        spool = spool_rows(rows, listed(), used, names, scratch, True, kind)
    return spool.named(None, variants=VariantFile(path))


def _split_ids(names: list[str]) -> Samples:
    """FID and IID, if every FID_IID can be cut in only one way."""
    pairs = []
    for name in names:
        half = name[: len(name) // 2]
        if name == f"{half}_{half}":
            pairs.append((half, half))
        elif name.count("_") == 1 or name.startswith("0_"):
            pairs.append(name.partition("_")[::2])
        else:
            return Samples(names)
    return Samples([iid for _, iid in pairs], [fid for fid, _ in pairs])
