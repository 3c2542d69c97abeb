"""Where markers lie: from --map, or from the columns or rows that a table has for it."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from ...errors import SisnetError, count, some
from ...files import locate
from ...messages import Messages
from ...tables.frames import text_cells
from ...tables.header import split_header
from ...tables.ids import counts_rows, word
from ...tables.numbers import NumberReader, is_missing, is_number
from ...tables.rows import Row, Rows
from ..base import NAME_BATCH, Features
from ..variant_file import chromosome

PER_CENTIMORGAN = 1_000_000  # about a mammal's base pairs, so that windows keep their meaning
_FIELDS = {
    "feature": r"(snp|marker|variant|locus|probe)s?(name|id)?|rs(id)?|id|name",
    "chrom": r"(chr|chrom|chromosome|contig|scaffold|lg|linkagegroup)(name|id|no|number)?",
    "pos": r"(phys(ical)?|base(pair)?|snp|map)?(pos|position|bp|location)(bp)?|start",
    "cm": r"(pos(ition)?|map|dist(ance)?)?(cm|mbp?)|centimorgans?|gen(etic)?(pos|dist)\w*",
    "effect_allele": r"(alt|alternate|alternative|counted|effect)(allele)?|a1",
    "other_allele": r"(ref|reference|other)(allele)?|a2",
}
_ALLELES = "effect_allele", "other_allele"


class Listed:
    """Variants held in memory, in the manner of a `VariantFile`."""

    def __init__(self, features: Features) -> None:
        self.features = features

    def take(self, columns: np.ndarray) -> Features:
        return {name: values[columns] for name, values in self.features.items()}

    def batches(self) -> Iterator[tuple[int, Features]]:
        for start in range(0, size := len(self.features["feature"]), NAME_BATCH):
            yield start, self.take(np.arange(start, min(start + NAME_BATCH, size)))


def unplaced(names: Sequence[str] | np.ndarray) -> Features:
    size = len(names)
    place = {"chrom": np.full(size, "0", object), "pos": np.zeros(size, np.int64)}
    alleles = {name: np.full(size, ".", object) for name in _ALLELES}
    return {"feature": np.array(names, object), **place, **alleles}


def named_columns(header: Sequence[str]) -> dict[str, int]:
    """A map's fields among the columns at either end. Empty without a chromosome and a place."""
    ends = dict.fromkeys([*range(len(header))[:12], *range(len(header))[-12:]])
    words, found = {i: word(header[i]) for i in ends}, {}
    for field, pattern in _FIELDS.items():
        if fitting := [i for i, name in words.items() if re.fullmatch(pattern, name)]:
            found[field] = min(fitting, key=lambda i: words[i] in ("id", "name", "start"))
    if "counted" in words.values() and "alt" in words.values():  # a .traw's ALT is the other
        at = {name: i for i, name in words.items()}
        found |= {"effect_allele": at["counted"], "other_allele": at["alt"]}
    return found if "chrom" in found and found.keys() & {"pos", "cm"} else {}


def placed(
    cells: Mapping[str, Sequence[str]], place: Callable[[int], str], note: Callable[[str], None]
) -> Features:
    """From the cells of the `_FIELDS`. Base pairs are preferred, unless they are all unknown."""
    features = unplaced(cells["feature"])
    spelt = {cell: i for i, cell in enumerate(cells["chrom"])}
    spelt_as = {cell: chromosome(cell, place(i)) for cell, i in spelt.items()}
    features["chrom"][:] = [spelt_as[cell] for cell in cells["chrom"]]
    for field in (name for name in ("pos", "cm") if name in cells):
        values = np.nan_to_num((reader := NumberReader("")).read(cells[field], place))
        reader.finish()
        if np.abs(values).max() > 1e12:
            raise SisnetError(f"{place(int(np.abs(values).argmax()))}: that is no position.")
        if values.any() and (field == "cm" or (np.any(values % 1) and values.max() < 1e4)):
            values, features["pos"][:] = np.round(values * PER_CENTIMORGAN), 0
            values[values == 0] = 1  # which would mean unknown
            note(
                "its positions are taken for centimorgans, or megabases. The results give them in "
                "millionths: 12.5 is 12500000."
            )
        if values.any():
            known = np.array([not is_missing(cell) for cell in cells[field]])
            features["pos"][:] = np.round(values) * known
            break
    for name in _ALLELES if all(name in cells for name in _ALLELES) else ():
        features[name][:] = ["." if is_missing(cell) else cell for cell in cells[name]]
    return features


