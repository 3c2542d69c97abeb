"""One name for a chromosome, however a file spells it and whatever the species."""

import re
from collections.abc import Collection, Iterable

_PREFIX = re.compile(r"^(chromosome|chrom|chr|ch(?=\d))[_.]?(?=.)", re.IGNORECASE)
_REFSEQ = re.compile(r"NC_0000(0[1-9]|1\d|2[0-4])(\.\d+)?")  # the human reference's
_SYNONYMS = {
    **dict.fromkeys(("X", "XY", "PAR", "PAR1", "PAR2"), "X"),
    **dict.fromkeys(("M", "MT", "MTDNA", "MITO", "NC_012920.1"), "MT"),
    "Y": "Y",
}
_UNITS = ("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")
_ROMAN = {"X" * (i // 10) + _UNITS[i % 10]: str(i) for i in range(1, 40) if i != 10}
UNPLACED = ("", "0", ".", "UN", "NA")
# PLINK numbers these after the autosomes, of which a human has 22, and the other species that it
# knows by name (dog, horse, cow, sheep, mouse) and the pig have the rest.
_CODED = ("X", "Y", "X", "MT")
_HUMAN, _OTHER_SPECIES = 22, (38, 31, 29, 26, 19, 18)


def plain(name: str) -> str:
    """Without a prefix or leading zeros, and with the usual name for X, Y and MT."""
    if accession := _REFSEQ.fullmatch(name):
        return {"23": "X", "24": "Y"}.get(accession[1], accession[1].lstrip("0"))
    name = _PREFIX.sub("", name)
    return str(int(name)) if name.isdecimal() else _SYNONYMS.get(name.upper(), name)


def _numbers(names: Iterable[str]) -> set[int]:
    return {int(name) for name in names if name.isdecimal()}


def _decode(coded: Collection[str], named: Collection[str]) -> dict[str, str]:
    """The numbers in `coded` that are PLINK's codes for what `named` calls X, Y or MT."""
    numbers, last = _numbers(coded), max(_numbers(named), default=0)
    highest = max(numbers, default=0)
    species = (last,) * (last >= min(_OTHER_SPECIES) and last in numbers)
    species += (_HUMAN, *(n for n in _OTHER_SPECIES if n in numbers))
    fitting = [n for n in species if last <= n < highest <= n + len(_CODED)]
    # The likeliest has its X there. PLINK uses the human codes for any species unless told.
    fitting.sort(key=lambda n: (n + 1 not in numbers, not (n == _HUMAN and n in numbers)))
    codes = enumerate(_CODED, fitting[0] + 1) if fitting else ()
    return {str(code): name for code, name in codes if name in named and name not in coded}


def common_names(ours: Iterable[str], theirs: Iterable[str]) -> list[dict[str, str]]:
    """For each of two data sets, from its chromosomes' names to those that the two share."""
    sides = [{name: plain(name).upper() for name in side} for side in (ours, theirs)]
    seen = {name for side in sides for name in side.values()}
    ten = {"X": "10"} if seen & {"IX", "XI", "XII"} else {}  # yeast's, but not a worm's
    sides = [{k: (_ROMAN | ten).get(name, name) for k, name in side.items()} for side in sides]
    left, right = (set(side.values()) for side in sides)
    codes = [_decode(left, right), _decode(right, left)]
    if ("25" in left) != ("25" in right) and max(_numbers(left | right)) <= 26 and not any(codes):
        codes = [{"25": "23"}] * 2  # both in PLINK's human codes, and one has split X
    return [
        {k: "" if name in UNPLACED else code.get(name, name) for k, name in side.items()}
        for side, code in zip(sides, codes, strict=True)
    ]


def catalog_names(names: Iterable[str], human: bool) -> dict[str, str]:
    """As the PGS Catalog and a .pvar write them: 1 to 22, X, Y and MT."""
    found = {name: plain(name) for name in names}
    coded = set(found.values())
    if human and max(_numbers(coded), default=0) <= _HUMAN + len(_CODED):
        codes = {str(n): name for n, name in enumerate(_CODED, _HUMAN + 1) if name not in coded}
        return {k: codes.get(name, name) for k, name in found.items()}
    return found
