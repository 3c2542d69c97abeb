"""What a table's or an array's numbers stand for: dosages, and codes for a missing value."""

import re
from itertools import pairwise

import numpy as np

from ..errors import SisnetError
from ..tables.sentinels import Sentinels
from .base import Dataset

_GLANCE_VALUES = 1 << 14
_COUNTED = re.compile(r"(.+)_([ACGT]+|[0-4ABDI*-]|<[^>]+>)(?:\(/(.+)\))?")
_ENDING = re.compile(r"(?:[_:][ACGT]+)*$")


def counted_in_names(names: np.ndarray, raw: bool) -> tuple[np.ndarray, ...] | None:
    """Ids, counted alleles and other alleles, if the names are a .raw file's: rs1_A or rs1_A(/G).

    Unless it is known to be `raw`, all must look so, and not as 1:100_A_G does, which is an id.
    """
    if not len(names) or not (raw or _COUNTED.fullmatch(names[0])):
        return None
    found = [_COUNTED.fullmatch(name) for name in names.tolist()]
    parts = [f.groups(".") if f else (name, ".", ".") for f, name in zip(found, names, strict=True)]
    ids, counted, other = np.array(parts, object).T
    if not raw:
        ending = _ENDING.search(ids[0])
        paired = ending and len(re.findall("[_:]", ending[0])) == 1
        if paired or not all(found) or 2 * np.isin(counted, [*"ACGT"]).sum() <= len(ids):
            return None
    return ids, counted, other


def code_notes(location: str, sentinels: Sentinels, where: str, applied: bool) -> list[str]:
    missing, doubtful = sentinels.judge()
    return [
        f"{location}: {sentinels.note(where, code, applied and code in missing)}"
        for code in missing + doubtful
    ]


def glance(data: Dataset, array: np.ndarray) -> None:
    """Note codes in a corner of an array, which is read in place and so is left as it is."""
    corner, sentinels = array[: _GLANCE_VALUES // 64], Sentinels(predictors=True)
    sentinels.see(np.asarray(corner[:, : _GLANCE_VALUES // len(corner)], float))
    data.notes += code_notes(data.location, sentinels, "in its first rows and columns", False)


def is_plain(data: Dataset) -> bool:
    """Whether its format leaves open what the numbers stand for, as a table's does."""
    return not (
        re.search("PLINK|BGEN|VCF|HapMap|traw|store", data.format) and data.holds_variants()
    )


def are_dosages(data: Dataset) -> bool:
    """Whether its values are known to run from 0 to its ploidy."""
    return data.known_ploidy or not is_plain(data)


def require_dosages(data: Dataset) -> None:
    """Refuse a frequency filter on markers coded 0/1, for which it would be off by half."""
    if are_dosages(data):
        return
    edges = data.boundaries().tolist()
    edges.insert(1, min(edges[1], 64))
    for start, stop in pairwise(edges):
        if start < stop and np.any(data.read(start, stop).values() > 1):
            return
    raise SisnetError(
        f"{data.location}: --maf needs dosages from 0 to 2, and no value here is above 1. Give "
        "--ploidy 1 for markers coded 0/1, or --ploidy 2 for those coded -1/0/1."
    )
