"""What --kinship names: a ready matrix, as a square, a triangle or pairs; or other genotypes."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import SisnetError, count, some
from ...files import exists, locate
from ...messages import Messages
from ...tables.ids import Samples, counts_rows
from ...tables.join import align, repeats
from ...tables.rows import Rows
from ...tables.table import Table
from ..base import Dataset
from ..coding import is_plain
from ..detect import is_table, open_dataset
from .checks import check_order, checked
from .matrix import Matrix
from .pairs import read_numbered_pairs, read_pairs
from .squares import labelled_matrix, read_binary, read_square

__all__ = ["Matrix", "open_kinship", "places_in"]

_NAMED = re.compile(r"(.*\.(rel|grm|king|mibs|m?dist))(\.bin|\.sp|\.gz|\.zst|\.id|\.N\.bin)?")
_STORED = (".bin", "", ".gz", ".zst", ".sp")
_OWN = {"king": 0.5, "mibs": 1.0}  # the diagonal, which plink leaves out of these triangles


def open_kinship(given: Any, messages: Messages, ploidy: int | None = None) -> Matrix | Dataset:
    if isinstance(given, np.ndarray) and given.ndim == 2 and len(given) == given.shape[1]:
        return checked(Matrix("kinship", None, np.array(given, float)), messages)
    location = locate(given) if isinstance(given, str | os.PathLike) else None
    found = _with_id_file(location, messages) if location else None
    if location and not found and is_table(location):
        found = read_pairs(location, messages) or read_square(Rows(location, messages))
    if not found:
        stated = ploidy if location and re.search(r"\.(vcf|bcf|vcz)", location) else None
        if not (found := labelled_matrix(data := open_dataset(given, messages, ploidy=stated))):
            return open_dataset(data, messages, ploidy=ploidy) if is_plain(data) else data
    if location and found.samples is None:
        found = _named_from_beside(found, messages)
    return checked(found, messages)


def places_in(kinship: Matrix | Dataset, data: Dataset, messages: Messages) -> np.ndarray:
    """Each of the data's samples in the kinship, or -1."""
    size = len(kinship.values) if isinstance(kinship, Matrix) else kinship.n_samples
    own = kinship.samples
    if own and (
        twice := repeats([f"{f} {i}" for f, i in zip(own.fids or own.iids, own.iids, strict=True)])
    ):
        raise SisnetError(f"{kinship.location}: the samples {some(twice)} appear more than once.")
    table = Table(f"{kinship.location} (--kinship)", own, [], [], range(size), in_file=False)
    places = align(table, [], data.samples, data.n_samples, messages)
    if isinstance(kinship, Matrix) and not (own and data.samples):
        check_order(kinship, data, messages)
    if isinstance(kinship, Matrix) and kinship.relatives_only and (unlisted := places < 0).any():
        messages.note(
            f"{kinship.location}: {count(int(unlisted.sum()), 'sample')} in no pair are taken to "
            "be unrelated to all others."
        )
        places[unlisted] = size + np.arange(unlisted.sum())
        kinship.add_unrelated(int(unlisted.sum()))
    return places


def _with_id_file(location: str, messages: Messages) -> Matrix | None:
    """As plink and GCTA write one, named by any of its files or by their prefix."""
    named = _NAMED.fullmatch(location)
    genotypes = next(filter(exists, (f"{location}.bed", f"{location}.pgen")), None)
    stems = [named[1]] if named else []
    if not exists(location):  # a relatedness check often leaves a .king beside the genotypes
        stems += [f"{location}.{kind}" for kind in ("grm", "rel", *_OWN)[: 2 if genotypes else 4]]
    for stem in stems:
        names = [location] * bool(named and named[3] not in (".id", ".N.bin"))
        if not (name := next(filter(exists, names + [stem + end for end in _STORED]), None)):
            continue
        kind = stem.rpartition(".")[2]
        if kind.endswith("dist"):
            raise SisnetError(
                f"{name} holds distances, and a kinship must hold likenesses. Make one with plink2 "
                "--make-rel meanimpute, or give the genotypes themselves."
            )
        if not exists(listed := f"{stem}.id"):
            if is_table(name) and _has_own_ids(name):
                return None
            raise SisnetError(f"{listed}: no such file. It lists the samples of {name}.")
        if genotypes and not named:
            messages.note(f"The kinship is {name}. To make it from {genotypes}, name that file.")
        samples, values = _read_ids(listed, messages), None
        if name.endswith(".bin"):
            values = read_binary(name, len(samples), _OWN.get(kind))
        elif kind == "grm":
            values = read_numbered_pairs(Rows(name, messages), len(samples))
        if values is None:
            square = read_square(Rows(name, messages), len(samples), _OWN.get(kind))
            if not square or square.samples:
                return square
            values = square.values
        return Matrix(name, samples, values, (name, listed), kind == "king" or name.endswith(".sp"))
    return None


def _has_own_ids(location: str) -> bool:
    square = read_square(Rows(location, Messages(quiet=True)))
    return not square or square.samples is not None


def _named_from_beside(matrix: Matrix, messages: Messages) -> Matrix:
    """Any matrix without ids takes them from X.id, where it is X or X.txt or the like."""
    whole = matrix.location.removesuffix(".gz").removesuffix(".zst")
    stems = whole, os.path.splitext(whole)[0]
    listed = next(filter(exists, (stem + end for stem in stems for end in (".id", ".ids"))), None)
    if not listed:
        return matrix
    samples = _read_ids(listed, messages)
    if len(samples) != len(matrix.values):
        raise SisnetError(
            f"{listed} lists {count(len(samples), 'sample')}, but {matrix.location} has "
            f"{len(matrix.values):,}. Copy both again, or rename the list if it is another's."
        )
    messages.note(f"The samples of {matrix.location} are those of {listed}.")
    return replace(matrix, samples=samples, files=(*matrix.files, listed))


def _read_ids(location: str, messages: Messages) -> Samples:
    rows = [row.cells for row in Rows(location, messages)]
    named = rows and rows[0][-1].lstrip("#").upper() in ("IID", "SID", "ID", "X")  # R calls it x
    header = rows.pop(0) if named or (rows and rows[0][0].lstrip("#") in ("FID", "IID")) else None
    if not rows or len({len(cells) for cells in rows}) > 1:
        raise SisnetError(f"{location}: it must list a sample a line, as FID and IID, or IID.")
    first = [cells[0] for cells in rows]
    if len(rows[0]) == 1 or (header and header[0].endswith("IID")):
        return Samples(first)
    return Samples([cells[1] for cells in rows], None if header and counts_rows(first) else first)