def read_map(given: Any, messages: Messages) -> Features:
    """From a file or a frame. A marker that is listed twice must have one place."""
    if isinstance(given, str | os.PathLike):
        origin = locate(given)
        header, rows = _read_rows(origin, messages)
    elif hasattr(given, "iloc") or isinstance(given, dict):
        import pandas as pd

        frame, origin = pd.DataFrame(given), "map"
        frame = frame if frame.index.dtype.kind in "iu" else frame.reset_index()
        header, columns = list(map(str, frame.columns)), (frame[name] for name in frame.columns)
        cells = zip(*map(text_cells, columns), strict=True)
        rows = [Row(i, list(row)) for i, row in enumerate(cells)]
    else:
        raise SisnetError("map must be a file or a frame, with marker, chromosome and position.")
    if not rows or len(rows[0].cells) < 3:
        raise SisnetError(f"{origin}: a map needs three columns: marker, chromosome and position.")
    table = [list(column) for column in zip(*(row.cells for row in rows), strict=True)]
    at = named_columns(header) or _guessed_columns(origin, table)
    others = [i for i in range(len(table)) if i not in at.values()]
    others.sort(key=lambda i: counts_rows(table[i]))
    if "feature" not in at and not others:
        raise SisnetError(f"{origin}: it has no column of markers' names.")
    features = placed(
        {name: table[i] for name, i in (dict(zip(["feature"], others, strict=False)) | at).items()},
        lambda i: f"{origin}, line {rows[i].line}",
        lambda text: messages.note(f"{origin}: {text}"),
    )
    first: dict[str, tuple] = {}
    places = zip(features["feature"], features["chrom"], features["pos"].tolist(), strict=True)
    if twice := {one[0] for one in places if first.setdefault(one[0], one) != one} - {"."}:
        raise SisnetError(
            f"{origin}: it gives several places to {count(len(twice), 'marker')} "
            f"({some(sorted(twice))}). Keep one line for each."
        )
    return features


def _read_rows(location: str, messages: Messages) -> tuple[list[str], list[Row]]:
    layout = split_header(Rows(location, messages))
    header = layout.names or []
    if any(map(is_number, header)) and not named_columns(header):  # it has none
        return [], list(chain([Row(1, header)], layout.rows))
    return header, list(layout.rows)


def _guessed_columns(origin: str, table: list[list[str]]) -> dict[str, int]:
    """PLINK's .map and .bim, or a marker and then its chromosome and position in either order."""
    sizes = [len(set(column)) for column in table]
    numeric = [all(is_number(x) or is_missing(x) for x in column[:200]) for column in table]
    if len(table) in (4, 6) and numeric[2] and numeric[3] and sizes[0] < sizes[1]:
        alleles = dict(zip(_ALLELES, range(4, len(table)), strict=False))
        return {"chrom": 0, "feature": 1, "cm": 2, "pos": 3, **alleles}
    first = int(len(table) > 3 and counts_rows(table[0]))
    marker = max(range(first, first + 3), key=lambda i: (not numeric[i] and sizes[i], i == first))
    chrom, pos = sorted({*range(first, first + 3)} - {marker}, key=lambda i: (numeric[i], sizes[i]))
    if not numeric[pos] or 2 * sizes[marker] < len(table[0]):
        raise SisnetError(
            f"{origin}: its columns are unclear. Name them marker, chromosome and position."
        )
    return {"feature": marker, "chrom": chrom, "pos": pos}
