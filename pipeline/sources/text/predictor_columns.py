"""Which columns of a table, a frame or a Parquet file are values, and which only describe rows."""

from collections.abc import Callable, Sequence

from ...errors import SisnetError, some
from ...tables.ids import IdColumns, candidates, find_ids, word
from ...tables.numbers import is_missing, is_number

_PEDIGREE = {"PAT", "MAT", "SEX"}  # and then the phenotype, as in plink --export A
_ANNOTATIONS = frozenset(
    {"chr", "chrom", "chromosome", "start", "end", "stop", "strand", "length", "width", "cm"}
    | {"pos", "position", "bp", "ref", "alt", "alleles", "description", "gweight", "maf"}
    | {"geneid", "genename", "genesymbol", "genelength", "entrezid", "entrezgeneid", "gid", "score"}
)
_MAX_TEXT_COLUMNS = 10
Cells = Callable[[int], Sequence[str]]  # the first of a column


def id_columns(location: str, names: list[str], cells: Cells) -> IdColumns:
    columns = {i: cells(i) for i in candidates(names, cells)}
    ids = find_ids(location, names, columns, None, predictors=True)
    if ids.iid is None:
        raise no_ids(location)
    if not ids.plink_style:
        check_ids(location, columns[ids.iid], least=20)
    return ids


def no_ids(location: str) -> SisnetError:
    return SisnetError(
        f"{location}: its first column holds measurements. Add a first column of ids."
    )


def check_ids(location: str, ids: Sequence[str], least: int = 5) -> None:
    if are_measurements(ids, least):
        raise no_ids(location)


def are_measurements(cells: Sequence[str], least: int = 5) -> bool:
    """Fractions, or `least` numbers that mostly repeat. Gene ids may have one decimal: 7157.1."""
    if not all(is_number(cell) or is_missing(cell) for cell in cells):
        return False
    fractions = any(len(cell.replace(",", ".").partition(".")[2]) > 1 for cell in cells)
    codes = set(cells) <= {"0", "1", "2", "-1", "-9", "NA", "0.0", "1.0", "2.0"}
    return fractions or (len(cells) >= least and (codes or 2 * len(set(cells)) <= len(cells)))


def value_columns(
    location: str,
    names: Sequence[str],
    ids: IdColumns,
    cells: Cells,
    transpose: bool,
    note: Callable[[str], None],
) -> list[int]:
    """Without PLINK's pedigree, or annotations such as a gene's symbol."""
    used = ids.others(len(names))
    ends = {names[i].upper(): i for i in used[-4:] + used[:4]}
    if ends.keys() >= _PEDIGREE:
        taken = sorted(i for name, i in ends.items() if name in _PEDIGREE or name[:5] == "PHENO")
        note(f"{location}: {', '.join(names[i] for i in taken)} are not used as predictors.")
        return [i for i in used if i not in taken]

    def describes(i: int) -> bool:
        filled = [cell for cell in cells(i) if not is_missing(cell)]
        words = bool(filled) and all(_is_word(cell) and not is_number(cell) for cell in filled)
        return words or (transpose and is_annotation(names[i]))

    skipped = [i for i in dict.fromkeys(used[:50] + used[-50:]) if describes(i)]
    n_unknown = sum(not is_annotation(names[i]) for i in skipped)
    if not skipped or len(skipped) == len(used) or n_unknown > _MAX_TEXT_COLUMNS:
        return used  # which are refused if they are text, such as genotypes in letters
    listed = some((names[i] for i in skipped), 20)
    note(f"{location}: these columns only describe the rows, and are not used: {listed}.")
    return [i for i in used if i not in skipped]


def is_annotation(name: str) -> bool:
    return word(name) in _ANNOTATIONS


def _is_word(cell: str) -> bool:
    """Not a number that is badly written, such as 1,234.5 or 12%."""
    return any(map(str.isalpha, cell)) or not any(map(str.isdigit, cell))
